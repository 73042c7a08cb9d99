//! A running shard: drives each call's plan to its end, and commits it.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::future::join_all;
use plait_blockdev::DiskError;
use plait_journal::{Entry, Journal, Lsn, Ordering, Record, Room};
use plait_netproto::node::{Epoch, GroupId, NodeError, Verifier};
use plait_runtime::Host;
use rustc_hash::FxHashMap;

use crate::bulk::Bulk;
use crate::checked::read_block;
use crate::checkpoint::Checkpoints;
use crate::draft::{Draft, Setback};
use crate::keys::Table;
use crate::meter::Meter;
use crate::pages::COPIES;
use crate::shortage::Shortage;
use crate::space::{Claim, Pin, Space};
use crate::store::Store;
use crate::tracking::Tracking;
use crate::{Label, ShardError};

/// Serves [`plait_netproto::node`] calls. [`Recovered::start`](crate::Recovered::start) makes one.
pub struct Shard {
    pub(crate) host: Host,
    pub(crate) disk: Rc<Meter>,
    pub(crate) label: Label,
    /// Which of the device's shards this is.
    pub(crate) number: u32,
    pub(crate) store: Rc<Store>,
    pub(crate) space: Rc<Space>,
    pub(crate) journal: Rc<Journal>,
    pub(crate) checkpoints: Rc<Checkpoints>,
    /// Not the journal's incarnation: whoever knew that could store data that looks like a frame.
    pub(crate) verifier: Verifier,
    /// The last entry of a stable batch. No answer may reveal one before it is durable.
    pub(crate) last_stable_batch: Cell<Lsn>,
    /// Held by the call that is first in line for room in the reserve.
    pub(crate) reserve_turn: async_lock::Mutex<()>,
    pub(crate) bulk: Bulk,
    pub(crate) tracking: RefCell<Tracking>,
}

/// On whose behalf a plan runs.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub group: GroupId,
    pub epoch: Epoch,
}

impl Shard {
    /// Takes a checkpoint of all that has been applied, so that the next start replays nothing.
    pub async fn checkpoint(&self) -> Result<(), ShardError> {
        self.checkpoints.take_one().await
    }

    /// Waits for a failure after which the shard serves nothing until it is recovered.
    pub async fn failed(&self) -> DiskError {
        self.journal.failed().await
    }

    /// Discards freed space from now on. Returns only if the device has no such call.
    pub async fn discard_freed(self: Rc<Self>) {
        self.space.discard_freed(&self.host, &*self.disk).await;
    }

    /// Runs `attempt` until nothing that waiting can mend stands in its way. No other task runs
    /// between the successful attempt and the caller's next line.
    pub(crate) async fn plan<T>(
        &self,
        caller: Caller,
        mut attempt: impl FnMut(Draft<'_>) -> Result<T, Setback>,
    ) -> Result<T, NodeError> {
        let (mut held, mut fetched, mut shortage) =
            (Vec::new(), FxHashMap::default(), Shortage::default());
        loop {
            if let Some(error) = self.journal.failure() {
                return Err(stopped(error));
            }
            self.reap();
            let outcome = {
                let draft = Draft::new(caller.group, &self.store, &self.space, &fetched);
                check_epoch(&draft, caller).and_then(|()| attempt(draft))
            };
            match outcome {
                Ok(value) => return Ok(value),
                Err(Setback::Failed(error)) => return Err(error),
                Err(Setback::Pages(missing)) => self.store.index.load(missing, &mut held).await?,
                Err(Setback::Blocks(ptrs)) => {
                    let _pin = self.pin();
                    let reads = join_all(ptrs.iter().map(|&ptr| read_block(&*self.disk, ptr)));
                    for (block, &ptr) in reads.await.into_iter().zip(&ptrs) {
                        fetched.insert(ptr, block?.freeze());
                    }
                }
                Err(Setback::Backlog) => self.checkpoints.make_progress().await,
                Err(Setback::Full(purpose)) => shortage.relieve(self, purpose).await?,
            }
        }
    }

    /// Journals a draft and applies it, or changes nothing.
    pub(crate) fn commit(&self, draft: Draft<'_>, ordering: Ordering) -> Result<Lsn, Setback> {
        let (group, plan) = (draft.group, draft.finish()?);
        if plan.records.is_empty() {
            return Ok(self.journal.last_appended());
        }
        let pages = self.store.index.tree.borrow().prepare(&plan.changes)?;
        if pages as u64 * COPIES >= self.space.available_blocks(plan.purpose) {
            return Err(Setback::Full(plan.purpose));
        }
        let entry = Entry::new(&plan.records);
        match self.journal.room_for(&entry) {
            Room::Now if !self.checkpoints.is_behind() => {}
            Room::Now | Room::AfterTrim => return Err(Setback::Backlog),
            Room::Never => {
                return Err(NodeError::TooLarge(
                    "the change does not fit one frame of the journal".into(),
                )
                .into());
            }
        }
        // Applied first: if our own bookkeeping is at odds with it, it must not reach the disk.
        self.store
            .apply(&plan.records, &plan.changes)
            .expect("a plan agrees with the state it was made from");
        let lsn = self.journal.append(entry, ordering);
        self.tracking.borrow_mut().note(group, plan.changes.keys(), || self.host.now());
        plan.claims.into_iter().for_each(Claim::keep);
        for record in &plan.records {
            if let Record::Release(run) = record {
                self.space.release(lsn, *run);
            }
        }
        self.note_change();
        Ok(lsn)
    }

    /// The store has changed, and the next checkpoint has more to write.
    pub(crate) fn note_change(&self) {
        let Store { index, map, .. } = &*self.store;
        self.space.pay_for_pages(index.tree.borrow().dirty_pages() + map.borrow().dirty_pages());
        self.checkpoints.note_change();
    }

    pub(crate) async fn sync(&self, lsn: Lsn) -> Result<(), NodeError> {
        self.journal.sync(lsn).await.map_err(stopped)?;
        self.reap();
        Ok(())
    }

    pub(crate) fn reap(&self) {
        self.space.reap(self.journal.last_durable());
    }

    pub(crate) fn pin(&self) -> Pin<'_> {
        self.space.pin(self.journal.last_appended())
    }
}

pub(crate) fn fence_of(draft: &Draft<'_>) -> Result<Epoch, Setback> {
    Ok(Epoch(draft.get_number(&Table::Epochs.key(draft.group, &[]))?.unwrap_or(0)))
}

fn check_epoch(draft: &Draft<'_>, caller: Caller) -> Result<(), Setback> {
    match fence_of(draft)? {
        fence if caller.epoch < fence => Err(NodeError::StaleEpoch(fence).into()),
        _ => Ok(()),
    }
}

pub(crate) fn stopped(error: impl ToString) -> NodeError {
    NodeError::Stopped(error.to_string())
}
