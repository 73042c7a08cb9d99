//! `plait status`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use plait_netproto::Patience;
use serde::Serialize;

use crate::home::{Home, Phase, RunState};
use crate::mounts::registry::{self, SUPERVISED};
use crate::roles::Role;
use crate::size::Size;
use crate::terminal::shown;
use crate::{lock, online};

const PATIENCE: Patience = Patience::UpTo(Duration::from_secs(3));

#[derive(Serialize)]
struct Status {
    healthy: bool,
    /// Why it is not healthy, in words.
    problems: Vec<String>,
    /// The one that `up` made.
    mount: Option<PathBuf>,
    mounts: Vec<PathBuf>,
    /// Those of `plait mount` whose processes have been killed.
    dead_mounts: Vec<PathBuf>,
    processes: Vec<Process>,
    devices: Vec<Device>,
    capacity_bytes: Option<u64>,
    free_bytes: Option<u64>,
}

#[derive(Serialize)]
struct Process {
    role: &'static str,
    name: String,
    pid: u32,
}

#[derive(Serialize)]
struct Device {
    path: PathBuf,
}

pub(crate) fn run(home: &Home, json: bool) -> anyhow::Result<()> {
    let status = examine(home)?;
    let mut out = std::io::stdout().lock();
    if json {
        return Ok(writeln!(out, "{}", serde_json::to_string_pretty(&status)?)?);
    }
    writeln!(out, "cluster  {}", shown(home.path()))?;
    writeln!(out, "health   {}", if status.healthy { "healthy" } else { "not healthy" })?;
    status.problems.iter().try_for_each(|problem| writeln!(out, "problem  {problem}"))?;
    status.mounts.iter().try_for_each(|path| writeln!(out, "mount    {}", shown(path)))?;
    status.dead_mounts.iter().try_for_each(|path| {
        writeln!(out, "dead     {}; clear it with `plait umount`", shown(path))
    })?;
    if let Some((capacity, free)) = status.capacity_bytes.zip(status.free_bytes) {
        writeln!(out, "space    {} free of {}", Size(free), Size(capacity))?;
    }
    status
        .devices
        .iter()
        .try_for_each(|device| writeln!(out, "device   {}", shown(&device.path)))?;
    Ok(status.processes.iter().try_for_each(|process| {
        writeln!(out, "process  {:<13} pid {}", process.name, process.pid)
    })?)
}

fn examine(home: &Home) -> anyhow::Result<Status> {
    let cluster = home.folder.load()?;
    let devices =
        home.device_paths(&home.settings()?).into_iter().map(|path| Device { path }).collect();
    let mut status = Status {
        healthy: false,
        problems: Vec::new(),
        mount: None,
        mounts: Vec::new(),
        dead_mounts: Vec::new(),
        processes: Vec::new(),
        devices,
        capacity_bytes: None,
        free_bytes: None,
    };
    let Some(supervisor) = lock::holder(home)? else {
        status.problems.push("the cluster is not up; start it with `plait up`".into());
        examine_further_mounts(home, &mut status)?;
        return Ok(status);
    };
    // The probe waits out a restart, so the processes are looked at after it.
    match online::probe(&cluster, PATIENCE) {
        Ok(usage) => {
            (status.capacity_bytes, status.free_bytes) =
                (Some(usage.capacity_bytes), Some(usage.free_bytes));
            match online::lost_blocks(&cluster, PATIENCE) {
                Ok(0) => {}
                Ok(blocks) => status.problems.push(format!(
                    "the last scrub found damage that it could not repair (blocks: {blocks}); run `plait scrub` to name the files"
                )),
                Err(error) => status.problems.push(format!("the node does not answer ({error})")),
            }
        }
        Err(error) => status.problems.push(format!(
            "the servers do not answer ({error}); see the logs in {:?}",
            home.log_folder()
        )),
    }
    let pid = supervisor.as_raw().cast_unsigned();
    let state = home.run_state().filter(|state| state.supervisor == pid).unwrap_or_default();
    status.processes.push(Process { role: "supervisor", name: "supervisor".into(), pid });
    examine_processes(home, state, &mut status)?;
    examine_further_mounts(home, &mut status)?;
    status.healthy = status.problems.is_empty();
    Ok(status)
}

fn examine_further_mounts(home: &Home, status: &mut Status) -> anyhow::Result<()> {
    for record in registry::list(home)?.into_iter().filter(|record| record.job != SUPERVISED) {
        let mounted = record.is_mounted().then(|| record.path.clone());
        if record.process()?.is_some() {
            let (role, name) = (record.job.role.word(), record.job.to_string());
            status.processes.push(Process { role, name, pid: record.pid });
            status.mounts.extend(mounted);
        } else {
            status.dead_mounts.extend(mounted);
        }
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
        status.mounts.push(path.clone());
        status.mount = Some(path);
    } else {
        status.problems.push(format!(
            "nothing is mounted at {path:?}; if that lasts, run `plait down` and `plait up`"
        ));
    }
    Ok(())
}
