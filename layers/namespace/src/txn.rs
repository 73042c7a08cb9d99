//! One step's changes, on top of those of its round. They join the round only if it succeeds.

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use plait_model::keys::{self, Table};
use plait_model::{
    FsError, InodeId, Level, News, PartitionId, Pool, Timestamp, TransactionId, TreeId, decode,
    encode,
};
use plait_netproto::ClientId;
use plait_netproto::node::{Op, Purpose, Scanned};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::effects::Effect;
use crate::header::Header;
use crate::recent::RecentInodes;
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
    /// Just as they are to be stored.
    pub records: Overlay,
    /// Those of a [`Table`], by their keys in their trees. Their commit gives them versions.
    pub versioned: Overlay,
    /// For objects and intentions.
    pub ops: Vec<Op>,
    pub effects: Vec<(TreeId, Effect)>,
    /// What a full device should make of them. Of several steps, that of the least deserving.
    pub purpose: Purpose,
    /// Whether the header has changed, which needs a batch even with nothing else.
    pub has_header: bool,
    /// No further step may join the round, since all later ones go by what this has changed.
    pub is_last: bool,
    /// Whether any of them could be refused, and is not [owed](Txn::is_owed).
    pub is_optional: bool,
    bytes: usize,
}

impl Changes {
    pub(crate) fn none(header: Header) -> Self {
        let (records, versioned, ops, effects, has_header, is_last, is_optional, bytes) =
            Default::default();
        Self {
            header,
            records,
            versioned,
            ops,
            effects,
            purpose: Purpose::Freeing,
            has_header,
            is_last,
            is_optional,
            bytes,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty()
            && self.versioned.is_empty()
            && self.ops.is_empty()
            && !self.has_header
    }

    pub(crate) fn is_full(&self) -> bool {
        self.is_last
            || self.records.len() + self.versioned.len() + self.ops.len() >= CHANGES_MAX
            || self.bytes >= BYTES_MAX
    }

    pub(crate) fn absorb(&mut self, later: Self) {
        self.header = later.header;
        self.records.extend(later.records);
        self.versioned.extend(later.versioned);
        self.ops.extend(later.ops);
        self.is_last |= later.is_last;
        self.is_optional |= later.is_optional;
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
    /// The inodes that it has met which a merge or a lock is holding as they are.
    pub claimed: RefCell<Vec<InodeId>>,
    /// Those that are above a locked path, and so must not be leased exclusively.
    pub capped: RefCell<Vec<InodeId>>,
    /// Whether it is part of an errand or a landing, which cannot be given up.
    pub is_owed: bool,
    pub recent: RecentInodes,
}

impl<'a> Txn<'a> {
    pub(crate) fn new(namespace: &'a Namespace, actor: Actor, header: Header) -> Self {
        let now = Timestamp::from_clock(namespace.host.wall_clock());
        let (changes, kept) = (Changes::none(header), Changes::none(header));
        Self {
            namespace,
            actor,
            now,
            changes,
            kept,
            recalls: BTreeMap::new(),
            claimed: RefCell::default(),
            capped: RefCell::default(),
            recent: RecentInodes::default(),
            is_owed: matches!(actor, Actor::ErrandOf(_)),
        }
    }

    pub(crate) fn keep(&mut self) {
        let header = self.changes.header;
        self.kept.absorb(std::mem::replace(&mut self.changes, Changes::none(header)));
    }

    pub(crate) fn undo(&mut self) {
        self.changes = Changes::none(self.kept.header);
        self.recent = RecentInodes::default();
    }

    /// The first answer that the step's own changes give, or else those of its round.
    pub(crate) fn pending<T>(&self, find: impl Fn(&Changes) -> Option<T>) -> Option<T> {
        find(&self.changes)
            .or_else(|| find(&self.kept))
            .or_else(|| find(&self.namespace.rounds.open()))
    }

    /// The key of a [`Table`] is taken to be in the step's tree.
    pub(crate) async fn raw(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        let namespace = self.namespace;
        if Table::holding(&key).is_none() {
            return match self.pending(|changes| changes.records.get(&key).cloned()) {
                Some(value) => Ok(value),
                None => namespace.records.get(key).await,
            };
        }
        let own = keys::in_tree(namespace.tree, &key);
        match self.pending(|changes| changes.versioned.get(&own).cloned()) {
            Some(record) => Ok(record),
            None => namespace.records.find(namespace.view(), key).await,
        }
    }

    pub(crate) async fn read<T: DeserializeOwned>(&self, key: Bytes) -> Result<Option<T>, FsError> {
        self.raw(key).await?.as_deref().map(decode).transpose()
    }

    /// For one inode's records in a [`Table`]. To be called before the step changes any of them.
    pub(crate) async fn scan(
        &self,
        (from, to): (Bytes, Bytes),
        limit: u32,
    ) -> Result<Scanned, Setback> {
        let namespace = self.namespace;
        if from >= to {
            return Ok(Vec::new());
        }
        let own = keys::in_tree(namespace.tree, &from)..keys::in_tree(namespace.tree, &to);
        if namespace.rounds.open().versioned.range(own).next().is_some() {
            return Err(Setback::NextRound);
        }
        let shelf = Box::pin(namespace.records.shelf_for(namespace.view(), &from)).await?;
        Ok(shelf.scan((from, to), limit).await?)
    }

    pub(crate) fn put(&mut self, key: Bytes, record: &impl Serialize) {
        self.set(key, Some(encode(record)));
    }

    pub(crate) fn delete(&mut self, key: Bytes) {
        self.set(key, None);
    }

    pub(crate) fn set(&mut self, key: Bytes, value: Option<Bytes>) {
        self.changes.bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        match Table::holding(&key) {
            Some(table) => {
                if let (Table::Inodes | Table::Extras, Some((id, _))) = (table, keys::parse(&key)) {
                    self.recent.forget(id);
                }
                self.changes.versioned.insert(keys::in_tree(self.namespace.tree, &key), value)
            }
            None => self.changes.records.insert(key, value),
        };
    }

    /// Says that no tree has ever had a record with this key.
    pub(crate) fn expect_new(&self, key: &Bytes) {
        let namespace = self.namespace;
        if namespace.sealed().is_some() {
            namespace.records.note_unused(namespace.view(), key);
        }
    }

    pub(crate) fn push(&mut self, op: Op) {
        self.changes.bytes += match &op {
            Op::Write { data, .. } => data.len(),
            Op::OpenIntention(intention) => intention.plan.len(),

            _ => 0,
        };
        self.changes.ops.push(op);
    }

    pub(crate) fn header(&mut self) -> &mut Header {
        self.changes.has_header = true;
        &mut self.changes.header
    }

    /// For a change to the generation, the gate or the trees.
    pub(crate) fn end_round(&mut self) {
        self.changes.is_last = true;
    }

    /// For a step that asks the node for what any other may be changing.
    pub(crate) fn require_fresh_round(&self) -> Result<(), Setback> {
        if self.namespace.rounds.open().is_empty() { Ok(()) } else { Err(Setback::NextRound) }
    }

    /// Says that the step has no more claim than this to a full device's reserve.
    pub(crate) fn count_as(&mut self, purpose: Purpose) {
        self.changes.purpose = self.changes.purpose.min(purpose);
    }

    pub(crate) fn then(&mut self, effect: Effect) {
        self.changes.effects.push((self.namespace.tree, effect));
    }

    /// Has the actor told, unless it knows.
    pub(crate) fn tell(&mut self, news: impl FnOnce() -> News) {
        if let Actor::Client(client) | Actor::ErrandOf(client) = self.actor {
            self.then(Effect::Tell(client, news()));
        }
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
