//! Finds the files that lost data belonged to, in main and in each snapshot and branch.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, ensure};
use plait_client::{Client, Cluster, Cookie, FsError, InodeId, Kind, TreeName};
use plait_cluster::Groups;
use plait_model::keys;
use plait_netproto::node::{Finding, GroupId, ObjectId};
use plait_runtime::Host;
use plait_versions::{Reader, View};

use crate::damage::{self, DamagedFile};
use crate::{node, online};

const FILES_MAX: usize = 1_000_000;
const NAMES_PER_FILE_MAX: usize = 1024;
const READ_BYTES: u64 = 16 << 20;
const CONNECT_WAIT: Duration = Duration::from_secs(20);

/// What the findings say of files.
#[derive(Default)]
pub(super) struct Suspects {
    objects: BTreeSet<(GroupId, ObjectId)>,
    /// A lost page does not say what it held, so then every file has to be tried.
    page_lost: bool,
}

impl Suspects {
    pub(super) fn add(&mut self, finding: Finding) {
        match finding {
            Finding::LostData { group, object, .. } if self.objects.len() < FILES_MAX => {
                self.objects.insert((group, object));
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
        let client = connect(host, cluster, None).await?;
        let trees = client.trees().await;
        online::say_goodbye(host, client).await;
        let trees = trees?.into_iter().map(|tree| (View::of(&tree), tree.name));
        let groups = Groups::new(host, cluster, node::PATIENCE);
        // Any other group holds a benchmark's objects, or some program's own.
        let ours = || self.objects.iter().filter(|(group, _)| cluster.map.group(*group).is_some());
        let mut nameless: BTreeSet<_> = ours().map(|&(_, object)| owner(object)).collect();
        let mut outcome = Ok(());
        for (view, tree) in [(View::LIVE, None)].into_iter().chain(trees) {
            let (reader, tree, first) = (Reader::new(&groups, view), tree.as_ref(), files.len());
            let mut named = BTreeSet::new();
            for &(group, object) in ours() {
                let inode = owner(object);
                if named.contains(&inode) || files.len() >= FILES_MAX {
                    continue;
                }
                for path in holders(&reader, group, object).await.unwrap_or_default() {
                    files.push(DamagedFile::new(tree, inode, Some(&path)));
                    named.insert(inode);
                    nameless.remove(&inode);
                }
            }
            if self.page_lost {
                outcome = outcome.and(try_tree(host, cluster, tree, &named, files).await);
            }
            files[first..].sort_by(|a, b| a.path.cmp(&b.path));
        }
        files.extend(nameless.into_iter().map(|inode| DamagedFile::new(None, inode, None)));
        ensure!(
            self.objects.len().max(files.len()) < FILES_MAX,
            "the list is limited to {FILES_MAX} files"
        );
        outcome
    }
}

fn owner(object: ObjectId) -> InodeId {
    keys::parse_object(object).0
}

async fn connect(
    host: &Host,
    cluster: &Cluster,
    tree: Option<&TreeName>,
) -> anyhow::Result<Client> {
    let client = host.within(CONNECT_WAIT, online::connect(host, cluster, tree)).await;
    Ok(client.context("the namespace server does not answer")??)
}

/// The paths of an object's file in one tree, unless that has another version of the object.
async fn holders(
    reader: &Reader,
    group: GroupId,
    object: ObjectId,
) -> Result<Vec<Vec<u8>>, FsError> {
    let (inode, stripe, _) = keys::parse_object(object);
    let Some((found, _)) = reader.locate_bare(inode).await? else { return Ok(Vec::new()) };
    let held = match stripe {
        Some(index) => {
            let next = reader.stripes(&found, index, 1).await?.pop();
            next.map(|(index, stripe)| {
                (stripe.group, keys::object(inode, Some(index), stripe.born))
            })
        }
        None => {
            let home = reader.groups.map().partition(found.at).group;
            found.inode.file().ok().map(|file| (home, file.head_object(inode)))
        }
    };
    if held != Some((group, object)) {
        return Ok(Vec::new());
    }
    damage::paths(reader, &found, NAMES_PER_FILE_MAX).await
}

async fn try_tree(
    host: &Host,
    cluster: &Cluster,
    tree: Option<&TreeName>,
    named: &BTreeSet<InodeId>,
    files: &mut Vec<DamagedFile>,
) -> anyhow::Result<()> {
    let client = match connect(host, cluster, tree).await {
        Err(error) if error.downcast_ref().is_some_and(online::has_ended) => return Ok(()),
        client => client?,
    };
    let outcome = try_every_file(&client, tree, named, files).await;
    online::say_goodbye(host, client).await;
    outcome
}

async fn try_every_file(
    client: &Client,
    tree: Option<&TreeName>,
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
                files.push(DamagedFile::new(tree, directory, Some(&[&path[..], b"/"].concat())));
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
                Err(_) => files.push(DamagedFile::new(tree, entry.inode, Some(&path))),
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
