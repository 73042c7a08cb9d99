//! `plait scrub`.

mod files;

use std::cell::RefCell;
use std::io::{self, Write};
use std::rc::Rc;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use indicatif::ProgressBar;
use plait_netproto::node::{Epoch, Finding, Group, GroupId, NodeLink};
use plait_runtime::Placement;
use serde::Serialize;
use uuid::Uuid;

use crate::args::Scrub;
use crate::damage::Damage;
use crate::home::Home;
use crate::node::Contact;
use crate::size::Size;
use crate::{online, terminal};
use files::{DamagedFile, Suspects};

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
    let (node, stop) = (Contact::find(home, &options.reach)?, terminal::stop_bell()?);
    let has_files = options.reach.address.is_none() && home.folder.holds_cluster()?;
    let cluster = has_files.then(|| home.folder.load()).transpose()?;
    let report = plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let (report, progress) =
            (RefCell::default(), terminal::progress("Verified {binary_bytes}"));
        let passes = async {
            let shards = node.shards(&host).await?;
            try_join_all(shards.into_iter().map(|link| pass(link, &report, &progress))).await
        };
        online::until_stopped(&ring, &stop, passes)
            .await
            .context("the scrub could not be finished")?;
        let mut report: Report = report.into_inner();
        if let Some(cluster) = cluster.filter(|_| report.lost_count > 0) {
            let naming = report.suspects.name(&host, &cluster, &mut report.files);
            if let Err(error) = online::until_stopped(&ring, &stop, naming).await {
                terminal::say(format_args!("Not every damaged file could be named: {error:#}"));
            }
        }
        anyhow::Ok(report)
    })??;
    let mut out = io::stdout().lock();
    if options.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        report.print(&mut out)?;
    }
    ensure!(
        report.lost_count == 0,
        "some data is lost; restore what is listed from a backup, or remove it"
    );
    Ok(())
}

async fn pass(
    link: Rc<NodeLink>,
    report: &RefCell<Report>,
    progress: &ProgressBar,
) -> anyhow::Result<()> {
    let device = link.route().endpoint.owner;
    let (shard, mut next) = (Group::new(link, GroupId(0), Epoch::default()), Some(Bytes::new()));
    while let Some(cursor) = next {
        let step = shard.scrub(cursor).await?;
        progress.inc(step.verified_bytes);
        let mut report = report.borrow_mut();
        report.verified_bytes += step.verified_bytes;
        step.findings.into_iter().for_each(|finding| report.add(device, finding));
        next = step.next;
    }
    Ok(())
}

impl Report {
    fn add(&mut self, device: Uuid, finding: Finding) {
        self.suspects.add(finding);
        let (count, list) = match finding {
            Finding::BadCopy { .. } => (&mut self.repaired_count, &mut self.repaired),
            Finding::LostData { .. } | Finding::LostPage { .. } => {
                (&mut self.lost_count, &mut self.lost)
            }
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
        let (verified, repaired, lost) =
            (Size(self.verified_bytes), self.repaired_count, self.lost_count);
        writeln!(out, "{verified} verified, {repaired} places repaired, {lost} places lost")
    }
}
