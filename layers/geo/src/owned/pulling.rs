//! Fetching, or dropping, the bytes of many files that other sites own.

use std::cell::Cell;

use futures_util::{StreamExt, TryStreamExt, stream};
use plait_model::{Cookie, FsError, InodeId, Kind, Origin, PartitionId};

use super::owner_of;
use crate::site::Site;
use crate::{Fault, Moved, verify};

const FILES_AT_ONCE: usize = 32;

/// Counts the files for which `work` has moved any bytes.
async fn for_files(
    site: &Site,
    files: Vec<InodeId>,
    moved: &Cell<Moved>,
    work: &impl AsyncFn(InodeId) -> Result<u64, FsError>,
) -> Result<(), Fault> {
    let each = stream::iter(files).map(async |id| {
        let bytes = match Box::pin(work(id)).await {
            // It has been removed meanwhile.
            Err(FsError::Stale) => 0,
            Err(FsError::NoSpace) => return Err(Fault::Full),
            Err(error) => {
                let path = site.local.agent.0.paths(id, 1).await?.pop().unwrap_or_default();
                return Err(
                    FsError::Io(format!("{}: {error}", plait_model::Printable(&path))).into()
                );
            }
            Ok(bytes) => bytes,
        };
        moved.update(|all| Moved {
            files: all.files + u64::from(bytes > 0),
            bytes: all.bytes + bytes,
        });
        Ok(())
    });
    each.buffer_unordered(FILES_AT_ONCE).try_collect().await
}

async fn walk(
    site: &Site,
    top: InodeId,
    work: impl AsyncFn(InodeId) -> Result<u64, FsError>,
) -> Result<Moved, Fault> {
    let (client, moved) = (&site.local.agent.0, Cell::default());
    let mut left = match client.attributes(top).await?.kind {
        Kind::Directory => vec![(top, Cookie::default())],
        _ => return for_files(site, vec![top], &moved, &work).await.map(|()| moved.get()),
    };
    while let Some((directory, after)) = left.pop() {
        let entries = match client.list(directory, after, 256).await {
            Err(FsError::Stale | FsError::NotFound) => continue,
            listing => listing?.entries,
        };
        let of_kind =
            |kind| entries.iter().filter(move |entry| entry.kind == kind).map(|entry| entry.inode);
        left.extend(entries.last().map(|last| (directory, last.cookie)));
        left.extend(of_kind(Kind::Directory).map(|below| (below, Cookie::default())));
        for_files(site, of_kind(Kind::File).collect(), &moved, &work).await?;
    }
    Ok(moved.get())
}

pub(crate) async fn pull(site: &Site, top: InodeId) -> Result<Moved, Fault> {
    if !site.local.groups().map().is_owned() {
        return Ok(Moved::default());
    }
    walk(site, top, async |id| site.cache.fill_whole(site, id).await).await
}

pub(crate) async fn evict(site: &Site, top: InodeId) -> Result<Moved, Fault> {
    walk(site, top, async |id| site.cache.empty(site, id).await).await
}

/// It goes by inodes and not by names, so it misses no file that is being moved.
pub(crate) async fn pull_all_of(site: &Site, owner: Origin) -> Result<(), Fault> {
    let (seal, moved) = (site.capture().await?, Cell::default());
    let pull = async |id| match site.local.agent.inode(id).await? {
        inode if inode.is_partial() && owner_of(site, &inode) == owner => {
            site.cache.fill_whole(site, id).await
        }
        _ => Ok(0),
    };
    let mut next = Some((PartitionId(0), InodeId(0)));
    while let Some((at, from)) = next {
        let inodes;
        (inodes, next) = verify::page(&seal.files, at, from).await?;
        for_files(site, inodes, &moved, &pull).await?;
    }
    Ok(())
}
