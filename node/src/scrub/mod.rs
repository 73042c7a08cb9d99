//! Scrub: reads every block that a running shard uses, so that damage is found while it is small.
//!
//! | Damage to                         | Outcome                                          |
//! |-----------------------------------|--------------------------------------------------|
//! | a copy of the label               | rewritten in place                               |
//! | a copy of the superblock          | rewritten by a checkpoint                        |
//! | the journal, the map's directory  | not looked for: the pass starts with a checkpoint, after which neither is needed |
//! | a copy of a page                  | the page is made dirty, and a checkpoint moves it |
//! | both copies of a page             | the same if it is in memory; otherwise reported  |
//! | object data                       | reported: there is no other copy                 |
//!
//! A pass goes in short steps, and all that it needs between two is in its cursor.

mod background;
pub(crate) mod data;

use bytes::Bytes;
use plait_blockdev::BlockAddr;
use plait_netproto::node::limits::CURSOR_BYTES_MAX;
use plait_netproto::node::{Finding, NodeError, Scrubbed};
use serde::{Deserialize, Serialize};

pub use background::ScrubSchedule;

use crate::objects::BLOCK;
use crate::pages::{COPIES, PagePtr};
use crate::shard::stopped;
use crate::{Shard, keys};

/// About how much one call verifies: 4 MiB.
const REQUEST_BLOCKS: u64 = 1024;
/// A finding for each block.
pub(crate) const REPLY_BYTES_MAX: usize = 2 * REQUEST_BLOCKS as usize * 48;

/// What a shard remembers of scrub, in its superblock.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ScrubState {
    /// When the last whole pass ended, in seconds since 1970, and what it could not repair.
    pub finished_seconds: u64,
    pub lost_blocks: u64,
    /// Where the pass in the background is. Empty between passes.
    pub cursor: Bytes,
}

impl ScrubState {
    pub(crate) fn is_sound(&self) -> bool {
        self.cursor.len() <= CURSOR_BYTES_MAX
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Cursor {
    lost_blocks: u64,
    stage: Stage,
}

#[derive(Default, Serialize, Deserialize)]
enum Stage {
    #[default]
    FixedBlocks,
    SpaceMap {
        zone: u64,
    },
    Index {
        from: Bytes,
    },
}

impl Cursor {
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() { Some(Self::default()) } else { postcard::from_bytes(bytes).ok() }
    }
}

pub(crate) async fn on_request(shard: &Shard, cursor: &[u8]) -> Result<Scrubbed, NodeError> {
    let cursor = Cursor::decode(cursor)
        .ok_or_else(|| NodeError::Io("the cursor is not one that scrub gave".into()))?;
    step(shard, cursor, REQUEST_BLOCKS).await
}

/// Verifies about `blocks` from `cursor` on.
async fn step(shard: &Shard, cursor: Cursor, blocks: u64) -> Result<Scrubbed, NodeError> {
    let mut step =
        Step { shard, blocks_max: blocks, blocks: 0, findings: Vec::new(), mending: false };
    let mut next = Some(cursor.stage);
    // One repair at a time, since on a full device its pages come out of the reserve.
    while let Some(stage) = next.take_if(|_| step.blocks < step.blocks_max && !step.mending) {
        next = match stage {
            Stage::FixedBlocks => step.fixed_blocks().await?,
            Stage::SpaceMap { zone } => step.bitmap(zone).await,
            Stage::Index { from } => step.leaf(&from).await,
        };
    }
    let lost = step.findings.iter().map(|finding| match finding {
        Finding::BadCopy { .. } => 0,
        Finding::LostData { length, .. } => length / BLOCK,
        Finding::LostPage { .. } => 1,
    });
    let lost_blocks = cursor.lost_blocks.saturating_add(lost.sum());
    if next.is_none() {
        let mut state = shard.store.scrub.borrow_mut();
        (state.finished_seconds, state.lost_blocks) = (background::seconds_now(shard), lost_blocks);
    }
    if step.mending || next.is_none() {
        shard.checkpoint().await.map_err(stopped)?;
    }
    // Once the device has failed, what was read from it proves nothing.
    shard.journal.failure().map_or(Ok(()), |error| Err(stopped(error)))?;
    let encode = |stage| postcard::to_stdvec(&Cursor { lost_blocks, stage });
    Ok(Scrubbed {
        verified_bytes: step.blocks * BLOCK,
        findings: step.findings,
        next: next.map(|stage| encode(stage).expect("a vector takes any cursor").into()),
    })
}

struct Step<'a> {
    shard: &'a Shard,
    blocks_max: u64,
    blocks: u64,
    findings: Vec<Finding>,
    /// Whether a checkpoint is needed to finish a repair.
    mending: bool,
}

impl Step<'_> {
    async fn fixed_blocks(&mut self) -> Result<Option<Stage>, NodeError> {
        let shard = self.shard;
        let mut bad = shard.checkpoints.bad_superblocks().await;
        if shard.number == 0 {
            let repaired = shard.label.repair(&*shard.disk).await;
            bad.extend(repaired.inspect_err(|&error| shard.journal.fail(error)).map_err(stopped)?);
            self.blocks += COPIES;
        }
        self.blocks += COPIES;
        self.report_bad_copies(&bad);
        shard.checkpoint().await.map_err(stopped)?;
        Ok(Some(Stage::SpaceMap { zone: 0 }))
    }

    async fn bitmap(&mut self, zone: u64) -> Option<Stage> {
        let map = &self.shard.store.map;
        let Some((zone, page)) = map.borrow().next_bitmap(zone) else {
            return Some(Stage::Index { from: Bytes::new() });
        };
        if self
            .is_damaged(page, async || map.borrow().next_bitmap(zone) == Some((zone, page)))
            .await
        {
            map.borrow_mut().touch(zone);
            self.mend();
        }
        Some(Stage::SpaceMap { zone: zone + 1 })
    }

    async fn leaf(&mut self, from: &[u8]) -> Option<Stage> {
        let (shard, index) = (self.shard, &self.shard.store.index);
        let visit = index.visit(from).await;
        self.blocks += 1;
        match &visit.entries {
            Ok(entries) => {
                let left = self.blocks_max.saturating_sub(self.blocks);
                let (survey, pin) = (data::Survey::new(&shard.store, entries, left), shard.pin());
                self.findings.extend(survey.verify(&*shard.disk).await);
                drop(pin);
                shard.reap();
                self.blocks += survey.blocks();
                if let Some((last, _)) =
                    entries[..survey.entries].last().filter(|_| survey.entries < entries.len())
                {
                    return Some(Stage::Index { from: keys::after(last.to_vec()).into() });
                }
            }
            Err(page) => {
                self.findings.push(Finding::LostPage { blocks: page.addrs.map(|addr| addr.0) })
            }
        }
        for &page in &visit.pages {
            // The way to the page may have left the cache meanwhile, and a visit brings it back.
            let in_use = async || {
                let _visit = index.visit(from).await;
                index.tree.borrow().leads_through(from, page)
            };
            if self.is_damaged(page, in_use).await {
                index.tree.borrow_mut().touch(from);
                self.mend();
            }
        }
        visit.end.map(|from| Stage::Index { from })
    }

    /// Checks both copies of a page, and reports those that are bad.
    async fn is_damaged(&mut self, page: PagePtr, in_use: impl AsyncFn() -> bool) -> bool {
        self.blocks += COPIES;
        let disk = &*self.shard.disk;
        if page.bad_copies(disk).await.is_empty() {
            return false;
        }
        // A checkpoint may have yet to write the page, or may have freed it for another use.
        self.shard.checkpoints.settle().await;
        let bad = page.bad_copies(disk).await;
        let damaged = !bad.is_empty() && in_use().await;
        if damaged {
            self.report_bad_copies(&bad);
        }
        damaged
    }

    fn report_bad_copies(&mut self, addrs: &[BlockAddr]) {
        self.findings.extend(addrs.iter().map(|addr| Finding::BadCopy { block: addr.0 }));
    }

    fn mend(&mut self) {
        self.mending = true;
        self.shard.note_change();
    }
}
