//! Names the files that have data with no current copy within reach.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use plait_client::{Client, Cluster, InodeId, Tree, TreeName};
use plait_cluster::{ClusterMap, Groups, Health};
use plait_model::keys::{self, Table};
use plait_model::{Bucket, Entry, PartitionId, Stored, Stripe, decode};
use plait_netproto::node::GroupId;
use plait_runtime::Host;
use plait_versions::{Reader, Shelf, View};
use serde::de::DeserializeOwned;

use crate::damage::{self, DamagedFile};

const NO_TREES: &str = "the snapshots and branches cannot be listed";
const NAMES_PER_FILE_MAX: usize = 16;
const PATH_BYTES_MAX: usize = 64 << 10;
const GOODBYE_TIME: Duration = Duration::from_millis(500);

/// How far to look.
#[derive(Clone, Copy)]
pub(super) struct Effort {
    pub files_max: usize,
    /// For the search, and again for the names.
    pub time: Duration,
}

#[derive(Default)]
pub(super) struct Losses {
    pub files: Vec<DamagedFile>,
    /// Why there may be more.
    pub shortfall: Option<String>,
}

/// What the partitions that can be read say of one tree.
struct Search<'a> {
    reader: Reader,
    tree: Option<TreeName>,
    map: &'a ClusterMap,
    files_max: usize,
    /// How many the trees before it have had.
    files_before: usize,
    /// Those with a stripe that is out of reach.
    files: BTreeSet<InodeId>,
    /// Those whose inode is, each with its directory.
    entries: Vec<(InodeId, Entry)>,
}

/// Main's files come first, and then those of each snapshot and branch.
pub(super) async fn find(
    host: &Host,
    cluster: &Cluster,
    groups: &Groups,
    effort: Effort,
) -> Losses {
    let mut searches = Vec::new();
    let search_all = async {
        search_tree(cluster, groups, None, effort, &mut searches).await?;
        let client = Client::connect(host, cluster).await.context(NO_TREES)?;
        let trees = client.trees().await;
        host.within(GOODBYE_TIME, client.disconnect()).await;
        for tree in trees.context(NO_TREES)? {
            search_tree(cluster, groups, Some(tree), effort, &mut searches).await?;
        }
        anyhow::Ok(())
    };
    let late = || Err(anyhow!("the search ran out of time"));
    let searched = host.within(effort.time, search_all).await.unwrap_or_else(late);
    let (mut files, deadline) = (Vec::new(), Instant::now() + effort.time);
    for search in &searches {
        files.extend(search.name(host, deadline).await);
    }
    Losses { files, shortfall: searched.err().map(|error| format!("{error:#}")) }
}

/// What it has found stays in `searches`, even if it is cut short.
async fn search_tree<'a>(
    cluster: &'a Cluster,
    groups: &Groups,
    tree: Option<Tree>,
    effort: Effort,
    searches: &mut Vec<Search<'a>>,
) -> anyhow::Result<()> {
    let (index, files_before) = (searches.len(), searches.last().map_or(0, Search::count));
    searches.push(Search {
        reader: Reader::new(groups, tree.as_ref().map_or(View::LIVE, View::of)),
        tree: tree.and_then(|tree| tree.name),
        map: &cluster.map,
        files_max: effort.files_max,
        files_before,
        files: BTreeSet::new(),
        entries: Vec::new(),
    });
    searches[index].run().await
}

fn is_stranded(map: &ClusterMap, id: GroupId) -> bool {
    map.group(id).is_some_and(|group| map.group_health(group) > Health::Up)
}

impl Search<'_> {
    async fn run(&mut self) -> anyhow::Result<()> {
        let map = self.map;
        let (lost, readable): (Vec<PartitionId>, Vec<_>) =
            map.partition_ids().partition(|&id| is_stranded(map, map.partition(id).group));
        let shelves = readable.iter().map(|&id| self.reader.shelf(id));
        let shelves = shelves.collect::<Result<Vec<_>, _>>()?;
        if !lost.is_empty() {
            let mut moved = BTreeSet::new();
            scan(&shelves, Table::Inodes, |inode, stored: Stored| {
                if matches!(stored, Stored::Forward(to) if lost.contains(&to)) {
                    moved.insert(inode);
                }
                Ok(())
            })
            .await?;
            scan(&shelves, Table::Entries, |parent, bucket: Bucket| {
                for entry in bucket.entries() {
                    if moved.contains(&entry.inode) || lost.contains(&map.home_of(entry.inode)) {
                        self.check_room()?;
                        self.entries.push((parent, entry.clone()));
                    }
                }
                Ok(())
            })
            .await?;
        }
        scan(&shelves, Table::Stripes, |inode, stripe: Stripe| {
            if is_stranded(map, stripe.group) && !self.files.contains(&inode) {
                self.check_room()?;
                self.files.insert(inode);
            }
            Ok(())
        })
        .await?;
        ensure!(!lost.contains(&InodeId::ROOT.birthplace()), "the root directory is out of reach");
        Ok(())
    }

    fn count(&self) -> usize {
        self.files_before + self.files.len() + self.entries.len()
    }

    fn check_room(&self) -> anyhow::Result<()> {
        let max = self.files_max;
        ensure!(self.count() < max, "the list is limited to {max} files");
        Ok(())
    }

    /// Those whose names cannot be had by `deadline` go by their numbers.
    async fn name(&self, host: &Host, deadline: Instant) -> Vec<DamagedFile> {
        // A directory that is out of reach would hold up all the names after it.
        let patience =
            || deadline.saturating_duration_since(Instant::now()).min(Duration::from_secs(10));
        let read_paths = async |inode| {
            let (found, _) = self.reader.locate_bare(inode).await.ok()??;
            damage::paths(&self.reader, &found, NAMES_PER_FILE_MAX).await.ok()
        };
        let paths = async |inode| match inode {
            InodeId::ROOT => vec![Vec::new()],
            _ if patience().is_zero() => Vec::new(),
            _ => host.within(patience(), read_paths(inode)).await.flatten().unwrap_or_default(),
        };
        let tree = self.tree.as_ref();
        let mut files = Vec::new();
        let places: BTreeMap<_, _> = self.entries.iter().map(|it| (it.1.inode, it)).collect();
        for &inode in self.files.iter().filter(|inode| !places.contains_key(inode)) {
            let paths = paths(inode).await;
            files.extend(paths.is_empty().then(|| DamagedFile::new(tree, inode, None)));
            files.extend(paths.iter().map(|path| DamagedFile::new(tree, inode, Some(path))));
        }
        let mut directories = BTreeMap::new();
        for (parent, entry) in &self.entries {
            // A directory that is out of reach has lost its back-pointer, but not its entry.
            let (mut top, mut below) = (*parent, [&b"/"[..], entry.name.as_bytes()].concat());
            while let Some((parent, entry)) =
                places.get(&top).filter(|_| below.len() < PATH_BYTES_MAX)
            {
                (top, below) = (*parent, [&b"/"[..], entry.name.as_bytes(), &below].concat());
            }
            let above = match directories.entry(top) {
                btree_map::Entry::Occupied(known) => known.into_mut(),
                btree_map::Entry::Vacant(slot) => slot.insert(paths(top).await.pop()),
            };
            let path = above.as_ref().map(|above| [&above[..], &below].concat());
            files.push(DamagedFile::new(tree, entry.inode, path.as_deref()));
        }
        files.sort_by(|a, b| a.path.cmp(&b.path));
        files
    }
}

async fn scan<T: DeserializeOwned>(
    shelves: &[Shelf],
    table: Table,
    mut visit: impl FnMut(InodeId, T) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    for shelf in shelves {
        let mut pages = shelf.pages(table.bounds());
        while let Some(page) = pages.next().await.context("cannot read a partition's records")? {
            for (key, value) in &page {
                if let (Some((inode, _)), Ok(record)) = (keys::parse(key), decode(value)) {
                    visit(inode, record)?;
                }
            }
        }
    }
    Ok(())
}
