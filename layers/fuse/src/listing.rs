//! The requests that read a directory.

use bytes::Bytes;
use plait_client::{Client, Cookie, DirEntry, FsError, InodeId, Kind, Listing, Place};
use zerocopy::IntoBytes;

use crate::abi;
use crate::acls::CachedAcls;
use crate::translate;

/// What an entry with a short name takes in a plain listing.
const DIRENT_BYTES: usize = 32;
const ENTRY_BYTES: usize = size_of::<abi::EntryOut>();

pub(crate) async fn plain(
    client: &Client,
    directory: InodeId,
    read: abi::TransferIn,
) -> Result<Bytes, FsError> {
    let page = client.list(directory, Cookie(read.offset), read.size / DIRENT_BYTES as u32).await;
    Ok(pack(client, directory, read, &page.map_err(FsError::of_parent)?, None))
}

/// Each entry comes with what its lookup would say, if a lease covers that. The kernel looks up the
/// others when it needs them.
pub(crate) async fn full(
    client: &Client,
    acls: &CachedAcls,
    directory: InodeId,
    read: abi::TransferIn,
) -> Result<Bytes, FsError> {
    let limit = read.size / (DIRENT_BYTES + ENTRY_BYTES) as u32;
    let page = client.list_fully(directory, Cookie(read.offset), limit).await;
    let look_up = |listed: &DirEntry| {
        let place = Place { parent: directory, name: listed.name.clone() };
        let is_current = !client.promise_name(&place, Some(listed.inode)).is_zero();
        let found = is_current.then(|| client.known_attributes(listed.inode))??;
        Some(translate::entry(client, acls, &place, Some(found)))
    };
    Ok(pack(client, directory, read, &page.map_err(FsError::of_parent)?, Some(&look_up)))
}

type LookUp<'a> = &'a dyn Fn(&DirEntry) -> Option<abi::EntryOut>;

/// As many entries as fit. Only those are looked up.
fn pack(
    client: &Client,
    directory: InodeId,
    read: abi::TransferIn,
    page: &Listing,
    look_up: Option<LookUp<'_>>,
) -> Bytes {
    let dirent = |name: &[u8], InodeId(ino), kind, offset| abi::Dirent {
        ino,
        offset,
        name_len: name.len() as u32,
        kind: translate::type_bits(kind) >> 12,
    };
    let parent = if directory == client.root() { directory } else { page.parent };
    let dots = [(&b"."[..], directory, 1), (b"..", parent, 2)]
        .into_iter()
        .filter(|&(.., offset)| offset > read.offset)
        .map(|(name, id, offset)| (name, dirent(name, id, Kind::Directory, offset), None));
    let entries = page.entries.iter().map(|entry| {
        let name = &entry.name.as_bytes()[..];
        (name, dirent(name, entry.inode, entry.kind, entry.cookie.0), Some(entry))
    });
    let fixed_bytes = size_of::<abi::Dirent>() + look_up.map_or(0, |_| ENTRY_BYTES);
    let mut packed = Vec::new();
    for (name, dirent, entry) in dots.chain(entries) {
        let end = (packed.len() + fixed_bytes + name.len()).next_multiple_of(8);
        if end > read.size as usize {
            break;
        }
        if let Some(look_up) = look_up {
            packed.extend_from_slice(entry.and_then(look_up).unwrap_or_default().as_bytes());
        }
        packed.extend_from_slice(dirent.as_bytes());
        packed.extend_from_slice(name);
        packed.resize(end, 0);
    }
    packed.into()
}
