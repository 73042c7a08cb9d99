//! Appending, with group commit.
//!
//! One frame is in flight at a time. Recovery relies on that: a frame on disk proves that the one
//! before it was durable.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use plait_blockdev::{Disk, DiskError, Durability};
use plait_runtime::{Host, Signal};

use crate::{Entry, Incarnation, Position, Region, frame};

/// How long an entry that nobody waits for may stay in memory.
const LAZY_DELAY: Duration = Duration::from_millis(100);
/// Kept free for the empty frame that vouches for the last one.
const SEAL_BLOCKS: u64 = 1;

/// An entry's number. The first after opening is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lsn(u64);

/// Whether an entry refers to blocks that may still be in the device's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ordering {
    SelfContained,
    /// The device is flushed before the entry is written.
    AfterFlush,
}

/// When an entry can be appended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    Now,
    AfterTrim,
    Never,
}

pub struct Journal {
    disk: Rc<dyn Disk>,
    region: Region,
    incarnation: Incarnation,
    state: RefCell<State>,
    /// For the writer: there may be something to write.
    work: Signal,
    /// For everyone else: more is durable, or the journal has failed.
    progress: Signal,
}

#[derive(Default)]
struct State {
    /// Where recovery would start.
    tail: Position,
    /// Where the frame after all queued ones starts.
    head: Position,
    queue: VecDeque<Group>,
    appended: Lsn,
    wanted: Lsn,
    durable: Lsn,
    failure: Option<DiskError>,
}

/// The entries of one frame that has yet to be written.
#[derive(Default)]
struct Group {
    position: Position,
    entries: Vec<Vec<u8>>,
    bytes: usize,
    last: Lsn,
    flush_first: bool,
    closed: bool,
}

impl State {
    fn start_group(&mut self) {
        self.queue.push_back(Group {
            position: self.head,
            last: self.appended,
            ..Group::default()
        });
        self.head = self.head.plus(frame::blocks_for(0));
    }
}

impl Journal {
    /// Opens an empty log at `start`. The caller must have recorded `start` and `incarnation`
    /// durably before it appends.
    pub fn open(
        host: &Host,
        disk: Rc<dyn Disk>,
        region: Region,
        incarnation: Incarnation,
        start: Position,
    ) -> Rc<Self> {
        let state = RefCell::new(State { tail: start, head: start, ..State::default() });
        let (work, progress) = Default::default();
        let journal = Rc::new(Self { disk, region, incarnation, state, work, progress });
        host.spawn(Rc::clone(&journal).write_frames(host.clone()));
        journal
    }

    pub fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    pub fn room_for(&self, entry: &Entry) -> Room {
        let blocks = frame::blocks_for(entry.0.len());
        if blocks > self.region.frame_blocks_max() {
            Room::Never
        } else if self.used_blocks() + blocks + SEAL_BLOCKS > self.region.blocks() {
            Room::AfterTrim
        } else {
            Room::Now
        }
    }

    /// The share of the region that is in use, from 0 to 1.
    pub fn fullness(&self) -> f64 {
        self.used_blocks() as f64 / self.region.blocks() as f64
    }

    fn used_blocks(&self) -> u64 {
        let state = self.state.borrow();
        state.head.0 - state.tail.0
    }

    /// Queues an entry for which there is [room](Self::room_for) now.
    pub fn append(&self, entry: Entry, ordering: Ordering) -> Lsn {
        assert_eq!(self.room_for(&entry), Room::Now);
        let state = &mut *self.state.borrow_mut();
        let fits = |group: &Group| {
            frame::blocks_for(group.bytes + entry.0.len()) <= self.region.frame_blocks_max()
        };
        if !state.queue.back().is_some_and(|group| !group.closed && fits(group)) {
            state.start_group();
            self.work.notify();
        }
        state.appended.0 += 1;
        let group = state.queue.back_mut().expect("a group is open");
        group.bytes += entry.0.len();
        group.entries.push(entry.0);
        group.last = state.appended;
        group.flush_first |= ordering == Ordering::AfterFlush;
        state.head = group.position.plus(frame::blocks_for(group.bytes));
        state.appended
    }

    pub fn last_appended(&self) -> Lsn {
        self.state.borrow().appended
    }

    pub fn last_durable(&self) -> Lsn {
        self.state.borrow().durable
    }

    /// Returns once every entry through `lsn` is durable.
    pub async fn sync(&self, lsn: Lsn) -> Result<(), DiskError> {
        if lsn > self.state.borrow().wanted {
            self.state.borrow_mut().wanted = lsn;
            self.work.notify();
        }
        let outcome = || {
            let state = self.state.borrow();
            state.failure.map(Err).or((state.durable >= lsn).then_some(Ok(())))
        };
        self.progress.wait_for(outcome).await
    }

    /// The position that separates the entries so far from all later ones.
    pub fn cut(&self) -> Position {
        let mut state = self.state.borrow_mut();
        if let Some(group) = state.queue.back_mut() {
            group.closed = true;
        }
        state.head
    }

    /// Frees the log before `cut`, once recovery is sure to start there.
    pub fn trim(&self, cut: Position) {
        self.state.borrow_mut().tail = cut;
    }

    /// Stops the journal for good: after a failed write or flush, what the disk holds is unknown.
    pub fn fail(&self, error: DiskError) {
        self.state.borrow_mut().failure.get_or_insert(error);
        self.progress.notify();
    }

    pub fn failure(&self) -> Option<DiskError> {
        self.state.borrow().failure
    }

    /// Waits for the journal to fail.
    pub async fn failed(&self) -> DiskError {
        self.progress.wait_for(|| self.failure()).await
    }

    async fn write_frames(self: Rc<Self>, host: Host) {
        // Damage to the last frame looks like a torn write. So when the log falls idle an empty
        // frame follows, which shows that the one before it was whole.
        let mut sealed = true;
        while self.failure().is_none() {
            self.work.until(|| !sealed || !self.state.borrow().queue.is_empty()).await;
            let urgent = || {
                let state = self.state.borrow();
                state.wanted > state.durable || state.queue.len() > 1
            };
            host.within(LAZY_DELAY, self.work.until(urgent)).await;
            let group = {
                let mut state = self.state.borrow_mut();
                if state.queue.is_empty() {
                    state.start_group();
                }
                state.queue.pop_front().expect("a group is queued")
            };
            sealed = group.entries.is_empty();
            match self.write(&group).await {
                Ok(()) => self.state.borrow_mut().durable = group.last,
                Err(error) => self.fail(error),
            }
            self.progress.notify();
        }
    }

    async fn write(&self, group: &Group) -> Result<(), DiskError> {
        if let Some(error) = self.failure() {
            return Err(error);
        }
        if group.flush_first {
            self.disk.flush().await?;
        }
        let mut frame: Bytes =
            frame::encode(self.incarnation, group.position, &group.entries).freeze();
        let runs = self.region.runs(group.position, frame::blocks_for(group.bytes));
        let writes = runs.map(|run| {
            self.disk.write(run.start, frame.split_to(run.bytes()), Durability::Flushed)
        });
        try_join_all(writes.collect::<Vec<_>>()).await.map(drop)
    }
}
