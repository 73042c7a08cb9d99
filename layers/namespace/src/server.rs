//! The parts of a partition's server, and starting it.

use std::cell::{Cell, RefCell};
use std::ops::Deref;
use std::rc::{Rc, Weak};
use std::time::Duration;

use futures_lite::future::or;
use plait_cluster::{Cluster, Groups};
use plait_model::{
    Denial, FencingToken, FsError, Owner, PartitionId, Refusal, SEQUENCER, Tree, TreeId, TreeKind,
    TreeState,
};
use plait_netproto::{ClientId, Gate, Patience, Server};
use plait_runtime::{Host, Listener, Pending, Turns};
use plait_versions::View;

use crate::collector::Collector;
use crate::deeds::Deeds;
use crate::errands::Errands;
use crate::fence::{self, Fences};
use crate::gate::Latch;
use crate::header::FORMAT;
use crate::intention::{Intention, Topic};
use crate::keeper::Keeper;
use crate::leases::Leases;
use crate::locks::LockTable;
use crate::peers::Peers;
use crate::reaper::Reaper;
use crate::records::Records;
use crate::rounds::Rounds;
use crate::sequencer::{self, Sequencer};
use crate::sessions::Sessions;
use crate::site_calls::Stirs;
use crate::subtree::Trusted;
use crate::takeover::take_over;
use crate::trees::Trees;
use crate::txn::{Actor, Setback, Txn};

/// How often a server asks for a later map without cause. It places new stripes by it.
const MAP_INTERVAL: Duration = Duration::from_secs(2);

pub struct Options {
    pub partition: PartitionId,
    /// For records and leases together.
    pub cache_bytes: usize,
    /// Who gets the root directory, if the partition is new.
    pub root_owner: Owner,
    /// Differs each time that the cluster is started.
    pub run: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum PartitionError {
    #[error("cannot open the partition: {0}")]
    Open(#[from] FsError),
    #[error(
        "the partition's records have format {0}, and this version of Plait reads only format {FORMAT}; run the version that has written them"
    )]
    Format(u32),
    #[error("cannot go on serving the partition: {0}")]
    Deposed(String),
}

/// One tree as a partition's server has it: main, a branch, a snapshot or a private one.
pub struct Namespace {
    pub(crate) tree: TreeId,
    /// How a snapshot or a branch is read.
    pub(crate) own_view: Option<View>,
    /// Of its marks. Those of an import are its own, for it may have no generation of main beneath it.
    pub(crate) author: TreeId,
    pub(crate) leases: RefCell<Leases>,
    pub(crate) locks: RefCell<LockTable>,
    pub(crate) collector: Collector,
    common: Rc<Common>,
    this: Weak<Self>,
}

/// What the trees of a partition share.
pub struct Common {
    pub(crate) host: Host,
    pub(crate) partition: PartitionId,
    pub(crate) groups: Groups,
    pub(crate) fences: Fences,
    pub(crate) records: Records,
    pub(crate) rounds: Rounds,
    pub(crate) sessions: RefCell<Sessions>,
    pub(crate) errands: Errands,
    pub(crate) deeds: Deeds,
    pub(crate) peers: Peers,
    pub(crate) keeper: Keeper,
    pub(crate) trees: Trees,
    pub(crate) latch: Latch,
    pub(crate) reaper: Reaper,
    pub(crate) sequencer: Sequencer,
    pub(crate) stirs: Stirs,
    pub(crate) granting: Turns,
    pub(crate) trusted: Trusted,
    /// The last that every group has.
    pub(crate) token: Cell<FencingToken>,
    pub(crate) requests: Cell<u64>,
    pub(crate) repeats: Cell<u64>,
    pub(crate) write_intentions: Cell<u64>,
}

impl Deref for Namespace {
    type Target = Common;

    fn deref(&self) -> &Common {
        &self.common
    }
}

impl Namespace {
    /// Serves a partition, which `cluster` has to give to this host, until another server takes it
    /// over. It waits for nodes as long as it takes, since it cannot go on without knowing whether
    /// a batch took effect.
    pub fn serve<'a>(
        host: &'a Host,
        cluster: &'a Cluster,
        listener: Rc<dyn Listener>,
        options: Options,
    ) -> Pending<'a, PartitionError> {
        Box::pin(async move {
            let namespace = match Self::open(host, cluster, &options).await {
                Ok(namespace) => namespace,
                Err(error) => return error,
            };
            tracing::info!(partition = options.partition.0, "serving");
            let endpoints = vec![cluster.map.partition_route(options.partition).endpoint];
            let gate = Gate { host: host.clone(), key: cluster.key.clone(), endpoints };
            let server = Server::new(host, Rc::clone(&namespace));
            host.spawn(gate.guard(
                async move || listener.accept().await,
                move |stream, hello| server.adopt(stream, hello.client),
            ));
            namespace.spawn(async |namespace| namespace.keeper.run(namespace).await);
            namespace.spawn(async |namespace| namespace.reaper.run(namespace).await);
            if options.partition == SEQUENCER {
                namespace.spawn(async |namespace| sequencer::keep_house(namespace).await);
            }
            namespace.spawn(async |namespace| namespace.groups.atlas().keep_up(MAP_INTERVAL).await);

            namespace.spawn(async |namespace| fence::keep_up(namespace).await);

            cluster.map.partition_ids().for_each(|peer| namespace.peers.refill(&namespace, peer));
            PartitionError::Deposed(namespace.rounds.run(&namespace).await)
        })
    }

    async fn open(
        host: &Host,
        cluster: &Cluster,
        options: &Options,
    ) -> Result<Rc<Self>, PartitionError> {
        let (partition, groups) =
            (options.partition, Groups::new(host, cluster, Patience::Endless));
        let entry = cluster.map.partition(partition);
        let group = groups.get(entry.group).patient();
        let started = host.now();
        let (ballot, header) = take_over(host, &groups, (&group, entry), options).await?;
        let fences = Fences::default();
        fences.raise(&groups, partition, header.token).await?;
        let lease_bytes = options.cache_bytes / 4;
        let hash_key = cluster.map.hash_key();
        let common = Rc::new(Common {
            host: host.clone(),
            partition,
            groups,
            fences,
            records: Records::new(group, hash_key, options.cache_bytes - lease_bytes),
            rounds: Rounds::new(ballot, header, started),
            sessions: RefCell::default(),
            errands: Errands::default(),
            deeds: Deeds::default(),
            peers: Peers::new(host, cluster, header.token),
            keeper: Keeper::default(),
            trees: Trees::default(),
            latch: Latch::default(),
            reaper: Reaper::default(),
            sequencer: Sequencer::new(lease_bytes),
            stirs: Stirs::default(),
            granting: Turns::default(),
            trusted: Trusted::default(),
            token: Cell::new(header.token),
            requests: Cell::new(0),
            repeats: Cell::new(0),
            write_intentions: Cell::new(0),
        });
        common.trees.load(&common.records.group).await?;
        let namespace = Self::start(common, None, Leases::new(lease_bytes));
        namespace.recover().await?;
        Ok(namespace)
    }

    /// It lasts for as long as its tree does.
    fn start(common: Rc<Common>, tree: Option<&Tree>, leases: Leases) -> Rc<Self> {
        let namespace = Rc::new_cyclic(|this| Self {
            tree: tree.map_or(TreeId::MAIN, |tree| tree.id),
            own_view: tree.map(View::of),
            author: tree.filter(|tree| tree.source.is_some()).map_or(TreeId::MAIN, |tree| tree.id),
            leases: RefCell::new(leases),
            locks: RefCell::default(),
            collector: Collector::default(),
            common,
            this: Weak::clone(this),
        });
        namespace.trees.serve(&namespace);
        namespace
    }

    fn collect(&self) {
        if !self.records.has_nothing_of(self.tree) {
            self.collector.look_at_all();
        }
        self.spawn(async |namespace| {
            let ended = namespace.trees.changed.until(|| namespace.state() == TreeState::Reaping);
            or(ended, namespace.collector.run(namespace)).await;
        });
    }

    /// The same partition in another tree.
    pub(crate) fn of(&self, tree: TreeId) -> Result<Rc<Self>, Denial> {
        if let Some(served) = self.trees.server_of(tree) {
            return Ok(served);
        }
        let tree = self
            .trees
            .get(tree)
            .filter(|tree| !tree.is_stage() && tree.state < TreeState::Reaping)
            .ok_or(Denial::Gone)?;
        let main = self.trees.server_of(TreeId::MAIN).ok_or(Denial::Gone)?;
        let namespace =
            Self::start(Rc::clone(&self.common), Some(&tree), main.leases.borrow().sibling());
        namespace.collect();
        Ok(namespace)
    }

    pub(crate) fn of_client(&self, client: ClientId) -> Result<Rc<Self>, Denial> {
        let tree = self.sessions.borrow().get(client).map(|session| session.profile.tree);
        self.of(tree.ok_or(Denial::Gone)?)
    }

    /// Errands start again once the sessions are known, so that none overlooks a lease. The names
    /// that they hold are stored, so nothing else has to wait for them.
    async fn recover(&self) -> Result<(), FsError> {
        let is_rolled_back = self.rounds.header().is_rolled_back;
        let restore = async |intention| match intention {
            Intention::Session(client, era, profile) => {
                let mut sessions = self.sessions.borrow_mut();
                sessions.restore(client, era, profile);
                // What it has cached may be of changes that the records no longer have.
                sessions
                    .get_mut(client)
                    .into_iter()
                    .for_each(|session| session.evicted = is_rolled_back);
            }
            Intention::Errand(errand) => match self.of(errand.tree) {
                Ok(own) => self.errands.start(&own, errand),
                Err(_) => self
                    .rounds
                    .lazy
                    .borrow_mut()
                    .push((errand.tree, Topic::Errand.close(errand.id.0))),
            },
            Intention::Order(mandate) => {
                self.sequencer.is_recovering.set(true);
                sequencer::set_running(self, Some(Box::new(mandate)));
            }
            Intention::Tidy(..) => {}
        };
        Topic::Session.for_each(&self.records.group, &restore).await?;
        Topic::Errand.for_each(&self.records.group, &restore).await?;
        self.collect();
        // A branch may have files to tidy though it has no client.
        for branch in self.trees.select(|tree| tree.kind() == Some(TreeKind::Branch)) {
            drop(self.of(branch.id));
        }
        Topic::Order.for_each(&self.records.group, &restore).await
    }

    pub(crate) async fn step<T>(
        &self,
        actor: Actor,
        step: impl AsyncFn(&mut Txn<'_>) -> Result<T, Setback>,
    ) -> Result<T, Refusal> {
        self.rounds.take(self, actor, step).await
    }

    pub(crate) fn spawn(&self, task: impl AsyncFnOnce(&Self) + 'static) {
        if let Some(this) = self.this.upgrade() {
            self.host.spawn(async move { task(&this).await });
        }
    }
}
