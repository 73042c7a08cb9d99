//! Rename: one step, so that nobody sees both names or neither.

use plait_model::{Attributes, Body, FsError, InodeId, Kind, Place, RenameMode};

use crate::names::{add_name, take_name, unlink};
use crate::records::Source;
use crate::txn::Txn;

const DEPTH_MAX: usize = 65_536;

/// What it replaces is [unlinked](unlink).
pub(crate) async fn rename(
    txn: &mut Txn<'_>,
    from: &Place,
    to: &Place,
    mode: RenameMode,
    keep: bool,
) -> Result<Option<Attributes>, FsError> {
    let source = txn.bucket(from).await?.remove(&from.name).ok_or(FsError::NotFound)?;
    let is_directory = source.kind == Kind::Directory;
    if is_directory && from.parent != to.parent && is_within(txn, to.parent, source.inode).await? {
        return Err(FsError::Invalid);
    }
    let replaced = match txn.bucket(to).await?.find(&to.name) {
        Some(_) if mode == RenameMode::NoReplace => return Err(FsError::Exists),
        // Two names of one file: POSIX leaves both.
        Some(target) if target.inode == source.inode => return Ok(None),
        Some(_) => unlink(txn, to, is_directory, keep).await?,
        None => None,
    };
    let (id, inode) = take_name(txn, from).await?;
    add_name(txn, to, id, inode).await.map(|_| replaced)
}

/// Whether `directory` is `ancestor` or lies below it.
pub(crate) async fn is_within(
    source: &impl Source,
    mut directory: InodeId,
    ancestor: InodeId,
) -> Result<bool, FsError> {
    for _ in 0..DEPTH_MAX {
        if directory == ancestor || directory == InodeId::ROOT {
            return Ok(directory == ancestor);
        }
        let Body::Directory(body) = source.inode(directory).await?.body else {
            return Err(FsError::NotDirectory);
        };
        directory = body.parent;
    }
    Err(FsError::TooDeep)
}
