//! Names the files that have data with no current copy within reach.

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use plait_client::{Client, Cluster, InodeId};
use plait_cluster::{ClusterMap, Groups, Health};
use plait_model::keys::{self, Table};
use plait_model::{Bucket, Entry, PartitionId, Stored, Stripe, decode};
use plait_netproto::node::GroupId;
use plait_runtime::Host;
use serde::de::DeserializeOwned;

use crate::damage::DamagedFile;

const PAGE: u32 = 512;
const NAMES_PER_FILE_MAX: u32 = 16;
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

/// What the partitions that can be read say.
struct Search<'a> {
    groups: &'a Groups,
    map: &'a ClusterMap,
    files_max: usize,
    /// Those with a stripe that is out of reach.
    files: BTreeSet<InodeId>,
    /// Those whose inode is, each with its directory.
    entries: Vec<(InodeId, Entry)>,
}

pub(super) async fn find(
    host: &Host,
    cluster: &Cluster,
    groups: &Groups,
    effort: Effort,
) -> Losses {
    let (map, files_max) = (&cluster.map, effort.files_max);
    let mut search = Search { groups, map, files_max, files: BTreeSet::new(), entries: Vec::new() };
    let late = || Err(anyhow!("the search ran out of time"));
    let searched = host.within(effort.time, search.run()).await.unwrap_or_else(late);
    let mut files = search.name(host, cluster, Instant::now() + effort.time).await;
    files.sort_by(|a, b| a.path.cmp(&b.path));
    Losses { files, shortfall: searched.err().map(|error| format!("{error:#}")) }
}

fn is_stranded(map: &ClusterMap, id: GroupId) -> bool {
    map.group(id).is_some_and(|group| map.group_health(group) > Health::Up)
}

impl Search<'_> {
    async fn run(&mut self) -> anyhow::Result<()> {
        let (groups, map) = (self.groups, self.map);
        let (lost, readable): (Vec<PartitionId>, Vec<_>) =
            map.partition_ids().partition(|&id| is_stranded(map, map.partition(id).group));
        let homes: Vec<_> = readable.iter().map(|&id| map.partition(id).group).collect();
        if !lost.is_empty() {
            let mut moved = BTreeSet::new();
            scan(groups, &homes, Table::Inodes, |inode, stored: Stored| {
                if matches!(stored, Stored::Forward(to) if lost.contains(&to)) {
                    moved.insert(inode);
                }
                Ok(())
            })
            .await?;
            scan(groups, &homes, Table::Entries, |parent, bucket: Bucket| {
                for entry in bucket.entries() {
                    if moved.contains(&entry.inode) || lost.contains(&entry.inode.birthplace()) {
                        self.check_room()?;
                        self.entries.push((parent, entry.clone()));
                    }
                }
                Ok(())
            })
            .await?;
        }
        scan(groups, &homes, Table::Stripes, |inode, stripe: Stripe| {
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

    fn check_room(&self) -> anyhow::Result<()> {
        let max = self.files_max;
        ensure!(self.files.len() + self.entries.len() < max, "the list is limited to {max} files");
        Ok(())
    }

    /// Those whose names cannot be had by `deadline` go by their numbers.
    async fn name(&self, host: &Host, cluster: &Cluster, deadline: Instant) -> Vec<DamagedFile> {
        if self.files.is_empty() && self.entries.is_empty() {
            return Vec::new();
        }
        // A directory that is out of reach would hold up all the names after it.
        let patience =
            || deadline.saturating_duration_since(Instant::now()).min(Duration::from_secs(10));
        let client = host.within(patience(), Client::connect(host, cluster)).await;
        let client = client.and_then(Result::ok);
        let paths = async |inode| match &client {
            _ if inode == InodeId::ROOT => vec![Vec::new()],
            Some(client) if !patience().is_zero() => {
                let paths = host.within(patience(), client.paths(inode, NAMES_PER_FILE_MAX)).await;
                paths.and_then(Result::ok).unwrap_or_default()
            }
            _ => Vec::new(),
        };
        let mut files = Vec::new();
        let places: BTreeMap<_, _> = self.entries.iter().map(|it| (it.1.inode, it)).collect();
        for &inode in self.files.iter().filter(|inode| !places.contains_key(inode)) {
            let paths = paths(inode).await;
            files.extend(paths.is_empty().then(|| DamagedFile::new(inode, None)));
            files.extend(paths.iter().map(|path| DamagedFile::new(inode, Some(path))));
        }
        let mut directories = BTreeMap::new();
        for (parent, entry) in &self.entries {
            // A client cannot name a directory that is out of reach itself, but its entry can.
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
            files.push(DamagedFile::new(entry.inode, path.as_deref()));
        }
        if let Some(client) = client {
            host.within(GOODBYE_TIME, client.disconnect()).await;
        }
        files
    }
}

async fn scan<T: DeserializeOwned>(
    groups: &Groups,
    homes: &[GroupId],
    table: Table,
    mut visit: impl FnMut(InodeId, T) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    for &home in homes {
        let [mut from, to] = [table as u8, table as u8 + 1].map(|byte| Bytes::from(vec![byte]));
        loop {
            let page = groups.get(home).scan(from, to.clone(), PAGE).await;
            let page = page.context("cannot read a partition's records")?;
            let Some((last, _)) = page.last() else { break };
            from = keys::after(last);
            for (key, value) in &page {
                if let (Some((inode, _)), Ok(record)) = (keys::parse(key), decode(value)) {
                    visit(inode, record)?;
                }
            }
        }
    }
    Ok(())
}
