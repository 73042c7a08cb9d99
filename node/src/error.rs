//! Why a device cannot be formatted, opened or kept in service.

use plait_blockdev::{BlockAddr, Contents, DiskError};
use plait_journal::ReplayError;
use plait_netproto::node::NodeError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ShardError {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Journal(#[from] ReplayError),
    #[error("it has {} MiB, and a device needs {} MiB to 64 TiB", bytes >> 20, crate::Layout::BYTES_MIN >> 20)]
    Size { bytes: u64 },
    #[error("it holds no Plait label")]
    NoLabel,
    #[error("it has been overwritten with {0}")]
    Overwritten(Contents),
    #[error(
        "it has format version {version} with features {features:#x}, which needs a newer Plait"
    )]
    Version { version: u32, features: u64 },
    #[error("it is smaller than when it was formatted")]
    Shrunk,
    #[error("both copies of the superblock of shard {0} are damaged")]
    NoSuperblock(u32),
    #[error("{0} is damaged")]
    Damaged(BlockAddr),
    #[error("its records disagree on whether {0} is in use")]
    Inconsistent(BlockAddr),
    #[error("no room is left for a checkpoint")]
    Exhausted,
}

impl From<ShardError> for NodeError {
    fn from(error: ShardError) -> Self {
        tracing::error!(%error, "a call failed");
        Self::Io(error.to_string())
    }
}
