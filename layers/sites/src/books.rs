//! Reads a site's records straight from the nodes. They hold still between the sequencer's orders.

use bytes::Bytes;
use plait_cluster::{Groups, Mirror};
use plait_model::keys::{compose, starting_with, word};
use plait_model::{BucketId, FsError, InodeId, PartitionId, decode};
use plait_netproto::node::limits::ITEMS_MAX;
use plait_versions::Pages;
use serde::de::DeserializeOwned;

use crate::parts::{self, Scan};
use crate::{ChangeSet, Charter, Ledger, Position, Record, keys};

#[derive(Clone)]
pub struct Books(Mirror);

impl Books {
    pub fn new(groups: &Groups) -> Self {
        Self(groups.get(groups.map().partition(PartitionId(0)).group))
    }

    async fn rest<T: DeserializeOwned>(
        &self,
        key: &[u8],
        first: Option<Bytes>,
    ) -> Result<Option<T>, FsError> {
        parts::gather(first, &async |number| Ok(self.0.get(parts::key(key, number)).await?)).await
    }

    async fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, FsError> {
        self.rest(key, self.0.get(parts::key(key, 0)).await?).await
    }

    pub async fn ledger(&self) -> Result<Ledger, FsError> {
        Ok(self.get(&keys::ledger()).await?.unwrap_or_default())
    }

    pub async fn charter(&self) -> Result<Option<Charter>, FsError> {
        self.get(&keys::charter()).await
    }

    pub async fn record(&self, id: InodeId) -> Result<Option<Record>, FsError> {
        self.get(&keys::of(keys::RECORDS, id)).await
    }

    pub async fn records(&self, ids: &[InodeId]) -> Result<Vec<Option<Record>>, FsError> {
        let mut records = Vec::new();
        for ids in ids.chunks(ITEMS_MAX / 2) {
            let keys: Vec<_> = ids.iter().map(|&id| keys::of(keys::RECORDS, id)).collect();
            let firsts =
                self.0.get_many(keys.iter().map(|key| parts::key(key, 0)).collect()).await?;
            for (key, first) in keys.iter().zip(firsts) {
                records.push(self.rest(key, first).await?);
            }
        }
        Ok(records)
    }

    pub fn all_records(&self) -> Scan<Record> {
        Scan::new(self.all(keys::RECORDS))
    }

    /// After one position, and up to and with another.
    pub fn log(&self, after: Position, through: Position) -> Scan<Record> {
        Scan::new(self.within(keys::between(keys::LOG, after, through)))
    }

    /// Shows `visit` the change sets after a position, until it returns false.
    pub async fn for_change_sets(
        &self,
        (after, through): (Position, Position),
        mut visit: impl FnMut(Position, ChangeSet) -> bool,
    ) -> Result<(), FsError> {
        let mut pages = self.within(keys::between(keys::CHANGE_SETS, after, through));
        while let Some(page) = pages.next().await? {
            for (key, value) in page {
                if !visit(Position(word(&key, 0).ok_or(FsError::Invalid)?), decode(&value)?) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    pub fn all(&self, kind: u8) -> Pages {
        self.within(starting_with(&[kind]))
    }

    pub fn within(&self, bounds: (Bytes, Bytes)) -> Pages {
        Pages::raw(&self.0, bounds)
    }

    pub async fn has_any(&self, prefix: &[u8]) -> Result<bool, FsError> {
        let (from, to) = starting_with(prefix);
        Ok(!self.0.scan(from, to, 1).await?.is_empty())
    }

    /// The last number of each key that starts with these.
    async fn listed(&self, kind: u8, words: &[u64], index: usize) -> Result<Vec<InodeId>, FsError> {
        let all = self.within(starting_with(&compose(kind, words))).all().await?;
        all.iter().map(|(key, _)| keys::inode_in(key, index)).collect()
    }

    pub async fn dependents(&self, on: InodeId) -> Result<Vec<InodeId>, FsError> {
        self.listed(keys::DEPENDENTS, &[on.0], 1).await
    }

    /// The records with a [hidden place](Record::hidden_places) in a directory, or with one hash there.
    pub async fn hidden_in(
        &self,
        parent: InodeId,
        hash: Option<BucketId>,
    ) -> Result<Vec<InodeId>, FsError> {
        let words: Vec<_> = [parent.0].into_iter().chain(hash.map(|hash| hash.0)).collect();
        self.listed(keys::PLACES, &words, 2).await
    }

    /// The record that shows an inode which has none as one of its conflict copies.
    pub async fn family_of(&self, copy: InodeId) -> Result<Option<(InodeId, Record)>, FsError> {
        if copy.is_derived() {
            for id in self.dependents(copy).await? {
                let record = self.record(id).await?;
                if let Some(record) =
                    record.filter(|record| record.showing(id).sight(copy).is_some())
                {
                    return Ok(Some((id, record)));
                }
            }
        }
        Ok(None)
    }
}
