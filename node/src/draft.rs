//! A call's view of its shard while it is planned: the shard's state under the call's own changes.

use std::cell::Ref;
use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use bytes::Bytes;
use plait_blockdev::{BlockAddr, BlockPtr, Run};
use plait_journal::Record;
use plait_netproto::node::{GroupId, NodeError, Purpose};
use rustc_hash::FxHashMap;

use crate::index::{Changes, Missing, Tree};
use crate::keys;
use crate::space::{Claim, Space};
use crate::store::Store;

/// Bounds the work of a batch whose few operations each touch many extents.
const RECORDS_MAX: usize = 1 << 16;

/// Why a plan could not be finished.
#[derive(Debug)]
pub(crate) enum Setback {
    /// It needs these index pages.
    Pages(Missing),
    /// It needs these data blocks.
    Blocks(Vec<BlockPtr>),
    /// It needs room in the journal or among the dirty pages.
    Backlog,
    /// It needs more blocks than are free for this purpose.
    Full(Purpose),
    Failed(NodeError),
}

impl From<Missing> for Setback {
    fn from(missing: Missing) -> Self {
        Self::Pages(missing)
    }
}

impl From<NodeError> for Setback {
    fn from(error: NodeError) -> Self {
        Self::Failed(error)
    }
}

impl Setback {
    /// For an index entry that passed its checksum and yet cannot be decoded.
    pub(crate) fn unreadable(what: &str) -> Self {
        NodeError::Io(format!("the index holds {what} in a form that this version cannot read"))
            .into()
    }
}

pub(crate) struct Draft<'a> {
    pub group: GroupId,
    pub purpose: Purpose,
    store: &'a Store,
    space: &'a Space,
    tree: Ref<'a, Tree>,
    /// Data blocks that earlier attempts at this plan asked for.
    fetched: &'a FxHashMap<BlockPtr, Bytes>,
    /// Those that this attempt has had to do without.
    unfetched: Vec<BlockPtr>,
    changes: Changes,
    /// The last record for each changed key; the earlier ones need no journalling.
    keyed: BTreeMap<Bytes, Record>,
    unkeyed: Vec<Record>,
    claims: Vec<Claim<'a>>,
}

/// A finished plan.
pub(crate) struct Plan<'a> {
    pub purpose: Purpose,
    pub records: Vec<Record>,
    pub changes: Changes,
    pub claims: Vec<Claim<'a>>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(
        group: GroupId,
        store: &'a Store,
        space: &'a Space,
        fetched: &'a FxHashMap<BlockPtr, Bytes>,
    ) -> Self {
        let (unfetched, changes, keyed, unkeyed, claims) = Default::default();
        let tree = store.index.tree.borrow();
        Self {
            group,
            purpose: Purpose::Growth,
            store,
            space,
            tree,
            fetched,
            unfetched,
            changes,
            keyed,
            unkeyed,
            claims,
        }
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, Missing> {
        match self.changes.get(key) {
            Some(value) => Ok(value.as_deref()),
            None => self.tree.get(key),
        }
    }

    /// A value that is one little-endian number.
    pub(crate) fn get_number(&self, key: &[u8]) -> Result<Option<u64>, Setback> {
        self.get(key)?
            .map(|value| number_of(value).ok_or_else(|| Setback::unreadable("a number")))
            .transpose()
    }

    /// Visits the entries from `from` up to, not including, `to`, until `visit` breaks.
    pub(crate) fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<(), Missing> {
        if from >= to {
            return Ok(());
        }
        let mut own =
            self.changes.range::<[u8], _>((Bound::Included(from), Bound::Excluded(to))).peekable();
        let flow = self.tree.scan(from, to, &mut |key, value| {
            while let Some((changed, value)) = own.next_if(|(changed, _)| changed[..] <= *key) {
                value.iter().try_for_each(|value| visit(changed, value))?;
                if changed[..] == *key {
                    return ControlFlow::Continue(());
                }
            }
            visit(key, value)
        })?;
        if flow.is_continue() {
            let _ = own
                .try_for_each(|(key, value)| value.iter().try_for_each(|value| visit(key, value)));
        }
        Ok(())
    }

    /// Up to `limit` entries of a range, each made into an item by `decode`.
    pub(crate) fn list<T>(
        &self,
        from: &[u8],
        to: &[u8],
        limit: u32,
        decode: impl Fn(&[u8], &[u8]) -> Option<T>,
    ) -> Result<Vec<T>, Setback> {
        let mut items = Vec::new();
        if limit > 0 {
            self.scan(from, to, |key, value| {
                items.push(decode(key, value));
                if items.len() < limit as usize {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
        }
        items.into_iter().collect::<Option<_>>().ok_or_else(|| Setback::unreadable("an entry"))
    }

    /// A data block, perhaps without its trailing zeros.
    ///
    /// One that is not in memory reads as empty, and the draft cannot then be finished. That way
    /// one attempt finds all the blocks that the next needs.
    pub(crate) fn block(&mut self, ptr: BlockPtr) -> Bytes {
        let own = self.unkeyed.iter().find_map(|record| match record {
            Record::Block { addr, prefix } if *addr == ptr.addr => Some(prefix.clone()),
            _ => None,
        });
        own.or_else(|| self.unplaced(ptr.addr))
            .or_else(|| self.fetched.get(&ptr).cloned())
            .unwrap_or_else(|| {
                self.unfetched.push(ptr);
                Bytes::new()
            })
    }

    /// The contents of a block that has yet to be written to its place.
    pub(crate) fn unplaced(&self, addr: BlockAddr) -> Option<Bytes> {
        self.store.unplaced.borrow().get(&addr).cloned()
    }

    pub(crate) fn allocate(&mut self, blocks: u64) -> Result<Vec<Run>, Setback> {
        let claim = self.space.claim(blocks, self.purpose).ok_or(Setback::Full(self.purpose))?;
        let runs = claim.runs.clone();
        self.claims.push(claim);
        Ok(runs)
    }

    pub(crate) fn put(&mut self, key: Vec<u8>, value: impl Into<Bytes>) {
        self.record(Record::Put { key: key.into(), value: value.into() });
    }

    pub(crate) fn put_number(&mut self, key: Vec<u8>, number: u64) {
        self.put(key, number.to_le_bytes().to_vec());
    }

    pub(crate) fn delete(&mut self, key: Vec<u8>) {
        self.record(Record::Delete { key: key.into() });
    }

    pub(crate) fn record(&mut self, record: Record) {
        match keys::change_of(&record) {
            Some((key, value)) => {
                self.changes.insert(key.clone(), value);
                self.keyed.insert(key, record);
            }
            None => self.unkeyed.push(record),
        }
    }

    pub(crate) fn check_size(&self) -> Result<(), NodeError> {
        if self.keyed.len() + self.unkeyed.len() > RECORDS_MAX {
            return Err(NodeError::TooLarge(format!(
                "one call is limited to {RECORDS_MAX} changes"
            )));
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Result<Plan<'a>, Setback> {
        if !self.unfetched.is_empty() {
            return Err(Setback::Blocks(self.unfetched));
        }
        let mut records = self.unkeyed;
        records.extend(self.keyed.into_values());
        Ok(Plan { purpose: self.purpose, records, changes: self.changes, claims: self.claims })
    }
}

pub(crate) fn number_of(value: &[u8]) -> Option<u64> {
    value.try_into().ok().map(u64::from_le_bytes)
}
