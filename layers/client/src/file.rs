//! An open file.

use std::rc::Rc;

use bytes::Bytes;
use plait_model::{FsError, Handle, InodeId};
use plait_runtime::Host;

use crate::contents::Contents;

/// Keeps its file alive, even without a name, until it is closed or dropped.
pub struct File {
    host: Host,
    contents: Rc<Contents>,
    /// `None` once it has been closed.
    handle: Option<Handle>,
}

impl File {
    pub(crate) fn new(host: &Host, contents: Rc<Contents>, handle: Handle) -> Self {
        contents.shared.session.opened(handle, contents.inode);
        contents.handles.update(|count| count + 1);
        Self { host: host.clone(), contents, handle: Some(handle) }
    }

    pub fn id(&self) -> InodeId {
        self.contents.inode
    }

    /// Reads up to 64 MiB. Below that, the result is short only at the end of the file.
    pub async fn read_at(&self, offset: u64, length: usize) -> Result<Bytes, FsError> {
        self.contents.read(offset, length).await
    }

    /// Writes up to 64 MiB, durably. One client at a time may write past a file's first 64 KiB:
    /// another gets [`FsError::Busy`] until that one has closed the file.
    pub async fn write_at(&self, offset: u64, data: Bytes) -> Result<(), FsError> {
        self.contents.write(offset, data).await
    }

    /// Dropping the file does the same, without waiting for it.
    pub async fn close(mut self) -> Result<(), FsError> {
        let handle = self.handle.take().expect("only this takes the handle of a live file");
        release(&self.contents, handle).await
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if let Some(handle) = self.handle.take() {
            let contents = Rc::clone(&self.contents);
            // If this fails, the server lets go when the session ends.
            self.host.spawn(async move { drop(release(&contents, handle).await) });
        }
    }
}

async fn release(contents: &Contents, handle: Handle) -> Result<(), FsError> {
    contents.handles.update(|count| count - 1);
    let stopped = contents.stop_writing().await;
    contents.shared.session.close(handle).await.and(stopped)
}
