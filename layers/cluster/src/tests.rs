//! Placement and amendments, which are pure functions of the map.

use std::collections::BTreeSet;

use plait_model::{InodeId, StripeIndex};
use plait_netproto::node::{GroupId, Room};
use uuid::Uuid;

use crate::*;

/// Each node is its host and the GiB of each of its devices.
type Nodes<'a> = &'a [(u8, &'a [u64])];

fn shape(id: u8, (host, sizes): (u8, &[u64])) -> NodeShape {
    let device = |(size, at): (&u64, u64)| DeviceShape {
        id: Uuid::from_u64_pair(id.into(), at),
        shards: 2,
        bytes: size << 30,
    };
    let (address, devices) =
        (([127, 0, 0, host], id.into()).into(), sizes.iter().zip(0..).map(device).collect());
    NodeShape { id: NodeId(id), host: HostId(host), address, devices }
}

fn new(copies: u8, nodes: Nodes<'_>) -> Result<ClusterMap, Objection> {
    let address = ([127, 0, 0, 1], 1).into();
    let host = |id| HostEntry {
        id: HostId(id),
        is_up: true,
        warden: address,
        partitions: vec![address; 4],
    };
    ClusterMap::new(Blueprint {
        id: Uuid::nil(),
        copies,
        stripe_groups: ClusterMap::STRIPE_GROUPS,
        hosts: (0..4).map(host).collect(),
        nodes: (0..).zip(nodes).map(|(id, &node)| shape(id, node)).collect(),
    })
}

fn amended(map: &ClusterMap, amendment: Amendment) -> Result<ClusterMap, Objection> {
    map.amended(&amendment, &Rooms::new())
}

/// The map once all healing and purging are done, and how many copies that has made.
fn healed(map: &ClusterMap) -> (ClusterMap, usize) {
    let mut made = 0;
    let heal = |map: &mut ClusterMap| {
        for replica in map.replicas_mut().filter(|one| !one.is_leaving && !one.is_current()) {
            (replica.state, made) = (ReplicaState::Current, made + 1);
        }
        Ok(())
    };
    let mut map = map.revised(heal).unwrap();
    map.groups.iter_mut().for_each(|group| group.replicas.retain(Replica::is_current));
    (map, made)
}

fn loads(map: &ClusterMap) -> Vec<usize> {
    let stripes = &map.groups[..ClusterMap::STRIPE_GROUPS as usize];
    let load =
        |device: &DeviceEntry| stripes.iter().filter(|group| group.on(device.id).is_some()).count();
    map.devices.iter().map(load).collect()
}

/// The fewest nodes, and the fewest hosts, that any group is on.
fn spread(map: &ClusterMap) -> (usize, usize) {
    let least = |of: fn(&NodeEntry) -> u8| {
        let places = |group: &GroupEntry| -> BTreeSet<u8> {
            group.current().map(|replica| of(map.node_of(replica.device))).collect()
        };
        map.groups.iter().map(|group| places(group).len()).min().unwrap()
    };
    (least(|node| node.id.0), least(|node| node.host.0))
}

#[test]
fn copies_follow_capacity_and_keep_apart() {
    let rows: [(u8, Nodes<'_>, &[usize], _); 6] = [
        (1, &[(0, &[1, 3])], &[32, 96], (1, 1)),
        (2, &[(0, &[1]), (0, &[1]), (0, &[2])], &[64, 64, 128], (2, 1)),
        // The large node cannot have more than one copy of each.
        (2, &[(0, &[1]), (0, &[1]), (0, &[9, 9])], &[64, 64, 64, 64], (2, 1)),
        // Nor can the large host.
        (2, &[(0, &[1]), (1, &[4]), (1, &[4])], &[128, 64, 64], (2, 2)),
        (3, &[(0, &[1]), (0, &[1]), (1, &[1]), (1, &[1])], &[96; 4], (3, 2)),
        (3, &[(0, &[1]), (1, &[1]), (2, &[1]), (3, &[1])], &[96; 4], (3, 3)),
    ];
    for (copies, nodes, expected, apart) in rows {
        let map = new(copies, nodes).unwrap();
        assert_eq!((&loads(&map)[..], spread(&map)), (expected, apart), "{nodes:?}");
        assert_eq!(amended(&map, Amendment::SetCopies(copies)), Ok(map), "it is at rest");
    }
}

#[test]
fn adding_or_draining_a_node_moves_its_share_and_no_more() {
    for copies in 1..=3 {
        let mut map = new(copies, &[(0, &[4][..]); 3]).unwrap();
        for id in 3..16 {
            let made;
            (map, made) = healed(&amended(&map, Amendment::AddNode(shape(id, (0, &[4])))).unwrap());
            let share = 132 * usize::from(copies) / usize::from(id + 1);
            assert!(made.abs_diff(share) <= 2, "{made} for {share}");
            assert!(loads(&map).iter().max().unwrap() - loads(&map).iter().min().unwrap() <= 1);
        }
        for id in 0..12 {
            let device = Uuid::from_u64_pair(id.into(), 0);
            let (held, made) = (
                map.groups.iter().filter(|group| group.on(device).is_some()).count(),
                healed(&amended(&map, Amendment::Drain(NodeId(id))).unwrap()),
            );
            assert!((held..=held + 4).contains(&made.1), "{} for {held}", made.1);
            map = made.0;
            assert_eq!((map.node(NodeId(id)), spread(&map).0), (None, copies.into()));
        }
    }
}

#[test]
fn copies_that_shared_a_host_part_when_another_joins() {
    let map = new(2, &[(0, &[4]), (0, &[4])]).unwrap();
    let (map, made) = healed(&amended(&map, Amendment::AddNode(shape(2, (1, &[4])))).unwrap());
    assert_eq!((spread(&map), made, loads(&map)), ((2, 2), 132, vec![64, 64, 128]));
}

#[test]
fn a_stream_goes_round_the_nodes_that_are_up() {
    let map = new(1, &[(0, &[4][..]); 4]).unwrap();
    let nodes_of = |map: &ClusterMap, stripes: std::ops::Range<u64>| -> BTreeSet<_> {
        let groups =
            stripes.map(|index| map.group(map.place(InodeId(9), StripeIndex(index))).unwrap());
        groups.map(|group| map.node_of(group.replicas[0].device).id.0).collect()
    };
    assert!((0..200).all(|first| nodes_of(&map, first..first + 7).len() == 4));
    let map = amended(&map, Amendment::Absent(vec![map.devices[1].id])).unwrap();
    assert_eq!(nodes_of(&map, 0..200), [0, 2, 3].into());
}

#[test]
fn the_last_current_copy_is_never_dropped_or_passed_over_without_a_word() {
    let whole = new(2, &[(0, &[4][..]); 3]).unwrap();
    let [first, second] = [0, 1].map(|at| whole.devices[at].id);
    let map = amended(&whole, Amendment::Absent(vec![first])).unwrap();
    let mut map = amended(&map, Amendment::Absent(vec![second])).unwrap();
    map.devices[0].health = Health::Up;
    let (id, _) = map
        .numbered_groups()
        .find(|(_, group)| group.on(first).and(group.on(second)).is_some())
        .unwrap();
    let mut map = amended(&map, Amendment::SetHealRate { bytes_per_second: 1 << 20 }).unwrap();
    assert!(!map.is_available(id) && map.has_losses(), "a stale copy has been promoted");

    let new = shape(9, (0, &[4])).devices[0];
    for amendment in [
        Amendment::Drain(NodeId(1)),
        Amendment::Demote(id, second),
        Amendment::Replace { old: second, new, accept_loss: false },
    ] {
        assert!(matches!(amended(&map, amendment), Err(Objection::LastCopy { .. })));
    }
    let word = Amendment::Replace { old: second, new, accept_loss: true };
    let promoted = amended(&map, word.clone()).unwrap();
    assert!(promoted.is_available(id) && !promoted.has_losses());
    for replica in map.replicas_mut().filter(|replica| !replica.is_current()) {
        replica.state = ReplicaState::Partial;
    }
    assert_eq!(amended(&map, word), Err(Objection::LastRecords));
}

#[test]
fn a_working_device_is_not_replaced_by_one_too_small_for_its_copies() {
    let map = new(2, &[(0, &[4][..]); 2]).unwrap();
    let room = Room { capacity_bytes: 4 << 30, free_bytes: 2 << 30 };
    let (old, rooms) = (map.devices[0].id, map.devices.iter().map(|it| (it.id, room)).collect());
    let replace = |map: &ClusterMap, size| {
        let new = shape(9, (0, &[size])).devices[0];
        map.amended(&Amendment::Replace { old, new, accept_loss: false }, &rooms)
    };
    assert!(matches!(replace(&map, 1), Err(Objection::NoRoom { .. })));
    assert!(replace(&map, 3).is_ok());
    assert!(replace(&amended(&map, Amendment::Absent(vec![old])).unwrap(), 1).is_ok());
}

#[test]
fn an_abandoned_node_leaves_and_its_groups_get_heirs_that_are_up() {
    let whole = new(1, &[(0, &[4][..]); 6]).unwrap();
    let lose = |device: &DeviceEntry| {
        let map = amended(&whole, Amendment::Absent(vec![device.id])).unwrap();
        amended(&map, Amendment::Abandon(device.node))
    };
    let has_records = |device: &&DeviceEntry| {
        let mut held = whole.groups.iter().filter(|group| group.on(device.id).is_some());
        held.any(|group| group.holds == GroupUse::Records)
    };
    let (vital, plain): (Vec<&DeviceEntry>, Vec<_>) = whole.devices.iter().partition(has_records);
    assert_eq!(amended(&whole, Amendment::Abandon(plain[0].node)), Err(Objection::NodeIsUp));
    assert_eq!(lose(vital[0]), Err(Objection::LastRecords));

    let map = lose(plain[0]).unwrap();
    assert!(map.node(plain[0].node).is_none() && map.has_losses());
    let stripes = map.groups.iter().filter(|group| group.holds == GroupUse::Stripes);
    let serving = stripes.filter(|group| map.group_health(group) == Health::Up);
    assert_eq!(serving.count(), ClusterMap::STRIPE_GROUPS as usize);
    assert_eq!(amended(&map, Amendment::Abandon(plain[0].node)), Ok(map));
}

#[test]
fn bad_requests_are_refused_with_their_reasons() {
    assert_eq!(new(3, &[(0, &[4][..]); 2]), Err(Objection::TooFewNodes { copies: 3, nodes: 2 }));
    let map = new(2, &[(0, &[4][..]); 2]).unwrap();
    let mut twin = shape(7, (0, &[4]));
    twin.devices[0].id = map.devices[0].id;
    for (amendment, objection) in [
        (Amendment::SetCopies(0), Objection::Copies),
        (Amendment::SetCopies(4), Objection::Copies),
        (Amendment::Drain(NodeId(0)), Objection::TooFewNodes { copies: 2, nodes: 1 }),
        (Amendment::AddNode(twin), Objection::Taken("device".into())),
        (Amendment::AddNode(shape(7, (9, &[4]))), Objection::Unknown("host".into())),
        (Amendment::AddNode(shape(7, (0, &[]))), Objection::Unsound),
        (Amendment::RemoveHost(HostId(0)), Objection::HostInUse),
        (Amendment::SetHealRate { bytes_per_second: 0 }, Objection::HealRate),
        (Amendment::Demote(GroupId(999), Uuid::nil()), Objection::Unknown("group".into())),
    ] {
        assert_eq!(amended(&map, amendment), Err(objection));
    }
}

#[test]
fn a_map_whose_parts_do_not_fit_has_a_flaw() {
    let sound = new(2, &[(0, &[4][..]); 3]).unwrap();
    assert_eq!(toml::from_str(&toml::to_string(&sound).unwrap()), Ok(sound.clone()));
    let damages: [fn(&mut ClusterMap); 6] = [
        |map| map.format += 1,
        |map| map.partitions[1].group = map.partitions[0].group,
        |map| map.partitions[1].group = GroupId(5),
        |map| map.groups[0].replicas[0].shard = 2,
        |map| map.groups[0].replicas.clear(),
        |map| map.nodes.truncate(2),
    ];
    for damage in damages {
        let mut map = sound.clone();
        damage(&mut map);
        assert!(map.flaw().is_some());
    }
}
