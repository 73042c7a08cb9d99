//! Reads any partition's records straight from its node.

use bytes::Bytes;
use plait_cluster::Mirror;
use plait_model::keys::{self, Table};
use plait_model::{FsError, Inode, InodeId, PartitionId, Stored, TransactionId, decode};
use plait_netproto::node::ObjectId;
use serde::de::DeserializeOwned;

use crate::acts::Act;
use crate::errands::{Errand, Plan};
use crate::intention::{Intention, Topic};
use crate::server::Namespace;

pub(super) const PAGE: u32 = 1024;
/// More forwarding records than this in a row are a loop.
const HOPS_MAX: usize = 256;

pub(crate) struct Survey<'a>(pub &'a Namespace);

impl Survey<'_> {
    pub(crate) fn group(&self, partition: PartitionId) -> Result<Mirror, FsError> {
        let entry = self.0.groups.map().partitions.get(usize::from(partition.0)).copied();
        let entry = entry.ok_or_else(|| FsError::Io(format!("there is no {partition}")))?;
        Ok(self.0.groups.get(entry.group))
    }

    pub(super) async fn read<T: DeserializeOwned>(
        &self,
        partition: PartitionId,
        key: Bytes,
    ) -> Result<Option<T>, FsError> {
        self.group(partition)?.get(key).await?.as_deref().map(decode).transpose()
    }

    pub(super) async fn stored(
        &self,
        partition: PartitionId,
        id: InodeId,
    ) -> Result<Option<Stored>, FsError> {
        self.read(partition, keys::inode(id, self.0.records.view)).await
    }

    /// Finds an inode as a client would. Its extras are left out.
    pub(crate) async fn locate(
        &self,
        id: InodeId,
    ) -> Result<Option<(PartitionId, Inode)>, FsError> {
        let mut at = id.birthplace();
        if self.group(at).is_err() {
            return Ok(None);
        }
        for _ in 0..HOPS_MAX {
            match self.stored(at, id).await? {
                None => return Ok(None),
                Some(Stored::Here { inode, .. }) => return Ok(Some((at, inode))),
                Some(Stored::Forward(next)) => at = next,
            }
        }
        Err(FsError::Io(format!("the forwarding records of {id} form a loop")))
    }

    pub(crate) fn head_of(&self, id: InodeId) -> ObjectId {
        keys::object(id, None, self.0.records.view)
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
        let ((mut from, to), mut count) = (table.of(id, 0), 0);
        loop {
            let page = self.0.records.group.scan(from, to.clone(), PAGE).await?;
            page.iter().try_for_each(|(_, record)| visit(record))?;
            count += page.len() as u64;
            match page.get(PAGE as usize - 1) {
                Some((last, _)) => from = keys::after(last),
                None => return Ok(count),
            }
        }
    }

    /// The inode that a record of this partition's belongs to, or `None` while that is migrating.
    pub(super) async fn owner(&self, id: InodeId) -> Result<Option<Inode>, super::Problem> {
        match self.locate(id).await? {
            Some((_, inode)) if inode.transit.is_some() => Ok(None),
            Some((at, inode)) if at == self.0.partition => Ok(Some(inode)),
            _ => Err(super::Problem(format!(
                "has records on {}, but is not there",
                self.0.partition
            ))),
        }
    }
}
