//! Waits until a host that has just started can be used, and says what it waits for.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::join_all;
use plait_cluster::{Amendment, Atlas, Cluster, Groups, Health, SiteEntry, read_imprint};
use plait_model::{FsError, PartitionId, ReplicatorRequest};
use plait_netproto::Patience;
use plait_netproto::node::GroupId;
use plait_runtime::{Host, Placement};

use crate::admin::Admin;
use crate::home::Home;
use crate::nodes::faults::{self, Faults};
use crate::redundancy::Redundancy;
use crate::settings::Settings;
use crate::terminal::say;
use crate::{bench, online};

const PROBE: Patience = Patience::UpTo(Duration::from_secs(2));
const PAUSE: Duration = Duration::from_millis(20);
const QUIET_TIME: Duration = Duration::from_secs(5);
/// Enough for a takeover. Hosts that are started one by one must not wait for each other.
const OTHER_HOSTS_TIME: Duration = Duration::from_secs(20);
const ROOT: PartitionId = PartitionId(0);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readiness {
    Usable,
    /// The root partition needs other hosts, or etcd.
    Waiting,
}

struct Vigil<'a> {
    home: &'a Home,
    settings: Settings,
    faults: Faults,
    answered: BTreeSet<PartitionId>,
    needs_imprint: bool,
}

/// `faults` are those that `up` has found and told of.
pub(super) fn wait(home: &Home, faults: Faults, needs_imprint: bool) -> anyhow::Result<Readiness> {
    let (settings, answered) = (home.settings()?, BTreeSet::new());
    let mut vigil = Vigil { home, settings, faults, answered, needs_imprint };
    plait_runtime::run(Placement::Anywhere, async |host, _| vigil.run(&host).await)?
}

/// Returns once the folder's map has it.
pub(super) fn become_site(home: &Home, site: SiteEntry) -> anyhow::Result<()> {
    let cluster = home.cluster()?;
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let admin = Admin { home, atlas: Atlas::new(&host, &cluster), host, ring };
        admin.amend("cannot make the cluster a site", &Amendment::SetSite(site)).await?;
        admin.await_arrival().await
    })?
}

pub(super) fn wait_for_replicator(home: &Home) -> anyhow::Result<()> {
    let cluster = home.cluster()?;
    let outcome = plait_runtime::run(Placement::Anywhere, async |host, _| {
        Atlas::new(&host, &cluster).call_replicator(ReplicatorRequest::Ping).await
    })?;
    if outcome.is_err() {
        say("Going on without the replicator; see `plait status`.");
    }
    Ok(())
}

impl Vigil<'_> {
    async fn run(&mut self, host: &Host) -> anyhow::Result<Readiness> {
        let (started, mut told) = (Instant::now(), None);
        loop {
            let cluster = self.home.cluster()?;
            self.note_faults(host, &cluster).await?;
            let Some(obstacle) = self.obstacle(host, &cluster).await? else {
                if let Err(error) = bench::clean_leftovers(host, self.home, &cluster).await {
                    tracing::warn!("cannot remove what a killed benchmark left: {error:#}");
                }
                if Redundancy::of(&cluster.map).stranded_groups > 0 {
                    say("Some data has no current copy; `plait status --lost` names the files.");
                }
                return Ok(Readiness::Usable);
            };
            if self.settings.network.etcd.is_some() && started.elapsed() > OTHER_HOSTS_TIME {
                say(format_args!("Going on without waiting for {obstacle}; see `plait status`."));
                let has_root = self.answered.contains(&ROOT);
                return Ok(if has_root { Readiness::Usable } else { Readiness::Waiting });
            }
            if started.elapsed() > QUIET_TIME && told.as_ref() != Some(&obstacle) {
                say(format_args!("Waiting for {obstacle}."));
                told = Some(obstacle);
            }
            host.sleep(PAUSE).await;
        }
    }

    /// Some damage shows only once a node replays its journals.
    async fn note_faults(&mut self, host: &Host, cluster: &Cluster) -> anyhow::Result<()> {
        let mut fresh = faults::of_host(self.home, &cluster.map, self.settings.host);
        fresh.retain(|id, _| !self.faults.contains_key(id));
        if fresh.is_empty() {
            return Ok(());
        }
        self.faults.extend(fresh.clone());
        faults::require_root(&cluster.map, &self.faults)?;
        faults::announce(&fresh);
        // If this fails the leader finds out by itself, only later.
        let absent = Amendment::Absent(fresh.into_keys().collect());
        drop(Groups::new(host, cluster, PROBE).atlas().amend(&absent).await);
        Ok(())
    }

    async fn obstacle(&mut self, host: &Host, cluster: &Cluster) -> anyhow::Result<Option<String>> {
        let map = &cluster.map;
        let is_served = |id| id == ROOT || map.is_available(map.partition(id).group);
        let open = map.partition_ids().filter(|&id| is_served(id) && !self.answered.contains(&id));
        let probes = open.map(async |id| (id, online::probe(host, cluster, id, PROBE).await));
        let mut silent = None;
        for (id, outcome) in join_all(probes).await {
            match outcome {
                Ok(_) => drop(self.answered.insert(id)),
                Err(error) if map.hosts.len() == 1 && online::is_final(&error) => {
                    return Err(error).with_context(|| format!("{id}"));
                }
                Err(_) => silent = silent.or(Some(id)),
            }
        }
        if let Some(id) = silent {
            let server = map.partition(id).host;
            let others = map.hosts.iter().filter(|other| other.id != self.settings.host);
            let others: Vec<_> = others.map(|other| other.id.0.to_string()).collect();
            return Ok(Some(match &others[..] {
                [] => format!("{id} to start"),
                _ => format!(
                    "{id}, which host {} serves, and which may need etcd or host {}",
                    server.0,
                    others.join(" or ")
                ),
            }));
        }
        let groups = Groups::new(host, cluster, PROBE);
        for device in self.settings.local(map).filter(|one| !self.faults.contains_key(&one.id)) {
            if device.health != Health::Up {
                return Ok(Some(format!("the map to take node-{} back", device.node.0)));
            }
            if !self.needs_imprint {
                continue;
            }
            let link = groups.shard(map, device.id, 0, GroupId(0), map.epoch).link;
            let call = async |request| Ok::<_, FsError>(link.call(request).await?);
            if !matches!(read_imprint(call).await, Ok(Some(_))) {
                return Ok(Some(format!("node-{} to keep a copy of the map", device.node.0)));
            }
        }
        Ok(None)
    }
}
