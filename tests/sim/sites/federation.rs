//! Simulated sites, which are named `a`, `b` and so on.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use plait_blockdev::SimDisk;
use plait_client::Client;
use plait_geo::{Console, Fault, Options, SiteView, Witness};
use plait_model::{Mark, MergeStyle, Policy};
use plait_runtime::Host;
use plait_runtime::sim::{Process, Simulation};
use plait_sites::{Books, Ledger};

use crate::trees::{Picture, outline, picture, run};
use crate::world::{Shape, World, caching, problems};

pub(super) const HOUR: Duration = Duration::from_hours(1);
pub(super) const FOLLOW: Shape =
    Shape { policy: Some(Policy::Merge), cache_bytes: Some(1 << 20), ..Shape::LONE };
pub(super) const SPLIT: Shape = Shape { merge_style: MergeStyle::Split, ..FOLLOW };
pub(super) const OWNED: Shape = Shape { policy: Some(Policy::Owned), ..FOLLOW };

#[derive(Default)]
pub(super) struct Memory(pub Cell<Option<Mark>>);

impl Witness for Memory {
    fn recall(&self) -> Option<Mark> {
        self.0.get()
    }

    fn note(&self, last: Mark) {
        self.0.set(Some(last));
    }
}

pub(super) struct Site {
    pub world: World,
    pub replicator: RefCell<Process>,
    /// These two count from the replicator's next start.
    pub log_entries_max: Cell<Option<u64>>,
    pub bytes_per_second: Cell<Option<u64>>,
    starts: Cell<u16>,
    pub witness: Rc<Memory>,
}

pub(super) struct Federation {
    pub simulation: Rc<Simulation>,
    pub host: Host,
    /// The members.
    pub sites: RefCell<Vec<Rc<Site>>>,
    shape: Shape,
    made: Cell<u8>,
}

impl Federation {
    /// With `N` sites that have joined, and have from one to three partitions.
    pub(super) fn run<const N: usize, T>(
        seed: u64,
        shape: Shape,
        test: impl AsyncFnOnce(&Self, &[Rc<Site>; N]) -> T,
    ) -> T {
        let simulation = Rc::new(Simulation::new(seed));
        let (host, (sites, made)) = (simulation.process().host(), Default::default());
        let this = Self { simulation, host, sites, shape, made };
        this.simulation.run(Box::pin(async {
            for _ in 0..N {
                this.admit(this.found().await).await;
            }
            this.converge().await;
            let sites = this.all().try_into().ok().unwrap();
            Box::pin(test(&this, &sites)).await
        }))
    }

    pub(super) fn all(&self) -> Vec<Rc<Site>> {
        self.sites.borrow().clone()
    }

    /// A site that has yet to join.
    pub(super) async fn found(&self) -> Rc<Site> {
        self.found_with(|shape| shape).await
    }

    pub(super) async fn found_with(&self, change: impl FnOnce(Shape) -> Shape) -> Rc<Site> {
        let number = self.made.replace(self.made.get() + 1);
        let partitions = 1 + self.host.random_u64() as u16 % 3;
        let shape = change(Shape { number, name: b'a' + number, partitions, ..self.shape });
        let world = World::new(Rc::clone(&self.simulation), shape);
        world.boot().await;
        let (replicator, (log_entries_max, bytes_per_second, starts, witness)) =
            (self.simulation.process().into(), Default::default());
        let site =
            Rc::new(Site { world, replicator, log_entries_max, bytes_per_second, starts, witness });
        site.restart_replicator();
        site.view_of(&site).await;
        site
    }

    /// By an invitation from the latest member.
    pub(super) async fn admit(&self, site: Rc<Site>) {
        if let Some(inviter) = self.all().last() {
            site.join(inviter).await.unwrap();
        }
        self.sites.borrow_mut().push(site);
    }

    pub(super) fn forget(&self, site: &Rc<Site>) {
        self.sites.borrow_mut().retain(|other| !Rc::ptr_eq(other, site));
    }

    pub(super) fn sever(&self, one: &Site, other: &Site) {
        self.simulation.sever(one.ip(), other.ip());
    }

    pub(super) async fn pass(&self, seconds: u64) {
        self.host.sleep(Duration::from_secs(seconds)).await;
    }

    /// Ends every pause, and returns once all members have seen the same.
    pub(super) async fn converge(&self) {
        for site in self.all() {
            site.console().set_paused(false).await.unwrap();
        }
        let mut failures = Vec::new();
        for _ in 0..8 {
            let (before, mut clocks) = (failures.len(), Vec::new());
            for site in self.all() {
                failures.extend(site.console().sync().await.err());
            }
            for site in self.all() {
                clocks.push(site.ledger().await.clock);
            }
            if failures.len() == before && clocks.iter().all(|clock| *clock == clocks[0]) {
                return;
            }
            self.pass(5).await;
        }
        panic!("the sites do not come to rest: {failures:?}");
    }

    /// The tree that all members have, inode numbers and hard links included.
    pub(super) async fn agreed(&self) -> Picture {
        self.converge().await;
        let mut first = None;
        for site in self.all() {
            let (client, name) = (site.client().await, site.world.shape.site_name());
            let own = picture(&client).await;
            let first = first.get_or_insert_with(|| own.clone());
            assert_eq!(outline(&own), outline(first), "the trees differ at site {name}");
            let differing = own.iter().zip(first.values()).find(|((_, one), other)| one != other);
            assert_eq!(differing, None, "the trees differ at site {name}");
            assert_eq!(problems(&client).await, [""; 0], "at site {name}");
            client.disconnect().await.unwrap();
        }
        let differences = self.all()[0].console().verify(false).await.unwrap().differences;
        assert!(differences.is_empty(), "the trees differ: {differences:?}");
        first.unwrap()
    }
}

impl Site {
    pub(super) fn ip(&self) -> IpAddr {
        self.world.shape.address_of(0)
    }

    /// Like a supervisor, it starts the replicator again whenever that fails.
    pub(super) fn restart_replicator(self: &Rc<Self>) {
        let process = self.world.simulation.process_at(self.ip());
        self.replicator.borrow().kill();
        let listen = |port| {
            let address = SocketAddr::new(self.ip(), port);
            (process.listen(address), address)
        };
        let options = Options {
            peers: listen(2000),
            control: listen(3000 + self.starts.replace(self.starts.get() + 1)),
            bytes_per_second: self.bytes_per_second.get(),
            log_entries_max: self.log_entries_max.get(),
            witness: self.witness.clone(),
        };
        let (host, cluster, this) = (process.host(), self.world.latest(), Rc::downgrade(self));
        let outside = self.world.host.clone();
        process.host().spawn(async move {
            let end =
                plait_geo::serve(&host, &cluster, options, Box::pin(std::future::pending())).await;
            eprintln!("a replicator has ended: {end:?}");
            host.sleep(Duration::from_millis(100)).await;
            outside.spawn(async move { this.upgrade().iter().for_each(Self::restart_replicator) });
        });
        self.replicator.replace(process);
    }

    /// Cuts the power of all of it, and starts it again.
    pub(super) fn crash(self: &Rc<Self>) {
        self.world.kill_host(0);
        self.world.start_host(0);
        self.restart_replicator();
    }

    pub(super) fn image(&self) -> SimDisk {
        let image = SimDisk::new(self.world.shape.device_blocks, 0);
        image.copy_from(&self.world.node(0).medium);
        image
    }

    pub(super) fn restore(self: &Rc<Self>, image: &SimDisk) {
        self.world.kill_host(0);
        self.world.node(0).medium.copy_from(image);
        self.crash();
    }

    pub(super) fn console(&self) -> Console {
        Console::new(&self.world.host, &self.world.latest())
    }

    pub(super) async fn join(&self, inviter: &Self) -> Result<(), Fault> {
        self.console().join(inviter.console().invite(HOUR).await?).await
    }

    pub(super) async fn pause(&self) {
        self.console().set_paused(true).await.unwrap();
    }

    pub(super) async fn resume(&self) {
        self.console().set_paused(false).await.unwrap();
    }

    pub(super) async fn sync(&self) {
        self.console().sync().await.unwrap();
    }

    pub(super) async fn view_of(&self, other: &Self) -> SiteView {
        let sites = self.console().list().await.unwrap().sites;
        sites.into_iter().find(|view| view.name == other.world.shape.site_name()).unwrap()
    }

    pub(super) async fn ledger(&self) -> Ledger {
        Books::new(&self.world.groups()).ledger().await.unwrap()
    }

    /// One that works as a mount's does.
    pub(super) async fn client(&self) -> Client {
        let (host, cluster) = (&self.world.host, self.world.latest());
        Client::connect_with(host, &cluster, &caching(64 << 20)).await.unwrap()
    }

    pub(super) async fn run(&self, script: &str) {
        let client = self.client().await;
        run(&client, script).await;
        client.disconnect().await.unwrap();
    }

    pub(super) async fn outline(&self) -> String {
        let client = self.client().await;
        let outline = outline(&picture(&client).await);
        client.disconnect().await.unwrap();
        outline
    }
}

/// Waits until one site has all that the other has.
pub(super) async fn catch_up(site: &Site, with: &Site) {
    with.world.pass(1).await;
    while !site.ledger().await.clock.includes(&with.ledger().await.clock) {
        site.world.pass(1).await;
    }
}
