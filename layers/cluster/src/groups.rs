//! A process's links to every placement group.

use std::rc::Rc;

use futures_util::future::try_join_all;
use plait_model::{FsError, keys};
use plait_netproto::node::{Batch, Group, GroupId, Op, Purpose, Room};
use plait_netproto::{Link, Patience};
use plait_runtime::Host;

use crate::{Cluster, ClusterMap};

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
        self.groups
            .iter()
            .zip(&self.map.groups)
            .filter(|(_, entry)| entry.shard == 0)
            .map(|(group, _)| group)
    }
}
