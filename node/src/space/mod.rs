//! A shard's allocator, and the rules for when a block may be used again.
//!
//! | A block of        | is free again once                                                    |
//! |-------------------|-----------------------------------------------------------------------|
//! | object data       | its release is durable, and all I/O that began before that has ended  |
//! | index or space map| a checkpoint without it is in both superblocks                        |

mod discard;
mod map;
mod pool;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::mem::ManuallyDrop;
use std::sync::Arc;

use plait_blockdev::{BlockAddr, Run};
use plait_journal::Lsn;
use plait_netproto::node::Purpose;

use discard::Freed;
pub(crate) use map::SpaceMap;
use pool::Cursor;
pub(crate) use pool::Pool;

use crate::ShardError;
use crate::faults::Fault;
use crate::pages::COPIES;

pub(crate) struct Space {
    pool: Arc<Pool>,
    reserve_blocks: u64,
    /// One for each [`Twin`]. Data goes where first copies do.
    cursors: [Cell<Cursor>; 2],
    /// Dirty pages are paid for at once, so that a checkpoint always finds room for them.
    page_blocks_paid: Cell<u64>,
    released: RefCell<VecDeque<(Lsn, Run)>>,
    /// How many pins date from each journal entry.
    pins: RefCell<BTreeMap<Lsn, usize>>,
    freed: Freed,
}

/// One of the two copies of a page. They lie in different zones while there is room for that.
#[derive(Clone, Copy)]
pub(crate) enum Twin {
    First,
    Second,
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
        let (cursors, page_blocks_paid, released, pins, freed) = Default::default();
        Self { pool, reserve_blocks, cursors, page_blocks_paid, released, pins, freed }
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
            let Some(run) = self.take(Twin::First, owed) else {
                self.pool.charge(-(owed as i64));
                return None;
            };
            owed -= run.blocks;
            run.append_to(&mut claim.runs);
        }
        Some(claim)
    }

    fn take(&self, twin: Twin, blocks: u64) -> Option<Run> {
        let mut cursor = self.cursors[twin as usize].get();
        let run = self.pool.take(&mut cursor, self.cursors[1 - twin as usize].get(), blocks);
        self.cursors[twin as usize].set(cursor);
        run
    }

    /// Brings the payment in line with the number of pages that the next checkpoint will write.
    pub(crate) fn pay_for_pages(&self, pages: usize) {
        let blocks = pages as u64 * COPIES;
        let paid = self.page_blocks_paid.replace(blocks);
        if paid != blocks {
            self.pool.charge(blocks as i64 - paid as i64);
        }
    }

    /// A block for a checkpoint's page: one that was paid for if any is left, else of the reserve.
    pub(crate) fn take_page(&self, twin: Twin) -> Result<BlockAddr, ShardError> {
        match self.page_blocks_paid.get() {
            0 => self.pool.charge(1),
            paid => self.page_blocks_paid.set(paid - 1),
        }
        self.take(twin, 1).map(|run| run.start).ok_or(ShardError::Exhausted)
    }

    pub(crate) fn free_page(&self, addr: BlockAddr) {
        self.free(Run::single(addr));
    }

    fn free(&self, run: Run) {
        self.pool.give_back(run);
        self.freed.note(run);
    }

    /// Notes that the journal entry `lsn` releases `run`.
    pub(crate) fn release(&self, lsn: Lsn, run: Run) {
        let lsn = if Fault::EarlyDataReuse.is_planted() { Lsn::default() } else { lsn };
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
            self.free(run);
        }
    }

    /// `since` is the last entry that has been applied.
    pub(crate) fn pin(&self, since: Lsn) -> Pin<'_> {
        *self.pins.borrow_mut().entry(since).or_default() += 1;
        Pin { space: self, since }
    }
}

impl Claim<'_> {
    /// Waits for device calls on these blocks. If the wait is abandoned the device may still be at
    /// work there, so they are then never given back.
    pub(crate) async fn during<T>(self, calls: impl Future<Output = T>) -> (Self, T) {
        let claim = ManuallyDrop::new(self);
        let outcome = calls.await;
        (ManuallyDrop::into_inner(claim), outcome)
    }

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
