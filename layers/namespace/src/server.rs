//! Taking a partition over, and the parts of its server.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use plait_cluster::{Cluster, Groups};
use plait_model::{
    Body, FencingToken, FsError, HashKey, Inode, InodeId, Owner, PartitionId, Refusal, Stored,
    Timestamp, View, decode, encode, keys,
};
use plait_netproto::node::{Batch, Group, Op, Purpose};
use plait_netproto::{Gate, Patience, Server};
use plait_runtime::{Host, Listener, Turns};

use crate::collector::Collector;
use crate::errands::Errands;
use crate::fence;
use crate::header::{self, CommitError, Header};
use crate::intention::{Intention, Topic};
use crate::keeper::Keeper;
use crate::leases::Leases;
use crate::locks::LockTable;
use crate::peers::Peers;
use crate::records::Records;
use crate::rounds::Rounds;
use crate::sessions::Sessions;
use crate::txn::{Actor, Setback, Txn};

pub struct Options {
    pub partition: PartitionId,
    /// For records and leases together.
    pub cache_bytes: usize,
    /// Who gets the root directory, if the partition is new.
    pub root_owner: Owner,
}

#[derive(Debug, thiserror::Error)]
pub enum PartitionError {
    #[error("cannot open the partition: {0}")]
    Open(#[from] FsError),
    #[error("the partition's records have format {0}, which needs another version of Plait")]
    Format(u32),
    #[error("cannot go on serving the partition: {0}")]
    Deposed(String),
}

pub struct Namespace {
    pub(crate) host: Host,
    pub(crate) partition: PartitionId,
    pub(crate) groups: Groups,
    pub(crate) records: Records,
    pub(crate) rounds: Rounds,
    pub(crate) sessions: RefCell<Sessions>,
    pub(crate) leases: RefCell<Leases>,
    pub(crate) locks: RefCell<LockTable>,
    pub(crate) errands: Errands,
    pub(crate) peers: Peers,
    pub(crate) keeper: Keeper,
    pub(crate) collector: Collector,
    pub(crate) granting: Turns,
    /// The last that every group has.
    pub(crate) token: Cell<FencingToken>,
    pub(crate) requests: Cell<u64>,
    pub(crate) repeats: Cell<u64>,
    this: Weak<Self>,
}

impl Namespace {
    /// Serves a partition until another server takes it over. It waits for nodes as long as it
    /// takes, since it cannot go on without knowing whether a batch took effect.
    pub async fn serve(
        host: &Host,
        cluster: &Cluster,
        listener: Rc<dyn Listener>,
        options: Options,
    ) -> PartitionError {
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
        namespace.spawn(async |namespace| namespace.collector.run(namespace).await);
        namespace.collector.look_at_all();
        cluster.map.partition_ids().for_each(|peer| namespace.peers.refill(&namespace, peer));
        PartitionError::Deposed(namespace.rounds.run(&namespace).await)
    }

    async fn open(
        host: &Host,
        cluster: &Cluster,
        options: &Options,
    ) -> Result<Rc<Self>, PartitionError> {
        let (partition, groups) =
            (options.partition, Groups::new(host, cluster, Patience::Endless));
        let group = groups.get(cluster.map.partition(partition).group)?.clone();
        let header = take_over(host, &group, options).await?;
        fence::raise(&groups, partition, header.token).await?;
        groups.store_map().await?;
        let lease_bytes = options.cache_bytes / 4;
        let hash_key = HashKey(cluster.map.id.into_bytes());
        let namespace = Rc::new_cyclic(|this| Self {
            host: host.clone(),
            partition,
            groups,
            records: Records::new(group, hash_key, options.cache_bytes - lease_bytes),
            rounds: Rounds::new(header),
            sessions: RefCell::default(),
            leases: RefCell::new(Leases::new(lease_bytes)),
            locks: RefCell::default(),
            errands: Errands::default(),
            peers: Peers::new(host, cluster, header.token),
            keeper: Keeper::default(),
            collector: Collector::default(),
            granting: Turns::default(),
            token: Cell::new(header.token),
            requests: Cell::new(0),
            repeats: Cell::new(0),
            this: Weak::clone(this),
        });
        namespace.recover().await?;
        Ok(namespace)
    }

    /// Errands start again once the sessions are known, so that none overlooks a lease. The names
    /// that they hold are stored, so nothing else has to wait for them.
    async fn recover(&self) -> Result<(), FsError> {
        let restore = async |intention| match intention {
            Intention::Session(client, era, profile) => {
                self.sessions.borrow_mut().restore(client, era, profile)
            }
            Intention::Errand(errand) => self.errands.start(self, errand),
            Intention::Tidy(_) => {}
        };
        Topic::Session.for_each(&self.records.group, &restore).await?;
        Topic::Errand.for_each(&self.records.group, &restore).await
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

/// Fences the previous server, or makes the partition if there was none.
async fn take_over(
    host: &Host,
    group: &Group,
    options: &Options,
) -> Result<Header, PartitionError> {
    let server = host.random_u64();
    loop {
        let stored = group.get(keys::HEADER).await.map_err(FsError::from)?;
        let mut batch = Batch { purpose: Purpose::Freeing, ..Batch::default() };
        let mut header = match &stored {
            Some(stored) => match Header::format_of(stored) {
                Some(format) if format != header::FORMAT => {
                    return Err(PartitionError::Format(format));
                }
                _ => decode(stored)?,
            },
            None => Header { format: header::FORMAT, ..Header::default() },
        };
        if stored.is_none() && options.partition == InodeId::ROOT.birthplace() {
            let (body, now) =
                (Body::directory_in(InodeId::ROOT), Timestamp::from_clock(host.wall_clock()));
            let root = Stored::Here {
                inode: Inode::new(body, 0o755.into(), options.root_owner, now),
                extra_parts: 0,
            };
            batch.ops.push(Op::Put {
                key: keys::inode(InodeId::ROOT, View::MAIN),
                value: encode(&root),
            });
            header.inodes = 1;
        }
        (header.server, header.token.0) = (server, header.token.0 + 1);
        match header.commit(group, stored, batch).await {
            Ok(()) => return Ok(header),
            Err(CommitError::Refused(error)) => return Err(error.into()),
            // The last batch of the previous server may have got in first.
            Err(CommitError::Deposed(reason)) => tracing::info!(reason, "trying again"),
        }
    }
}
