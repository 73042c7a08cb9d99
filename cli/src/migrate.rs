//! `plait migrate`.

use std::io::Write;

use anyhow::{Context, anyhow};
use futures_util::stream::{self, StreamExt, TryStreamExt};
use indicatif::ProgressBar;
use plait_client::{Client, Cookie, FsError, InodeId, Kind, Printable};
use plait_cluster::ClusterMap;
use plait_model::PartitionId;

use crate::args::Migrate;
use crate::home::Home;
use crate::mounts::paths::Whereabouts;
use crate::{online, terminal};

const IN_FLIGHT: usize = 16;
const PAGE_ENTRIES: u32 = 256;

pub(crate) fn run(home: &Home, options: &Migrate) -> anyhow::Result<()> {
    let to = partition(&online::cluster(home)?.map, options.to)?;
    let path = Whereabouts::in_main(home, &options.path)?.path;
    let (moved, found) = online::with_client(home, async |client| {
        let top = online::resolve(client, &path).await;
        let top = top.with_context(|| format!("cannot migrate {path:?}"))?;
        let progress = terminal::progress("Moved {human_pos} of {human_len} found so far");
        progress.set_length(0);
        let migration = Migration { client, to, progress };
        migration.move_tree(top.id, top.kind).await.with_context(|| {
            let moved = migration.progress.position();
            format!("the migration of {path:?} stopped with {moved} moved, and goes on if it is run again")
        })?;
        Ok((migration.progress.position(), migration.progress.length().unwrap_or_default()))
    })?;
    let there = found - moved;
    Ok(writeln!(std::io::stdout(), "{moved} moved to partition {}, {there} there already", to.0)?)
}

fn partition(map: &ClusterMap, number: u64) -> anyhow::Result<PartitionId> {
    map.partition_ids().find(|id| u64::from(id.0) == number).ok_or_else(|| {
        match map.partitions.len() - 1 {
            0 => anyhow!("there is no partition {number}; the cluster has only partition 0"),
            last => anyhow!("there is no partition {number}; choose one from 0 to {last}"),
        }
    })
}

struct Migration<'a> {
    client: &'a Client,
    to: PartitionId,
    /// Its position counts what has been moved, and its length what has been found.
    progress: ProgressBar,
}

impl Migration<'_> {
    /// Moves each directory before what it holds. A page's subdirectories are finished before the
    /// next page is read, so at most a page of them is pending for each level.
    async fn move_tree(&self, top: InodeId, kind: Kind) -> anyhow::Result<()> {
        self.move_one(top).await?;
        let mut pending =
            Vec::from_iter((kind == Kind::Directory).then_some((top, Cookie::default())));
        while let Some((directory, after)) = pending.pop() {
            let page = match self.client.list(directory, after, PAGE_ENTRIES).await {
                Err(FsError::Stale | FsError::NotFound) => continue,
                listing => listing.with_context(|| format!("cannot list {directory}"))?.entries,
            };
            let moves =
                stream::iter(&page).map(async |entry| match self.move_one(entry.inode).await {
                    Err(FsError::Stale | FsError::NotFound) => Ok(()),
                    moved => moved.with_context(|| {
                        format!("cannot move \"{}\"", Printable(entry.name.as_bytes()))
                    }),
                });
            moves.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
            pending.extend(page.last().map(|last| (directory, last.cookie)));
            let subdirectories = page.iter().filter(|entry| entry.kind == Kind::Directory);
            pending.extend(subdirectories.map(|entry| (entry.inode, Cookie::default())));
        }
        Ok(())
    }

    async fn move_one(&self, id: InodeId) -> Result<(), FsError> {
        let moved = self.client.migrate(id, self.to).await?;
        self.progress.inc_length(1);
        self.progress.inc(moved.into());
        Ok(())
    }
}
