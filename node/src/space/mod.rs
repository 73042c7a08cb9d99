//! A shard's allocator, and the rules for when a block may be used again.
//!
//! | A block of        | is free again once                                                    |
//! |-------------------|-----------------------------------------------------------------------|
//! | object data       | its release is durable, and all I/O that began before that has ended  |
//! | index or space map| a checkpoint without it is in both superblocks                        |

mod map;
mod pool;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use plait_blockdev::{BlockAddr, Run};
use plait_journal::Lsn;
use plait_netproto::node::Purpose;

pub(crate) use map::SpaceMap;
use pool::Cursor;
pub(crate) use pool::Pool;

use crate::ShardError;

pub(crate) struct Space {
    pool: Arc<Pool>,
    reserve_blocks: u64,
    cursor: Cell<Cursor>,
    /// Dirty pages are paid for at once, so that a checkpoint always finds room for them.
    pages_paid: Cell<u64>,
    released: RefCell<VecDeque<(Lsn, Run)>>,
    /// How many pins date from each journal entry.
    pins: RefCell<BTreeMap<Lsn, usize>>,
}

/// Blocks that nothing refers to yet. They go back to the pool unless they are kept.
pub(crate) struct Claim<'a> {
    space: &'a Space,
    pub runs: Vec<Run>,
}

/// While this lives, no block that was in use when it was made gets new contents.
pub(crate) struct Pin<'a> {
    space: &'a Space,
    since: Lsn,
}

impl Space {
    pub(crate) fn new(pool: Arc<Pool>, reserve_blocks: u64) -> Self {
        let (cursor, pages_paid, released, pins) = Default::default();
        Self { pool, reserve_blocks, cursor, pages_paid, released, pins }
    }

    fn floor(&self, purpose: Purpose) -> u64 {
        match purpose {
            Purpose::Growth => self.reserve_blocks,
            Purpose::Upkeep => self.reserve_blocks * 3 / 4,
            // The rest is for checkpoints.
            Purpose::Freeing => self.reserve_blocks / 4,
        }
    }

    pub(crate) fn available_blocks(&self, purpose: Purpose) -> u64 {
        u64::try_from(self.pool.credit()).unwrap_or(0).saturating_sub(self.floor(purpose))
    }

    pub(crate) fn claim(&self, blocks: u64, purpose: Purpose) -> Option<Claim<'_>> {
        if !self.pool.pay(blocks, self.floor(purpose)) {
            return None;
        }
        let (mut claim, mut owed) = (Claim { space: self, runs: Vec::new() }, blocks);
        while owed > 0 {
            let Some(run) = self.take(owed) else {
                self.pool.charge(-(owed as i64));
                return None;
            };
            owed -= run.blocks;
            run.append_to(&mut claim.runs);
        }
        Some(claim)
    }

    fn take(&self, blocks: u64) -> Option<Run> {
        let mut cursor = self.cursor.get();
        let run = self.pool.take(&mut cursor, blocks);
        self.cursor.set(cursor);
        run
    }

    /// Brings the payment in line with the number of pages that the next checkpoint will write.
    pub(crate) fn pay_for_pages(&self, pages: u64) {
        let paid = self.pages_paid.replace(pages);
        if paid != pages {
            self.pool.charge(pages as i64 - paid as i64);
        }
    }

    /// A block for a checkpoint's page: one that was paid for if any is left, else of the reserve.
    pub(crate) fn take_page(&self) -> Result<BlockAddr, ShardError> {
        match self.pages_paid.get() {
            0 => self.pool.charge(1),
            paid => self.pages_paid.set(paid - 1),
        }
        self.take(1).map(|run| run.start).ok_or(ShardError::Exhausted)
    }

    pub(crate) fn free_page(&self, addr: BlockAddr) {
        self.pool.give_back(Run::single(addr));
    }

    /// Notes that the journal entry `lsn` releases `run`.
    pub(crate) fn release(&self, lsn: Lsn, run: Run) {
        self.released.borrow_mut().push_back((lsn, run));
    }

    pub(crate) fn has_releases(&self) -> bool {
        !self.released.borrow().is_empty()
    }

    /// Frees what the entries through `durable` released, as far as no pin holds it.
    pub(crate) fn reap(&self, durable: Lsn) {
        let safe = self.pins.borrow().keys().next().map_or(durable, |&since| since.min(durable));
        while let Some((_, run)) = self.released.borrow_mut().pop_front_if(|(lsn, _)| *lsn <= safe)
        {
            self.pool.give_back(run);
        }
    }

    /// `since` is the last entry that has been applied.
    pub(crate) fn pin(&self, since: Lsn) -> Pin<'_> {
        *self.pins.borrow_mut().entry(since).or_default() += 1;
        Pin { space: self, since }
    }
}

impl Claim<'_> {
    /// The journal now refers to these blocks.
    pub(crate) fn keep(mut self) {
        self.runs.clear();
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.runs.iter().for_each(|&run| self.space.pool.give_back(run));
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        let mut pins = self.space.pins.borrow_mut();
        let count = pins.get_mut(&self.since).expect("a live pin is counted");
        *count -= 1;
        if *count == 0 {
            pins.remove(&self.since);
        }
    }
}
