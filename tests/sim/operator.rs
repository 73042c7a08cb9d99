//! What an operator or an accident does to a simulated cluster, and checks of its copies.

use std::time::Duration;

use bytes::Bytes;
use plait_cluster::{AmendError, Amendment, Atlas, ClusterMap, HostId, NodeId};
use plait_netproto::node::{Group, Item, Survey};

use crate::machines::SimNode;
use crate::world::{World, address_of};

pub(crate) fn is_in_sync(map: &ClusterMap) -> bool {
    let mut replicas = map.groups.iter().flat_map(|group| &group.replicas);
    replicas.all(|replica| replica.is_current() && !replica.is_leaving)
}

/// Everything that a copy holds, byte for byte.
async fn dump(copy: &Group) -> Vec<(Item, Option<Bytes>)> {
    let (mut all, mut after) = (Vec::new(), None);
    loop {
        let page = Survey { after, through: None, limit: 512, detailed: true };
        let page = copy.survey(page).await.unwrap();
        for (item, _) in page.items {
            let value = match item {
                Item::Object(object) => copy.read(object, 0, 4 << 20).await.ok(),
                _ => copy.fetch(vec![item.clone()]).await.unwrap().remove(0),
            };
            all.push((item, value));
        }
        after = page.stopped_at;
        if after.is_none() {
            return all;
        }
    }
}

impl World {
    pub(crate) async fn amend(&self, amendment: Amendment) -> Result<(), AmendError> {
        Atlas::new(&self.host, &self.latest()).amend(&amendment).await
    }

    pub(crate) async fn until(&self, holds: impl Fn(&ClusterMap) -> bool) {
        for _ in 0..30_000 {
            if holds(&self.registry.map.borrow()) {
                return;
            }
            self.host.sleep(Duration::from_millis(10)).await;
        }
        panic!("the map has come no further than {:?}", self.map());
    }

    pub(crate) async fn healed(&self) {
        self.until(is_in_sync).await;
    }

    pub(crate) async fn healed_bytes(&self) -> u64 {
        let (map, atlas) = (self.map(), Atlas::new(&self.host, &self.latest()));
        atlas.report_of(&map, map.host(map.leader).unwrap()).await.unwrap().healed_bytes
    }

    async fn new_node(&self, id: NodeId, host: HostId) -> std::rc::Rc<SimNode> {
        let disk = self.disks_made.replace(self.disks_made.get() + 1);
        let node = SimNode::new(&self.simulation, id, host, self.shape, disk);
        node.format(&self.host).await;
        node
    }

    pub(crate) async fn add_node(&self, host: u8) {
        let id = NodeId(self.nodes.borrow().len() as u8);
        let node = self.new_node(id, HostId(host)).await;
        node.restart(&self.cluster.key);
        self.nodes.borrow_mut().push(node.clone());
        self.amend(Amendment::AddNode(node.shape())).await.unwrap();
    }

    pub(crate) async fn replace_disk(&self, id: u8, accept_loss: bool) -> Result<(), AmendError> {
        let old = self.node(id);
        let new = self.new_node(old.id, old.host).await;
        let (device, shape) = (old.label.device, new.shape().devices[0]);
        self.amend(Amendment::Replace { old: device, new: shape, accept_loss }).await?;
        old.kill();
        new.restart(&self.cluster.key);
        self.nodes.borrow_mut()[usize::from(id)] = new;
        Ok(())
    }

    /// From the other hosts and the store, and from clients that are on none of them.
    pub(crate) fn cut_off(&self, host: u8) {
        let others = (0..self.shape.hosts).filter(|&other| other != host).map(address_of);
        for other in others.chain([[127, 0, 0, 1].into()]) {
            self.simulation.sever(address_of(host), other);
        }
        self.registry.cut_off.borrow_mut().insert(HostId(host));
    }

    pub(crate) fn mend(&self) {
        self.simulation.mend();
        self.registry.cut_off.take();
    }

    /// The groups whose current copies differ. Nothing may be writing.
    pub(crate) async fn unlike_groups(&self) -> Vec<u32> {
        let mut unlike = Vec::new();
        for (id, _) in self.map().numbered_groups() {
            let mut dumps = Vec::new();
            for copy in self.copies(id) {
                dumps.push(dump(&copy).await);
            }
            unlike.extend(dumps.windows(2).any(|pair| pair[0] != pair[1]).then_some(id.0));
        }
        unlike
    }

    /// Every group has its number of copies, all alike, and no device has a group that it should not.
    pub(crate) async fn assert_mirrored(&self) {
        self.healed().await;
        assert_eq!(self.unlike_groups().await, [0; 0]);
        let (map, groups) = (self.map(), self.groups());
        for (id, group) in map.numbered_groups().filter(|(_, group)| !group.replicas.is_empty()) {
            assert_eq!(group.replicas.len(), usize::from(map.copies), "{group:?}");
            for device in map.devices.iter().filter(|device| group.on(device.id).is_none()) {
                for shard in 0..device.shards {
                    let stray = dump(&groups.shard(&map, device.id, shard, id, map.epoch)).await;
                    assert!(stray.is_empty(), "{device:?} has some of {id:?}");
                }
            }
        }
    }
}
