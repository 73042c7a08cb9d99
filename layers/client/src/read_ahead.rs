//! Reads ahead of whoever goes through a file from front to back.
//!
//! What has been read is good for one [`Revision`] of the inode, so a recall waits for none of it.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_model::{FsError, InodeId};
use plait_runtime::Signal;

use crate::node::{Node, Revision};
use crate::shared::Shared;
use crate::{contents, leases};

/// So much has to be read in order first.
const RUN_BYTES_MIN: u64 = 256 << 10;
const CHUNK_BYTES: u64 = 1 << 20;
/// The lead grows with the run, up to this.
const LEAD_BYTES_MAX: u64 = 8 << 20;
/// A run that has paused for this long gives its memory up to others.
const PAUSE_MAX: Duration = Duration::from_secs(1);

pub(crate) struct ReadAhead {
    /// Of open files.
    runs: RefCell<BTreeMap<InodeId, Run>>,
    bytes: Rc<Cell<u64>>,
    /// With the backlog's.
    bytes_max: u64,
}

struct Run {
    revision: Revision,
    /// What has been asked for.
    read: Range<u64>,
    last_used: Instant,
    /// Each starts where the one before it ends.
    chunks: VecDeque<Rc<Chunk>>,
}

struct Chunk {
    bytes: Range<u64>,
    /// `None` if it could not be read.
    data: OnceCell<Option<Bytes>>,
    arrived: Signal,
    total: Rc<Cell<u64>>,
}

pub(crate) async fn read(
    shared: &Shared,
    node: &Rc<Node>,
    offset: u64,
    length: usize,
) -> Result<Bytes, FsError> {
    let size = node.inode.borrow().as_ref().filter(|it| it.foreign.is_none()).map(|it| it.size);
    if let Some((revision, size)) = leases::steady_revision(shared, node).zip(size)
        && offset < size
        && length as u64 <= LEAD_BYTES_MAX
    {
        let wanted = offset..size.min(offset + length as u64);
        let chunks = shared.read_ahead.follow(shared, node, &wanted, size);
        if let Some(data) = gather(&chunks, wanted).await
            && leases::steady_revision(shared, node) == Some(revision)
        {
            node.exposure.note_data();
            return Ok(data);
        }
    }
    contents::read(shared, node, offset, length).await
}

/// `None` unless the chunks have all of it.
async fn gather(chunks: &[Rc<Chunk>], wanted: Range<u64>) -> Option<Bytes> {
    if chunks.first()?.bytes.start > wanted.start || chunks.last()?.bytes.end < wanted.end {
        return None;
    }
    let mut parts = Vec::new();
    for chunk in chunks {
        let data = chunk.arrived.wait_for(|| chunk.data.get().cloned()).await?;
        let within = |at: u64| (at.saturating_sub(chunk.bytes.start) as usize).min(data.len());
        parts.push(data.slice(within(wanted.start)..within(wanted.end)));
    }
    Some(if let [only] = &parts[..] { only.clone() } else { parts.concat().into() })
}

impl ReadAhead {
    pub(crate) fn new(bytes_max: usize) -> Self {
        Self { runs: RefCell::default(), bytes: Rc::default(), bytes_max: bytes_max as u64 }
    }

    pub(crate) fn forget(&self, id: InodeId) {
        self.runs.borrow_mut().remove(&id);
    }

    /// For a backlog that has grown.
    pub(crate) fn make_way(&self, shared: &Shared) {
        if self.bytes.get() > 0 {
            self.make_room(shared, &mut self.runs.borrow_mut());
        }
    }

    /// For one more chunk. False if there is none to be had.
    fn make_room(&self, shared: &Shared, runs: &mut BTreeMap<InodeId, Run>) -> bool {
        let has_room =
            || self.bytes.get() + shared.backlog.bytes() as u64 + CHUNK_BYTES <= self.bytes_max;
        if !has_room() {
            let now = shared.host.now();
            runs.retain(|_, run| now < run.last_used + PAUSE_MAX);
        }
        has_room()
    }

    /// Notes a read, starts what should follow it, and returns the chunks that it touches.
    fn follow(
        &self,
        shared: &Shared,
        node: &Rc<Node>,
        wanted: &Range<u64>,
        size: u64,
    ) -> Vec<Rc<Chunk>> {
        let (mut runs, now) = (self.runs.borrow_mut(), shared.host.now());
        let revision = node.revision.get();
        let earlier =
            runs.remove(&node.id).filter(|it| it.revision == revision && it.takes(wanted));
        let is_going = earlier.is_some();
        let (read, chunks) = earlier.map_or((wanted.clone(), VecDeque::new()), |run| {
            (run.read.start..run.read.end.max(wanted.end), run.chunks)
        });
        let mut run = Run { revision, read, last_used: now, chunks };
        while run.chunks.pop_front_if(|first| first.bytes.end <= wanted.start).is_some() {}
        let touched = run.chunks.iter().take_while(|chunk| chunk.bytes.start < wanted.end);
        let touched = touched.cloned().collect();

        let length = run.read.end - run.read.start;
        let lead = if is_going && length >= RUN_BYTES_MIN { length.min(LEAD_BYTES_MAX) } else { 0 };
        let mut start = run.chunks.back().map_or(run.read.end, |last| last.bytes.end);
        while start < size.min(run.read.end + lead) {
            if !self.make_room(shared, &mut runs) {
                break;
            }
            let end = size.min((start + 1).next_multiple_of(CHUNK_BYTES));
            run.chunks.push_back(self.fetch(shared, Rc::clone(node), start..end));
            start = end;
        }
        runs.insert(node.id, run);
        touched
    }

    fn fetch(&self, shared: &Shared, node: Rc<Node>, bytes: Range<u64>) -> Rc<Chunk> {
        let (offset, length) = (bytes.start, bytes.end - bytes.start);
        self.bytes.update(|total| total + length);
        let (data, arrived, total) = (OnceCell::new(), Signal::default(), Rc::clone(&self.bytes));
        let chunk = Rc::new(Chunk { bytes, data, arrived, total });
        let arriving = Arriving(Rc::clone(&chunk));
        shared.spawn(async move |shared| {
            let data = contents::read(shared, &node, offset, length as usize).await;
            arriving.0.data.get_or_init(|| data.ok());
            drop(arriving);
        });
        chunk
    }
}

impl Run {
    /// Reads that are made side by side come in a little out of order.
    fn takes(&self, wanted: &Range<u64>) -> bool {
        let slack = (self.read.end - self.read.start).min(LEAD_BYTES_MAX);
        wanted.start == self.read.end
            || !self.chunks.is_empty() && wanted.start.abs_diff(self.read.end) <= slack
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        self.total.update(|total| total - (self.bytes.end - self.bytes.start));
    }
}

/// Wakes a chunk's readers, even if the client ends before it has been read.
struct Arriving(Rc<Chunk>);

impl Drop for Arriving {
    fn drop(&mut self) {
        self.0.data.get_or_init(|| None);
        self.0.arrived.notify();
    }
}
