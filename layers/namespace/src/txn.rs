//! One step's changes, on top of those of its round. They join the round only if it succeeds.

use std::cell::RefCell;

use bytes::Bytes;
use plait_cluster::ClusterMap;
use plait_model::{FsError, Inode, InodeId, PartitionId, Timestamp, encode, keys};
use plait_netproto::node::{ObjectId, Op, Purpose};
use serde::Serialize;

use crate::header::Header;
use crate::records::{Overlay, Records, Source};
use crate::sessions::Sessions;

/// Changes that are not durable yet.
pub(crate) struct Changes {
    pub header: Header,
    pub records: Overlay,
    /// For objects, intentions and back-pointers.
    pub ops: Vec<Op>,
    /// Whether the collector will have something to do.
    pub leaves_garbage: bool,
    /// Of several steps, that of the least deserving.
    pub purpose: Purpose,
}

impl Changes {
    pub(crate) fn none(header: Header, purpose: Purpose) -> Self {
        Self { header, records: Overlay::new(), ops: Vec::new(), leaves_garbage: false, purpose }
    }

    pub(crate) fn len(&self) -> usize {
        self.records.len() + self.ops.len()
    }

    pub(crate) fn absorb(&mut self, later: Self) {
        if later.len() > 0 {
            self.purpose = self.purpose.min(later.purpose);
        }
        self.header = later.header;
        self.records.extend(later.records);
        self.ops.extend(later.ops);
        self.leaves_garbage |= later.leaves_garbage;
    }
}

pub(crate) struct Txn<'a> {
    pub map: &'a ClusterMap,
    pub partition: PartitionId,
    pub sessions: &'a RefCell<Sessions>,
    pub now: Timestamp,
    pub records: &'a Records,
    pub round: &'a Overlay,
    pub changes: Changes,
}

impl Source for Txn<'_> {
    fn records(&self) -> &Records {
        self.records
    }

    async fn raw(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        match self.changes.records.get(&key).or_else(|| self.round.get(&key)) {
            Some(value) => Ok(value.clone()),
            None => self.records.raw(key).await,
        }
    }
}

impl Txn<'_> {
    pub(crate) fn put(&mut self, key: Bytes, record: &impl Serialize) {
        self.changes.records.insert(key, Some(encode(record)));
    }

    pub(crate) fn delete(&mut self, key: Bytes) {
        self.changes.records.insert(key, None);
    }

    pub(crate) fn put_inode(&mut self, id: InodeId, inode: &Inode) {
        self.put(keys::inode(id, self.records.view), inode);
    }

    pub(crate) fn push(&mut self, op: Op) {
        self.changes.ops.push(op);
    }

    pub(crate) fn head_of(&self, inode: InodeId) -> ObjectId {
        keys::object(inode, None, self.records.view)
    }

    pub(crate) fn next_serial(&mut self) -> u64 {
        self.changes.header.next_serial += 1;
        self.changes.header.next_serial - 1
    }
}
