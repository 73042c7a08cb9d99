//! The changes to the map that can be asked for, and why one may be refused.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use plait_netproto::TokenId;
use plait_netproto::node::{GroupId, Room};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{
    ClusterMap, DeviceEntry, DeviceShape, GroupEntry, GroupUse, Health, HostEntry, HostId,
    NodeEntry, NodeId, NodeShape, Replica, ReplicaState, SiteEntry, TokenEntry, placement,
};

const HEAL_RATES: RangeInclusive<u64> = 64 << 10..=1 << 40;
const TOKEN_PATH_BYTES_MAX: usize = 1024;
/// How full a move may leave a device, in hundredths. Its size is only an estimate.
const FILL_PERCENT_MAX: u64 = 95;

/// The space of each device that has answered.
pub type Rooms = BTreeMap<Uuid, Room>;

/// Each can be made twice.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Amendment {
    AddHost(HostEntry),
    /// One that has no nodes. Its partitions go to the others.
    RemoveHost(HostId),
    Readdress(HostId, Addresses),
    AddNode(NodeShape),
    Drain(NodeId),
    /// With `accept_loss`, a group that has no other current copy goes on from its latest stale
    /// one. If it has none, it is given up, unless it is a partition's.
    Replace {
        old: Uuid,
        new: DeviceShape,
        accept_loss: bool,
    },
    /// These are known to be missing, so nobody need wait to find out.
    Absent(Vec<Uuid>),
    /// This copy has refused a change that another took.
    Demote(GroupId, Uuid),
    SetCopies(u8),
    SetHealRate {
        bytes_per_second: u64,
    },
    AddToken(TokenEntry),
    RevokeToken(TokenId),
    /// Drops a node that has no device up, and accepts the loss as [`Replace`](Self::Replace) does.
    Abandon(NodeId),
    /// Its name and policy can be set only once.
    SetSite(SiteEntry),
}

/// Where a host's processes listen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    pub warden: SocketAddr,
    pub partitions: Vec<SocketAddr>,
    pub nodes: Vec<(NodeId, SocketAddr)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Objection {
    #[error("the number of copies must be from 1 to {}", ClusterMap::COPIES_MAX)]
    Copies,
    #[error(
        "{copies} copies need {copies} nodes, since no node holds two, and there would be {nodes}"
    )]
    TooFewNodes { copies: u8, nodes: usize },
    #[error("the data would not fit: node-{} would need about {} MiB on a device that holds {}", node.0, needed_bytes >> 20, capacity_bytes >> 20)]
    NoRoom { node: NodeId, needed_bytes: u64, capacity_bytes: u64 },
    #[error("it has the last current copy of {groups} groups")]
    LastCopy { groups: usize },
    #[error("it has the last copy of a partition's records, which cannot be given up")]
    LastRecords,
    #[error("a cluster is limited to {max} {what}")]
    TooMany { what: String, max: usize },
    #[error("the cluster has no such {0}")]
    Unknown(String),
    #[error("the cluster has that {0} already")]
    Taken(String),
    #[error("the host still has nodes, or is the last")]
    HostInUse,
    #[error("the rate of healing must be from 64K to 1T a second")]
    HealRate,
    #[error("the map has changed meanwhile")]
    Overtaken,
    #[error("the map would not fit together")]
    Unsound,
    #[error("it has a device that is up")]
    NodeIsUp,
}

impl Amendment {
    pub(crate) fn apply(&self, map: &mut ClusterMap, rooms: &Rooms) -> Result<(), Objection> {
        match self {
            Self::AddHost(host) => match map.host(host.id) {
                Some(known) if known.warden == host.warden => {}
                Some(_) => return Err(Objection::Taken("host".into())),
                None => {
                    within(map.hosts.len() + 1, ClusterMap::HOSTS_MAX, "hosts")?;
                    map.hosts.push(host.clone());
                }
            },
            Self::RemoveHost(id) => remove_host(map, *id)?,
            Self::Readdress(id, addresses) => readdress(map, *id, addresses)?,
            Self::AddNode(node) => add_node(map, node)?,
            Self::Drain(id) => drain(map, *id, rooms)?,
            Self::Abandon(id) => abandon(map, *id, rooms)?,
            Self::Replace { old, new, accept_loss } => {
                replace(map, *old, new, *accept_loss, rooms)?
            }
            Self::Absent(ids) => {
                for device in map.devices.iter_mut().filter(|device| ids.contains(&device.id)) {
                    device.health = device.health.max(Health::Gone);
                }
            }
            Self::Demote(group, device) => demote(map, *group, *device)?,
            Self::SetCopies(copies) => {
                let before = map.clone();
                map.copies = *copies;
                require_nodes(map)?;
                if *copies > before.copies {
                    require_room(&before, map, rooms)?;
                }
            }
            Self::SetHealRate { bytes_per_second } => {
                let rate = Some(*bytes_per_second).filter(|rate| HEAL_RATES.contains(rate));
                map.heal_bytes_per_second = rate.ok_or(Objection::HealRate)?;
            }
            Self::AddToken(token) if map.tokens.contains(token) => {}
            Self::AddToken(token) => {
                within(token.path.len(), TOKEN_PATH_BYTES_MAX, "bytes in a token's path")?;
                within(map.tokens.len() + 1, ClusterMap::TOKENS_MAX, "tokens")?;
                map.tokens.push(token.clone());
            }
            Self::SetSite(site) => match &map.site {
                Some(old) if (&old.name, old.policy) != (&site.name, site.policy) => {
                    return Err(Objection::Taken("site's name and policy".into()));
                }
                _ => map.site = Some(site.clone()),
            },
            Self::RevokeToken(id) => map.tokens.retain(|token| token.id != *id),
        }
        Ok(())
    }
}

fn within(count: usize, max: usize, what: &str) -> Result<(), Objection> {
    if count > max { Err(Objection::TooMany { what: what.into(), max }) } else { Ok(()) }
}

fn remove_host(map: &mut ClusterMap, id: HostId) -> Result<(), Objection> {
    map.hosts.retain(|host| host.id != id);
    let heir = map.hosts.iter().max_by_key(|host| host.is_up).map(|host| host.id);
    let is_unused = map.nodes.iter().all(|node| node.host != id);
    let heir = heir.filter(|_| is_unused).ok_or(Objection::HostInUse)?;
    for partition in map.partitions.iter_mut().filter(|partition| partition.host == id) {
        (partition.host, partition.since) = (heir, map.epoch);
    }
    map.leader = if map.leader == id { heir } else { map.leader };
    Ok(())
}

fn readdress(map: &mut ClusterMap, id: HostId, addresses: &Addresses) -> Result<(), Objection> {
    let host = map.hosts.iter_mut().find(|host| host.id == id);
    let host = host.ok_or_else(|| Objection::Unknown("host".into()))?;
    (host.warden, host.partitions) = (addresses.warden, addresses.partitions.clone());
    for node in map.nodes.iter_mut().filter(|node| node.host == id) {
        let given = addresses.nodes.iter().find(|(id, _)| *id == node.id);
        node.address = given.map_or(node.address, |&(_, address)| address);
    }
    Ok(())
}

fn entry_for(shape: &DeviceShape, node: NodeId) -> DeviceEntry {
    let DeviceShape { id, shards, bytes } = *shape;
    DeviceEntry { id, node, shards, bytes, health: Health::Up }
}

fn add_node(map: &mut ClusterMap, node: &NodeShape) -> Result<(), Objection> {
    let NodeShape { id, host, address, ref devices } = *node;
    let owners: Vec<_> = devices.iter().map(|new| Some(map.device(new.id)?.node)).collect();
    if owners.iter().all(|&owner| owner == Some(id)) {
        return if devices.is_empty() { Err(Objection::Unsound) } else { Ok(()) };
    } else if owners.iter().any(Option::is_some) {
        return Err(Objection::Taken("device".into()));
    } else if map.node(id).is_some() {
        return Err(Objection::Taken("node".into()));
    } else if devices.iter().any(|device| device.bytes == 0 || device.shards == 0) {
        return Err(Objection::Unsound);
    }
    map.host(host).ok_or_else(|| Objection::Unknown("host".into()))?;
    within(map.nodes.len() + 1, ClusterMap::NODES_MAX, "nodes")?;
    within(map.devices.len() + devices.len(), ClusterMap::DEVICES_MAX, "devices")?;
    map.nodes.push(NodeEntry { id, host, address, is_draining: false });
    map.devices.extend(devices.iter().map(|shape| entry_for(shape, id)));
    Ok(())
}

fn require_nodes(map: &ClusterMap) -> Result<(), Objection> {
    let (copies, nodes) = (map.copies, map.nodes.iter().filter(|node| !node.is_draining).count());
    if !(1..=ClusterMap::COPIES_MAX).contains(&copies) {
        return Err(Objection::Copies);
    }
    if nodes < copies.into() { Err(Objection::TooFewNodes { copies, nodes }) } else { Ok(()) }
}

fn drain(map: &mut ClusterMap, id: NodeId, rooms: &Rooms) -> Result<(), Objection> {
    let before = map.clone();
    let Some(node) = map.nodes.iter_mut().find(|node| node.id == id && !node.is_draining) else {
        return Ok(());
    };
    node.is_draining = true;
    require_nodes(map)?;
    // What cannot be read cannot be moved.
    let is_stranded = |group: &&GroupEntry| {
        map.group_health(group) > Health::Up
            && group.replicas.iter().any(|replica| map.node_of(replica.device).id == id)
    };
    match map.groups.iter().filter(is_stranded).count() {
        0 => require_room(&before, map, rooms),
        groups => Err(Objection::LastCopy { groups }),
    }
}

fn abandon(map: &mut ClusterMap, id: NodeId, rooms: &Rooms) -> Result<(), Objection> {
    let before = map.clone();
    let Some(node) = map.nodes.iter_mut().find(|node| node.id == id) else { return Ok(()) };
    if before.devices.iter().any(|device| device.node == id && device.health == Health::Up) {
        return Err(Objection::NodeIsUp);
    }
    node.is_draining = true;
    require_nodes(map)?;
    for at in 0..before.groups.len() {
        let group = &mut map.groups[at];
        group.replicas.retain(|replica| before.node_of(replica.device).id != id);
        if group.holds != GroupUse::Nothing && group.current().next().is_none() {
            fall_back(map, at)?;
        }
    }
    require_room(&before, map, rooms)
}

/// Whether the copies that `edited` calls for fit. Each is taken to be as large as the average on
/// the device that it comes from.
pub(crate) fn require_room(
    before: &ClusterMap,
    edited: &ClusterMap,
    rooms: &Rooms,
) -> Result<(), Objection> {
    let used =
        |device| rooms.get(&device).map(|room| room.capacity_bytes.saturating_sub(room.free_bytes));
    let average = |replica: &Replica| {
        let held = before.groups.iter().filter(|group| group.on(replica.device).is_some());
        Some(used(replica.device)? / held.count() as u64)
    };
    let mut after = edited.clone();
    placement::plan(&mut after);
    for device in &after.devices {
        let arriving = before.groups.iter().zip(&after.groups).filter(|(old, new)| {
            let is_coming = |replica: &Replica| !replica.is_leaving && !replica.is_current();
            old.on(device.id).is_none_or(|replica| replica.state == ReplicaState::Partial)
                && new.on(device.id).is_some_and(is_coming)
        });
        let more: u64 = arriving.filter_map(|(old, _)| old.current().find_map(average)).sum();
        let (needed_bytes, capacity_bytes) = (used(device.id).unwrap_or(0) + more, device.bytes);
        if more > 0 && needed_bytes > capacity_bytes / 100 * FILL_PERCENT_MAX {
            return Err(Objection::NoRoom { node: device.node, needed_bytes, capacity_bytes });
        }
    }
    Ok(())
}

fn replace(
    map: &mut ClusterMap,
    old: Uuid,
    new: &DeviceShape,
    accept_loss: bool,
    rooms: &Rooms,
) -> Result<(), Objection> {
    let entry = match (map.device(old), map.device(new.id)) {
        (Some(entry), None) => *entry,
        (None, Some(_)) => return Ok(()),
        (Some(_), Some(_)) => return Err(Objection::Taken("device".into())),
        (None, None) => return Err(Objection::Unknown("device".into())),
    };
    let is_last = |group: &GroupEntry| {
        group.on(old).is_some_and(Replica::is_current)
            && group.current().all(|replica| {
                // One that is away may never come back, so a working device does not count on it.
                replica.device == old
                    || entry.health == Health::Up && map.health_of(replica.device) > Health::Up
            })
    };
    let last: Vec<_> = (0..map.groups.len()).filter(|&at| is_last(&map.groups[at])).collect();
    if !last.is_empty() && (!accept_loss || entry.health == Health::Up) {
        return Err(Objection::LastCopy { groups: last.len() });
    }
    let before = map.clone();
    map.devices.retain(|device| device.id != old);
    map.devices.push(entry_for(new, entry.node));
    for at in 0..map.groups.len() {
        let shard = placement::emptiest_shard(map, map.groups[at].holds, new.id, new.shards);
        let replicas = &mut map.groups[at].replicas;
        replicas.retain(|replica| replica.device != old || !replica.is_leaving);
        for replica in replicas.iter_mut().filter(|replica| replica.device == old) {
            *replica = Replica { device: new.id, shard, state: ReplicaState::Partial, ..*replica };
        }
    }
    last.into_iter().try_for_each(|group| fall_back(map, group))?;
    // Any device is better than a dead one, and one that is no smaller holds what the old one did.
    let may_lose_copies = entry.health == Health::Up && new.bytes < entry.bytes;
    if may_lose_copies { require_room(&before, map, rooms) } else { Ok(()) }
}

fn fall_back(map: &mut ClusterMap, at: usize) -> Result<(), Objection> {
    let (epoch, group) = (map.epoch, &mut map.groups[at]);

    let stale = group.replicas.iter_mut().filter_map(|replica| match replica.state {
        ReplicaState::Stale(since) => Some((since, replica)),
        _ => None,
    });
    if let Some((_, latest)) = stale.max_by_key(|&(since, _)| since) {
        latest.state = ReplicaState::Current;
        // To go back further after this would be to go back past what has been done since.
        for older in
            group.replicas.iter_mut().filter(|one| matches!(one.state, ReplicaState::Stale(_)))
        {
            older.state = ReplicaState::Partial;
        }
        for partition in map.partitions.iter_mut().filter(|one| one.group.0 as usize == at) {
            (partition.since, partition.rolled_back) = (epoch, epoch);
        }
        return Ok(());
    } else if group.holds == GroupUse::Records {
        return Err(Objection::LastRecords);
    }
    // It keeps its number, so that its stripes read as errors and never as holes.
    group.holds = GroupUse::Nothing;
    let mut heir = GroupEntry { epoch, holds: GroupUse::Stripes, replicas: group.replicas.clone() };
    heir.replicas.retain(|replica| !replica.is_leaving);
    heir.replicas.iter_mut().for_each(|replica| replica.state = ReplicaState::Current);
    for replica in &mut group.replicas {
        (replica.state, replica.is_leaving) = (ReplicaState::Surplus, true);
    }
    if map.group_health(&heir) > Health::Up {
        heir.replicas = vec![first_copy(map)?];
    }
    map.groups.push(heir);
    within(map.groups.len(), ClusterMap::GROUPS_MAX, "groups, those given up included")
}

/// For a new group of stripes, which is empty and so current anywhere. Placement adds the others.
fn first_copy(map: &ClusterMap) -> Result<Replica, Objection> {
    let takes_copies =
        |device: &&DeviceEntry| device.health == Health::Up && !map.node_of(device.id).is_draining;
    let fullness = |device: &&DeviceEntry| {
        let held = map.groups.iter().filter(|group| group.on(device.id).is_some()).count();
        ((held as u128 + 1) << 64) / u128::from(device.bytes)
    };
    let device = map.devices.iter().filter(takes_copies).min_by_key(fullness);
    let device = device.ok_or(Objection::TooFewNodes { copies: map.copies, nodes: 0 })?;
    let shard = placement::emptiest_shard(map, GroupUse::Stripes, device.id, device.shards);
    Ok(Replica { device: device.id, shard, state: ReplicaState::Current, is_leaving: false })
}

fn demote(map: &mut ClusterMap, id: GroupId, device: Uuid) -> Result<(), Objection> {
    let group = map.group(id).ok_or_else(|| Objection::Unknown("group".into()))?;
    let stands_in =
        |other: &Replica| other.device != device && map.health_of(other.device) == Health::Up;
    if !group.current().any(stands_in) {
        return Err(Objection::LastCopy { groups: 1 });
    }
    let epoch = map.epoch;
    if let Some(replica) = map.replica_mut(id, device).filter(|replica| replica.is_written()) {
        replica.state =
            if replica.is_current() { ReplicaState::Stale(epoch) } else { ReplicaState::Partial };
    }
    Ok(())
}
