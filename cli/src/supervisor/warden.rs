//! The host's warden, which is a thread of the supervisor. The same thread keeps this host's
//! addresses in the map, and the map in the cluster's folder.

use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_lite::future::{or, pending};
use futures_util::future::join_all;
use plait_cluster::{
    Addresses, Amendment, Cluster, ClusterMap, FolderStore, Groups, Health, Store, Warden,
    write_imprint,
};
use plait_netproto::Patience;
use plait_netproto::node::GroupId;
use plait_runtime::{Bell, Host, Placement, Ring, SocketListener};
use uuid::Uuid;

use super::Event;
use super::ports::Ports;
use crate::home::Home;
use crate::settings::Settings;

const TICK: Duration = Duration::from_millis(500);
/// Healing changes the map hundreds of times, and most of those can be passed over.
const ANNOUNCEMENT_PAUSE: Duration = Duration::from_millis(100);
/// After this long the host starts with the map that it has.
const FIRST_LOAD_TIME: Duration = Duration::from_secs(3);
/// While the store is away, other hosts may have a later map than this one.
const GOSSIP_INTERVAL: Duration = Duration::from_secs(2);
const IMPRINT_PATIENCE: Patience = Patience::UpTo(Duration::from_secs(2));

pub(super) struct WardenThread {
    addresses: Arc<Mutex<Addresses>>,
    stop: Arc<Bell>,
    thread: JoinHandle<()>,
}

struct Keeper {
    home: Home,
    cluster: Cluster,
    settings: Settings,
    addresses: Arc<Mutex<Addresses>>,
    events: Sender<Event>,
}

impl WardenThread {
    /// The first [`Event::Map`] comes once the store has been told what it can be, and each comes
    /// after the folder has that map.
    pub(super) fn start(
        home: &Home,
        (cluster, settings): (Cluster, Settings),
        ports: &Ports,
        absent: Vec<Uuid>,
        events: Sender<Event>,
    ) -> anyhow::Result<Self> {
        let (addresses, stop) = (Arc::new(Mutex::new(ports.addresses())), Arc::new(Bell::new()?));
        let (listener, bell) = (ports.warden.listener.try_clone()?, Arc::clone(&stop));
        let keeper =
            Keeper { home: home.clone(), cluster, settings, addresses: addresses.clone(), events };
        let thread = std::thread::spawn(move || {
            let outcome = plait_runtime::run(Placement::Anywhere, async |host, ring| {
                let stopped = async { Ok(bell.listen(&ring)?.rung().await?) };
                or(stopped, keeper.run(&host, &ring, listener, absent)).await?;
                keeper.imprint(&host).await
            });
            if let Err(error) = outcome.unwrap_or_else(|error| Err(error.into())) {
                let _ = keeper.events.send(Event::WardenFailed(error));
            }
        });
        Ok(Self { addresses, stop, thread })
    }

    pub(super) fn advertise(&self, addresses: Addresses) {
        *self.addresses.lock().unwrap_or_else(PoisonError::into_inner) = addresses;
    }

    pub(super) fn stop(self) {
        self.stop.ring();
        self.thread.join().expect("a panic ends the process");
    }
}

impl Keeper {
    async fn run(
        &self,
        host: &Host,
        ring: &Ring,
        listener: TcpListener,
        absent: Vec<Uuid>,
    ) -> anyhow::Result<()> {
        let map = &self.cluster.map;
        let store: Box<dyn Store> = match self.settings.network.store(host, &self.home, map.id)? {
            Some(etcd) => Box::new(etcd),
            None => Box::new(FolderStore::new(self.home.folder.clone(), map.clone())),
        };
        let latest = host.within(FIRST_LOAD_TIME, store.load()).await.and_then(Result::ok);
        let warden = Warden::new(host, &self.cluster, self.settings.host, store);
        if let Some(latest) = latest {
            warden.atlas().adopt(latest);
            self.check_membership(&warden.atlas().map())?;
            self.readdress(&warden).await;
            if !absent.is_empty()
                && let Err(error) = warden.amend(&Amendment::Absent(absent)).await
            {
                tracing::warn!(%error, "cannot record that devices are missing");
            }
        }
        let listener = SocketListener::adopt(ring, listener).context("the warden cannot listen")?;
        let serve = async {
            let gossip = async {
                match self.settings.network.etcd {
                    Some(_) => warden.atlas().keep_up(GOSSIP_INTERVAL).await,
                    None => pending().await,
                }
            };
            let advertise = async {
                loop {
                    host.sleep(TICK).await;
                    self.readdress(&warden).await;
                }
            };
            or(Rc::clone(&warden).serve(Rc::new(listener)), or(gossip, advertise)).await;
            anyhow::bail!("the warden has stopped; see the logs, and run `plait up` again")
        };
        or(self.announce(host, ring, &warden), serve).await
    }

    async fn announce(&self, host: &Host, ring: &Ring, warden: &Warden) -> anyhow::Result<()> {
        let (atlas, mut saved) = (warden.atlas(), self.cluster.map.epoch);
        loop {
            let map = atlas.map();
            self.check_membership(&map)?;
            if self.settings.network.etcd.is_some() && map.epoch != saved {
                let (folder, copy) = (self.home.folder.clone(), ClusterMap::clone(&map));
                let save = move || folder.save_map(&copy).map_err(std::io::Error::other);
                if let Err(error) = ring.offload(save).await {
                    tracing::warn!(%error, "cannot keep the map, so this host cannot follow it");
                    host.sleep(10 * TICK).await;
                    continue;
                }
                saved = map.epoch;
            }
            let _ = self.events.send(Event::Map(Box::new(ClusterMap::clone(&map))));
            host.sleep(ANNOUNCEMENT_PAUSE).await;
            atlas.sees(|later| later.epoch != map.epoch).await;
        }
    }

    /// The leader copies the map to the devices only now and then. With the last one there too, a
    /// folder can be rebuilt from any device that was in sync.
    async fn imprint(&self, host: &Host) -> anyhow::Result<()> {
        let cluster = self.home.cluster()?;
        let (groups, map) = (Groups::new(host, &cluster, IMPRINT_PATIENCE), &cluster.map);
        let changed = self.settings.local(map).filter(|_| map.epoch != self.cluster.map.epoch);
        let writes = changed.filter(|device| device.health == Health::Up).map(async |device| {
            let link = groups.shard(map, device.id, 0, GroupId(0), map.epoch).link;
            // An earlier map there is safe, and only makes a rebuilding ask for more devices.
            drop(write_imprint(map, async |request| Ok(link.call(request).await?)).await);
        });
        join_all(writes).await;
        Ok(())
    }

    fn addresses(&self) -> Addresses {
        self.addresses.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// The number of a host that was removed may have gone to another since.
    fn check_membership(&self, map: &ClusterMap) -> anyhow::Result<()> {
        let me = self.settings.host;
        let warden_in = |map: &ClusterMap| map.host(me).map(|host| host.warden);
        let is_ours = |address: SocketAddr| {
            address == self.addresses().warden || Some(address) == warden_in(&self.cluster.map)
        };
        ensure!(
            warden_in(map).is_some_and(is_ours)
                || self.settings.local(map).any(|device| self.settings.device(device.id).is_some()),
            "this host has been removed from the cluster; delete {:?}, and join again if you want it back",
            self.home.path()
        );
        Ok(())
    }

    async fn readdress(&self, warden: &Warden) {
        let (map, wanted) = (warden.atlas().map(), self.addresses());
        let me = self.settings.host;
        let is_listed = |&(id, address): &(_, SocketAddr)| {
            map.node(id).is_none_or(|node| node.host != me || node.address == address)
        };
        let is_right = map.host(me).is_none_or(|host| {
            (host.warden, &host.partitions) == (wanted.warden, &wanted.partitions)
        });
        if !(is_right && wanted.nodes.iter().all(is_listed)) && self.check_membership(&map).is_ok()
        {
            // The warden logs a store that is away, and this is tried again.
            drop(warden.amend(&Amendment::Readdress(me, wanted)).await);
        }
    }
}
