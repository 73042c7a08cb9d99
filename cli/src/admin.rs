//! Changing the map of the running cluster from a command, and waiting for the data to follow.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{anyhow, bail, ensure};
use plait_cluster::{AmendError, Amendment, Atlas, ClusterMap, Objection, Rooms};
use plait_runtime::{Host, Placement, Ring};

use crate::args::Set;
use crate::home::Home;
use crate::redundancy::Redundancy;
use crate::size::Size;
use crate::terminal::{self, say};
use crate::{lock, online};

const POLL: Duration = Duration::from_millis(100);
/// Enough for a node to start, or for another host to take the lead.
const STALL_TIME: Duration = Duration::from_secs(60);
/// About what the healer counts before it has copied it, which takes long at a low rate.
const HEAL_AHEAD_BYTES: u64 = 32 << 20;
/// A node that restarts causes errors that are not worth telling.
const QUIET_TIME: Duration = Duration::from_secs(5);
const ARRIVAL_TIME: Duration = Duration::from_secs(20);

pub(crate) struct Admin<'a> {
    pub home: &'a Home,
    pub host: Host,
    pub ring: Ring,
    pub atlas: Rc<Atlas>,
}

pub(crate) fn run<T>(
    home: &Home,
    work: impl AsyncFnOnce(&Admin<'_>) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let cluster = online::cluster(home)?;
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let atlas = Atlas::new(&host, &cluster);
        atlas.refresh().await;
        work(&Admin { home, host, ring, atlas }).await
    })?
}

/// The leader's if the cluster is up, and otherwise the folder's.
pub(crate) fn latest_map(home: &Home) -> anyhow::Result<ClusterMap> {
    match lock::holder(home)? {
        Some(_) => run(home, async |admin| Ok(ClusterMap::clone(&admin.map()))),
        None => Ok(home.folder.load()?.map),
    }
}

impl Admin<'_> {
    pub(crate) fn map(&self) -> Rc<ClusterMap> {
        self.atlas.map()
    }

    /// Fails as [`amend`](Self::amend) would, as far as the map alone can tell.
    pub(crate) fn rehearse(&self, what: &str, amendment: &Amendment) -> anyhow::Result<()> {
        let outcome = self.map().amended(amendment, &Rooms::new());
        outcome.map(drop).map_err(|objection| failure(what, &objection.into()))
    }

    /// `what` starts the error.
    pub(crate) async fn amend(&self, what: &str, amendment: &Amendment) -> anyhow::Result<()> {
        self.atlas.amend(amendment).await.map_err(|error| failure(what, &error))
    }

    /// Waits until this host's folder has the map that we have.
    pub(crate) async fn await_arrival(&self) -> anyhow::Result<()> {
        let (epoch, deadline) = (self.atlas.epoch(), Instant::now() + ARRIVAL_TIME);
        while self.home.folder.load()?.map.epoch < epoch {
            ensure!(
                Instant::now() < deadline,
                "the map has changed, and this host has not heard of it; see `plait status`, and run this again"
            );
            self.host.sleep(POLL).await;
        }
        Ok(())
    }

    /// Shows the progress until `is_reached` holds and all that can be healed has been.
    pub(crate) async fn await_healing(
        &self,
        is_reached: impl Fn(&ClusterMap) -> bool,
    ) -> anyhow::Result<()> {
        let progress = terminal::progress("{msg}");
        let (mut active, mut first_count, mut told) = (Instant::now(), None, None);
        let (mut smooth, mut last_left, mut last_count) = (active, usize::MAX, None);
        loop {
            self.atlas.refresh().await;
            let map = self.map();
            let left = Redundancy::of(&map);
            if left.copies_workable == 0 && is_reached(&map) {
                return Ok(());
            }
            if std::mem::replace(&mut last_left, left.copies_left) > left.copies_left {
                active = Instant::now();
            }
            let report = match map.host(map.leader) {
                Some(leader) => self.atlas.report_of(&map, leader).await,
                None => None,
            };
            if let Some(report) = report {
                let healed = report.healed_bytes;
                let copied = Size(healed.saturating_sub(*first_count.get_or_insert(healed)));
                progress.set_message(format!("{} copies left, {copied} copied", left.copies_left));
                let error = report.store_error.or(report.heal_error);
                // A copy that fails again and again counts bytes too.
                if last_count.replace(healed) != Some(healed) && error.is_none() {
                    active = Instant::now();
                }
                if error.is_none() {
                    smooth = Instant::now();
                }
                let is_news =
                    |error: &String| smooth.elapsed() > QUIET_TIME && told.as_ref() != Some(error);
                if let Some(error) = error.filter(is_news) {
                    progress.suspend(|| say(format_args!("Healing is held up: {error}")));
                    told = Some(error);
                }
            }
            let pacing = Duration::from_secs(HEAL_AHEAD_BYTES / map.heal_bytes_per_second);
            if active.elapsed() > STALL_TIME + pacing || lock::holder(self.home)?.is_none() {
                bail!("the map has changed, but the data cannot follow now; see `plait status`");
            }
            self.host.sleep(POLL).await;
        }
    }
}

/// Adds the remedy.
pub(crate) fn failure(what: &str, error: &AmendError) -> anyhow::Error {
    let AmendError::Refused(objection) = error else {
        return anyhow!("{what}: {error}; see `plait status`, and run this again");
    };
    let remedy = match objection {
        Objection::TooFewNodes { .. } => {
            "add one with `plait node add`, or keep fewer with `plait set --copies`"
        }
        Objection::NoRoom { .. } => "add space with `plait node add`, or remove some files",
        Objection::LastCopy { .. } => {
            "bring the devices that are down back and let them heal, or give the data up with --accept-loss on `plait node replace` or `plait node drain`"
        }
        Objection::LastRecords => "bring that device back, or restore the files from a backup",
        Objection::Copies | Objection::HealRate => "choose another value",
        Objection::TooMany { .. } => "remove some first",
        Objection::NodeIsUp => {
            "leave --accept-loss out, and use `plait node replace` on any device of it that is dead"
        }
        Objection::HostInUse => "drain its nodes with `plait node drain`",
        Objection::Unknown(_) | Objection::Taken(_) | Objection::Overtaken | Objection::Unsound => {
            "see `plait status`, and run this again"
        }
    };
    anyhow!("{what}: {objection}; {remedy}")
}

/// `plait set`.
pub(crate) fn set(home: &Home, options: &Set) -> anyhow::Result<()> {
    let rate =
        options.heal_rate.map(|Size(bytes_per_second)| Amendment::SetHealRate { bytes_per_second });
    let changes = [
        ("cannot set the copies", options.copies.map(Amendment::SetCopies)),
        ("cannot set the rate", rate),
    ];
    let changes: Vec<_> =
        changes.iter().filter_map(|(what, it)| Some((what, it.as_ref()?))).collect();
    run(home, async |admin| {
        changes.iter().try_for_each(|(what, amendment)| admin.rehearse(what, amendment))?;
        for (what, amendment) in &changes {
            admin.amend(what, amendment).await?;
        }
        if options.wait {
            admin.await_healing(|map| Redundancy::of(map).degraded_groups == 0).await?;
        }
        Ok(())
    })
}
