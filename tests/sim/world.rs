//! A simulated cluster whose processes can be killed.

use std::cell::RefCell;
use std::ops::Range;
use std::time::Duration;

use plait_blockdev::SimDisk;
use plait_client::{Client, Cluster, File, InodeId, Name, NewKind, NewNode, Owner, Place};
use plait_cluster::{ClusterMap, DeviceShape, Groups};
use plait_model::{Answer, Counters, PartitionId, Reply, Request};
use plait_namespace::{Namespace, Options};
use plait_netproto::node::Group;
use plait_netproto::{Gate, Hello, Key, Link, Patience, Server};
use plait_node::{Label, Layout, Volume};
use plait_runtime::Host;
use plait_runtime::sim::{Process, Simulation};
use uuid::Uuid;

pub(crate) const OWNER: Owner = Owner { user: 1, group: 1 };
const LAYOUT: Layout = Layout { blocks: 24_576, shards: 2, journal_blocks: 1024 };
const CLUSTER: Uuid = Uuid::from_u128(2);
const LABEL: Label = Label { device: Uuid::from_u128(1), cluster: Some(CLUSTER), layout: LAYOUT };
/// Of a server: a few records, so that it misses all the time, and some dozens of leases.
pub(crate) const SERVER_CACHE_BYTES: usize = 16_000;

pub(crate) struct World {
    pub simulation: Simulation,
    pub cluster: Cluster,
    /// The test's own.
    pub host: Host,
    medium: SimDisk,
    node: RefCell<Process>,
    servers: Vec<RefCell<Process>>,
}

/// The seeds to try: `PLAIT_SEED` alone, if that is set.
pub(crate) fn seeds(quick: u64, soak: u64) -> Range<u64> {
    match std::env::var("PLAIT_SEED") {
        Ok(seed) => seed.parse().map(|seed| seed..seed + 1).unwrap(),
        Err(_) if std::env::var_os("PLAIT_SOAK").is_some() => 0..soak,
        Err(_) => 0..quick,
    }
}

impl World {
    pub(crate) fn run<T>(seed: u64, partitions: u16, test: impl AsyncFnOnce(&World) -> T) -> T {
        let simulation = Simulation::new(seed);
        let device =
            DeviceShape { id: LABEL.device, shards: LAYOUT.shards, bytes: LAYOUT.blocks * 4096 };
        let addresses: Vec<_> =
            (0..=partitions).map(|port| ([127, 0, 0, 1], port + 1).into()).collect();
        let map = ClusterMap::single_node(CLUSTER, addresses[0], &addresses[1..], &[device]);
        let world = Self {
            cluster: Cluster { map, key: Key::new([1; 32]) },
            host: simulation.process().host(),
            medium: SimDisk::new(LAYOUT.blocks, seed),
            node: RefCell::new(simulation.process()),
            servers: (0..partitions).map(|_| RefCell::new(simulation.process())).collect(),
            simulation,
        };
        world.simulation.run(async {
            plait_node::format(&*world.medium.attach(&world.host), &LABEL).await.unwrap();
            world.restart_node();
            world.restart_servers();
            // They hand each other their pools.
            world.pass(1).await;
            test(&world).await
        })
    }

    /// Cuts the node's power, and starts it again.
    pub(crate) fn restart_node(&self) {
        self.node.replace(self.simulation.process()).kill();
        self.medium.cut_power();
        let (host, listener) = (
            self.node.borrow().host(),
            self.node.borrow().listen(self.cluster.map.nodes[0].address),
        );
        let disk = self.medium.attach(&host);
        let gate = Gate {
            host: host.clone(),
            key: self.cluster.key.clone(),
            endpoints: vec![LABEL.endpoint(0), LABEL.endpoint(1)],
        };
        host.clone().spawn(async move {
            let volume = Volume::new(LABEL);
            let mut servers = Vec::new();
            for recovered in [
                volume.recover(&host, disk.clone(), 0, 0).await,
                volume.recover(&host, disk, 1, 0).await,
            ] {
                servers.push(Server::new(&host, recovered.unwrap().start().await.unwrap()));
            }
            let enter = move |stream, hello: Hello| {
                servers[hello.endpoint.index as usize].adopt(stream, hello.client)
            };
            gate.guard(async move || listener.accept().await, enter).await;
        });
    }

    pub(crate) fn kill_server(&self, partition: u8) {
        self.servers[usize::from(partition)].replace(self.simulation.process()).kill();
    }

    pub(crate) fn restart_server(&self, partition: u8) {
        self.kill_server(partition);
        let process = self.servers[usize::from(partition)].borrow();
        let serving = self.serve(&process, self.cluster.clone(), partition);
        process.host().spawn(async { panic!("{}", serving.await) });
    }

    pub(crate) fn restart_servers(&self) {
        self.cluster.map.partition_ids().for_each(|id| self.restart_server(id.0));
    }

    pub(crate) fn serve(
        &self,
        process: &Process,
        cluster: Cluster,
        partition: u8,
    ) -> impl Future<Output = plait_namespace::PartitionError> + use<> {
        let partition = PartitionId(partition);
        let (host, listener) =
            (process.host(), process.listen(cluster.map.partition(partition).address));
        let options = Options { partition, cache_bytes: SERVER_CACHE_BYTES, root_owner: OWNER };
        async move { Namespace::serve(&host, &cluster, listener, options).await }
    }

    /// One whose every change is durable when it returns.
    pub(crate) async fn client(&self) -> Client {
        Client::connect(&self.host, &self.cluster).await.unwrap()
    }

    /// One that works as a mount's does.
    pub(crate) async fn caching_client(&self) -> Client {
        self.client_in(&self.host, caching(64 << 20)).await
    }

    pub(crate) async fn client_in(&self, host: &Host, options: plait_client::Options) -> Client {
        Client::connect_with(host, &self.cluster, &options).await.unwrap()
    }

    /// A caching client in a process of its own.
    pub(crate) async fn mortal_client(&self) -> (Process, Client) {
        let process = self.simulation.process();
        let client = self.client_in(&process.host(), caching(64 << 20)).await;
        (process, client)
    }

    /// The node, with no namespace server in between.
    pub(crate) fn groups(&self) -> Groups {
        Groups::new(&self.host, &self.cluster, Patience::Endless)
    }

    /// The group with a partition's records.
    pub(crate) fn home(&self, partition: u8) -> Group {
        self.groups().get(self.cluster.map.partition(PartitionId(partition)).group).unwrap().clone()
    }

    /// A way to a server with no client in between.
    pub(crate) fn link(&self, partition: u8) -> Link<Request, Reply> {
        let route = self.cluster.map.partition_route(PartitionId(partition));
        Link::new(&self.host, route, self.cluster.key.clone(), Patience::Endless)
    }

    pub(crate) async fn counters(&self, partition: u8) -> Counters {
        let outcome = self.link(partition).call(Request::Counters).await.unwrap().outcome;
        let Ok(Answer::Counters(counters)) = outcome else { panic!("{outcome:?}") };
        counters
    }

    pub(crate) async fn pass(&self, seconds: u64) {
        self.host.sleep(Duration::from_secs(seconds)).await;
    }

    /// How many objects the node holds.
    pub(crate) async fn objects(&self) -> usize {
        let mut count = 0;
        for group in self.groups().all() {
            count += group.objects(None, 1024).await.unwrap().len();
        }
        count
    }

    /// Once every client has gone, nothing may be open or held, and no reply be kept.
    pub(crate) async fn assert_at_rest(&self) {
        self.pass(15).await;
        for id in self.cluster.map.partition_ids() {
            let home = self.home(id.0);
            assert_eq!(home.intentions(None, 10).await.unwrap(), [], "{id}");
            for (from, to) in [("H", "I"), ("M", "N"), ("R", "S")] {
                assert_eq!(home.scan(from.into(), to.into(), 10).await.unwrap(), [], "{id}");
            }
        }
    }
}

pub(crate) fn caching(cache_bytes: usize) -> plait_client::Options {
    let mut options = plait_client::Options::default();
    (options.write_behind, options.cache_bytes) = (true, cache_bytes);
    options
}

pub(crate) fn place(parent: InodeId, name: &str) -> Place {
    Place { parent, name: Name::new(name).unwrap() }
}

pub(crate) fn in_root(name: &str) -> Place {
    place(InodeId::ROOT, name)
}

pub(crate) fn node(kind: NewKind) -> NewNode {
    NewNode::new(kind, 0o755.into(), OWNER)
}

pub(crate) async fn new_file(client: &Client, place: Place, contents: Vec<u8>) -> File {
    // As a kernel does. Without knowing that the name is free, a client could not defer the create.
    assert!(client.lookup(place.clone()).await.is_err());
    let file =
        client.open(client.create(place, node(NewKind::File)).await.unwrap().id).await.unwrap();
    file.write_at(0, contents.into()).await.unwrap();
    file
}

/// Makes a directory whose ID is of this partition, so that nothing is forwarded.
pub(crate) async fn directory_on(client: &Client, place: Place, partition: u8) -> InodeId {
    loop {
        let id = client.create(place.clone(), node(NewKind::Directory)).await.unwrap().id;
        if id.birthplace() == PartitionId(partition) {
            return id;
        }
        client.remove_directory(place.clone()).await.unwrap();
    }
}

pub(crate) async fn contents(client: &Client, place: Place) -> Vec<u8> {
    let file = client.open(client.lookup(place).await.unwrap().id).await.unwrap();
    file.read_at(0, usize::MAX).await.unwrap().into()
}

pub(crate) async fn problems(client: &Client) -> Vec<String> {
    let mut found = Vec::new();
    client.check(|_, problems| found.extend(problems)).await.unwrap();
    found
}
