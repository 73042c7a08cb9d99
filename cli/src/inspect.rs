//! `plait inspect`.

use std::io::{self, Write};

use anyhow::ensure;
use plait_blockdev::{BLOCK_BYTES, Device};
use plait_node::{Depth, FORMAT_VERSION, Inspection, ShardReport};
use serde::Serialize;
use uuid::Uuid;

use crate::args::Inspect;
use crate::damage::Damage;
use crate::size::Size;
use crate::{devices, terminal};

#[derive(Serialize)]
struct Report {
    id: Uuid,
    cluster: Option<Uuid>,
    format_version: u32,
    size_bytes: u64,
    capacity_bytes: u64,
    free_bytes: Option<u64>,
    damaged: bool,
    bad_label_blocks: Vec<u64>,
    shards: Vec<Shard>,
}

#[derive(Serialize)]
struct Shard {
    superblocks: Vec<Superblock>,
    journal: Journal,
    used_bytes: u64,
    keys: u64,
    objects: u64,
    back_pointers: u64,
    intention_count: u64,
    intentions: Vec<Intention>,
    scrubbed: Option<String>,
    damage_count: u64,
    damage: Vec<Damage>,
    leaked_blocks: u64,
    unmapped_blocks: u64,
    failure: Option<String>,
}

#[derive(Serialize)]
struct Superblock {
    block: u64,
    checkpoint: Option<u64>,
}

#[derive(Serialize)]
struct Journal {
    size_bytes: u64,
    used_bytes: u64,
    tail: u64,
    frames: u64,
    records: u64,
}

#[derive(Serialize)]
struct Intention {
    group: u32,
    id: String,
    plan_hex: String,
}

pub(crate) fn run(options: &Inspect) -> anyhow::Result<()> {
    let (path, depth) =
        (&options.device, if options.quick { Depth::Metadata } else { Depth::Everything });
    let (device, progress) =
        (Device::open_read_only(path)?, terminal::progress("Read {binary_bytes}"));
    let inspection = devices::with_disk(&device, async |disk| {
        plait_node::inspect(disk, depth, |bytes| progress.inc(bytes)).await
    })?;
    drop(progress);
    let report =
        Report::from(inspection.map_err(|cause| {
            devices::refusal(path, &cause, "name a device that Plait formatted")
        })?);
    let mut out = io::stdout().lock();
    if options.json {
        writeln!(out, "{}", terminal::json(&report)?)?;
    } else {
        report.print(&mut out, depth)?;
    }
    ensure!(
        report.shards.iter().all(|shard| shard.failure.is_none()),
        "{path:?} is too damaged for a node to start on it; keep an image of it, and restore its data from a backup"
    );
    ensure!(
        !report.damaged,
        "{path:?} is damaged; start its node and run `plait scrub`, which repairs what it can"
    );
    Ok(())
}

impl From<Inspection> for Report {
    fn from(inspection: Inspection) -> Self {
        let (label, block) = (inspection.label, BLOCK_BYTES as u64);
        let journal_bytes = label.layout.journal_blocks * block;
        Self {
            id: label.device,
            cluster: label.cluster,
            format_version: FORMAT_VERSION,
            size_bytes: label.layout.blocks * block,
            capacity_bytes: label.layout.capacity_bytes(),
            free_bytes: inspection.free_bytes,
            damaged: inspection.is_damaged(),
            bad_label_blocks: inspection.bad_labels.iter().map(|addr| addr.0).collect(),
            shards: inspection
                .shards
                .into_iter()
                .map(|shard| Shard::new(shard, journal_bytes))
                .collect(),
        }
    }
}

impl Report {
    fn print(&self, out: &mut impl Write, depth: Depth) -> io::Result<()> {
        writeln!(out, "device       {}", self.id)?;
        writeln!(out, "cluster      {}", self.cluster.map_or("none".into(), |id| id.to_string()))?;
        writeln!(out, "format       version {}", self.format_version)?;
        writeln!(out, "size         {}", Size(self.size_bytes))?;
        if let Some(free) = self.free_bytes {
            writeln!(out, "space        {} free of {}", Size(free), Size(self.capacity_bytes))?;
        }
        let unread = if depth == Depth::Metadata { "; object data was not read" } else { "" };
        writeln!(
            out,
            "damage       {}{unread}",
            if self.damaged { "found" } else { "none found" }
        )?;
        for block in &self.bad_label_blocks {
            writeln!(out, "damaged      one copy of the label, at block {block}")?;
        }
        for (number, shard) in self.shards.iter().enumerate() {
            writeln!(out, "\nshard {number}")?;
            shard.print(out)?;
        }
        Ok(())
    }
}

impl Shard {
    fn new(report: ShardReport, journal_bytes: u64) -> Self {
        let superblocks = report
            .superblocks
            .iter()
            .map(|&(addr, checkpoint)| Superblock { block: addr.0, checkpoint });
        let intentions = report.intentions.first.iter().map(|(group, intention)| Intention {
            group: group.0,
            id: format!("{:032x}", intention.id.0),
            plan_hex: hex::encode(&intention.plan),
        });
        let time = |seconds: u64| jiff::Timestamp::from_second(seconds.try_into().ok()?).ok();
        let plait_node::JournalReport { tail, frames, records, used_bytes } = report.journal;
        Self {
            superblocks: superblocks.collect(),
            journal: Journal { size_bytes: journal_bytes, used_bytes, tail, frames, records },
            used_bytes: report.used_bytes,
            keys: report.keys,
            objects: report.objects,
            back_pointers: report.back_pointers,
            intention_count: report.intentions.count,
            intentions: intentions.collect(),
            scrubbed: report.scrubbed_seconds.and_then(time).map(|time| time.to_string()),
            damage_count: report.findings.count,
            damage: report.findings.first.into_iter().map(Damage::from).collect(),
            leaked_blocks: report.leaked_blocks,
            unmapped_blocks: report.unmapped_blocks,
            failure: report.failure.map(|failure| failure.to_string()),
        }
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        for Superblock { block, checkpoint } in &self.superblocks {
            let state =
                checkpoint.map_or("damaged".into(), |number| format!("checkpoint {number}"));
            writeln!(out, "superblock   at block {block}: {state}")?;
        }
        // The counts would be of no more than happened to be read.
        if let Some(failure) = &self.failure {
            return writeln!(out, "cannot start {failure}");
        }
        let Journal { size_bytes, used_bytes, tail, frames, records } = self.journal;
        writeln!(
            out,
            "journal      {records} records in {frames} frames from position {tail}, {} of {}",
            Size(used_bytes),
            Size(size_bytes)
        )?;
        writeln!(
            out,
            "holds        {} keys, {} objects and {} back-pointers in {}",
            self.keys,
            self.objects,
            self.back_pointers,
            Size(self.used_bytes)
        )?;
        writeln!(out, "scrubbed     {}", self.scrubbed.as_deref().unwrap_or("never"))?;
        writeln!(out, "intentions   {} open", self.intention_count)?;
        for Intention { group, id, plan_hex } in &self.intentions {
            writeln!(
                out,
                "intention    {id} in group {group}, with a plan of {} bytes",
                plan_hex.len() / 2
            )?;
        }
        self.damage.iter().try_for_each(|damage| writeln!(out, "damaged      {damage}"))?;
        let counts = [
            (self.damage_count - self.damage.len() as u64, "more places"),
            (self.leaked_blocks, "blocks are marked as in use, and nothing refers to them"),
            (self.unmapped_blocks, "blocks are in use, and marked as free"),
        ];
        for (count, what) in counts.into_iter().filter(|&(count, _)| count > 0) {
            writeln!(out, "damaged      {count} {what}")?;
        }
        Ok(())
    }
}
