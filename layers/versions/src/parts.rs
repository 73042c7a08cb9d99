//! The objects that hold some versions of a file, side by side, and the pages in which they differ.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join;
use plait_cluster::Mirror;
use plait_model::{BLOCK_BYTES, Blocks, FsError, HEAD_BYTES, STRIPE_BYTES, Stripe, StripeIndex};
use plait_netproto::node::{CallError, NodeError, ObjectId, Stamp};

use crate::{Located, Reader};

const STRIPES_PER_PAGE: u32 = 64;
const PAGES_PER_STRIPE: u64 = STRIPE_BYTES / BLOCK_BYTES;

/// The head or one stripe of one version.
#[derive(Clone)]
pub struct Part {
    pub group: Mirror,
    pub object: ObjectId,
    /// `None` for the head.
    pub stripe: Option<Stripe>,
}

/// What each version has in one place. `None` is a hole.
pub struct Row<const N: usize> {
    /// `None` for the head.
    pub index: Option<StripeIndex>,
    pub parts: [Option<Part>; N],
}

/// Goes through the heads, and then through each stripe that any version has.
pub struct Rows<'a, const N: usize> {
    /// `None` stands for an empty file.
    files: [Option<(&'a Reader, &'a Located)>; N],
    ready: VecDeque<Row<N>>,
    next: Option<StripeIndex>,
    last: StripeIndex,
}

/// Pages of a file that follow on each other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub pages: Range<u64>,
    /// In the newer version.
    pub is_hole: bool,
}

impl<'a, const N: usize> Rows<'a, N> {
    pub fn of(files: [Option<(&'a Reader, &'a Located)>; N]) -> Result<Self, FsError> {
        Self::within(files, 0..u64::MAX)
    }

    /// Leaves out the stripes that have none of these pages.
    pub fn within(
        files: [Option<(&'a Reader, &'a Located)>; N],
        pages: Range<u64>,
    ) -> Result<Self, FsError> {
        let mut heads = Row { index: None, parts: [const { None }; N] };
        for (head, file) in heads.parts.iter_mut().zip(files) {
            let Some((reader, file)) = file else { continue };
            let (state, group) = (file.inode.file()?, reader.shelf(file.at)?.group);
            let object = state.head_object(file.id);
            *head = (state.head_blocks != 0).then_some(Part { group, object, stripe: None });
        }
        let [first, last] = [pages.start, pages.end.saturating_sub(1)]
            .map(|page| StripeIndex(page / PAGES_PER_STRIPE));
        Ok(Self { files, ready: [heads].into(), next: Some(first), last })
    }

    pub async fn next(&mut self) -> Result<Option<Row<N>>, FsError> {
        while self.ready.is_empty()
            && let Some(first) = self.next.take().filter(|&first| first <= self.last)
        {
            self.read_from(first).await?;
        }
        Ok(self.ready.pop_front())
    }

    /// Reads a page of each block map, and keeps the rows up to where the shortest ends.
    async fn read_from(&mut self, first: StripeIndex) -> Result<(), FsError> {
        let mut rows = BTreeMap::new();
        for (side, file) in self.files.into_iter().enumerate() {
            let Some((reader, file)) = file else { continue };
            let page = reader.stripes(file, first, STRIPES_PER_PAGE).await?;
            let end = page.get(STRIPES_PER_PAGE as usize - 1).map(|(last, _)| last.0 + 1);
            self.next = self.next.into_iter().chain(end.map(StripeIndex)).min();
            for (index, stripe) in page {
                let (group, object) =
                    (reader.groups.get(stripe.group), stripe.object(file.id, index));
                rows.entry(index).or_insert([const { None }; N])[side] =
                    Some(Part { group, object, stripe: Some(stripe) });
            }
        }
        rows.retain(|&index, _| index <= self.last && self.next.is_none_or(|end| index < end));
        self.ready.extend(rows.into_iter().map(|(index, parts)| Row { index: Some(index), parts }));
        Ok(())
    }
}

impl<const N: usize> Row<N> {
    /// The file's page at the start of the objects.
    pub fn origin(&self) -> u64 {
        self.index.map_or(0, |index| index.0 * PAGES_PER_STRIPE)
    }

    pub fn pages(&self) -> Range<u64> {
        Blocks::touched_by(&self.index.map_or(0..HEAD_BYTES, StripeIndex::file_bytes))
    }

    /// Whether two versions share the very object, or both have none.
    pub fn is_shared(&self, one: usize, other: usize) -> bool {
        let site =
            |side: usize| self.parts[side].as_ref().map(|part| (part.group.id(), part.object));
        site(one) == site(other)
    }

    /// The pages that have been written or punched between two versions. It reads no data, so
    /// they may have the same bytes.
    pub async fn changes(&self, old: usize, new: usize) -> Result<Vec<Run>, FsError> {
        if self.is_shared(old, new) {
            return Ok(Vec::new());
        }
        let (old, new) = try_join(self.stamps(old), self.stamps(new)).await?;
        let mut runs = Vec::<Run>::new();
        for block in 0..old.len().max(new.len()) {
            let [old, new] = [&old, &new].map(|stamps| stamps.get(block).copied().flatten());
            let (page, is_hole) = (self.origin() + block as u64, new.is_none());
            match runs.last_mut() {
                _ if old == new => {}
                Some(run) if (run.pages.end, run.is_hole) == (page, is_hole) => run.pages.end += 1,
                _ => runs.push(Run { pages: page..page + 1, is_hole }),
            }
        }
        Ok(runs)
    }

    /// Of each block of one version's object. Blocks that one write has made are the same wherever
    /// they are.
    pub async fn stamps(&self, side: usize) -> Result<Vec<Option<Stamp>>, FsError> {
        let (Some(part), mut stamps) = (&self.parts[side], Vec::new()) else {
            return Ok(Vec::new());
        };
        for span in part.group.outline(part.object).await?.into_iter().flat_map(|all| all.spans) {
            stamps.resize(span.blocks.start as usize, None);
            stamps.resize(span.blocks.end as usize, Some(span.stamp));
        }
        Ok(stamps)
    }

    /// Up to 4 MiB of one version's pages, whole.
    pub async fn read(&self, side: usize, pages: &Range<u64>) -> Result<Bytes, FsError> {
        let offset = (pages.start - self.origin()) * BLOCK_BYTES;
        let length = ((pages.end - pages.start) * BLOCK_BYTES) as usize;
        let data = match &self.parts[side] {
            Some(part) => match part.group.read(part.object, offset, length as u32).await {
                Err(CallError::Node(NodeError::NoSuchObject)) => Bytes::new(),
                data => data?,
            },
            None => Bytes::new(),
        };
        if data.len() == length {
            return Ok(data);
        }
        let mut padded = data.to_vec();
        padded.resize(length, 0);
        Ok(padded.into())
    }
}

impl Run {
    /// In pieces that one call can carry.
    pub fn pieces(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        const PAGES_MAX: u64 = 128;
        let end = self.pages.end;
        self.pages.clone().step_by(PAGES_MAX as usize).map(move |at| at..end.min(at + PAGES_MAX))
    }

    pub fn bytes(&self) -> Range<u64> {
        self.pages.start * BLOCK_BYTES..self.pages.end * BLOCK_BYTES
    }
}
