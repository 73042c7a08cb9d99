//! The cluster map, and placement by it.

use std::collections::BTreeSet;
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
    /// Its share of its device, in MiB. A group with none is given no stripes.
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
    pub const PARTITIONS_MAX: usize = 64;

    /// One node, and a partition for each of `namespaces`. First comes a group for stripes on each
    /// shard of each device, and then a group for each partition, dealt over those shards in turn.
    pub fn single_node(
        id: Uuid,
        node: SocketAddr,
        namespaces: &[SocketAddr],
        devices: &[DeviceShape],
    ) -> Self {
        let for_stripes = devices.iter().flat_map(|device| {
            let weight =
                ((device.bytes >> 20) / u64::from(device.shards)).clamp(1, u32::MAX.into()) as u32;
            (0..device.shards).map(move |shard| GroupEntry {
                node: 0,
                device: device.id,
                shard,
                weight,
            })
        });
        let mut groups: Vec<_> = for_stripes.clone().collect();
        let mut partitions = Vec::new();
        for (&address, shard) in namespaces.iter().zip(for_stripes.cycle()) {
            partitions.push(PartitionEntry { address, group: GroupId(groups.len() as u32) });
            groups.push(GroupEntry { weight: 0, ..shard });
        }
        Self {
            format: Self::FORMAT,
            id,
            origin: Origin::from_random(id.as_u64_pair().1),
            epoch: Epoch(1),
            nodes: vec![NodeEntry { address: node }],
            groups,
            partitions,
        }
    }

    /// What is wrong with a map that was read from a file. The other methods rely on a sound one.
    pub(crate) fn flaw(&self) -> Option<String> {
        if self.format != Self::FORMAT {
            return Some(format!("its format {} needs another version of Plait", self.format));
        }
        let homes: BTreeSet<_> = self.partitions.iter().map(|entry| entry.group.0).collect();
        let sound = (1..=Self::PARTITIONS_MAX).contains(&self.partitions.len())
            && homes.len() == self.partitions.len()
            && homes.iter().all(|&group| (group as usize) < self.groups.len())
            && self.groups.iter().all(|group| group.node < self.nodes.len())
            && self.groups.iter().any(|group| group.weight > 0);
        (!sound).then(|| "its nodes, groups and partitions do not fit together".into())
    }

    pub fn group_route(&self, group: &GroupEntry) -> Route {
        Route {
            address: self.nodes[group.node].address,
            endpoint: Endpoint { owner: group.device, index: group.shard },
        }
    }

    pub fn partition_ids(&self) -> impl Iterator<Item = PartitionId> + use<> {
        (0..=u8::MAX).take(self.partitions.len()).map(PartitionId)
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

    /// On three shards: one of a small device, and two of a large one.
    fn map(partitions: usize) -> ClusterMap {
        let device = |id, bytes, shards| DeviceShape { id: Uuid::from_u128(id), shards, bytes };
        let address = ([127, 0, 0, 1], 1).into();
        let devices = [device(0, 1 << 30, 1), device(1, 4 << 30, 2)];
        ClusterMap::single_node(Uuid::nil(), address, &vec![address; partitions], &devices)
    }

    #[test]
    fn each_partition_has_a_group_of_its_own_on_the_next_shard() {
        let map = map(4);
        let homes = map.partition_ids().map(|id| {
            let GroupId(group) = map.partition(id).group;
            let GroupEntry { device, shard, weight, .. } = map.groups[group as usize];
            (group, device.as_u128(), shard, weight)
        });
        assert!(homes.eq([(3, 0, 0, 0), (4, 1, 0, 0), (5, 1, 1, 0), (6, 0, 0, 0)]));
    }

    #[test]
    fn a_map_needs_some_weight_and_1_to_64_partitions_in_distinct_groups() {
        for (partitions, sound) in [(0, false), (1, true), (64, true), (65, false)] {
            assert_eq!(map(partitions).flaw().is_none(), sound, "{partitions}");
        }
        let damages: [fn(&mut ClusterMap); 3] = [
            |map| map.partitions[1].group = map.partitions[0].group,
            |map| map.partitions[1].group = GroupId(5),
            |map| map.groups.iter_mut().for_each(|group| group.weight = 0),
        ];
        for damage in damages {
            let mut map = map(2);
            damage(&mut map);
            assert!(map.flaw().is_some(), "{map:?}");
        }
    }

    #[test]
    fn a_group_without_weight_gets_no_stripe_wherever_it_stands() {
        let mut map = map(2);
        map.groups.iter_mut().zip([0, 1, 0, 1, 0]).for_each(|(group, share)| group.weight = share);
        let picked = (0..1000).map(|index| map.place(InodeId(9), StripeIndex(index)).0);
        assert_eq!(picked.collect::<BTreeSet<_>>(), [1, 3].into());
    }

    #[test]
    fn stripes_are_spread_by_capacity() {
        let map = map(4);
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
