//! Taking a partition over, and answering its clients.

use std::cell::RefCell;
use std::rc::Rc;

use plait_cluster::{Cluster, Groups};
use plait_model::{
    Answer, Body, Change, Directory, Era, FsError, Handle, HashKey, Inode, InodeId, Intention,
    Owner, PartitionId, Reply, Request, Ticket, Timestamp, Usage, View, decode, encode, keys,
};
use plait_netproto::node::{Batch, Group, Op, Purpose};
use plait_netproto::{ClientId, Gate, Patience, Server, Service};
use plait_runtime::{Host, Listener};

use crate::collector::{Collector, list_intentions};
use crate::header::{self, CommitError, Header};
use crate::records::{Records, Source};
use crate::rounds::Rounds;
use crate::sessions::Sessions;
use crate::step::{Outcome, Step};
use crate::{check, queries};

pub struct Options {
    pub partition: PartitionId,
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
    pub(crate) collector: Collector,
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
            Ok(namespace) => Rc::new(namespace),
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
        let collecting = Rc::clone(&namespace);
        host.spawn(async move { collecting.collector.run(&collecting).await });
        PartitionError::Deposed(namespace.rounds.run(&namespace).await)
    }

    async fn open(
        host: &Host,
        cluster: &Cluster,
        options: &Options,
    ) -> Result<Self, PartitionError> {
        let groups = Groups::new(host, cluster, Patience::Endless);
        let group = groups.get(cluster.map.partition(options.partition).group)?.clone();
        let header = take_over(host, &group, options.root_owner).await?;
        groups.store_map().await?;
        Ok(Self {
            host: host.clone(),
            partition: options.partition,
            groups,
            sessions: RefCell::new(recall_sessions(host, &group).await?),
            records: Records::new(group, header.hash_key, options.cache_bytes),
            rounds: Rounds::new(header),
            collector: Collector::default(),
        })
    }

    async fn answer(&self, client: ClientId, request: Request) -> Result<Answer, FsError> {
        let records = &self.records;
        match request {
            Request::Attach(handles) => self.attach(client, &handles).await,
            Request::Detach => self.detach(client).await,
            Request::Lookup(place) => {
                queries::lookup(records, &place).await.map(Answer::Attributes)
            }
            Request::Attributes(id) => {
                Ok(Answer::Attributes(records.inode(id).await?.attributes(id)))
            }
            Request::List { directory, after, limit } => {
                queries::list(records, directory, after, limit).await.map(Answer::Listing)
            }
            Request::Stripe(id, index) => {
                let stripe = records.stripe(id, index).await?;
                // A file that has gone must not read as a hole.
                records.inode(id).await.map(|_| Answer::Stripe(stripe))
            }
            Request::Open(id, handle) => self.take(Step::Open(client, id, handle)).await,
            Request::Close(handle) => Ok(self.close(client, handle)),
            Request::Change(ticket, change, handle) => {
                self.change(client, ticket, change, handle).await
            }
            Request::Usage => {
                let (space, inodes) = (self.groups.room().await?, self.rounds.header().inodes);
                Ok(Answer::Usage(Usage {
                    capacity_bytes: space.capacity_bytes,
                    free_bytes: space.free_bytes,
                    inodes,
                }))
            }
            Request::Reclaim => self.collector.reclaim(self).await.map(|()| Answer::Done),
            Request::Check(cursor) => check::check(self, cursor).await.map(Answer::Checked),
        }
    }

    async fn attach(
        &self,
        client: ClientId,
        handles: &[(Handle, InodeId)],
    ) -> Result<Answer, FsError> {
        let era =
            self.sessions.borrow_mut().attach(client, handles, Era(self.host.random_u64()))?;
        self.take(Step::BeginSession(client, era)).await.map(|_| Answer::Attached(era))
    }

    async fn detach(&self, client: ClientId) -> Result<Answer, FsError> {
        let Some(era) = self.sessions.borrow_mut().end(client) else { return Ok(Answer::Done) };
        self.collector.wake();
        self.take(Step::EndSession(client, era)).await
    }

    fn close(&self, client: ClientId, handle: Handle) -> Answer {
        if self.sessions.borrow_mut().close(client, handle) {
            self.collector.wake();
        }
        Answer::Done
    }

    async fn change(
        &self,
        client: ClientId,
        ticket: Ticket,
        change: Change,
        handle: Option<Handle>,
    ) -> Result<Answer, FsError> {
        if !self.sessions.borrow().is_attached(client) {
            return Err(FsError::Io("the client has not attached".into()));
        }
        let answer = self.take(Step::Change(client, ticket, change, handle)).await;
        if let (Err(_), Some(handle)) = (&answer, handle) {
            self.close(client, handle);
        }
        answer
    }

    async fn take(&self, step: Step) -> Result<Answer, FsError> {
        let step = Rc::new(step);
        loop {
            match self.rounds.submit(Rc::clone(&step)).await? {
                Outcome::Answered(answer) => return Ok(answer),
                Outcome::TrimFirst(inode) => self.collector.sweep(self, inode).await?,
            }
        }
    }
}

impl Service for Namespace {
    type Request = Request;
    type Reply = Reply;

    fn reply_bytes(request: &Request) -> usize {
        if matches!(request, Request::List { .. } | Request::Check(_)) { 512 << 10 } else { 0 }
    }

    async fn handle(&self, client: ClientId, request: Request) -> Reply {
        Reply(self.answer(client, request).await)
    }

    fn disconnected(&self, client: ClientId) {
        self.sessions.borrow_mut().disconnect(client, self.host.now());
    }
}

/// Fences the previous server, or makes the partition and its root directory if there was none.
async fn take_over(
    host: &Host,
    group: &Group,
    root_owner: Owner,
) -> Result<Header, PartitionError> {
    let server = host.random_u64();
    loop {
        let stored = group.get(keys::HEADER).await.map_err(FsError::from)?;
        let mut batch = Batch { purpose: Purpose::Freeing, ..Batch::default() };
        let header = match &stored {
            Some(stored) => match Header::format_of(stored) {
                Some(format) if format != header::FORMAT => {
                    return Err(PartitionError::Format(format));
                }
                _ => Header { server, ..decode(stored)? },
            },
            None => {
                let body = Body::Directory(Directory {
                    parent: InodeId::ROOT,
                    entries: 0,
                    subdirectories: 0,
                });
                let root = Inode::new(
                    body,
                    0o755.into(),
                    root_owner,
                    Timestamp::from_clock(host.wall_clock()),
                );
                batch.ops.push(Op::Put {
                    key: keys::inode(InodeId::ROOT, View::MAIN),
                    value: encode(&root),
                });
                Header {
                    format: header::FORMAT,
                    server,
                    batches: 0,
                    next_serial: 0,
                    inodes: 1,
                    hash_key: HashKey(host.random()),
                }
            }
        };
        match header.commit(group, stored, batch).await {
            Ok(()) => return Ok(header),
            Err(CommitError::Refused(error)) => return Err(error.into()),
            // The last batch of the previous server may have got in first.
            Err(CommitError::Deposed(reason)) => tracing::info!(reason, "trying again"),
        }
    }
}

async fn recall_sessions(host: &Host, group: &Group) -> Result<Sessions, FsError> {
    let (mut sessions, mut after) = (Sessions::default(), None);
    loop {
        let page = list_intentions(group, after).await?;
        for &intention in &page {
            let Intention::Session(client, era) = intention else { return Ok(sessions) };
            sessions.recall(client, era, host.now());
        }
        let Some(last) = page.last() else { return Ok(sessions) };
        after = Some(last.id());
    }
}
