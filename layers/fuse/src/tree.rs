//! The requests about names.

use bytes::Bytes;
use plait_client::{
    Attributes, Client, FsError, InodeId, NewKind, NewNode, Owner, Place, RenameMode,
};

use crate::abi;
use crate::acls::CachedAcls;
use crate::translate::{self, Arguments, Errno, bytes_of, entry};

pub(crate) fn new_node(header: &abi::InHeader, kind: NewKind, mode: u32, umask: u32) -> NewNode {
    let owner = Owner { user: header.uid, group: header.gid };
    NewNode { umask: umask.into(), ..NewNode::new(kind, mode.into(), owner) }
}

pub(crate) async fn lookup(
    client: &Client,
    acls: &CachedAcls,
    place: Place,
) -> Result<Bytes, FsError> {
    match client.lookup(place.clone()).await {
        Err(FsError::NotFound) => Ok(bytes_of(entry(client, acls, &place, None))),
        found => Ok(bytes_of(entry(client, acls, &place, Some(found?)))),
    }
}

pub(crate) async fn create(
    client: &Client,
    acls: &CachedAcls,
    place: Place,
    node: NewNode,
) -> Result<Bytes, FsError> {
    let made = client.create(place.clone(), node).await?;
    Ok(bytes_of(entry(client, acls, &place, Some(made))))
}

pub(crate) async fn link(
    client: &Client,
    acls: &CachedAcls,
    id: InodeId,
    place: Place,
) -> Result<Bytes, FsError> {
    let linked = refreshed(client, client.link(id, place.clone()).await?).await;
    Ok(bytes_of(entry(client, acls, &place, Some(linked))))
}

/// The kernel takes the size that comes with a new name over any that it has seen since, and drops
/// the pages beyond. Another mount may have grown the file while the name was being made.
pub(crate) async fn refreshed(client: &Client, attributes: Attributes) -> Attributes {
    client.attributes(attributes.id).await.unwrap_or(attributes)
}

pub(crate) async fn rename(
    client: &Client,
    parent: InodeId,
    rename: abi::Rename2In,
    mut names: Arguments,
) -> Result<Bytes, Errno> {
    let mode = match rename.flags {
        0 => RenameMode::Replace,
        libc::RENAME_NOREPLACE => RenameMode::NoReplace,
        libc::RENAME_EXCHANGE => RenameMode::Exchange,
        _ => return Err(Errno(libc::EINVAL)),
    };
    let new_parent = translate::inode_of(client, rename.new_parent);
    client.rename(names.place(parent)?, names.place(new_parent)?, mode).await?;
    Ok(Bytes::new())
}
