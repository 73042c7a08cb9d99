//! Keeps evicted clients and dead servers from changing a partition's stripes.
//!
//! Each copy of each group has a key with the partition's token, and every change to a stripe is
//! conditional on it. Clients in good standing ask for the new token and write again.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use plait_cluster::{ClusterMap, GroupUse, Groups, Mirror};
use plait_model::{FencingToken, FsError, PartitionId, decode, encode, keys};
use plait_netproto::node::{Batch, CallError, Condition, Group, GroupId, NodeError, Op, Purpose};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::rounds::pause_after;
use crate::server::Namespace;

/// A group that cannot be reached is left to [`keep_up`]. Until then nobody reads a stripe that the
/// evicted client was writing there, since that has to be reconciled first.
pub(crate) async fn raise(
    groups: &Groups,
    partition: PartitionId,
    token: FencingToken,
) -> Result<(), FsError> {
    raise_among(groups, fenced_by(&groups.map(), partition).collect(), partition, token).await
}

/// The groups of stripes, and for the sake of warrants to read heads the partition's own.
fn fenced_by(map: &ClusterMap, partition: PartitionId) -> impl Iterator<Item = GroupId> {
    let with_stripes = map.numbered_groups().filter(|(_, group)| group.holds == GroupUse::Stripes);
    with_stripes.map(|(id, _)| id).chain([map.partition(partition).group])
}

async fn raise_among(
    groups: &Groups,
    mut ids: Vec<GroupId>,
    partition: PartitionId,
    token: FencingToken,
) -> Result<(), FsError> {
    ids.retain(|&id| groups.map().is_available(id));
    let raises =
        ids.iter().map(async |&id| match raise_in(&groups.get(id), partition, token).await {
            Err(FsError::Unavailable) => Ok(()),
            outcome => outcome,
        });
    join_all(raises).await.into_iter().collect()
}

pub(crate) async fn raise_in(
    group: &Mirror,
    partition: PartitionId,
    token: FencingToken,
) -> Result<(), FsError> {
    let raise = async |copy: &Group| raise_key(copy, keys::fence(partition), &token).await;
    Ok(group.each(async |copies| group.on_all(copies, &raise).await).await.map(drop)?)
}

/// By test and set, so that a server which has been replaced cannot lower it.
pub(crate) async fn raise_key<T: Ord + Serialize + DeserializeOwned>(
    copy: &Group,
    key: Bytes,
    least: &T,
) -> Result<(), CallError> {
    loop {
        let value = copy.get(key.clone()).await?;
        let found = value.as_deref().map(decode::<T>).transpose();
        if found.map_err(|error| NodeError::Io(error.to_string()))?.as_ref() >= Some(least) {
            return Ok(());
        }
        let batch = Batch {
            conditions: vec![Condition { key: key.clone(), value }],
            ops: vec![Op::Put { key: key.clone(), value: encode(least) }],
            purpose: Purpose::Freeing,
            ..Batch::default()
        };
        match copy.batch(batch).await {
            Err(CallError::Node(NodeError::ConditionFailed(_))) => {}
            outcome => return outcome.map(drop),
        }
    }
}

/// Raises the token in groups that are new or have come back since the map `seen`. Never returns.
pub(crate) async fn keep_up(namespace: &Namespace, mut seen: Rc<ClusterMap>) {
    let groups = &namespace.groups;
    loop {
        groups.atlas().sees(|map| map.epoch != seen.epoch).await;
        let map = groups.map();
        let has_changed = |&id: &GroupId| {
            seen.group(id).map(|old| old.epoch) != map.group(id).map(|new| new.epoch)
        };
        let changed: Vec<_> = fenced_by(&map, namespace.partition).filter(has_changed).collect();
        let token = namespace.rounds.header().token;
        match raise_among(groups, changed, namespace.partition, token).await {
            Ok(()) => {
                namespace.collector.retry_stuck();
                seen = map;
            }
            Err(error) => pause_after(namespace, &error.into()).await,
        }
    }
}
