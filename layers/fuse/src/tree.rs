//! The requests about names.

use bytes::Bytes;
use plait_client::{
    Attributes, Client, Cookie, FsError, InodeId, Kind, NewKind, NewNode, Owner, Place, RenameMode,
};

use crate::abi;
use crate::acls::CachedAcls;
use crate::translate::{self, Arguments, Errno, entry_reply};

/// What an entry with a short name takes in a listing.
const DIRENT_BYTES: u32 = 32;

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
        Err(FsError::NotFound) => Ok(entry_reply(client, acls, &place, None)),
        found => Ok(entry_reply(client, acls, &place, Some(found?))),
    }
}

pub(crate) async fn create(
    client: &Client,
    acls: &CachedAcls,
    place: Place,
    node: NewNode,
) -> Result<Bytes, FsError> {
    let made = client.create(place.clone(), node).await?;
    Ok(entry_reply(client, acls, &place, Some(made)))
}

pub(crate) async fn link(
    client: &Client,
    acls: &CachedAcls,
    id: InodeId,
    place: Place,
) -> Result<Bytes, FsError> {
    let linked = refreshed(client, client.link(id, place.clone()).await?).await;
    Ok(entry_reply(client, acls, &place, Some(linked)))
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

pub(crate) async fn list(
    client: &Client,
    directory: InodeId,
    read: abi::TransferIn,
) -> Result<Bytes, FsError> {
    let page = client
        .list(directory, Cookie(read.offset), read.size / DIRENT_BYTES)
        .await
        .map_err(FsError::of_parent)?;
    let parent = if directory == client.root() { directory } else { page.parent };
    let dots = [(&b"."[..], directory, Kind::Directory, 1), (b"..", parent, Kind::Directory, 2)];
    let entries = page
        .entries
        .iter()
        .map(|entry| (&entry.name.as_bytes()[..], entry.inode, entry.kind, entry.cookie.0));
    let mut listing = Vec::new();
    for entry in dots.into_iter().filter(|&(.., offset)| offset > read.offset).chain(entries) {
        if !translate::push_dirent(&mut listing, read.size as usize, entry) {
            break;
        }
    }
    Ok(listing.into())
}
