//! A process's links to the shards, and its way to each group.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::or;
use futures_util::future::try_join_all;
use plait_model::FsError;
use plait_netproto::node::{Epoch, Group, GroupId, NodeLink, Room, Stamp};
use plait_netproto::{Link, Patience, Route};
use plait_runtime::{Host, Pending};
use uuid::Uuid;

use crate::{Atlas, Cluster, ClusterMap, DeviceEntry, Health, Mirror};

/// After this long a caller wonders whether the map has changed.
pub(crate) const NODE_SLOW: Duration = Duration::from_millis(500);

/// Clones share the links.
#[derive(Clone)]
pub struct Groups(pub(crate) Rc<Shared>);

pub(crate) struct Shared {
    pub atlas: Rc<Atlas>,
    patience: Patience,
    links: RefCell<BTreeMap<Route, Rc<NodeLink>>>,
    pruned: Cell<Epoch>,
    /// The epoch at which this process has last fenced all copies of each group.
    pub fenced: RefCell<BTreeMap<GroupId, Epoch>>,
    /// Devices that have been found full, each with how many more batches it has to take before
    /// it counts as roomy again. The latest is first.
    pub tight: RefCell<Vec<(Uuid, u32)>>,
    stamp: Cell<Stamp>,
}

impl Groups {
    /// Connects to nothing yet.
    pub fn new(host: &Host, cluster: &Cluster, patience: Patience) -> Self {
        Self::on(Atlas::new(host, cluster), patience)
    }

    pub fn on(atlas: Rc<Atlas>, patience: Patience) -> Self {
        let (links, pruned, fenced, tight) = Default::default();
        let stamp = Cell::new(Stamp(atlas.host.random_u64()));
        Self(Rc::new(Shared { atlas, patience, links, pruned, fenced, tight, stamp }))
    }

    pub fn atlas(&self) -> &Rc<Atlas> {
        &self.0.atlas
    }

    pub fn map(&self) -> Rc<ClusterMap> {
        self.0.atlas.map()
    }

    /// The group need not be in this process's map yet.
    pub fn get(&self, id: GroupId) -> Mirror {
        Mirror::new(self.clone(), id)
    }

    /// One shard of a device of `map`, for calls on one copy or on the whole shard.
    pub fn shard(
        &self,
        map: &ClusterMap,
        device: Uuid,
        shard: u32,
        id: GroupId,
        epoch: Epoch,
    ) -> Group {
        let (Shared { atlas, patience, .. }, mut links) = (&*self.0, self.0.links.borrow_mut());
        if self.0.pruned.replace(atlas.epoch()) != atlas.epoch() {
            // A connection to a device that has been away is likely to be dead.
            let latest = atlas.map();
            links.retain(|route, _| latest.health_of(route.endpoint.owner) == Health::Up);
        }
        let route = map.shard_route(device, shard);
        let connect = || Rc::new(Link::new(&atlas.host, route, atlas.key.clone(), *patience));
        Group::new(Rc::clone(links.entry(route).or_insert_with(connect)), id, epoch)
    }

    pub(crate) fn new_stamp(&self) -> Stamp {
        self.0.stamp.update(|Stamp(last)| Stamp(last.wrapping_add(1)));
        Stamp::default().and(self.0.stamp.get().0)
    }

    /// The space for files: that of the devices which are up, divided among the copies.
    pub async fn room(&self) -> Result<Room, FsError> {
        let (rooms, copies) = (self.rooms().await?, u64::from(self.map().copies));
        Ok(Room {
            capacity_bytes: rooms.iter().map(|room| room.capacity_bytes).sum::<u64>() / copies,
            free_bytes: rooms.iter().map(|room| room.free_bytes).sum::<u64>() / copies,
        })
    }

    /// The free space of the fullest device.
    pub async fn least_free_bytes(&self) -> Result<u64, FsError> {
        Ok(self.rooms().await?.iter().map(|room| room.free_bytes).min().unwrap_or(0))
    }

    fn rooms(&self) -> Pending<'_, Result<Vec<Room>, FsError>> {
        Box::pin(async move {
            let serving = |map: &ClusterMap| -> Vec<Route> {
                let best = map.devices.iter().map(|device| device.health).min();
                let is_serving = |device: &&DeviceEntry| Some(device.health) == best;
                map.devices
                    .iter()
                    .filter(is_serving)
                    .map(|one| map.shard_route(one.id, 0))
                    .collect()
            };
            loop {
                let map = self.map();
                let routes = serving(&map);
                let ask = async |route: &Route| {
                    self.shard(&map, route.endpoint.owner, 0, GroupId(0), map.epoch).usage().await
                };
                let asked = async {
                    match try_join_all(routes.iter().map(ask)).await {
                        Err(error) if crate::mirror::is_outdated(&error) => {
                            self.0.atlas.host.sleep(2 * NODE_SLOW).await;
                            None
                        }
                        outcome => Some(outcome),
                    }
                };
                let changed = async {
                    self.0.atlas.until(NODE_SLOW, |later| serving(later) != routes).await;
                    None
                };
                if let Some(usages) = or(asked, changed).await {
                    return Ok(usages?.iter().map(|usage| usage.room).collect());
                }
            }
        })
    }
}
