//! The record that every batch of a partition tests and replaces.
//!
//! That fences a server once a newer one has started, and lets a server that had to resend a batch
//! see whether it took effect.

use bytes::Bytes;
use plait_model::{FencingToken, FsError, decode, encode, keys};
use plait_netproto::node::{Batch, CallError, Condition, Group, NodeError, Op};
use serde::{Deserialize, Serialize};

pub(crate) const FORMAT: u32 = 2;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Header {
    /// Of all the partition's records. It comes first, so that any version can read it.
    pub format: u32,
    /// Drawn by each server as it starts.
    pub server: u64,
    pub batches: u64,
    /// Inode IDs and transaction numbers both come from this.
    pub next_serial: u64,
    pub inodes: u64,
    pub token: FencingToken,
}

#[derive(Debug)]
pub(crate) enum CommitError {
    /// The node turned the batch down, and nothing has changed.
    Refused(FsError),
    /// This server no longer knows the partition's state.
    Deposed(String),
}

impl Header {
    pub(crate) fn format_of(stored: &[u8]) -> Option<u32> {
        (1..=stored.len().min(5)).find_map(|length| decode(&stored[..length]).ok())
    }

    /// Applies `batch` and makes this the header, if `previous` still is.
    pub(crate) async fn commit(
        &self,
        group: &Group,
        previous: Option<Bytes>,
        mut batch: Batch,
    ) -> Result<(), CommitError> {
        let next = encode(self);
        batch.conditions.push(Condition { key: keys::HEADER, value: previous });
        batch.ops.push(Op::Put { key: keys::HEADER, value: next.clone() });
        match group.batch(batch).await {
            Ok(_) => Ok(()),
            Err(CallError::Node(NodeError::ConditionFailed(_))) => {
                match group.get(keys::HEADER).await {
                    Ok(stored) if stored == Some(next) => Ok(()),
                    Ok(_) => Err(CommitError::Deposed(
                        "another server has taken the partition over".into(),
                    )),
                    Err(error) => Err(CommitError::Deposed(error.to_string())),
                }
            }
            Err(
                error @ CallError::Node(
                    NodeError::NoSpace | NodeError::TooLarge(_) | NodeError::Io(_),
                ),
            ) => Err(CommitError::Refused(error.into())),
            Err(error) => Err(CommitError::Deposed(error.to_string())),
        }
    }
}
