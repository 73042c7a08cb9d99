//! `plait scrub`.

mod files;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use futures_lite::future::or;
use futures_util::future::{join_all, try_join_all};
use indicatif::ProgressBar;
use plait_cluster::{Cluster, ClusterMap, DeviceEntry, Groups, Health, scrub_step};
use plait_netproto::node::{CallError, Epoch, Finding, Group, GroupId};
use plait_netproto::{HandshakeError, LinkError};
use plait_runtime::{Host, Placement};
use serde::Serialize;
use uuid::Uuid;

use crate::args::Scrub;
use crate::damage::{Damage, DamagedFile};
use crate::home::Home;
use crate::node::{self, Contact};
use crate::size::Size;
use crate::{online, terminal};
use files::Suspects;

/// How soon a pass learns that its device has been given up.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// Further findings are only counted.
const LISTED_MAX: usize = 10_000;

#[derive(Default, Serialize)]
struct Report {
    verified_bytes: u64,
    repaired_count: u64,
    repaired: Vec<Located>,
    lost_count: u64,
    lost: Vec<Located>,
    files: Vec<DamagedFile>,
    /// The devices that were not verified to their ends, and why.
    unreached: BTreeMap<Uuid, String>,
    /// The devices that have lost part of their index, and whose data has other copies.
    to_replace: BTreeSet<Uuid>,
    /// Whether a current copy of anything is on a device that was not reached.
    has_unverified: bool,
    #[serde(skip)]
    suspects: Suspects,
}

#[derive(Serialize)]
struct Located {
    device: Uuid,
    #[serde(flatten)]
    damage: Damage,
}

pub(crate) fn run(home: &Home, options: &Scrub) -> anyhow::Result<()> {
    let (contact, stop) = (Contact::find(home, &options.reach)?, terminal::stop_bell()?);
    let report = plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let (report, progress) =
            (RefCell::default(), terminal::progress("Verified {binary_bytes}"));
        let scrubber = Scrubber { report: &report, progress: &progress };
        let passes = async {
            match &contact {
                Contact::Cluster(cluster, _) => scrubber.cluster(&host, cluster).await,
                Contact::Lone(..) => scrubber.lone_node(&host, &contact).await,
            }
        };
        online::until_stopped(&ring, &stop, passes)
            .await
            .context("the scrub could not be finished")?;
        let mut report: Report = report.into_inner();
        if let Contact::Cluster(cluster, _) = &contact
            && report.lost_count > 0
        {
            let naming = report.suspects.name(&host, cluster, &mut report.files);
            if let Err(error) = online::until_stopped(&ring, &stop, naming).await {
                terminal::say(format_args!("Not every damaged file could be named: {error:#}"));
            }
        }
        anyhow::Ok(report)
    })??;
    let mut out = io::stdout().lock();
    if options.json {
        writeln!(out, "{}", terminal::json(&report)?)?;
    } else {
        report.print(&mut out)?;
    }
    if let Some(device) = report.to_replace.first().filter(|_| report.files.is_empty()) {
        bail!(
            "a device has lost part of its index, and its data has other copies; run `plait node replace {device}` on its host"
        );
    }
    ensure!(
        report.lost_count == 0,
        "some data is lost; restore what is listed from a backup, or remove it"
    );
    ensure!(
        !report.has_unverified,
        "some current copies could not be verified; see `plait status`, and scrub again once their devices are back"
    );
    Ok(())
}

struct Scrubber<'a> {
    report: &'a RefCell<Report>,
    progress: &'a ProgressBar,
}

impl Scrubber<'_> {
    async fn lone_node(&self, host: &Host, node: &Contact) -> anyhow::Result<()> {
        let shard = |link| Group::new(link, GroupId(0), Epoch::default());
        let shards = node.shards(host).await?.into_iter().map(shard);
        Ok(try_join_all(shards.map(|shard| self.pass(None, shard))).await.map(drop)?)
    }

    async fn cluster(&self, host: &Host, cluster: &Cluster) -> anyhow::Result<()> {
        let groups = Groups::new(host, cluster, node::PATIENCE);
        groups.atlas().refresh().await;
        let map = groups.map();
        let passes = join_all(map.devices.iter().map(|device| self.device(&groups, &map, device)));
        let watch = async {
            groups.atlas().keep_up(WATCH_INTERVAL).await;
            Vec::new()
        };
        or(passes, watch).await.into_iter().collect::<Result<(), _>>()?;
        let (latest, mut report) = (groups.map(), self.report.borrow_mut());
        let mut current = latest.groups.iter().flat_map(|group| group.current());
        report.has_unverified = current.any(|copy| report.unreached.contains_key(&copy.device));
        Ok(())
    }

    async fn device(
        &self,
        groups: &Groups,
        map: &ClusterMap,
        &DeviceEntry { id, node, shards, .. }: &DeviceEntry,
    ) -> anyhow::Result<()> {
        let given_up = async {
            groups.atlas().sees(|map| map.health_of(id) != Health::Up).await;
            None
        };
        let shards = (0..shards).map(|shard| groups.shard(map, id, shard, GroupId(0), map.epoch));
        let passes = try_join_all(shards.map(|shard| self.pass(Some(groups), shard)));
        let cause = match or(given_up, async { Some(passes.await) }).await {
            Some(Ok(_)) => return Ok(()),
            Some(Err(
                error @ CallError::Link(LinkError::Refused {
                    cause: HandshakeError::WrongKey, ..
                }),
            )) => return Err(error.into()),
            Some(Err(error)) => error.to_string(),
            None => "it is down".into(),
        };
        self.report.borrow_mut().unreached.insert(id, format!("node-{}: {cause}", node.0));
        Ok(())
    }

    async fn pass(&self, groups: Option<&Groups>, shard: Group) -> Result<(), CallError> {
        let (device, mut next) = (shard.link.route().endpoint.owner, Some(Bytes::new()));
        while let Some(cursor) = next {
            let step = scrub_step(groups, &shard, cursor).await?;
            self.progress.inc(step.verified_bytes);
            let mut report = self.report.borrow_mut();
            report.verified_bytes += step.verified_bytes;
            for &finding in &step.lost {
                let is_page = matches!(finding, Finding::LostPage { .. });
                if is_page && groups.is_some_and(|groups| is_backed(&groups.map(), device)) {
                    report.to_replace.insert(device);
                } else {
                    report.suspects.add(finding);
                }
                report.add(device, finding, Outcome::Lost);
            }
            step.repaired.into_iter().for_each(|one| report.add(device, one, Outcome::Repaired));
            next = step.next;
        }
        Ok(())
    }
}

/// Whether all that a device holds has a current copy on another that is up.
fn is_backed(map: &ClusterMap, device: Uuid) -> bool {
    map.groups.iter().filter(|group| group.on(device).is_some()).all(|group| {
        group.current().any(|one| one.device != device && map.health_of(one.device) == Health::Up)
    })
}

#[derive(Clone, Copy)]
enum Outcome {
    Repaired,
    Lost,
}

impl Report {
    fn add(&mut self, device: Uuid, finding: Finding, outcome: Outcome) {
        let (count, list) = match outcome {
            Outcome::Repaired => (&mut self.repaired_count, &mut self.repaired),
            Outcome::Lost => (&mut self.lost_count, &mut self.lost),
        };
        *count += 1;
        list.push(Located { device, damage: finding.into() });
        list.truncate(LISTED_MAX);
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        for (outcome, list) in [("repaired", &self.repaired), ("lost", &self.lost)] {
            for Located { device, damage } in list {
                writeln!(out, "{outcome:<9}{damage}, on device {device}")?;
            }
        }
        self.files.iter().try_for_each(|file| writeln!(out, "damaged  {file}"))?;
        for (device, cause) in &self.unreached {
            writeln!(out, "skipped  device {device} of {cause}")?;
        }
        let (verified, repaired, lost) =
            (Size(self.verified_bytes), self.repaired_count, self.lost_count);
        writeln!(out, "{verified} verified, {repaired} places repaired, {lost} places lost")
    }
}
