//! The cluster map, and placement by it.

use std::net::SocketAddr;

use plait_model::{InodeId, Origin, PartitionId, StripeIndex};
use plait_netproto::node::{Epoch, GroupId};
use plait_netproto::{Endpoint, Key, Route};
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher13;
use uuid::Uuid;

/// All that a process needs to take part in a cluster.
#[derive(Clone)]
pub struct Cluster {
    pub map: ClusterMap,
    pub key: Key,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterMap {
    pub format: u32,
    pub id: Uuid,
    pub origin: Origin,
    pub epoch: Epoch,
    pub nodes: Vec<NodeEntry>,
    /// Numbered from 0, as are the partitions.
    pub groups: Vec<GroupEntry>,
    pub partitions: Vec<PartitionEntry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeEntry {
    pub address: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroupEntry {
    /// An index into the nodes.
    pub node: usize,
    pub device: Uuid,
    pub shard: u32,
    /// Its share of its device, in MiB.
    pub weight: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PartitionEntry {
    pub address: SocketAddr,
    /// Holds the partition's records and its files' heads.
    pub group: GroupId,
}

/// What the map needs to know of a device.
pub struct DeviceShape {
    pub id: Uuid,
    pub shards: u32,
    pub bytes: u64,
}

impl ClusterMap {
    const FORMAT: u32 = 1;

    /// One node and one partition, with a group on each shard of each device.
    pub fn single_node(
        id: Uuid,
        node: SocketAddr,
        namespace: SocketAddr,
        devices: &[DeviceShape],
    ) -> Self {
        let groups = devices.iter().flat_map(|device| {
            let weight =
                ((device.bytes >> 20) / u64::from(device.shards)).clamp(1, u32::MAX.into()) as u32;
            (0..device.shards).map(move |shard| GroupEntry {
                node: 0,
                device: device.id,
                shard,
                weight,
            })
        });
        Self {
            format: Self::FORMAT,
            id,
            origin: Origin::from_random(id.as_u64_pair().1),
            epoch: Epoch(1),
            nodes: vec![NodeEntry { address: node }],
            groups: groups.collect(),
            partitions: vec![PartitionEntry { address: namespace, group: GroupId(0) }],
        }
    }

    /// What is wrong with a map that was read from a file. The other methods rely on a sound one.
    pub(crate) fn flaw(&self) -> Option<String> {
        if self.format != Self::FORMAT {
            return Some(format!("its format {} needs another version of Plait", self.format));
        }
        let sound = self.partitions.len() == 1
            && self
                .partitions
                .iter()
                .all(|partition| (partition.group.0 as usize) < self.groups.len())
            && self.groups.iter().all(|group| group.node < self.nodes.len() && group.weight > 0);
        (!sound).then(|| "its nodes, groups and partitions do not fit together".into())
    }

    pub fn group_route(&self, group: &GroupEntry) -> Route {
        Route {
            address: self.nodes[group.node].address,
            endpoint: Endpoint { owner: group.device, index: group.shard },
        }
    }

    pub fn partition(&self, id: PartitionId) -> &PartitionEntry {
        &self.partitions[usize::from(id.0)]
    }

    pub fn partition_route(&self, id: PartitionId) -> Route {
        Route {
            address: self.partition(id).address,
            endpoint: Endpoint { owner: self.id, index: id.0.into() },
        }
    }

    /// Picks a group for a new stripe, in proportion to the weights. The block map records the
    /// choice, so this may change without moving any data.
    pub fn place(&self, inode: InodeId, index: StripeIndex) -> GroupId {
        let total: u64 = self.groups.iter().map(|group| u64::from(group.weight)).sum();
        let mut point = SipHasher13::new_with_keys(inode.0, index.0).hash(&[]) % total;
        let passed = self.groups.iter().map_while(|group| {
            point = point.checked_sub(group.weight.into())?;
            Some(())
        });
        GroupId(passed.count() as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stripes_are_spread_by_capacity() {
        let device = |bytes, shards| DeviceShape { id: Uuid::nil(), shards, bytes };
        let address = ([127, 0, 0, 1], 1).into();
        let map = ClusterMap::single_node(
            Uuid::nil(),
            address,
            address,
            &[device(1 << 30, 1), device(4 << 30, 2)],
        );
        let mut counts = [0i32; 3];
        (0..50_000)
            .for_each(|index| counts[map.place(InodeId(9), StripeIndex(index)).0 as usize] += 1);
        assert!(
            counts
                .iter()
                .zip([10_000, 20_000, 20_000])
                .all(|(count, share)| (count - share).abs() < 500),
            "{counts:?}"
        );
    }
}
