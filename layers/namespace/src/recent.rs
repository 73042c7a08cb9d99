//! The inodes that a step has just read or written, decoded. One change looks at its directory five
//! times or more, and a step of deferred changes has a hundred of those.

use std::cell::RefCell;
use std::collections::VecDeque;

use plait_model::{InodeId, Stored};

/// A rename has as many.
const COUNT_MAX: usize = 4;

/// The latest comes last.
#[derive(Default)]
pub(crate) struct RecentInodes(RefCell<VecDeque<(InodeId, Stored)>>);

impl RecentInodes {
    pub(crate) fn get(&self, id: InodeId) -> Option<Stored> {
        self.0.borrow().iter().find(|(known, _)| *known == id).map(|(_, stored)| stored.clone())
    }

    pub(crate) fn insert(&self, id: InodeId, stored: Stored) {
        self.forget(id);
        let mut recent = self.0.borrow_mut();
        if recent.len() == COUNT_MAX {
            recent.pop_front();
        }
        recent.push_back((id, stored));
    }

    pub(crate) fn forget(&self, id: InodeId) {
        self.0.borrow_mut().retain(|(known, _)| *known != id);
    }
}
