//! Why a device cannot be formatted, opened or kept in service.

use std::fmt;

use plait_blockdev::{BlockAddr, Contents, DiskError};
use plait_journal::ReplayError;
use plait_netproto::node::NodeError;

use crate::FORMAT_VERSION;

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
    #[error("both copies of its label are damaged")]
    DamagedLabel,
    #[error("it has been overwritten with {0}")]
    Overwritten(Contents),
    #[error("it has format version {0}, and this Plait reads only version {FORMAT_VERSION}")]
    Version(u32),
    #[error("it uses {0}, which this Plait does not know")]
    Features(Features),
    #[error("it is smaller than when it was formatted")]
    Shrunk,
    #[error("both copies of the superblock of shard {0} are damaged")]
    NoSuperblock(u32),
    #[error("{0} is damaged")]
    Damaged(BlockAddr),
    #[error("its records disagree on whether {0} is in use")]
    Inconsistent(BlockAddr),
    #[error("its journal holds a record that cannot be carried out")]
    UnsoundRecord,
    #[error("no room is left for a checkpoint")]
    Exhausted,
}

/// A set of feature flags, each known by the number of its bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features(pub u64);

impl fmt::Display for Features {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = (0..64).filter(|bit| self.0 >> bit & 1 == 1);
        f.write_str(&bits.map(|bit| format!("feature {bit}")).collect::<Vec<_>>().join(" and "))
    }
}

impl From<ShardError> for NodeError {
    fn from(error: ShardError) -> Self {
        tracing::error!(%error, "a call failed");
        Self::Io(error.to_string())
    }
}
