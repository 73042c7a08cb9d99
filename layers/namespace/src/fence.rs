//! Keeps evicted clients and dead servers from changing a partition's stripes.
//!
//! Each copy of each group has a key with the partition's token, and every change to a stripe is
//! conditional on it. Clients in good standing ask for the new token and write again.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::or;
use futures_util::future::join_all;
use plait_cluster::{ClusterMap, GroupUse, Groups, Health, Mirror};
use plait_model::{FencingToken, FsError, PartitionId, Refusal, decode, encode, keys};
use plait_netproto::node::{
    Batch, CallError, Condition, Epoch, Group, GroupId, NodeError, Op, Purpose,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::rounds::pause_after;
use crate::server::{Common, Namespace};

/// How soon a group that has come back gets the token.
const CATCH_UP_INTERVAL: Duration = Duration::from_millis(500);

/// Before a change that has met a token which was being raised is tried again.
pub(crate) const RAISE_PAUSE: Duration = Duration::from_millis(5);

/// The token that each group is known to have, and the epoch of the copies that got it.
#[derive(Default)]
pub(crate) struct Fences(RefCell<BTreeMap<GroupId, (Epoch, FencingToken)>>);

impl Fences {
    /// Leaves a group that is away to [`keep_up`]. Until then nobody reads a stripe that an evicted
    /// client was writing there, since that has to be reconciled first. False if none needed it.
    pub(crate) async fn raise(
        &self,
        groups: &Groups,
        partition: PartitionId,
        token: FencingToken,
    ) -> Result<bool, FsError> {
        let map = groups.map();
        let epoch_if_up = |map: &ClusterMap, id| {
            map.group(id)
                .filter(|group| map.group_health(group) == Health::Up)
                .map(|group| group.epoch)
        };
        let lacks = |&(id, epoch): &(GroupId, Epoch)| {
            self.0.borrow().get(&id).is_none_or(|&(then, has)| then != epoch || has < token)
        };
        let up = fenced_by(&map, partition).filter_map(|id| Some((id, epoch_if_up(&map, id)?)));
        let raises = up.filter(lacks).map(async |(id, epoch)| {
            let raise = async {
                raise_in(&groups.get(id), partition, token).await?;
                self.0.borrow_mut().insert(id, (epoch, token));
                Ok(())
            };
            let gone = async {
                groups.atlas().sees(|map| epoch_if_up(map, id).is_none()).await;
                Ok(())
            };
            or(gone, raise).await
        });
        let outcomes = join_all(raises).await;
        let has_raised = !outcomes.is_empty();
        outcomes.into_iter().collect::<Result<(), FsError>>().map(|()| has_raised)
    }
}

/// The groups of stripes, and for the sake of warrants to read heads the partition's own.
fn fenced_by(map: &ClusterMap, partition: PartitionId) -> impl Iterator<Item = GroupId> {
    let with_stripes = map.numbered_groups().filter(|(_, group)| group.holds == GroupUse::Stripes);
    with_stripes.map(|(id, _)| id).chain([map.partition(partition).group])
}

pub(crate) async fn raise_in(
    group: &Mirror,
    partition: PartitionId,
    token: FencingToken,
) -> Result<(), FsError> {
    let raise = async |copy: &Group| raise_key(copy, keys::fence(partition), &token).await;
    Ok(group.each(async |copies| group.on_all(copies, &raise).await).await.map(drop)?)
}

/// A change of the server's own fails its condition while the token is being raised, which is no
/// fault of the file's.
pub(crate) fn refusal(error: CallError) -> Refusal {
    match error {
        CallError::Node(NodeError::ConditionFailed(_)) => Refusal::Again,
        error => error.into(),
    }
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

/// Raises the token in groups that are new or have come back. Never returns.
pub(crate) async fn keep_up(namespace: &Namespace) {
    let Common { host, groups, fences, partition, .. } = &**namespace;
    loop {
        let (seen, token) = (groups.atlas().epoch(), namespace.token.get());
        match fences.raise(groups, *partition, token).await {
            Ok(true) => {
                namespace.trees.served().iter().for_each(|tree| tree.collector.retry_stuck())
            }
            Ok(false) => {}
            Err(error) => pause_after(namespace, &error.into()).await,
        }
        host.within(CATCH_UP_INTERVAL, groups.atlas().sees(|map| map.epoch != seen)).await;
    }
}
