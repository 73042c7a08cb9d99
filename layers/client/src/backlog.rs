//! The changes that have been made in the cache and not yet saved, in the order in which they were.
//!
//! They are saved in that order, whatever their partitions. So after a crash the tree is as it was
//! at some moment: no child lacks its parent, and no rename its file's contents.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_model::{
    Change, Deferred, Edit, Era, FsError, PartitionId, Piece, Sequence, Timestamp, Work,
};
use plait_runtime::Signal;

use crate::node::Node;
use crate::shared::Shared;

/// How long a change may wait for others to go with.
const DELAY: Duration = Duration::from_millis(50);
const ENTRIES_MAX: usize = 4096;
/// What a change is taken to need beside its data, in memory and on a device.
pub(crate) const ENTRY_BYTES: usize = 4096;
/// Saving starts at once with this much.
const URGENT_ENTRIES: usize = 96;
const URGENT_BYTES: usize = 2 << 20;
/// Writes that follow on each other are joined up to this size.
const JOINED_BYTES_MAX: u64 = 1 << 20;

/// Says how a change went to a caller that waits for it, and so takes the blame for its failure.
pub(crate) type Receipt = Rc<OnceCell<FsError>>;

#[derive(Clone)]
pub(crate) struct Entry {
    pub deferred: Deferred,
    pub partition: PartitionId,
    /// In which we had the leases for it.
    pub era: Option<Era>,
    pub nodes: Vec<Rc<Node>>,
    /// Of a write, until it is in its stripe.
    pub data: Vec<Bytes>,
    pub receipt: Option<Receipt>,
    /// It has been lost, and only keeps its place.
    pub is_void: bool,
    /// It is an [overwrite](crate::overwrites) of which its partition need not hear.
    pub is_silent: bool,
    bytes: usize,
    due: Instant,
}

impl Entry {
    /// What a write covers.
    pub(crate) fn written(&self) -> Option<Piece> {
        let Work::Edit(_, Edit::Write { bytes, .. }) = &self.deferred.work else { return None };
        Piece::exactly(bytes).ok().filter(|_| !self.is_void)
    }

    /// Whether it may take a name away, or shorten a file.
    pub(crate) fn destroys(&self) -> bool {
        match &self.deferred.work {
            Work::Names(change, _) => {
                matches!(change, Change::Remove { .. } | Change::Rename { .. })
            }
            Work::Edit(_, Edit::Attributes(changes)) => changes.size.is_some(),
            Work::Edit(_, edit) => matches!(edit, Edit::Punch(_)),
            Work::Deed(_) => false,
        }
    }

    pub(crate) fn joined_data(&self) -> Bytes {
        if let [only] = &self.data[..] { only.clone() } else { self.data.concat().into() }
    }
}

#[derive(Default)]
pub(crate) struct Backlog {
    pub entries: RefCell<VecDeque<Entry>>,
    /// The flusher has read the entries up to this one.
    pub taken: Cell<Sequence>,
    /// The last that no grant of space covers. It may well fail, so nothing queues behind it.
    pub uncovered: Cell<Sequence>,
    issued: Cell<Sequence>,
    /// All up to this one have been saved or lost.
    settled: Cell<Sequence>,
    demanded: Cell<Sequence>,
    bytes: Cell<usize>,
    bytes_max: usize,
    grown: Signal,
    shrunk: Signal,
}

impl Backlog {
    pub(crate) fn new(bytes_max: usize) -> Self {
        Self { bytes_max, ..Self::default() }
    }

    pub(crate) fn settled(&self) -> Sequence {
        self.settled.get()
    }

    pub(crate) fn last(&self) -> Sequence {
        self.issued.get()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.get()
    }

    pub(crate) fn is_dirty(&self, node: &Node) -> bool {
        node.saving.last.get() > self.settled()
    }

    pub(crate) fn has_room(&self) -> bool {
        self.uncovered.get() <= self.settled()
            && self.bytes() < self.bytes_max
            && self.entries.borrow().len() < ENTRIES_MAX
    }

    pub(crate) async fn room(&self) {
        if !self.has_room() {
            self.grown.notify();
            self.shrunk.until(|| self.has_room()).await;
        }
    }

    /// All of `nodes` are on one partition, and we have them exclusively.
    pub(crate) fn push(
        &self,
        shared: &Shared,
        work: Work,
        time: Timestamp,
        nodes: Vec<Rc<Node>>,
        data: Option<Bytes>,
        receipt: Option<&Receipt>,
    ) -> Sequence {
        let (partition, mut entries) = (nodes[0].partition.get(), self.entries.borrow_mut());
        let era = shared.session(partition).ok().and_then(|session| session.era());
        let data_bytes = match &work {
            Work::Edit(_, Edit::Xattr { value, .. }) => value.as_ref(),
            _ => data.as_ref(),
        };
        let data_bytes = data_bytes.map_or(0, Bytes::len);
        let is_open = |last: &&mut Entry| {
            last.deferred.sequence > self.taken.get()
                && !last.is_void
                && last.era == era
                && last.receipt.is_none()
                && receipt.is_none()
        };
        if let Some(last) = entries.back_mut().filter(is_open)
            && let Some((earlier, end)) = continuation(&mut last.deferred.work, &work)
        {
            // Each part keeps a request's buffer.
            let bytes = data_bytes + 256;
            (earlier.end, last.deferred.time, last.bytes) = (end, time, last.bytes + bytes);
            last.data.extend(data);
            last.is_silent = false;
            self.bytes.update(|total| total + bytes);
        } else {
            self.issued.update(|Sequence(count)| Sequence(count + 1));
            let (deferred, bytes) =
                (Deferred { sequence: self.last(), time, work }, ENTRY_BYTES + data_bytes);
            for node in &nodes {
                node.saving.last.set(deferred.sequence);
                node.users.has_changed.set(true);
            }
            let (data, receipt, due) =
                (data.into_iter().collect(), receipt.cloned(), shared.host.now() + DELAY);
            entries.push_back(Entry {
                deferred,
                partition,
                era,
                nodes,
                data,
                receipt,
                is_void: false,
                is_silent: false,
                bytes,
                due,
            });
            self.bytes.update(|total| total + bytes);
        }
        let is_first = entries.len() == 1;
        drop(entries);
        shared.read_ahead.make_way(shared);
        if is_first || self.is_urgent() {
            self.grown.notify();
        }
        self.last()
    }

    /// Marks the changes that have been pushed after `sequence`, and have not been joined to it.
    pub(crate) fn silence_after(&self, sequence: Sequence) {
        let mut entries = self.entries.borrow_mut();
        let later = entries.iter_mut().rev().take_while(|entry| entry.deferred.sequence > sequence);
        later.for_each(|entry| entry.is_silent = true);
    }

    /// Waits until all up to `sequence` have been saved or lost.
    pub(crate) async fn save(&self, sequence: Sequence) {
        if sequence > self.settled() {
            self.demanded.update(|demanded| demanded.max(sequence));
            self.grown.notify();
            self.shrunk.until(|| self.settled() >= sequence).await;
        }
    }

    pub(crate) fn is_urgent(&self) -> bool {
        self.demanded.get() > self.settled()
            || !self.has_room()
            || self.entries.borrow().len() >= URGENT_ENTRIES
            || self.bytes() >= URGENT_BYTES
    }

    /// Waits until the first entry should be saved.
    pub(crate) async fn ripe(&self, shared: &Shared) {
        let due =
            self.grown.wait_for(|| self.entries.borrow().front().map(|first| first.due)).await;
        shared.host.within(due - shared.host.now(), self.grown.until(|| self.is_urgent())).await;
    }

    /// Makes void the changes that `falls` picks, in order, and returns them.
    pub(crate) fn void(&self, mut falls: impl FnMut(&Entry) -> bool) -> Vec<Entry> {
        let mut entries = self.entries.borrow_mut();
        let fallen = entries.iter_mut().filter(|entry| !entry.is_void && falls(entry));
        let void = |entry: &mut Entry| {
            (entry.is_void, entry.data) = (true, Vec::new());
            entry.clone()
        };
        fallen.map(void).collect()
    }

    /// Removes the first `count`, which have been saved or lost.
    pub(crate) fn settle(&self, count: usize) -> Vec<Entry> {
        let entries: Vec<_> = self.entries.borrow_mut().drain(..count).collect();
        for entry in &entries {
            self.bytes.update(|total| total - entry.bytes);
            self.settled.set(entry.deferred.sequence);
        }
        self.shrunk.notify();
        entries
    }
}

/// If `later` is a write that can join `earlier`, that one's range and where it would end.
fn continuation<'a>(earlier: &'a mut Work, later: &Work) -> Option<(&'a mut Range<u64>, u64)> {
    let (
        Work::Edit(first, Edit::Write { bytes: earlier, .. }),
        Work::Edit(second, Edit::Write { bytes, .. }),
    ) = (earlier, later)
    else {
        return None;
    };
    let joins = first == second
        && earlier.end == bytes.start
        && bytes.end - earlier.start <= JOINED_BYTES_MAX
        && Piece::exactly(&(earlier.start..bytes.end)).is_ok();
    joins.then_some((earlier, bytes.end))
}
