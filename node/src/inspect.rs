//! Examines a stopped device. It recovers each shard in memory, and writes nothing.

use std::rc::Rc;

use bytes::Bytes;
use plait_blockdev::{BlockAddr, Disk, Run};
use plait_netproto::node::{Finding, GroupId, Intention};

use crate::index::Visit;
use crate::keys::{self, Table};
use crate::objects::BLOCK;
use crate::pages::{COPIES, PagePtr};
use crate::scrub::data::Survey;
use crate::space::{Pool, SpaceMap};
use crate::store::Store;
use crate::superblock::Superblock;
use crate::{Label, ShardError};

const CACHE_PAGES: usize = 4096;
/// Further open intentions and findings are only counted.
const LISTED_MAX: usize = 10_000;

/// How much of a device to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// All but the objects' data.
    Metadata,
    Everything,
}

pub struct Inspection {
    pub label: Label,
    pub bad_labels: Vec<BlockAddr>,
    pub shards: Vec<ShardReport>,
    /// Unknown if a shard could not be recovered.
    pub free_bytes: Option<u64>,
}

#[derive(Default)]
pub struct ShardReport {
    /// Where each copy is, and if it is whole the number of its checkpoint.
    pub superblocks: Vec<(BlockAddr, Option<u64>)>,
    pub journal: JournalReport,
    pub used_bytes: u64,
    pub keys: u64,
    pub objects: u64,
    pub back_pointers: u64,
    pub intentions: Listed<(GroupId, Intention)>,
    /// When the last whole pass of scrub ended, in seconds since 1970.
    pub scrubbed_seconds: Option<u64>,
    pub findings: Listed<Finding>,
    /// Blocks that the space map has in use and nothing refers to.
    pub leaked_blocks: u64,
    /// Blocks that something refers to and the space map has free.
    pub unmapped_blocks: u64,
    /// Why a node would refuse to start. The rest of the report is of the state before that point.
    pub failure: Option<ShardError>,
}

/// What the journal holds beyond the last checkpoint.
#[derive(Default)]
pub struct JournalReport {
    pub tail: u64,
    pub frames: u64,
    pub records: u64,
    pub used_bytes: u64,
}

/// The first items of a list that could be too long to keep.
pub struct Listed<T> {
    pub count: u64,
    pub first: Vec<T>,
}

impl<T> Default for Listed<T> {
    fn default() -> Self {
        Self { count: 0, first: Vec::new() }
    }
}

impl<T> Extend<T> for Listed<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, items: I) {
        for item in items {
            self.count += 1;
            self.first.push(item);
            self.first.truncate(LISTED_MAX);
        }
    }
}

impl Inspection {
    pub fn is_damaged(&self) -> bool {
        !self.bad_labels.is_empty()
            || self.shards.iter().any(|shard| {
                shard.failure.is_some()
                    || shard.findings.count + shard.leaked_blocks + shard.unmapped_blocks > 0
            })
    }
}

/// `progress` is told of the bytes as they are examined.
pub async fn inspect(
    disk: Rc<dyn Disk>,
    depth: Depth,
    progress: impl Fn(u64),
) -> Result<Inspection, ShardError> {
    let label = Label::read(&*disk).await?;
    let (pool, mut shards) = (Pool::new(&label.layout), Vec::new());
    for shard in 0..label.layout.shards {
        let mut inspector = Inspector {
            disk: &disk,
            depth,
            progress: &progress,
            referenced: SpaceMap::default(),
            complete: true,
            report: ShardReport::default(),
        };
        let failure = inspector.examine(&label, shard, &pool).await.err();
        shards.push(ShardReport { failure, ..inspector.report });
    }
    let free_blocks =
        pool.credit().max(0).unsigned_abs().saturating_sub(label.layout.reserve_blocks());
    let recovered = shards.iter().all(|shard| shard.failure.is_none());
    Ok(Inspection {
        bad_labels: label.bad_copies(&*disk).await,
        free_bytes: recovered.then_some(free_blocks * BLOCK),
        label,
        shards,
    })
}

struct Inspector<'a> {
    disk: &'a Rc<dyn Disk>,
    depth: Depth,
    progress: &'a dyn Fn(u64),
    /// The blocks that the index refers to, its own pages among them.
    referenced: SpaceMap,
    /// Whether all of the index could be read.
    complete: bool,
    report: ShardReport,
}

impl Inspector<'_> {
    async fn examine(&mut self, label: &Label, shard: u32, pool: &Pool) -> Result<(), ShardError> {
        let disk = &**self.disk;
        for addr in label.layout.superblocks(shard) {
            let copy = Superblock::read_copy(disk, addr).await;
            let copy = copy.filter(|copy| (copy.device, copy.shard) == (label.device, shard));
            // A copy that is merely older was left by a crash between the two writes.
            self.report
                .findings
                .extend(copy.is_none().then_some(Finding::BadCopy { block: addr.0 }));
            self.report.superblocks.push((addr, copy.map(|copy| copy.sequence)));
        }
        let superblock = Superblock::read(disk, label, shard).await?;
        self.report.scrubbed_seconds = Some(superblock.scrub.finished_seconds).filter(|&at| at > 0);
        let store = Store::load(Rc::clone(self.disk), &superblock, CACHE_PAGES).await?;
        let replayed = self.replay(&store, &superblock, label).await;

        let pages: Vec<_> = store.map.borrow().pages().collect();
        for &page in &pages {
            self.check_page(page).await;
        }
        let mut next = Some(Bytes::new());
        while let Some(from) = next {
            let visit = store.index.visit(&from).await;
            self.check_leaf(&store, &visit).await;
            next = visit.end;
        }

        let map = store.map.borrow();
        for &addr in store.index.tree.borrow().superseded() {
            self.referenced.include(Run::single(addr));
        }
        self.report.used_bytes = (map.used_blocks() + pages.len() as u64 * COPIES) * BLOCK;
        // A frame that failed may have been applied in part.
        replayed?;
        self.report.unmapped_blocks = self.referenced.count_absent_from(&map);
        if self.complete {
            self.report.leaked_blocks = map.count_absent_from(&self.referenced);
        }
        map.occupy(pool)
    }

    async fn replay(
        &mut self,
        store: &Store,
        superblock: &Superblock,
        label: &Label,
    ) -> Result<(), ShardError> {
        let (mut replay, journal) =
            (superblock.replay(&**self.disk, &label.layout), &mut self.report.journal);
        journal.tail = superblock.tail.0;
        while let Some(records) = replay.next_frame().await? {
            store.redo(&records, &label.layout).await?;
            journal.frames += 1;
            journal.records += records.len() as u64;
            journal.used_bytes = (replay.position().0 - journal.tail) * BLOCK;
        }
        Ok(())
    }

    async fn check_page(&mut self, page: PagePtr) {
        let bad = page.bad_copies(&**self.disk).await;
        self.report.findings.extend(bad.iter().map(|addr| Finding::BadCopy { block: addr.0 }));
        (self.progress)(COPIES * BLOCK);
    }

    async fn check_leaf(&mut self, store: &Store, visit: &Visit) {
        for &page in &visit.pages {
            page.addrs.into_iter().for_each(|addr| self.referenced.include(Run::single(addr)));
            self.check_page(page).await;
        }
        let entries = match &visit.entries {
            Ok(entries) => entries,
            Err(page) => {
                self.complete = false;
                let blocks = page.addrs.map(|addr| addr.0);
                return self.report.findings.extend([Finding::LostPage { blocks }]);
            }
        };
        entries.iter().for_each(|(key, value)| self.count(key, value));
        let survey = Survey::new(store, entries, u64::MAX);
        survey.extents().for_each(|extent| self.referenced.include(extent.run()));
        if self.depth == Depth::Everything {
            self.report.findings.extend(survey.verify(&**self.disk).await);
            (self.progress)(survey.blocks() * BLOCK);
        }
    }

    fn count(&mut self, key: &[u8], value: &Bytes) {
        match keys::table_of(key) {
            Some((Table::Values, _)) => self.report.keys += 1,
            Some((Table::Objects, _)) => self.report.objects += 1,
            Some((Table::BackPointers, _)) => self.report.back_pointers += 1,
            Some((Table::Intentions, group)) => {
                let open = keys::intention_of(key).map(|id| Intention { id, plan: value.clone() });
                self.report.intentions.extend(open.map(|intention| (group, intention)));
            }
            _ => {}
        }
    }
}
