//! Makes objects and records of one copy like those of another, moving only what differs.
//!
//! Nobody else may change the target meanwhile. The source may change: what it held at some moment
//! is copied, and a block gets its original's stamp only if that stayed the same throughout.

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::zip;
use futures_util::future::join_all;
use plait_netproto::node::{
    BLOCK_BYTES, Batch, Call, CallError, Condition, Generation, Group, Item, NodeError, ObjectId,
    Op, Outline, Purpose, Span, Stability, Stamp, Verifier,
};
use plait_runtime::Pending;

use crate::Groups;

const CHUNK_BLOCKS: u64 = 256;
const OPS_MAX: usize = 256;
const RELATIVES_PER_PAGE: u32 = 32;
/// A block that cannot be read this many times running is lost.
const READS_MAX: usize = 3;
/// Before those reads, for a fault of the device to pass.
const FAULT_PAUSE: Duration = Duration::from_secs(2);

/// Is told of the bytes that are about to move, and may hold them up.
pub(crate) type Meter<'a> = &'a dyn Fn(u64) -> Pending<'a, ()>;

pub(crate) struct Scribe<'a> {
    groups: &'a Groups,
    source: &'a Group,
    target: &'a Group,
    task: Task<'a>,
    /// Of the unstable writes so far.
    verifier: Cell<Option<Verifier>>,
}

enum Task<'a> {
    /// Each change is stable, and conditional.
    Reconciling(&'a Condition),
    /// Changes are unstable, and a block that the source has lost is marked as lost.
    Healing(Meter<'a>),
}

/// What has made each block of an object.
struct Marks(Vec<Option<(Stamp, Generation)>>);

impl Marks {
    fn of(outline: Option<&Outline>) -> Self {
        let mut marks = Vec::new();
        for span in outline.iter().flat_map(|outline| &outline.spans) {
            marks.resize(span.blocks.start as usize, None);
            marks.resize(span.blocks.end as usize, Some((span.stamp, span.generation)));
        }
        Self(marks)
    }

    fn at(&self, block: u64) -> Option<(Stamp, Generation)> {
        self.0.get(block as usize).copied().flatten()
    }
}

/// Blocks that are in order, as runs of at most `length`.
fn runs(blocks: impl Iterator<Item = u64>, length: u64) -> Vec<Range<u64>> {
    let mut runs = Vec::<Range<u64>>::new();
    for block in blocks {
        match runs.last_mut() {
            Some(run) if run.end == block && block - run.start < length => run.end += 1,
            _ => runs.push(block..block + 1),
        }
    }
    runs
}

impl<'a> Scribe<'a> {
    pub(crate) fn reconciling(
        groups: &'a Groups,
        source: &'a Group,
        target: &'a Group,
        condition: &'a Condition,
    ) -> Self {
        Self {
            groups,
            source,
            target,
            task: Task::Reconciling(condition),
            verifier: Cell::new(None),
        }
    }

    pub(crate) fn healing(
        groups: &'a Groups,
        source: &'a Group,
        target: &'a Group,
        meter: Meter<'a>,
    ) -> Self {
        Self { groups, source, target, task: Task::Healing(meter), verifier: Cell::new(None) }
    }

    /// For items other than objects.
    pub(crate) async fn copy_records(&self, items: &[Item]) -> Result<(), CallError> {
        for items in items.chunks(OPS_MAX) {
            let values = self.source.fetch(items.to_vec()).await?;
            self.meter(values.iter().flatten().map(|value| value.len() as u64).sum()).await;
            let ops = items.iter().zip(values).map(|(item, value)| item.clone().set_to(value));
            self.apply(ops.collect()).await?;
        }
        Ok(())
    }

    pub(crate) async fn copy_object(&self, object: ObjectId) -> Result<(), CallError> {
        let (wanted, found) = zip(self.source.outline(object), self.target.outline(object)).await;
        let (wanted, found) = match (wanted?, found?) {
            (None, None) => return Ok(()),
            (None, Some(_)) => return self.apply(vec![Op::Remove { object }]).await,
            (Some(wanted), Some(found))
                if (wanted.size, &wanted.spans) == (found.size, &found.spans) =>
            {
                return Ok(());
            }
            (Some(wanted), None) => (wanted, self.clone_relative(object).await?),
            (Some(wanted), found) => (wanted, found),
        };
        let (marks, old_marks) = (Marks::of(Some(&wanted)), Marks::of(found.as_ref()));
        // Cutting the target short stamps the block that the cut goes through.
        let cut = found.filter(|found| found.size > wanted.size).map(|_| wanted.size / BLOCK_BYTES);
        let differing = (0..wanted.size.div_ceil(BLOCK_BYTES))
            .filter(|&block| marks.at(block) != old_marks.at(block) || Some(block) == cut);
        let (written, holes): (Vec<_>, Vec<_>) =
            differing.partition(|&block| marks.at(block).is_some());

        let punch = |run: Range<u64>| {
            let (offset, length) = (run.start * BLOCK_BYTES, (run.end - run.start) * BLOCK_BYTES);
            Op::Punch { object, offset, length }
        };
        self.apply(runs(holes.into_iter(), u64::MAX).into_iter().map(punch).collect()).await?;
        let mut lost = Vec::new();
        for runs in runs(written.iter().copied(), CHUNK_BLOCKS).chunks(4) {
            let copies = runs.iter().map(|run| self.copy_blocks(object, run.clone()));
            // Even after a failure each is waited for, so that none lands after what follows.
            for outcome in join_all(copies).await {
                lost.extend(outcome?);
            }
        }

        let now = self.source.outline(object).await?;
        let later_marks = Marks::of(now.as_ref().filter(|now| now.verifier == wanted.verifier));
        let mut spans = Vec::new();
        for block in written {
            if let Some((stamp, generation)) =
                marks.at(block).filter(|&mark| later_marks.at(block) == Some(mark))
            {
                Span { blocks: block..block + 1, stamp, generation }.append_to(&mut spans);
            }
        }
        // The size comes first, since it cannot be set within a block that is lost.
        let mut ops = vec![Op::Truncate { object, size: wanted.size }];
        ops.extend(lost.into_iter().map(|block| Op::Spoil { object, block }));
        ops.extend(spans.into_iter().map(|span| Op::Restamp { object, span }));
        self.apply(ops).await
    }

    /// Starts a missing object as a clone of its last version that the target has, if any. So only
    /// what differs is copied, and a snapshot takes no more room there than it does at the source.
    async fn clone_relative(&self, object: ObjectId) -> Result<Option<Outline>, CallError> {
        let [first, second] = object.family();
        let eldest = ObjectId::from_words([first, second, 0, 0]);
        if object == eldest || matches!(self.task, Task::Reconciling(_)) {
            return Ok(None);
        }
        let (mut after, mut source) = (eldest, self.target.stat(eldest).await?.map(|_| eldest));
        loop {
            let mut page = self.target.objects(Some(after), RELATIVES_PER_PAGE).await?;
            page.retain(|other| other.id < object);
            source = page.last().map(|last| last.id).or(source);
            match page.get(RELATIVES_PER_PAGE as usize - 1) {
                Some(last) => after = last.id,
                None => break,
            }
        }
        let Some(source) = source else { return Ok(None) };
        match self.apply(vec![Op::Clone { source, target: object }]).await {
            Err(CallError::Node(NodeError::NoSuchObject)) => Ok(None),
            outcome => {
                outcome?;
                self.target.outline(object).await
            }
        }
    }

    /// Returns those that the source has lost, which have been written as zeros.
    async fn copy_blocks(
        &self,
        object: ObjectId,
        blocks: Range<u64>,
    ) -> Result<Vec<u64>, CallError> {
        let (offset, length) =
            (blocks.start * BLOCK_BYTES, (blocks.end - blocks.start) * BLOCK_BYTES);
        self.meter(length).await;
        let (data, lost) = match (self.read(object, blocks.clone()).await, &self.task) {
            (Err(CallError::Node(NodeError::Io(_))), Task::Healing(_)) => {
                self.read_singly(object, blocks).await?
            }
            (data, _) => (data?, Vec::new()),
        };
        let (condition, stability) = self.terms();
        let (generation, stamp) = (Generation::default(), self.groups.new_stamp());
        self.change(Call::Write { object, offset, generation, stamp, stability, condition, data })
            .await?;
        Ok(lost)
    }

    /// Whole blocks, so that the target need not read what it has. What has gone reads as zeros.
    async fn read(&self, object: ObjectId, blocks: Range<u64>) -> Result<Bytes, CallError> {
        let length = ((blocks.end - blocks.start) * BLOCK_BYTES) as usize;
        let data = match self.source.read(object, blocks.start * BLOCK_BYTES, length as u32).await {
            Err(CallError::Node(NodeError::NoSuchObject)) => Bytes::new(),
            data => data?,
        };
        if data.len() == length {
            return Ok(data);
        }
        let mut padded = data.to_vec();
        padded.resize(length, 0);
        Ok(padded.into())
    }

    async fn read_singly(
        &self,
        object: ObjectId,
        blocks: Range<u64>,
    ) -> Result<(Bytes, Vec<u64>), CallError> {
        self.groups.atlas().host.sleep(FAULT_PAUSE).await;
        let (mut data, mut lost) = (Vec::new(), Vec::new());
        for block in blocks {
            let mut read = self.read(object, block..block + 1).await;
            // Any current copy may have it, and a failure may pass.
            for _ in 1..READS_MAX {
                if let Err(CallError::Node(NodeError::Io(_))) = read {
                    let mirror = self.groups.get(self.source.id);
                    read = mirror.read(object, block * BLOCK_BYTES, BLOCK_BYTES as u32).await;
                }
            }
            let end = data.len() + BLOCK_BYTES as usize;
            match read {
                Err(CallError::Node(NodeError::Io(_))) => {
                    tracing::error!(group = self.source.id.0, %object, block, "a block is lost");
                    lost.push(block);
                }
                read => data.extend_from_slice(&read?),
            }
            data.resize(end, 0);
        }
        Ok((data.into(), lost))
    }

    async fn apply(&self, ops: Vec<Op>) -> Result<(), CallError> {
        for ops in ops.chunks(OPS_MAX) {
            let (condition, stability) = self.terms();
            let (conditions, ops) = (Vec::from_iter(condition), ops.to_vec());
            let (stamp, purpose) = (self.groups.new_stamp(), Purpose::Upkeep);
            let batch = Batch { conditions, ops, stamp, stability, purpose, ..Batch::default() };
            self.change(Call::Batch(batch)).await?;
        }
        Ok(())
    }

    /// Makes all changes so far durable.
    pub(crate) async fn commit(&self) -> Result<(), CallError> {
        self.change(Call::Commit).await
    }

    async fn change(&self, call: Call) -> Result<(), CallError> {
        let verifier = self.target.change(call).await?;
        let has_restarted =
            self.verifier.replace(Some(verifier)).is_some_and(|last| last != verifier);
        match self.task {
            Task::Healing(_) if has_restarted => Err(NodeError::Stopped(
                "it has restarted, and may have lost what was copied".into(),
            )
            .into()),
            _ => Ok(()),
        }
    }

    fn terms(&self) -> (Option<Condition>, Stability) {
        match self.task {
            Task::Reconciling(condition) => (Some(condition.clone()), Stability::Stable),
            Task::Healing(_) => (None, Stability::Unstable),
        }
    }

    async fn meter(&self, bytes: u64) {
        if let Task::Healing(meter) = self.task {
            meter(bytes).await;
        }
    }
}
