//! A shard's state in memory: its last checkpoint with the journal since then applied.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use plait_blockdev::BlockAddr;
use plait_journal::Record;

use crate::ShardError;
use crate::index::{Changes, Index};
use crate::space::SpaceMap;

pub(crate) struct Store {
    pub index: Rc<Index>,
    pub map: RefCell<SpaceMap>,
    /// The contents of blocks that are so far only in the journal, which bounds their number.
    pub unplaced: RefCell<BTreeMap<BlockAddr, Bytes>>,
}

impl Store {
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
