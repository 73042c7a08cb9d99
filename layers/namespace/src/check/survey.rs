//! Reads any partition's records straight from its node.

use bytes::Bytes;
use plait_cluster::Mirror;
use plait_model::keys::{self, Table};
use plait_model::{FsError, Inode, InodeId, PartitionId, Stored, TransactionId, decode};
use plait_versions::{Reader, Shelf};
use serde::de::DeserializeOwned;

use crate::acts::Act;
use crate::errands::{Errand, Plan};
use crate::intention::{Intention, Topic};
use crate::server::Namespace;

pub(crate) struct Survey<'a>(pub &'a Namespace);

impl Survey<'_> {
    fn reader(&self) -> Reader {
        Reader::new(&self.0.groups, self.0.view())
    }

    pub(crate) fn shelf(&self, partition: PartitionId) -> Result<Shelf, FsError> {
        self.reader().shelf(partition)
    }

    pub(super) fn group(&self, partition: PartitionId) -> Result<Mirror, FsError> {
        Ok(self.shelf(partition)?.group)
    }

    /// Whether it is a removed inode that the base of a snapshot or a branch happens to have.
    pub(super) fn is_leftover(&self, id: InodeId, inode: &Inode) -> bool {
        inode.is_orphan(id) && Some(inode.lineage.edited.generation) <= self.0.view().base
    }

    pub(super) async fn read<T: DeserializeOwned>(
        &self,
        partition: PartitionId,
        key: Bytes,
    ) -> Result<Option<T>, FsError> {
        self.shelf(partition)?.get(key).await?.as_deref().map(decode).transpose()
    }

    pub(super) async fn stored(
        &self,
        partition: PartitionId,
        id: InodeId,
    ) -> Result<Option<Stored>, FsError> {
        self.read(partition, keys::inode(id)).await
    }

    /// Finds an inode as a client would. Its extras are left out.
    pub(crate) async fn locate(
        &self,
        id: InodeId,
    ) -> Result<Option<(PartitionId, Inode)>, FsError> {
        Ok(self.reader().locate_bare(id).await?.map(|(found, _)| (found.at, found.inode)))
    }

    pub(super) async fn is_running(&self, errand: TransactionId) -> Result<bool, FsError> {
        Topic::Errand.is_open(&self.group(InodeId(errand.0).birthplace())?, errand.0).await
    }

    /// Whether any partition has such an act still to do.
    pub(super) async fn is_planned(&self, is_it: impl Fn(&Act) -> bool) -> Result<bool, FsError> {
        let mut found = false;
        for partition in self.0.groups.map().partition_ids() {
            let look = async |intention| {
                found |= matches!(intention, Intention::Errand(Errand { plan: Plan::Finish(acts), .. }) if acts.iter().any(&is_it));
            };
            Topic::Errand.for_each(&self.group(partition)?, look).await?;
        }
        Ok(found)
    }

    /// Visits an inode's records in one of this partition's tables.
    pub(super) async fn for_each(
        &self,
        table: Table,
        id: InodeId,
        mut visit: impl FnMut(&[u8]) -> Result<(), FsError>,
    ) -> Result<u64, FsError> {
        let (mut pages, mut count) = (self.shelf(self.0.partition)?.pages(table.of(id, 0)), 0);
        while let Some(page) = pages.next().await? {
            page.iter().try_for_each(|(_, record)| visit(record))?;
            count += page.len() as u64;
        }
        Ok(count)
    }

    /// The inode that a record of this partition's belongs to, or `None` if it cannot be checked.
    pub(super) async fn owner(&self, id: InodeId) -> Result<Option<Inode>, super::Problem> {
        match self.locate(id).await? {
            Some((_, inode)) if inode.transit.is_some() || self.is_leftover(id, &inode) => Ok(None),
            Some((at, inode)) if at == self.0.partition => Ok(Some(inode)),
            _ => Err(super::Problem(format!(
                "has records on {}, but is not there",
                self.0.partition
            ))),
        }
    }
}
