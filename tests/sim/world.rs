//! A simulated cluster whose processes can be killed.

use std::cell::RefCell;
use std::time::Duration;

use plait_blockdev::SimDisk;
use plait_client::{Client, Cluster, File, InodeId, Name, Owner, Place};
use plait_cluster::{ClusterMap, DeviceShape, Groups};
use plait_model::PartitionId;
use plait_namespace::{Namespace, Options};
use plait_netproto::{Gate, Hello, Key, Patience, Server};
use plait_node::{Label, Layout, Volume};
use plait_runtime::Host;
use plait_runtime::sim::{Process, Simulation};
use uuid::Uuid;

pub(crate) const OWNER: Owner = Owner { user: 1, group: 1 };
const LAYOUT: Layout = Layout { blocks: 16_384, shards: 2, journal_blocks: 1024 };
const CLUSTER: Uuid = Uuid::from_u128(2);
const LABEL: Label = Label { device: Uuid::from_u128(1), cluster: Some(CLUSTER), layout: LAYOUT };

pub(crate) struct World {
    pub simulation: Simulation,
    pub cluster: Cluster,
    /// The test's own.
    pub host: Host,
    medium: SimDisk,
    node: RefCell<Process>,
    namespace: RefCell<Process>,
}

impl World {
    pub(crate) fn run(seed: u64, test: impl AsyncFnOnce(&World)) {
        let simulation = Simulation::new(seed);
        let device =
            DeviceShape { id: LABEL.device, shards: LAYOUT.shards, bytes: LAYOUT.blocks * 4096 };
        let map = ClusterMap::single_node(
            CLUSTER,
            ([127, 0, 0, 1], 1).into(),
            &[([127, 0, 0, 1], 2).into()],
            &[device],
        );
        let world = Self {
            cluster: Cluster { map, key: Key::new([1; 32]) },
            host: simulation.process().host(),
            medium: SimDisk::new(LAYOUT.blocks, seed),
            node: RefCell::new(simulation.process()),
            namespace: RefCell::new(simulation.process()),
            simulation,
        };
        world.simulation.run(async {
            plait_node::format(&*world.medium.attach(&world.host), &LABEL).await.unwrap();
            world.restart_node();
            world.restart_namespace();
            test(&world).await;
        });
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

    pub(crate) fn restart_namespace(&self) {
        self.namespace.replace(self.simulation.process()).kill();
        let serving = self.serve_namespace(&self.namespace.borrow(), self.cluster.clone());
        self.namespace.borrow().host().spawn(async { eprintln!("{}", serving.await) });
    }

    pub(crate) fn serve_namespace(
        &self,
        process: &Process,
        cluster: Cluster,
    ) -> impl Future<Output = plait_namespace::PartitionError> + use<> {
        let (host, listener) = (process.host(), process.listen(cluster.map.partitions[0].address));
        // A cache of a few records, so that it misses all the time.
        let options =
            Options { partition: PartitionId::default(), cache_bytes: 2000, root_owner: OWNER };
        async move { Namespace::serve(&host, &cluster, listener, options).await }
    }

    pub(crate) async fn client(&self) -> Client {
        Client::connect(&self.host, &self.cluster).await.unwrap()
    }

    /// A client in a process of its own.
    pub(crate) async fn mortal_client(&self) -> (Process, Client) {
        let process = self.simulation.process();
        let client = Client::connect(&process.host(), &self.cluster).await.unwrap();
        (process, client)
    }

    /// The node, with no namespace server in between.
    pub(crate) fn groups(&self) -> Groups {
        Groups::new(&self.host, &self.cluster, Patience::Endless)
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
}

pub(crate) fn in_root(name: &str) -> Place {
    Place { parent: InodeId::ROOT, name: Name::new(name).unwrap() }
}

pub(crate) async fn new_file(client: &Client, name: &str, contents: Vec<u8>) -> File {
    let (file, _) = client.create_file(in_root(name), 0o644.into(), OWNER).await.unwrap();
    file.write_at(0, contents.into()).await.unwrap();
    file
}

pub(crate) async fn problems(client: &Client) -> Vec<String> {
    let mut found = Vec::new();
    client.check(|_, problems| found.extend(problems)).await.unwrap();
    found
}
