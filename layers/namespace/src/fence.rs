//! Keeps evicted clients and dead servers from changing a partition's stripes.
//!
//! Each group has a key with the partition's token, and every change to a stripe is conditional on
//! it. Clients in good standing ask for the new token and write again.

use futures_util::future::try_join_all;
use plait_cluster::Groups;
use plait_model::{FencingToken, FsError, PartitionId, decode, encode, keys};
use plait_netproto::node::{Batch, CallError, Condition, Group, NodeError, Op, Purpose};

pub(crate) async fn raise(
    groups: &Groups,
    partition: PartitionId,
    token: FencingToken,
) -> Result<(), FsError> {
    let with_stripes =
        groups.all().iter().zip(&groups.map().groups).filter(|(_, entry)| entry.weight > 0);
    try_join_all(with_stripes.map(|(group, _)| raise_in(group, partition, token))).await.map(drop)
}

/// By test and set, so that a server which has been replaced cannot lower it.
async fn raise_in(
    group: &Group,
    partition: PartitionId,
    token: FencingToken,
) -> Result<(), FsError> {
    let key = keys::fence(partition);
    loop {
        let value = group.get(key.clone()).await?;
        if value.as_deref().map(decode).transpose()? >= Some(token) {
            return Ok(());
        }
        let batch = Batch {
            conditions: vec![Condition { key: key.clone(), value }],
            ops: vec![Op::Put { key: key.clone(), value: encode(&token) }],
            purpose: Purpose::Freeing,
            ..Batch::default()
        };
        match group.batch(batch).await {
            Err(CallError::Node(NodeError::ConditionFailed(_))) => {}
            outcome => return Ok(outcome.map(drop)?),
        }
    }
}
