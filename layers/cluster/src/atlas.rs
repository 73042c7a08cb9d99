//! One process's copy of the map. It asks the wardens for a later one only when it has cause to: a
//! call is slow, a node refuses its epoch, or another process has spoken of a later one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::{or, zip};
use plait_model::{Denial, FsError, PartitionId};
use plait_netproto::node::Epoch;
use plait_netproto::{HandshakeError, Key, Link, LinkError, Message, Patience, Route};
use plait_runtime::{Host, Pending, Signal, Turns};

use crate::warden::{Report, WardenReply, WardenRequest};
use crate::{Amendment, Cluster, ClusterMap, HostEntry, Objection, StoreError};

const ASK_TIME: Duration = Duration::from_millis(700);
const ASK_PAUSE: Duration = Duration::from_millis(100);
/// Enough for a warden to hear from every device, and to try each member of its store.
const AMEND_TIME: Duration = Duration::from_secs(15);
/// A namespace server keeps a poll, or a request that is blocked, for less than this.
const SERVER_SLOW: Duration = Duration::from_millis(2500);

type WardenLink = Link<WardenRequest, WardenReply>;

pub struct Atlas {
    pub(crate) host: Host,
    pub(crate) key: Key,
    map: RefCell<Rc<ClusterMap>>,
    /// Data may have been written under this epoch, so an earlier map could lead to stale copies.
    floor: Cell<Epoch>,
    wardens: RefCell<BTreeMap<Route, Rc<WardenLink>>>,
    asked: Cell<usize>,
    /// However many wait for a later map, one asks.
    asking: Turns,
    hurried: Signal,
    /// Counts the calls of [`refresh_in_turn`](Self::refresh_in_turn) that have asked.
    refreshes: Cell<u64>,
    refreshing: Turns,
    /// Why this process's token has ended.
    denial: Cell<Option<Denial>>,
    pub(crate) changed: Signal,
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, thiserror::Error)]
pub enum AmendError {
    #[error(transparent)]
    Refused(#[from] Objection),
    /// The amendment may have been made.
    #[error("the map cannot be changed now: {0}")]
    Store(#[from] StoreError),
    /// Likewise.
    #[error("no warden answers: {0}")]
    Silence(String),
}

impl Atlas {
    pub fn new(host: &Host, cluster: &Cluster) -> Rc<Self> {
        let (floor, wardens, asked, asking, hurried, changed) = Default::default();
        let (refreshes, refreshing, denial) = Default::default();
        let (host, key, map) =
            (host.clone(), cluster.key.clone(), Rc::new(cluster.map.clone()).into());
        Rc::new(Self {
            host,
            key,
            map,
            floor,
            wardens,
            asked,
            asking,
            hurried,
            refreshes,
            refreshing,
            denial,
            changed,
        })
    }

    /// The latest that this process has seen.
    pub fn map(&self) -> Rc<ClusterMap> {
        Rc::clone(&self.map.borrow())
    }

    pub fn epoch(&self) -> Epoch {
        self.map.borrow().epoch
    }

    /// Takes a map if it is a later one of this cluster.
    pub fn adopt(&self, map: ClusterMap) {
        if map.epoch > self.epoch() && map.id == self.map().id && map.flaw().is_none() {
            let is_listed =
                |route: &Route| map.hosts.iter().any(|host| host.warden == route.address);
            self.wardens.borrow_mut().retain(|route, _| is_listed(route));
            self.map.replace(Rc::new(map));
            self.changed.notify();
        }
    }

    /// From now on no group is used under an earlier map.
    pub fn require(&self, epoch: Epoch) {
        self.floor.update(|floor| floor.max(epoch));
    }

    /// A map that is fit for using groups.
    pub(crate) async fn current(&self) -> Rc<ClusterMap> {
        self.reach(self.floor.get()).await;
        self.map()
    }

    pub async fn reach(&self, epoch: Epoch) {
        if self.epoch() < epoch {
            self.hurry();
            Box::pin(self.until(Duration::ZERO, |map| map.epoch >= epoch)).await;
        }
    }

    /// A later map is known to exist, so whoever is asking should not pause.
    pub(crate) fn hurry(&self) {
        self.asked.update(|count| count.wrapping_add(1));
        self.hurried.notify();
    }

    /// Waits for a map of which `holds` is true, and after `patience` keeps asking for one.
    pub async fn until(&self, patience: Duration, holds: impl Fn(&ClusterMap) -> bool) {
        let ask = async {
            self.host.sleep(patience).await;
            self.keep_asking().await;
        };
        or(self.sees(holds), ask).await;
    }

    /// Waits for a map of which `holds` is true, and leaves the asking to others.
    pub async fn sees(&self, holds: impl Fn(&ClusterMap) -> bool) {
        self.changed.until(|| holds(&self.map())).await;
    }

    fn keep_asking(&self) -> Pending<'_, ()> {
        Box::pin(async move {
            let _turn = self.asking.take().await;
            loop {
                self.refresh().await;
                let asked = self.asked.get();
                self.host.within(ASK_PAUSE, self.hurried.until(|| self.asked.get() != asked)).await;
            }
        })
    }

    /// Asks the leader for a later map, and in case it is gone another warden too. Returns within a
    /// second, and says whether either has answered.
    pub fn refresh(&self) -> Pending<'_, bool> {
        Box::pin(async move {
            let map = self.map();
            let ask = async |host: Option<&HostEntry>| {
                let (Some(host), request) = (host, WardenRequest::Map { after: map.epoch }) else {
                    return false;
                };
                match self.host.within(ASK_TIME, self.call(&map, host, request)).await {
                    Some(Ok(WardenReply::Map(later))) => {
                        later.into_iter().for_each(|map| self.adopt(*map));
                        true
                    }
                    Some(Ok(WardenReply::Denied(denial))) => {
                        self.deny(denial);
                        true
                    }
                    Some(Err(LinkError::Refused { cause: HandshakeError::Expired, .. })) => {
                        self.deny(Denial::Expired);
                        true
                    }
                    _ => {
                        self.warden(&map, host).hang_up();
                        false
                    }
                }
            };
            let others: Vec<_> = map.hosts.iter().filter(|host| host.id != map.leader).collect();
            let other = others.get(self.host.random_u64() as usize % others.len().max(1)).copied();
            zip(ask(map.host(map.leader)), ask(other)).await != (false, false)
        })
    }

    /// Refreshes, with one question for all the callers that were waiting when it was put.
    pub async fn refresh_in_turn(&self) {
        let before = self.refreshes.get();
        let _turn = self.refreshing.take().await;
        if self.refreshes.get() == before {
            self.refreshes.set(before + 1);
            self.refresh().await;
        }
    }

    /// Notes that this process's token has ended. Calls on partitions fail from now on.
    pub fn deny(&self, denial: Denial) {
        self.denial.set(Some(denial));
        self.changed.notify();
    }

    /// Waits for this process's token to end, which the cluster's key never does.
    pub async fn denied(&self) -> Denial {
        self.changed.wait_for(|| self.denial.get()).await
    }

    /// Has any warden change the map, and takes the result.
    pub fn amend<'a>(&'a self, amendment: &'a Amendment) -> Pending<'a, Result<(), AmendError>> {
        Box::pin(async move {
            let request = WardenRequest::Amend(amendment.clone());
            let (map, mut failure) = (self.map(), AmendError::Silence("see `plait status`".into()));
            let mut hosts: Vec<_> = map.hosts.iter().collect();
            hosts.sort_by_key(|host| (host.id != map.leader, !host.is_up));
            for host in hosts {
                // A short call first, so that a dead host costs little.
                if self.report_of(&map, host).await.is_none() {
                    continue;
                }
                match self.call(&map, host, request.clone()).await {
                    Ok(WardenReply::Amended(Ok(map))) => {
                        self.adopt(*map);
                        return Ok(());
                    }
                    Ok(WardenReply::Amended(Err(error @ AmendError::Refused(_)))) => {
                        return Err(error);
                    }
                    Ok(WardenReply::Amended(Err(error))) => failure = error,
                    Ok(_) => {}
                    Err(error) => failure = AmendError::Silence(error.to_string()),
                }
            }
            Err(failure)
        })
    }

    /// What a host's warden says of itself, if it answers soon.
    pub async fn report_of(&self, map: &ClusterMap, host: &HostEntry) -> Option<Report> {
        match self.host.within(2 * ASK_TIME, self.call(map, host, WardenRequest::Report)).await {
            Some(Ok(WardenReply::Report(report))) => Some(report),
            _ => {
                self.warden(map, host).hang_up();
                None
            }
        }
    }

    async fn call(
        &self,
        map: &ClusterMap,
        host: &HostEntry,
        request: WardenRequest,
    ) -> Result<WardenReply, LinkError> {
        self.warden(map, host).call(request).await
    }

    fn warden(&self, map: &ClusterMap, host: &HostEntry) -> Rc<WardenLink> {
        let route = map.warden_route(host);
        let link = || Link::new(&self.host, route, self.key.clone(), Patience::UpTo(AMEND_TIME));
        Rc::clone(self.wardens.borrow_mut().entry(route).or_insert_with(|| Rc::new(link())))
    }

    /// Runs `call` over a link to a partition's server, and again whenever the partition has moved.
    /// Fails if the partition's records cannot be reached.
    pub async fn follow<Request: Message + Clone, Reply: Message, T>(
        &self,
        partition: PartitionId,
        link: &Link<Request, Reply>,
        call: impl AsyncFn() -> Result<T, LinkError>,
    ) -> Result<T, FsError> {
        loop {
            if let Some(denial) = self.denial.get() {
                return Err(denial.into());
            }
            let is_lost = |map: &ClusterMap| !map.is_available(map.partition(partition).group);
            if is_lost(&self.map()) && Box::pin(self.is_still(is_lost)).await {
                return Err(FsError::Unavailable);
            }
            let route = self.map().partition_route(partition);
            link.redirect(route);
            let moved = async {
                let has_moved = |map: &ClusterMap| {
                    map.partition_route(partition) != route
                        || is_lost(map)
                        || self.denial.get().is_some()
                };
                self.until(SERVER_SLOW, has_moved).await;
                // The request may be waiting in a queue, and must not be served after a later one.
                link.hang_up();
                None
            };
            if let Some(outcome) = or(async { Some(call().await) }, moved).await {
                return Ok(outcome?);
            }
        }
    }

    /// Before a call fails for what the map says, the map has to be a recent one.
    pub(crate) async fn is_still(&self, holds: impl Fn(&ClusterMap) -> bool) -> bool {
        let refreshed = async {
            self.refresh().await;
        };
        or(self.sees(|map| !holds(map)), refreshed).await;
        holds(&self.map())
    }

    /// Keeps the map no more than about `interval` behind. Never returns.
    pub async fn keep_up(&self, interval: Duration) {
        loop {
            self.host.sleep(interval).await;
            self.refresh().await;
        }
    }
}
