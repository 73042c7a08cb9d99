//! The inodes that a client's user still refers to by ID, as a kernel does between finding a name
//! and opening it. Such an inode outlives this client's removal of its last name.

use std::cell::RefCell;
use std::collections::HashMap;

use plait_model::{Answer, Change, FsError, Handle, InodeId};

use crate::session::Session;

#[derive(Default)]
pub(crate) struct References(RefCell<HashMap<InodeId, Reference>>);

#[derive(Default)]
struct Reference {
    count: u64,
    /// Once the inode has no name.
    holder: Option<Handle>,
}

impl References {
    pub(crate) fn add(&self, inode: InodeId) {
        self.0.borrow_mut().entry(inode).or_default().count += 1;
    }

    /// Returns a handle to close, if these were the last references to a removed inode.
    pub(crate) fn subtract(&self, inode: InodeId, count: u64) -> Option<Handle> {
        let mut references = self.0.borrow_mut();
        let reference = references.get_mut(&inode)?;
        reference.count = reference.count.saturating_sub(count);
        if reference.count > 0 { None } else { references.remove(&inode)?.holder }
    }

    /// Makes a change that may take an inode's last name.
    pub(crate) async fn remove_name(
        &self,
        session: &Session,
        change: Change,
    ) -> Result<(), FsError> {
        let handle = if self.0.borrow().is_empty() { None } else { session.new_handle().ok() };
        let answer = session.change_and_open(change, handle).await?;
        let (Answer::Attributes(orphan), Some(handle)) = (answer, handle) else { return Ok(()) };
        if let Some(reference) = self.0.borrow_mut().get_mut(&orphan.id) {
            reference.holder = Some(handle);
            session.opened(handle, orphan.id);
            return Ok(());
        }
        session.close(handle).await
    }
}
