//! One step's changes, on top of those of its round. They join the round only if it succeeds.

use std::collections::BTreeMap;

use bytes::Bytes;
use plait_model::{
    FsError, InodeId, Level, News, PartitionId, Pool, Timestamp, TransactionId, decode, encode,
    keys,
};
use plait_netproto::ClientId;
use plait_netproto::node::{BackPointer, ObjectId, Op, Purpose, Scanned};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::effects::Effect;
use crate::header::Header;
use crate::records::Overlay;
use crate::server::Namespace;

/// A round takes no further step past either of these, and a step no further deferred change. That
/// keeps the two together within a node's limits.
const CHANGES_MAX: usize = 400;
const BYTES_MAX: usize = 256 << 10;

/// Why a step did not come to its end.
#[derive(Debug)]
pub(crate) enum Setback {
    Failed(FsError),
    Moved(PartitionId),
    /// Something is in the way. The step runs again once anything has happened.
    Wait,
    /// Likewise, but it has started what it waits for, and those changes stay.
    Begun,
    /// It has to ask the node for what its round is changing, so that must be committed first.
    NextRound,
}

impl<E: Into<FsError>> From<E> for Setback {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// For whom a step runs. That client's leases are not in its way, and it is told what has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Actor {
    Server,
    Client(ClientId),
    /// It has made the changes in its cache already, and must have the leases for that.
    Deferring(ClientId),
    /// An errand of that client's, which goes on even if the client has gone.
    ErrandOf(ClientId),
}

impl Actor {
    pub(crate) fn client(self) -> Option<ClientId> {
        match self {
            Self::Server => None,
            Self::Client(client) | Self::Deferring(client) | Self::ErrandOf(client) => Some(client),
        }
    }
}

/// Changes that are not durable yet.
pub(crate) struct Changes {
    pub header: Header,
    pub records: Overlay,
    /// For objects, intentions and back-pointers.
    pub ops: Vec<Op>,
    pub effects: Vec<Effect>,
    /// What a full device should make of them. Of several steps, that of the least deserving.
    pub purpose: Purpose,
    /// Whether the header has changed, which needs a batch even with nothing else.
    pub has_header: bool,
    bytes: usize,
}

impl Changes {
    pub(crate) fn none(header: Header) -> Self {
        let (records, ops, effects, has_header, bytes) = Default::default();
        Self { header, records, ops, effects, purpose: Purpose::Freeing, has_header, bytes }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.ops.is_empty() && !self.has_header
    }

    pub(crate) fn is_full(&self) -> bool {
        self.records.len() + self.ops.len() >= CHANGES_MAX || self.bytes >= BYTES_MAX
    }

    pub(crate) fn absorb(&mut self, later: Self) {
        self.header = later.header;
        self.records.extend(later.records);
        self.ops.extend(later.ops);
        self.effects.extend(later.effects);
        self.purpose = self.purpose.min(later.purpose);
        self.has_header |= later.has_header;
        self.bytes += later.bytes;
    }
}

pub(crate) struct Txn<'a> {
    pub namespace: &'a Namespace,
    pub actor: Actor,
    pub now: Timestamp,
    pub changes: Changes,
    /// Those that stay even if the rest of the step fails.
    pub kept: Changes,
    /// What other clients may keep of their leases. With anything here, the step counts for nothing.
    pub recalls: BTreeMap<InodeId, Level>,
}

impl<'a> Txn<'a> {
    pub(crate) fn new(namespace: &'a Namespace, actor: Actor, header: Header) -> Self {
        let now = Timestamp::from_clock(namespace.host.wall_clock());
        let (changes, kept) = (Changes::none(header), Changes::none(header));
        Self { namespace, actor, now, changes, kept, recalls: BTreeMap::new() }
    }

    pub(crate) fn keep(&mut self) {
        let header = self.changes.header;
        self.kept.absorb(std::mem::replace(&mut self.changes, Changes::none(header)));
    }

    pub(crate) fn undo(&mut self) {
        self.changes = Changes::none(self.kept.header);
    }

    /// The first answer that the step's own changes give, or else those of its round.
    pub(crate) fn pending<T>(&self, find: impl Fn(&Changes) -> Option<T>) -> Option<T> {
        find(&self.changes)
            .or_else(|| find(&self.kept))
            .or_else(|| find(&self.namespace.rounds.open()))
    }

    pub(crate) async fn raw(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        match self.pending(|changes| changes.records.get(&key).cloned()) {
            Some(value) => Ok(value),
            None => self.namespace.records.get(key).await,
        }
    }

    pub(crate) async fn read<T: DeserializeOwned>(&self, key: Bytes) -> Result<Option<T>, FsError> {
        self.raw(key).await?.as_deref().map(decode).transpose()
    }

    /// To be called before the step changes anything in the range.
    pub(crate) async fn scan(
        &self,
        (from, to): (Bytes, Bytes),
        limit: u32,
    ) -> Result<Scanned, Setback> {
        if from >= to {
            return Ok(Vec::new());
        }
        if self.namespace.rounds.open().records.range::<Bytes, _>(&from..&to).next().is_some() {
            return Err(Setback::NextRound);
        }
        Ok(self.namespace.records.group.scan(from, to, limit).await?)
    }

    /// To be called before the step changes any of them.
    pub(crate) async fn back_pointers(
        &self,
        id: InodeId,
        after: Option<BackPointer>,
        limit: u32,
    ) -> Result<Vec<BackPointer>, Setback> {
        let head = self.head_of(id);
        let changes = |op: &Op| matches!(op, Op::AddBackPointer { owner, .. } | Op::RemoveBackPointer { owner, .. } if *owner == head);
        if self.namespace.rounds.open().ops.iter().any(changes) {
            return Err(Setback::NextRound);
        }
        Ok(self.namespace.records.group.back_pointers(head, after, limit).await?)
    }

    pub(crate) fn put(&mut self, key: Bytes, record: &impl Serialize) {
        self.put_raw(key, encode(record));
    }

    pub(crate) fn put_raw(&mut self, key: Bytes, value: Bytes) {
        self.changes.bytes += key.len() + value.len();
        self.changes.records.insert(key, Some(value));
    }

    pub(crate) fn delete(&mut self, key: Bytes) {
        self.changes.records.insert(key, None);
    }

    pub(crate) fn push(&mut self, op: Op) {
        self.changes.bytes += match &op {
            Op::Write { data, .. } => data.len(),
            Op::OpenIntention(intention) => intention.plan.len(),
            Op::AddBackPointer { pointer, .. } | Op::RemoveBackPointer { pointer, .. } => {
                pointer.name.len()
            }
            _ => 0,
        };
        self.changes.ops.push(op);
    }

    pub(crate) fn header(&mut self) -> &mut Header {
        self.changes.has_header = true;
        &mut self.changes.header
    }

    /// Says that the step has no more claim than this to a full device's reserve.
    pub(crate) fn count_as(&mut self, purpose: Purpose) {
        self.changes.purpose = self.changes.purpose.min(purpose);
    }

    pub(crate) fn then(&mut self, effect: Effect) {
        self.changes.effects.push(effect);
    }

    /// Has the actor told, unless it knows.
    pub(crate) fn tell(&mut self, news: impl FnOnce() -> News) {
        if let Actor::Client(client) | Actor::ErrandOf(client) = self.actor {
            self.then(Effect::Tell(client, news()));
        }
    }

    pub(crate) fn head_of(&self, inode: InodeId) -> ObjectId {
        keys::object(inode, None, self.namespace.records.view)
    }

    pub(crate) fn new_ids(&mut self, count: u64) -> Result<Pool, FsError> {
        let (origin, partition) = (self.namespace.groups.map().origin, self.namespace.partition);
        self.header().next_serial += count;
        let end =
            InodeId::new(origin, partition, self.header().next_serial).ok_or(FsError::NoSpace)?;
        Ok(Pool(end.0 - count..end.0))
    }

    pub(crate) fn new_transaction(&mut self) -> Result<TransactionId, FsError> {
        Ok(TransactionId(self.new_ids(1)?.0.start))
    }
}
