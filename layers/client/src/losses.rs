//! The unsaved changes that have been lost, until somebody has been told.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;

use plait_model::{FsError, InodeId};

use crate::node::Node;

/// With more, every inode is taken to have had a loss.
const INODES_MAX: usize = 65_536;

/// These outlast the cache: a file is often closed before its changes are saved.
#[derive(Default)]
pub(crate) struct Losses {
    unreported: RefCell<BTreeMap<InodeId, FsError>>,
    overflowed: Cell<bool>,
    /// The last since the whole client was synced.
    last: RefCell<Option<FsError>>,
    first: OnceCell<FsError>,
    /// Goes up with each, and with each eviction, for which a server may have lost what it had saved.
    pub count: Cell<u64>,
}

impl Losses {
    pub(crate) fn note(&self, node: &Node, error: &FsError) {
        node.fail_open_files(error);
        self.count.update(|count| count + 1);
        self.last.replace(Some(error.clone()));
        self.first.get_or_init(|| error.clone());
        let mut unreported = self.unreported.borrow_mut();
        if unreported.len() < INODES_MAX {
            unreported.insert(node.id, error.clone());
        } else {
            self.overflowed.set(true);
        }
    }

    pub(crate) fn are_none(&self) -> bool {
        self.unreported.borrow().is_empty() && !self.overflowed.get()
    }

    pub(crate) fn has(&self, id: InodeId) -> bool {
        self.overflowed.get() || self.unreported.borrow().contains_key(&id)
    }

    /// Fails once for each loss.
    pub(crate) fn report(&self, id: InodeId) -> Result<(), FsError> {
        let own = self.unreported.borrow_mut().remove(&id);
        own.or_else(|| self.last.borrow().clone().filter(|_| self.overflowed.get()))
            .map_or(Ok(()), Err)
    }

    /// Fails if there has ever been one, whoever has been told.
    pub(crate) fn report_ever(&self) -> Result<(), FsError> {
        self.first.get().cloned().map_or(Ok(()), Err)
    }

    /// Whoever hears this may not be the one who wrote, so each inode is still to be reported.
    pub(crate) fn report_any(&self) -> Result<(), FsError> {
        if self.overflowed.take() {
            self.unreported.take();
        }
        self.last.take().map_or(Ok(()), Err)
    }
}
