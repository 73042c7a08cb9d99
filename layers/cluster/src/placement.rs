//! Decides which devices should hold each group.
//!
//! It starts from where the copies are, and moves one only to mend a rule or to even the load. So
//! a change moves about the share that it requires. The rules: never two copies on one node, and
//! as few as can be on one host.

use siphasher::sip::SipHasher13;

use crate::{ClusterMap, GroupUse, Health, NodeEntry, Replica, ReplicaState};

/// Adds the copies that are missing, and marks those that should go as leaving.
pub(crate) fn plan(map: &mut ClusterMap) {
    // A partition may hold far more than a group of stripes, or far less, so each kind is spread.
    for kind in [GroupUse::Stripes, GroupUse::Records] {
        let mut plan = Plan::of(map, kind);
        (0..plan.groups.len()).for_each(|group| plan.mend(group));
        while plan.even_out() {}
        let wanted = plan.groups;
        wanted.into_iter().for_each(|(group, devices)| assign(map, group, &devices));
    }
}

/// Devices go by their places in the map.
struct Plan<'a> {
    map: &'a ClusterMap,
    nodes: Vec<&'a NodeEntry>,
    /// Each group's place in the map, and its devices.
    groups: Vec<(usize, Vec<usize>)>,
    loads: Vec<u64>,
}

impl<'a> Plan<'a> {
    fn of(map: &'a ClusterMap, kind: GroupUse) -> Self {
        let place =
            |replica: &Replica| map.devices.iter().position(|device| device.id == replica.device);
        let staying = |replicas: &[Replica]| -> Vec<usize> {
            replicas.iter().filter(|replica| !replica.is_leaving).filter_map(place).collect()
        };
        let groups = map.groups.iter().enumerate().filter(|(_, group)| group.holds == kind);
        let groups: Vec<_> = groups.map(|(at, group)| (at, staying(&group.replicas))).collect();
        let mut loads = vec![0; map.devices.len()];
        groups.iter().flat_map(|(_, devices)| devices).for_each(|&device| loads[device] += 1);
        let nodes = map.devices.iter().map(|device| map.node_of(device.id)).collect();
        Self { map, nodes, groups, loads }
    }

    /// How full a device is with `more` further copies, as a number to compare.
    fn fullness(&self, device: usize, more: u64) -> u128 {
        (u128::from(self.loads[device] + more) << 64) / u128::from(self.map.devices[device].bytes)
    }

    fn is_unwanted(&self, device: usize) -> bool {
        self.nodes[device].is_draining || self.map.devices[device].health == Health::Out
    }

    fn takes_copies(&self, device: usize) -> bool {
        !self.nodes[device].is_draining && self.map.devices[device].health == Health::Up
    }

    /// The group's devices but `without`.
    fn others(&self, group: usize, without: Option<usize>) -> impl Iterator<Item = usize> {
        self.groups[group].1.iter().copied().filter(move |&device| Some(device) != without)
    }

    fn crowding(&self, group: usize, without: Option<usize>, device: usize) -> usize {
        let host = self.nodes[device].host;
        self.others(group, without).filter(|&other| self.nodes[other].host == host).count()
    }

    /// The best device for a further copy, or for one in place of `without`.
    fn choose(&self, group: usize, without: Option<usize>) -> Option<usize> {
        let is_apart = |&device: &usize| {
            Some(device) != without
                && self.others(group, without).all(|at| self.nodes[at].id != self.nodes[device].id)
        };
        // Ties fall differently for each group, so that all devices share the healing of one.
        let lot = |device| SipHasher13::new_with_keys(group as u64, device as u64).hash(&[]);
        (0..self.loads.len())
            .filter(|&at| self.takes_copies(at))
            .filter(is_apart)
            .min_by_key(|&at| (self.crowding(group, without, at), self.fullness(at, 1), lot(at)))
    }

    fn shift(&mut self, group: usize, from: Option<usize>, to: Option<usize>) {
        let devices = &mut self.groups[group].1;
        devices.retain(|&device| Some(device) != from);
        devices.extend(to);
        from.into_iter().for_each(|device| self.loads[device] -= 1);
        to.into_iter().for_each(|device| self.loads[device] += 1);
    }

    /// Gives a group the right number of copies, by the rules, as far as there are devices for it.
    fn mend(&mut self, group: usize) {
        let copies = usize::from(self.map.copies);
        while self.groups[group].1.len() > copies {
            let entry = &self.map.groups[self.groups[group].0];
            let worst = self.others(group, None).max_by_key(|&at| {
                let device = &self.map.devices[at];
                let is_behind = !entry.on(device.id).is_some_and(Replica::is_current);
                let crowding = self.crowding(group, Some(at), at);
                (is_behind, self.is_unwanted(at), crowding, self.fullness(at, 0))
            });
            self.shift(group, worst, None);
        }
        for from in self.groups[group].1.clone() {
            let crowding = |device| self.crowding(group, Some(from), device);
            if !self.is_unwanted(from) && crowding(from) == 0 {
                continue;
            }
            let is_better = |&to: &usize| self.is_unwanted(from) || crowding(to) < crowding(from);
            if let Some(to) = self.choose(group, Some(from)).filter(is_better) {
                self.shift(group, Some(from), Some(to));
            }
        }
        while self.groups[group].1.len() < copies
            && let Some(to) = self.choose(group, None)
        {
            self.shift(group, None, Some(to));
        }
    }

    /// Moves one copy off the fullest device that can be relieved. False if none can.
    fn even_out(&mut self) -> bool {
        let mut devices: Vec<_> =
            (0..self.loads.len()).filter(|&at| self.takes_copies(at)).collect();
        let Some(emptiest) = devices.iter().map(|&at| self.fullness(at, 1)).min() else {
            return false;
        };
        devices.retain(|&at| self.fullness(at, 0) > emptiest);
        devices.sort_by_key(|&at| std::cmp::Reverse(self.fullness(at, 0)));
        for from in devices {
            let helps = |&(group, to): &(usize, usize)| {
                self.fullness(to, 1) < self.fullness(from, 0)
                    && self.crowding(group, Some(from), to)
                        <= self.crowding(group, Some(from), from)
            };
            let held = (0..self.groups.len()).filter(|&group| self.groups[group].1.contains(&from));
            let moves = held.filter_map(|group| Some((group, self.choose(group, Some(from))?)));
            // Not a run of neighbours, or a stretch of each file would end up on one device.
            let lot = |group| SipHasher13::new_with_keys(from as u64, group as u64).hash(&[]);
            let best =
                moves.filter(helps).min_by_key(|&(group, to)| (self.fullness(to, 1), lot(group)));
            if let Some((group, to)) = best {
                self.shift(group, Some(from), Some(to));
                return true;
            }
        }
        false
    }
}

fn assign(map: &mut ClusterMap, group: usize, devices: &[usize]) {
    let wanted: Vec<_> = devices.iter().map(|&at| map.devices[at]).collect();
    for replica in &mut map.groups[group].replicas {
        replica.is_leaving = wanted.iter().all(|device| device.id != replica.device);
        if !replica.is_leaving && replica.state == ReplicaState::Surplus {
            replica.state = ReplicaState::Partial;
        }
    }
    for device in wanted {
        if map.groups[group].on(device.id).is_none() {
            let shard = emptiest_shard(map, map.groups[group].holds, device.id, device.shards);
            let state = ReplicaState::Partial;
            let replica = Replica { device: device.id, shard, state, is_leaving: false };
            map.groups[group].replicas.push(replica);
        }
    }
}

pub(crate) fn emptiest_shard(
    map: &ClusterMap,
    kind: GroupUse,
    device: uuid::Uuid,
    shards: u32,
) -> u32 {
    let alike = map.groups.iter().filter(|group| group.holds == kind);
    let used: Vec<_> = alike.filter_map(|group| Some(group.on(device)?.shard)).collect();
    let load = |shard: &u32| used.iter().filter(|&other| other == shard).count();
    (0..shards).min_by_key(load).unwrap_or(0)
}
