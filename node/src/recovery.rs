//! Opening a device, which is the same after a crash as after a clean stop.
//!
//! Each shard first loads its checkpoint and replays its journal, and only reads. Once all shards
//! of the device have, their pool knows every block in use, and each may start.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use plait_blockdev::Disk;
use plait_journal::{Incarnation, Journal, Position, Record, Replay};
use plait_runtime::Host;

use crate::checkpoint::Checkpoints;
use crate::index::{Changes, Index, PAGE_COST_BYTES};
use crate::space::{Pool, Space, SpaceMap};
use crate::store::Store;
use crate::superblock::Superblock;
use crate::{Label, Shard, ShardError, keys};

const CACHE_PAGES_MIN: usize = 16;
/// Bounds the pause in which a checkpoint freezes the index.
const DIRTY_PAGES_MAX: usize = 4096;

/// What the shards of one device have in common. Each thread takes a clone.
#[derive(Clone)]
pub struct Volume {
    label: Label,
    pool: Arc<Pool>,
}

/// A shard that has replayed its journal and written nothing.
pub struct Recovered {
    volume: Volume,
    disk: Rc<dyn Disk>,
    store: Store,
    superblock: Superblock,
    journal_end: Position,
    cache_pages: usize,
}

impl Volume {
    pub fn new(label: Label) -> Self {
        Self { label, pool: Arc::new(Pool::new(&label.layout)) }
    }

    pub fn label(&self) -> &Label {
        &self.label
    }

    pub async fn recover(
        &self,
        disk: Rc<dyn Disk>,
        shard: u32,
        cache_bytes: usize,
    ) -> Result<Recovered, ShardError> {
        let cache_pages = (cache_bytes / PAGE_COST_BYTES).max(CACHE_PAGES_MIN);
        let superblock = Superblock::read(&*disk, &self.label, shard).await?;
        let store = Store {
            index: Index::new(Rc::clone(&disk), superblock.index, cache_pages),
            map: RefCell::new(SpaceMap::load(&*disk, superblock.space_map).await?),
            unplaced: RefCell::default(),
        };
        let mut replay = Replay::new(
            &*disk,
            self.label.layout.journal(shard),
            superblock.incarnation,
            superblock.tail,
        );
        while let Some(records) = replay.next_frame().await? {
            redo(&store, &records).await?;
        }
        let journal_end = replay.position();
        store.map.borrow().occupy(&self.pool)?;
        Ok(Recovered { volume: self.clone(), disk, store, superblock, journal_end, cache_pages })
    }
}

async fn redo(store: &Store, records: &[Record]) -> Result<(), ShardError> {
    let mut changes = Changes::new();
    changes.extend(records.iter().filter_map(keys::change_of));
    let mut held = Vec::new();
    loop {
        let prepared = store.index.tree.borrow().prepare(&changes);
        match prepared {
            Ok(_) => return store.apply(records, &changes),
            Err(missing) => store.index.load(missing, &mut held).await?,
        }
    }
}

impl Recovered {
    /// Starts the shard. Every shard of the device must have been recovered first.
    pub async fn start(self, host: &Host) -> Result<Rc<Shard>, ShardError> {
        let Self { volume, disk, store, superblock, journal_end, cache_pages } = self;
        let layout = volume.label.layout;
        // After a mere kill, what was just read may still be only in the device's cache.
        disk.flush().await?;
        superblock.repair(&*disk, &layout).await?;
        if superblock.shard == 0 {
            volume.label.repair(&*disk).await?;
        }

        let (store, space) =
            (Rc::new(store), Rc::new(Space::new(volume.pool, layout.reserve_blocks())));
        let incarnation = Incarnation(host.random_u64());
        let journal = Journal::open(
            host,
            Rc::clone(&disk),
            layout.journal(superblock.shard),
            incarnation,
            journal_end,
        );
        let dirty_pages_max = DIRTY_PAGES_MAX.min(cache_pages / 2);
        let checkpoints = Rc::new(Checkpoints::new(
            Rc::clone(&disk),
            layout,
            Rc::clone(&store),
            Rc::clone(&space),
            Rc::clone(&journal),
            dirty_pages_max,
            superblock,
        ));
        // This records the new incarnation before any frame carries it.
        checkpoints.take().await?;
        host.spawn(Rc::clone(&checkpoints).run(host.clone()));
        Ok(Rc::new(Shard {
            disk,
            layout,
            store,
            space,
            journal,
            checkpoints,
            last_stable_batch: Cell::default(),
            device_read_bytes: Cell::new(0),
        }))
    }
}
