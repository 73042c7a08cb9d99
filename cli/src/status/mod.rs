//! `plait status`.

mod lost;
mod soundings;

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::bail;
use plait_client::TreeName;
use plait_cluster::ClusterMap;
use plait_model::{Label, Policy, Printable};
use plait_runtime::Placement;
use serde::Serialize;

use crate::damage::DamagedFile;
use crate::home::{Home, Phase, RunState};
use crate::hosts::{self, HostView};
use crate::mounts::registry::{self, SUPERVISED};
use crate::nfs::{self, registry::Offer};
use crate::nodes::views::{self, DeviceView, NodeView, Usages};
use crate::redundancy::Redundancy;
use crate::roles::Role;
use crate::settings::Settings;
use crate::size::Size;
use crate::terminal::{self, shown};
use crate::trees::TreeView;
use crate::trees::args::style_word;
use crate::{args, lock, online};
use lost::Effort;
use soundings::Soundings;

const GLANCE: Effort = Effort { files_max: 10, time: Duration::from_millis(1500) };
const THOROUGH: Effort = Effort { files_max: 1_000_000, time: Duration::from_hours(1) };

#[derive(Serialize)]
struct Status {
    healthy: bool,
    /// Why it is not healthy, in words.
    problems: Vec<String>,
    /// The one that `up` made.
    mount: Option<PathBuf>,
    mounts: Vec<PathBuf>,
    /// What each of those shows.
    mount_trees: Vec<MountTree>,
    /// Those of `plait mount` whose processes have been killed.
    dead_mounts: Vec<PathBuf>,
    /// The NFS gateways that are running on this host.
    gateways: Vec<Offer>,
    processes: Vec<Process>,
    devices: Vec<DeviceView>,
    capacity_bytes: Option<u64>,
    free_bytes: Option<u64>,
    copies: u8,
    merge_style: &'static str,
    site: Option<Label>,
    policy: Option<Policy>,
    nodes: Vec<NodeView>,
    hosts: Vec<HostView>,
    healing: Healing,
    store_error: Option<String>,
    lost_files: Vec<DamagedFile>,
    /// Why there may be more of those.
    lost_files_incomplete: Option<String>,
}

#[derive(Serialize)]
struct MountTree {
    path: PathBuf,
    #[serde(flatten)]
    tree: TreeView,
}

#[derive(Serialize)]
struct Process {
    role: &'static str,
    name: String,
    pid: u32,
}

#[derive(Serialize)]
struct Healing {
    copies_left: usize,
    degraded_groups: usize,
    unavailable_groups: usize,
    /// By the leader, since it started.
    healed_bytes: Option<u64>,
    bytes_per_second_max: u64,
    error: Option<String>,
}

pub(crate) fn run(home: &Home, options: &args::Status) -> anyhow::Result<()> {
    if options.lost {
        online::cluster(home)?;
    }
    let progress = options.lost.then(|| terminal::progress("Searching"));
    let status = examine(home, if options.lost { THOROUGH } else { GLANCE })?;
    drop(progress);
    let mut out = io::stdout().lock();
    if options.json {
        return Ok(writeln!(out, "{}", terminal::json(&status)?)?);
    } else if !options.lost {
        return Ok(status.print(home, &mut out)?);
    }
    status.lost_files.iter().try_for_each(|file| writeln!(out, "{file}"))?;
    match status.lost_files_incomplete {
        Some(cause) => bail!("there may be more, since {cause}; see `plait status`"),
        None => Ok(()),
    }
}

impl Status {
    /// What the map alone tells.
    fn of(home: &Home, settings: &Settings, map: &ClusterMap, usages: &Usages) -> Self {
        let (devices, left) = (views::devices(home, settings, map, usages), Redundancy::of(map));
        Self {
            healthy: false,
            problems: Vec::new(),
            mount: None,
            mounts: Vec::new(),
            mount_trees: Vec::new(),
            dead_mounts: Vec::new(),
            gateways: Vec::new(),
            processes: Vec::new(),
            nodes: views::nodes(map, &devices),
            devices,
            capacity_bytes: None,
            free_bytes: None,
            copies: map.copies,
            merge_style: style_word(map.merge_style),
            site: map.site.as_ref().map(|site| site.name.clone()),
            policy: map.site.as_ref().map(|site| site.policy),
            hosts: hosts::views(map, settings.host),
            healing: Healing {
                copies_left: left.copies_left,
                degraded_groups: left.degraded_groups,
                unavailable_groups: left.stranded_groups,
                healed_bytes: None,
                bytes_per_second_max: map.heal_bytes_per_second,
                error: None,
            },
            store_error: None,
            lost_files: Vec::new(),
            lost_files_incomplete: None,
        }
    }

    fn add_mount(&mut self, path: PathBuf, tree: Option<&TreeName>) {
        self.mounts.push(path.clone());
        self.mount_trees.push(MountTree { path, tree: TreeView::of(tree) });
    }

    fn print(&self, home: &Home, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "cluster  {}", shown(home.path()))?;
        writeln!(out, "health   {}", if self.healthy { "healthy" } else { "not healthy" })?;
        self.problems.iter().try_for_each(|problem| writeln!(out, "problem  {problem}"))?;
        self.lost_files.iter().try_for_each(|file| writeln!(out, "lost     {file}"))?;
        if self.lost_files_incomplete.is_some() {
            writeln!(out, "lost     maybe more; `plait status --lost` names them all")?;
        }
        self.mount_trees.iter().try_for_each(|MountTree { path, tree }| {
            writeln!(out, "mount    {} ({tree})", shown(path))
        })?;
        self.dead_mounts.iter().try_for_each(|path| {
            writeln!(out, "dead     {}; clear it with `plait umount`", shown(path))
        })?;
        for Offer { address, exports } in &self.gateways {
            for export in exports {
                writeln!(out, "nfs      {address} exports {}", Printable(export.as_bytes()))?;
            }
        }
        if let Some((capacity, free)) = self.capacity_bytes.zip(self.free_bytes) {
            writeln!(out, "space    {} free of {}", Size(free), Size(capacity))?;
        }
        writeln!(out, "copies   {}", self.copies)?;
        writeln!(out, "merges   {}", self.merge_style)?;
        if let Some((site, policy)) = self.site.as_ref().zip(self.policy) {
            writeln!(out, "site     {site}, with policy {policy}; see `plait site list`")?;
        }
        if let Healing { copies_left: left @ 1.., healed_bytes, bytes_per_second_max, .. } =
            self.healing
        {
            let (healed, rate) = (Size(healed_bytes.unwrap_or(0)), Size(bytes_per_second_max));
            writeln!(out, "healing  {left} copies left, {healed} copied, at most {rate} a second")?;
        }
        if self.hosts.len() > 1 {
            self.hosts.iter().try_for_each(|host| writeln!(out, "host     {host}"))?;
        }
        self.devices.iter().try_for_each(|device| writeln!(out, "device   {device}"))?;
        self.processes.iter().try_for_each(|process| {
            writeln!(out, "process  {:<13} pid {}", process.name, process.pid)
        })
    }
}

fn examine(home: &Home, effort: Effort) -> anyhow::Result<Status> {
    let (cluster, settings) = (home.cluster()?, home.settings()?);
    let Some(supervisor) = lock::holder(home)? else {
        let mut status = Status::of(home, &settings, &cluster.map, &Usages::new());
        status.problems.push("the cluster is not up; start it with `plait up`".into());
        examine_further_mounts(home, &mut status)?;
        return Ok(status);
    };
    let soundings = plait_runtime::run(Placement::Anywhere, async |host, _| {
        Soundings::take(&host, &cluster, settings.host, effort).await
    })?;
    // The soundings wait out a restart, so the processes are looked at after them.
    let pid = supervisor.as_raw().cast_unsigned();
    let state = home.run_state().filter(|state| state.supervisor == pid).unwrap_or_default();
    let mut status = Status::of(home, &settings, &soundings.map, &soundings.usages);
    status.problems = soundings.problems(home, &settings, &state);
    status.capacity_bytes = soundings.space().map(|usage| usage.capacity_bytes);
    status.free_bytes = soundings.space().map(|usage| usage.free_bytes);
    if let Some(report) = soundings.leader_report() {
        status.healing.healed_bytes = Some(report.healed_bytes);
        status.healing.error.clone_from(&report.heal_error);
    }
    status.store_error = soundings.store_error().map(|(_, error)| error.clone());
    status.lost_files = soundings.losses.files;
    status.lost_files_incomplete = soundings.losses.shortfall;
    status.processes.push(Process { role: "supervisor", name: "supervisor".into(), pid });
    examine_processes(home, state, &mut status)?;
    examine_further_mounts(home, &mut status)?;
    examine_gateways(home, &mut status)?;
    status.healthy = status.problems.is_empty();
    Ok(status)
}

fn examine_further_mounts(home: &Home, status: &mut Status) -> anyhow::Result<()> {
    for record in registry::list(home)?.into_iter().filter(|record| record.job != SUPERVISED) {
        let mounted = record.is_mounted().then(|| record.path.clone());
        if record.process()?.is_some() {
            let (role, name) = (record.job.role.word(), record.job.to_string());
            status.processes.push(Process { role, name, pid: record.pid });
            if let Some(path) = mounted {
                status.add_mount(path, record.tree.as_ref());
            }
        } else {
            status.dead_mounts.extend(mounted);
        }
    }
    Ok(())
}

fn examine_gateways(home: &Home, status: &mut Status) -> anyhow::Result<()> {
    for nfs::registry::Record { job, process, offer, .. } in nfs::registry::list(home)? {
        if job != nfs::registry::SUPERVISED {
            let (role, pid) = (job.role.word(), process.as_raw().cast_unsigned());
            status.processes.push(Process { role, name: job.to_string(), pid });
        }
        status.gateways.extend(offer);
    }
    Ok(())
}

fn examine_processes(home: &Home, state: RunState, status: &mut Status) -> anyhow::Result<()> {
    match state.phase {
        Phase::Starting => status.problems.push("the cluster is starting".into()),
        Phase::Running => {}
        Phase::Stopping | Phase::Stopped(_) => {
            status.problems.push("the cluster is stopping".into())
        }
    }
    for (job, pid) in state.jobs {
        match pid {
            Some(pid) => {
                status.processes.push(Process { role: job.role.word(), name: job.to_string(), pid })
            }
            None => status
                .problems
                .push(format!("{job} is not running; see {:?}", home.log_path(&job.to_string()))),
        }
    }
    let Some(path) = state.mount else { return Ok(()) };
    let server = plait_fuse::mounts_at(&path)?.first().copied();
    if status
        .processes
        .iter()
        .any(|process| process.role == Role::Mount.word() && Some(process.pid) == server)
    {
        status.add_mount(path.clone(), None);
        status.mount = Some(path);
    } else {
        status.problems.push(format!(
            "nothing is mounted at {path:?}; if that lasts, run `plait down` and `plait up`"
        ));
    }
    Ok(())
}
