//! A process's links to every placement group.

use std::collections::BTreeSet;
use std::rc::Rc;

use futures_util::future::try_join_all;
use plait_model::{FsError, keys};
use plait_netproto::node::{Batch, Group, GroupId, Op, Purpose, Room};
use plait_netproto::{Link, Patience};
use plait_runtime::Host;

use crate::{Cluster, ClusterMap, GroupEntry};

pub struct Groups {
    map: ClusterMap,
    groups: Vec<Group>,
}

impl Groups {
    /// Connects to none of them yet.
    pub fn new(host: &Host, cluster: &Cluster, patience: Patience) -> Self {
        let map = cluster.map.clone();
        let groups = (0..).zip(&map.groups).map(|(id, entry)| Group {
            link: Rc::new(Link::new(host, map.group_route(entry), cluster.key.clone(), patience)),
            id: GroupId(id),
            epoch: map.epoch,
        });
        Self { groups: groups.collect(), map }
    }

    pub fn map(&self) -> &ClusterMap {
        &self.map
    }

    pub fn all(&self) -> &[Group] {
        &self.groups
    }

    pub fn get(&self, id: GroupId) -> Result<&Group, FsError> {
        self.groups
            .get(id.0 as usize)
            .ok_or_else(|| FsError::Io(format!("the cluster map has no group {}", id.0)))
    }

    /// The space of all devices together.
    pub async fn room(&self) -> Result<Room, FsError> {
        let devices = try_join_all(self.one_per_device().map(Group::usage)).await?;
        Ok(Room {
            capacity_bytes: devices.iter().map(|usage| usage.room.capacity_bytes).sum(),
            free_bytes: devices.iter().map(|usage| usage.room.free_bytes).sum(),
        })
    }

    /// The free space of the fullest device.
    pub async fn least_free_bytes(&self) -> Result<u64, FsError> {
        let devices = try_join_all(self.one_per_device().map(Group::usage)).await?;
        Ok(devices.iter().map(|usage| usage.room.free_bytes).min().unwrap_or(0))
    }

    /// How many blocks the last scrubs could not repair.
    pub async fn lost_blocks(&self) -> Result<u64, FsError> {
        let one_per_shard = self.one_per(|entry| (entry.device, entry.shard));
        let shards = try_join_all(one_per_shard.map(Group::usage)).await?;
        Ok(shards.iter().map(|usage| usage.lost_blocks).sum())
    }

    /// Puts a copy of the map on every device, in numbered parts with an empty one last.
    pub async fn store_map(&self) -> Result<(), FsError> {
        let encoded = plait_model::encode(&self.map);
        let parts = encoded.chunks(1024).chain([&[][..]]).zip(0..);
        let ops = parts.map(|(part, number)| Op::Put {
            key: keys::cluster_map(number),
            value: encoded.slice_ref(part),
        });
        // A full device has to start too.
        let batch = Batch { ops: ops.collect(), purpose: Purpose::Freeing, ..Batch::default() };
        try_join_all(self.one_per_device().map(|group| group.batch(batch.clone()))).await?;
        Ok(())
    }

    fn one_per_device(&self) -> impl Iterator<Item = &Group> {
        self.one_per(|entry| entry.device)
    }

    /// The first group in each place. Several groups may share a shard, and so report its figures.
    fn one_per<P: Ord>(&self, place: fn(&GroupEntry) -> P) -> impl Iterator<Item = &Group> {
        let mut seen = BTreeSet::new();
        self.groups
            .iter()
            .zip(&self.map.groups)
            .filter(move |(_, entry)| seen.insert(place(entry)))
            .map(|(group, _)| group)
    }
}
