//! Finds the files that lost data belonged to.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, ensure};
use plait_client::{Client, Cluster, Cookie, FsError, InodeId, Kind};
use plait_model::keys;
use plait_netproto::node::{Finding, GroupId};
use plait_runtime::Host;

use crate::damage::DamagedFile;
use crate::online;

const FILES_MAX: usize = 1_000_000;
const NAMES_PER_FILE_MAX: u32 = 1024;
const READ_BYTES: u64 = 16 << 20;
const CONNECT_WAIT: Duration = Duration::from_secs(20);

/// What the findings say of files.
#[derive(Default)]
pub(super) struct Suspects {
    owners: BTreeSet<(GroupId, InodeId)>,
    /// A lost page does not say what it held, so then every file has to be tried.
    page_lost: bool,
}

impl Suspects {
    pub(super) fn add(&mut self, finding: Finding) {
        match finding {
            Finding::LostData { group, object, .. } if self.owners.len() < FILES_MAX => {
                self.owners.insert((group, keys::parse_object(object).0));
            }
            Finding::LostPage { .. } => self.page_lost = true,
            Finding::LostData { .. } | Finding::BadCopy { .. } => {}
        }
    }

    pub(super) async fn name(
        &self,
        host: &Host,
        cluster: &Cluster,
        files: &mut Vec<DamagedFile>,
    ) -> anyhow::Result<()> {
        let client = host.within(CONNECT_WAIT, Client::connect(host, cluster)).await;
        let client = client.context("the namespace server does not answer")??;
        // Any other group holds a benchmark's objects, or some program's own.
        let ours =
            self.owners.iter().filter(|(group, _)| (group.0 as usize) < cluster.map.groups.len());
        let inodes: BTreeSet<_> = ours.map(|&(_, inode)| inode).collect();
        for &inode in &inodes {
            let paths = client.paths(inode, NAMES_PER_FILE_MAX).await.unwrap_or_default();
            files.extend(paths.is_empty().then(|| DamagedFile::new(inode, None)));
            files.extend(paths.iter().map(|path| DamagedFile::new(inode, Some(path))));
        }
        let outcome =
            if self.page_lost { try_every_file(&client, &inodes, files).await } else { Ok(()) };
        files.sort_by(|a, b| a.path.cmp(&b.path));
        online::say_goodbye(host, client).await;
        ensure!(
            self.owners.len().max(files.len()) < FILES_MAX,
            "the list is limited to {FILES_MAX} files"
        );
        outcome
    }
}

async fn try_every_file(
    client: &Client,
    named: &BTreeSet<InodeId>,
    files: &mut Vec<DamagedFile>,
) -> anyhow::Result<()> {
    let (capacity_bytes, mut skipped) = (client.usage().await?.capacity_bytes, 0);
    let mut directories = vec![(InodeId::ROOT, Vec::new(), Cookie::default())];
    while let Some((directory, path, after)) = directories.pop().filter(|_| files.len() < FILES_MAX)
    {
        let entries = match client.list(directory, after, 1000).await {
            Ok(listing) => listing.entries,
            Err(FsError::NotFound) => continue,
            Err(_) => {
                files.push(DamagedFile::new(directory, Some(&[&path[..], b"/"].concat())));
                continue;
            }
        };
        directories.extend(entries.last().map(|last| (directory, path.clone(), last.cookie)));
        for entry in entries.iter().filter(|entry| !named.contains(&entry.inode)) {
            let path = [&path[..], b"/", entry.name.as_bytes()].concat();
            if entry.kind == Kind::Directory {
                directories.push((entry.inode, path, Cookie::default()));
                continue;
            }
            match read_through(client, entry.inode, capacity_bytes).await {
                Ok(whole) => skipped += u64::from(!whole),
                Err(FsError::NotFound) => {}
                Err(_) => files.push(DamagedFile::new(entry.inode, Some(&path))),
            }
        }
    }
    ensure!(
        skipped == 0,
        "{skipped} sparse files are larger than the devices, and were read only in part"
    );
    Ok(())
}

/// Reads up to `bytes_max` of a file, and says whether that was all of it.
async fn read_through(client: &Client, inode: InodeId, bytes_max: u64) -> Result<bool, FsError> {
    let attributes = client.attributes(inode).await?;
    match attributes.kind {
        Kind::File => {
            let file = client.open(inode).await?;
            for offset in (0..attributes.size.min(bytes_max)).step_by(READ_BYTES as usize) {
                file.read_at(offset, READ_BYTES as usize).await?;
            }
            file.close().await?;
        }
        Kind::Symlink => drop(client.read_link(inode).await?),
        _ => {}
    }
    Ok(attributes.size <= bytes_max)
}
