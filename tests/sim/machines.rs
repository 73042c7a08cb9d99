//! The parts of a simulated cluster: nodes on their disks, hosts that run a warden and whichever
//! servers the map gives them, and the map's store.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::rc::{Rc, Weak};
use std::time::Duration;

use plait_blockdev::SimDisk;
use plait_cluster::{
    Cluster, ClusterMap, DeviceShape, HostId, NodeId, NodeShape, Store, StoreError, Warden,
};
use plait_model::PartitionId;
use plait_namespace::{Namespace, Options, PartitionError};
use plait_netproto::node::Epoch;
use plait_netproto::{Gate, Hello, Key, Server};
use plait_node::{Label, Layout, Volume};
use plait_runtime::sim::{Process, Simulation};
use plait_runtime::{Host, Pending};
use uuid::Uuid;

use crate::world::{OWNER, SERVER_CACHE_BYTES, Shape};

pub(crate) struct SimNode {
    pub id: NodeId,
    pub host: HostId,
    pub label: Label,
    pub medium: SimDisk,
    ip: IpAddr,
    cache_bytes: usize,
    pub process: RefCell<Process>,
    simulation: Weak<Simulation>,
}

impl SimNode {
    /// Each `disk` has a number of its own.
    pub(crate) fn new(
        simulation: &Rc<Simulation>,
        id: NodeId,
        host: HostId,
        shape: Shape,
        disk: u64,
    ) -> Rc<Self> {
        let layout = Layout { blocks: shape.device_blocks, shards: 2, journal_blocks: 1024 };
        let process = simulation.process();
        Rc::new(Self {
            id,
            host,
            label: Label {
                device: Uuid::from_u64_pair(1, disk),
                cluster: Some(shape.cluster_id()),
                layout,
            },
            ip: shape.address_of(host.0),
            medium: SimDisk::new(layout.blocks, process.host().random_u64()),
            cache_bytes: shape.cache_bytes.unwrap_or(0),
            process: process.into(),
            simulation: Rc::downgrade(simulation),
        })
    }

    pub(crate) fn shape(&self) -> NodeShape {
        let Label { device, layout, .. } = self.label;
        NodeShape {
            id: self.id,
            host: self.host,
            address: SocketAddr::new(self.ip, 1000 + u16::from(self.id.0)),
            devices: vec![DeviceShape {
                id: device,
                shards: layout.shards,
                bytes: layout.capacity_bytes(),
            }],
        }
    }

    pub(crate) async fn format(&self, host: &Host) {
        plait_node::format(&*self.medium.attach(host), &self.label).await.unwrap();
    }

    /// Cuts its power.
    pub(crate) fn kill(&self) {
        let next = self.simulation.upgrade().unwrap().process_at(self.ip);
        self.process.replace(next).kill();
        self.medium.cut_power();
    }

    pub(crate) fn restart(&self, key: &Key) {
        self.kill();
        let (process, label, cache_bytes) = (self.process.borrow(), self.label, self.cache_bytes);
        let (host, listener) = (process.host(), process.listen(self.shape().address));
        let (disk, endpoints) =
            (self.medium.attach(&host), vec![label.endpoint(0), label.endpoint(1)]);
        let gate = Gate { host: host.clone(), key: key.clone(), endpoints };
        host.clone().spawn(async move {
            let volume = Volume::new(label);
            let mut servers = Vec::new();
            for recovered in [
                volume.recover(&host, disk.clone(), 0, cache_bytes).await,
                volume.recover(&host, disk, 1, cache_bytes).await,
            ] {
                servers.push(Server::new(&host, recovered.unwrap().start().await.unwrap()));
            }
            let enter = move |stream, hello: Hello| {
                servers[hello.endpoint.index as usize].adopt(stream, hello.client)
            };
            gate.guard(async move || listener.accept().await, enter).await;
        });
    }
}

/// Stands in for etcd.
pub(crate) struct Registry {
    pub map: RefCell<ClusterMap>,
    /// The hosts that cannot reach it.
    pub cut_off: RefCell<BTreeSet<HostId>>,
    /// Whether some swaps take effect and yet report an error.
    pub is_flaky: Cell<bool>,
}

impl Registry {
    pub(crate) fn new(map: ClusterMap) -> Rc<Self> {
        Rc::new(Self { map: map.into(), cut_off: RefCell::default(), is_flaky: Cell::new(false) })
    }
}

struct SimStore(Rc<Registry>, HostId, Host);

impl SimStore {
    async fn travel(&self) -> Result<(), StoreError> {
        let Self(registry, id, host) = self;
        host.sleep(Duration::from_micros(100 + host.random_u64() % 400)).await;
        if registry.cut_off.borrow().contains(id) {
            host.sleep(Duration::from_secs(1)).await;
            return Err(StoreError("the store does not answer".into()));
        }
        Ok(())
    }
}

impl Store for SimStore {
    fn load(&self) -> Pending<'_, Result<ClusterMap, StoreError>> {
        Box::pin(async {
            self.travel().await?;
            let map = self.0.map.borrow().clone();
            self.travel().await.map(|()| map)
        })
    }

    fn swap<'a>(
        &'a self,
        from: Epoch,
        next: &'a ClusterMap,
    ) -> Pending<'a, Result<bool, StoreError>> {
        Box::pin(async move {
            self.travel().await?;
            assert_eq!(next.flaw(), None);
            let is_latest = self.0.map.borrow().epoch == from;
            if is_latest {
                self.0.map.replace(next.clone());
            }
            if self.0.is_flaky.get() && self.2.random_u64().is_multiple_of(10) {
                return Err(StoreError("the answer was lost".into()));
            }
            self.travel().await.map(|()| is_latest)
        })
    }
}

/// A host, without its nodes.
pub(crate) struct Machine {
    id: HostId,
    ip: IpAddr,
    simulation: Weak<Simulation>,
    registry: Rc<Registry>,
    cache_bytes: usize,
    /// As its warden has last seen it.
    cluster: RefCell<Cluster>,
    pub supervisor: RefCell<Process>,
    /// Each with the epoch at which it was given its partition.
    pub servers: RefCell<BTreeMap<PartitionId, (Epoch, Process)>>,
}

impl Machine {
    pub(crate) fn new(
        simulation: &Rc<Simulation>,
        cluster: &Cluster,
        registry: &Rc<Registry>,
        id: HostId,
        shape: Shape,
    ) -> Rc<Self> {
        Rc::new(Self {
            id,
            ip: shape.address_of(id.0),
            simulation: Rc::downgrade(simulation),
            registry: Rc::clone(registry),
            cache_bytes: shape.cache_bytes.unwrap_or(SERVER_CACHE_BYTES),
            cluster: cluster.clone().into(),
            supervisor: simulation.process().into(),
            servers: RefCell::default(),
        })
    }

    fn process(&self) -> Process {
        self.simulation.upgrade().unwrap().process_at(self.ip)
    }

    pub(crate) fn kill(&self) {
        self.supervisor.replace(self.process()).kill();
        self.servers.take().values().for_each(|(_, server)| server.kill());
    }

    /// From the map that it had, so it may well start a server that has been replaced.
    pub(crate) fn start(self: &Rc<Self>) {
        self.servers.take().values().for_each(|(_, server)| server.kill());
        self.restart_warden();
    }

    pub(crate) fn restart_warden(self: &Rc<Self>) {
        self.supervisor.replace(self.process()).kill();
        let (supervisor, cluster) = (self.supervisor.borrow(), self.cluster.borrow());
        let (host, this) = (supervisor.host(), Rc::clone(self));
        let store = SimStore(Rc::clone(&self.registry), self.id, host.clone());
        let warden = Warden::new(&host, &cluster, self.id, Box::new(store));
        let listener = supervisor.listen(cluster.map.host(self.id).unwrap().warden);
        host.spawn(Rc::clone(&warden).serve(listener));
        host.spawn(async move {
            loop {
                let map = warden.atlas().map();
                this.follow(&map);
                warden.atlas().sees(|later| later.epoch != map.epoch).await;
            }
        });
    }

    fn follow(self: &Rc<Self>, map: &ClusterMap) {
        self.cluster.borrow_mut().map = map.clone();
        for id in map.partition_ids() {
            let wanted = Some(map.partition(id)).filter(|entry| entry.host == self.id);
            let running = self.servers.borrow().get(&id).map(|&(since, _)| since);
            match wanted {
                Some(entry) if Some(entry.since) != running => self.restart_server(id),
                Some(_) => {}
                None => self
                    .servers
                    .borrow_mut()
                    .remove(&id)
                    .into_iter()
                    .for_each(|(_, server)| server.kill()),
            }
        }
    }

    pub(crate) fn kill_server(&self, id: PartitionId) {
        self.servers.borrow().get(&id).into_iter().for_each(|(_, server)| server.kill());
    }

    pub(crate) fn restart_server(self: &Rc<Self>, id: PartitionId) {
        self.kill_server(id);
        let (process, cluster) = (self.process(), self.cluster.borrow().clone());
        let entry = *cluster.map.partition(id);
        if entry.host != self.id {
            return;
        }
        let (serving, registry) =
            (serve_with(&process, cluster, id, self.cache_bytes), Rc::clone(&self.registry));
        process.host().spawn(async move {
            let end = serving.await;
            assert_ne!(registry.map.borrow().partition(id).since, entry.since, "{id}: {end}");
        });
        self.servers.borrow_mut().insert(id, (entry.since, process));
    }
}

pub(crate) fn serve(
    process: &Process,
    cluster: Cluster,
    partition: PartitionId,
) -> impl Future<Output = PartitionError> + use<> {
    serve_with(process, cluster, partition, SERVER_CACHE_BYTES)
}

fn serve_with(
    process: &Process,
    cluster: Cluster,
    partition: PartitionId,
    cache_bytes: usize,
) -> impl Future<Output = PartitionError> + use<> {
    let (host, listener) =
        (process.host(), process.listen(cluster.map.partition_route(partition).address));
    let options = Options { partition, cache_bytes, root_owner: OWNER, run: host.random_u64() };
    async move { Namespace::serve(&host, &cluster, listener, options).await }
}
