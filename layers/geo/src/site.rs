//! The parts of a replicator, and starting it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};

use futures_lite::future::or;
use plait_client::Agent;
use plait_cluster::{Amendment, Cluster, SiteEntry};
use plait_model::{FsError, Label, Origin, SiteTree};
use plait_netproto::{Gate, Passport, Server};
use plait_runtime::{Host, Listener, Pending, Signal};

use crate::chores::{self, Pace};
use crate::courtesy::Courtesy;
use crate::local::Local;
use crate::meter::Throttle;
use crate::offers::Offers;
use crate::owned::{self, Cache, Performer};
use crate::peer::Peer;
use crate::standing::{Standing, Witness};
use crate::{Fault, links};

/// What an entry of the log is taken to cost on a device.
const ENTRY_BYTES: u64 = 1024;
/// Unless it is given, the log's limit is this share of the cluster's space, and at most so many entries.
const LOG_SHARE: u64 = 64;
const LOG_ENTRIES_MAX: u64 = 1_000_000;

pub struct Options {
    /// For other sites, and where they reach that.
    pub peers: (Rc<dyn Listener>, SocketAddr),
    /// Likewise for the cluster's own processes.
    pub control: (Rc<dyn Listener>, SocketAddr),
    /// Of all that it sends.
    pub bytes_per_second: Option<u64>,
    /// A peer that is further behind is sent every record in place of the log.
    pub log_entries_max: Option<u64>,
    pub witness: Rc<dyn Witness>,
}

pub(crate) struct Site {
    pub host: Host,
    pub passport: Passport,
    pub local: Local,
    pub standing: Standing,
    pub peers: RefCell<BTreeMap<Origin, Rc<Peer>>>,
    pub offers: Offers,
    pub pace: Pace,
    pub courtesy: Courtesy,
    pub throttle: Rc<Throttle>,
    pub performer: Performer,
    pub cache: Cache,
    pub log_entries_max: u64,
    /// Anything that a task of the replicator may be waiting for.
    pub changed: Rc<Signal>,
    this: Weak<Self>,
}

/// Runs the replicator of a cluster whose map names it as a site, until `stop` ends.
pub fn serve<'a>(
    host: &'a Host,
    cluster: &'a Cluster,
    options: Options,
    stop: Pending<'a, ()>,
) -> Pending<'a, Result<(), Fault>> {
    Box::pin(run(host, cluster, options, stop))
}

async fn run(
    host: &Host,
    cluster: &Cluster,
    options: Options,
    stop: Pending<'_, ()>,
) -> Result<(), Fault> {
    let started = RefCell::new(None);
    let run = async {
        let site = Box::pin(Site::start(host, cluster, options)).await?;
        started.replace(Some(Rc::clone(&site)));
        site.standing.deposed(&site.changed).await;
        Err(FsError::Io("another replicator has taken over".into()).into())
    };
    let stopped = async {
        stop.await;
        Ok(())
    };
    let outcome = or(stopped, run).await;
    if let Some(site) = started.take() {
        // Or the servers would wait for it after their next start.
        host.within(std::time::Duration::from_secs(2), site.local.agent.0.clone().disconnect())
            .await;
    }
    outcome
}

impl Site {
    async fn start(host: &Host, cluster: &Cluster, options: Options) -> Result<Rc<Self>, Fault> {
        let Options {
            peers: (listener, address),
            control,
            bytes_per_second,
            log_entries_max,
            witness,
        } = options;
        let entry = cluster.map.site.clone().ok_or(FsError::Invalid)?;
        let (changed, passport) = (Rc::<Signal>::default(), Passport::of(&cluster.key));
        let local = Local::new(Agent::connect(host, cluster).await?, &changed);
        // They are pinned before the first order, which would give them up.
        let trees = local.list_trees().await?.into_iter();
        let inboxes = trees.filter_map(|tree| match tree.site {
            Some(SiteTree::Inbox(peer)) => Some((peer, local.pin(tree))),
            _ => None,
        });
        let inboxes: Vec<_> = inboxes.collect();
        drop(local.floor().await?);
        let standing = Standing::load(
            &local,
            (cluster.map.origin, &entry.name),
            passport.public(),
            address,
            witness,
        )
        .await?;
        let share = local.groups().room().await?.capacity_bytes / LOG_SHARE / ENTRY_BYTES;
        let site = Rc::new_cyclic(|this| Self {
            host: host.clone(),
            passport,
            local,
            standing,
            peers: RefCell::default(),
            offers: Offers::default(),
            pace: Pace::new(host),
            courtesy: Courtesy::default(),
            throttle: Throttle::new(host, bytes_per_second),
            performer: Performer::default(),
            cache: Cache::default(),
            log_entries_max: log_entries_max.unwrap_or(share.min(LOG_ENTRIES_MAX)),
            changed,
            this: Weak::clone(this),
        });
        site.follow_charter();
        for (peer, inbox) in inboxes {
            site.peer(peer).inspect(|peer| peer.intake.keep(inbox, host.now()));
        }
        if cluster.map.is_owned() {
            owned::make_top_folder(&site).await?;
        }
        cluster
            .map
            .partition_ids()
            .for_each(|at| site.spawn(async move |site| chores::watch(site, at).await));
        site.spawn(async |site| chores::run(site).await);
        site.spawn(async move |site| links::listen(site, &*listener).await);

        let (listener, address) = control;
        let gate = Gate {
            host: host.clone(),
            key: cluster.key.clone(),
            endpoints: vec![cluster.map.replicator_endpoint()],
        };
        let server = Server::new(host, Rc::clone(&site));
        host.spawn(gate.guard(
            async move || listener.accept().await,
            move |stream, hello| server.adopt(stream, hello.client),
        ));
        let announcement = Amendment::SetSite(SiteEntry { replicator: Some(address), ..entry });
        let announced = site.local.groups().atlas().amend(&announcement).await;
        announced.map_err(|error| {
            FsError::Io(format!("cannot put the replicator into the map: {error}"))
        })?;
        tracing::info!(site = %site.standing.charter().me().name, "replicating");
        Ok(site)
    }

    pub(crate) fn spawn(&self, task: impl AsyncFnOnce(&Self) + 'static) {
        let this = self.shared();
        self.host.spawn(async move { task(&this).await });
    }

    pub(crate) fn shared(&self) -> Rc<Self> {
        self.this.upgrade().expect("whoever calls has the site")
    }

    pub(crate) fn peer(&self, origin: Origin) -> Option<Rc<Peer>> {
        self.peers.borrow().get(&origin).cloned()
    }

    pub(crate) fn all_peers(&self) -> Vec<Rc<Peer>> {
        self.peers.borrow().values().cloned().collect()
    }

    pub(crate) fn name_of(&self, origin: Origin) -> Label {
        self.standing.charter().members.get(&origin).map_or_else(Label::main, |it| it.name.clone())
    }

    /// Has a [`Peer`] for each other member, and for no other site.
    pub(crate) fn follow_charter(&self) {
        let wanted: Vec<_> = self.standing.charter().peers().map(|(origin, _)| origin).collect();
        for gone in self.peers.borrow_mut().extract_if(.., |origin, _| !wanted.contains(origin)) {
            gone.1.dismiss();
        }
        for origin in wanted.into_iter().filter(|&origin| self.peer(origin).is_none()) {
            let peer = Peer::start(self, origin);
            self.peers.borrow_mut().insert(origin, peer);
        }
        self.changed.notify();
    }
}
