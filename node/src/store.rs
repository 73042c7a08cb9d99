//! A shard's state in memory: its last checkpoint with the journal since then applied.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use plait_blockdev::{BLOCK_BYTES, BlockAddr, Disk, Run};
use plait_journal::Record;

use crate::index::{Changes, Index, KEY_AND_VALUE_BYTES_MAX};
use crate::scrub::ScrubState;
use crate::space::SpaceMap;
use crate::superblock::Superblock;
use crate::{Layout, ShardError, keys};

pub(crate) struct Store {
    pub index: Rc<Index>,
    pub map: RefCell<SpaceMap>,
    /// The contents of blocks that are so far only in the journal, which bounds their number.
    pub unplaced: RefCell<BTreeMap<BlockAddr, Bytes>>,
    /// Not journalled: after a crash, scrub repeats what it did since the last checkpoint.
    pub scrub: RefCell<ScrubState>,
}

impl Store {
    /// The state at a checkpoint.
    pub(crate) async fn load(
        disk: Rc<dyn Disk>,
        superblock: &Superblock,
        cache_pages: usize,
    ) -> Result<Self, ShardError> {
        Ok(Self {
            map: RefCell::new(SpaceMap::load(&*disk, superblock.space_map).await?),
            index: Index::new(disk, superblock.index, cache_pages),
            unplaced: RefCell::default(),
            scrub: RefCell::new(superblock.scrub.clone()),
        })
    }

    /// Carries out the records of a replayed frame.
    pub(crate) async fn redo(&self, records: &[Record], layout: &Layout) -> Result<(), ShardError> {
        let mut changes = Changes::new();
        changes.extend(records.iter().filter_map(keys::change_of));
        if !changes.iter().all(fits_a_page)
            || !records.iter().all(|one| lies_in(one, layout.data()))
        {
            return Err(ShardError::UnsoundRecord);
        }
        let mut held = Vec::new();
        loop {
            let prepared = self.index.tree.borrow().prepare(&changes);
            match prepared {
                Ok(_) => return self.apply(records, &changes),
                Err(missing) => self.index.load(missing, &mut held).await?,
            }
        }
    }

    /// Carries out journal records, new or replayed. `changes` are theirs, and prepared.
    pub(crate) fn apply(&self, records: &[Record], changes: &Changes) -> Result<(), ShardError> {
        self.index.tree.borrow_mut().apply(changes);
        let (mut map, mut unplaced) = (self.map.borrow_mut(), self.unplaced.borrow_mut());
        for record in records {
            match record {
                Record::Allocate(run) => map.mark(*run, true)?,
                Record::Release(run) => {
                    map.mark(*run, false)?;
                    unplaced.extract_if(run.start..run.end(), |_, _| true).for_each(drop);
                }
                Record::Block { addr, prefix } => drop(unplaced.insert(*addr, prefix.clone())),
                _ => {}
            }
        }
        Ok(())
    }
}

fn fits_a_page((key, value): (&Bytes, &Option<Bytes>)) -> bool {
    key.len() <= keys::BYTES_MAX
        && key.len() + value.as_ref().map_or(0, Bytes::len) <= KEY_AND_VALUE_BYTES_MAX
}

fn lies_in(record: &Record, data: Run) -> bool {
    match record {
        Record::Allocate(run) | Record::Release(run) => data.contains(*run),
        Record::Block { addr, prefix } => {
            data.contains(Run::single(*addr)) && prefix.len() <= BLOCK_BYTES
        }
        _ => true,
    }
}
