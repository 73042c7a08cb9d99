//! The numbers that name things. None is ever used twice.

use std::fmt;

use plait_netproto::node::Generation;
use serde::{Deserialize, Serialize};

/// A file, directory or other node of the tree, and its inode number.
///
/// From the top: one bit kept for IDs that a merge derives, 15 bits of [`Origin`], 8 of the
/// partition that issued it, and 40 of that partition's serial number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct InodeId(pub u64);

impl InodeId {
    /// The same in every cluster. No cluster has its origin, 0.
    pub const ROOT: Self = Self(1);

    /// `None` once the partition has used up its serial numbers.
    pub fn new(origin: Origin, partition: PartitionId, serial: u64) -> Option<Self> {
        (serial < 1 << 40)
            .then(|| Self(u64::from(origin.0) << 48 | u64::from(partition.0) << 40 | serial))
    }
}

impl fmt::Display for InodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "inode {}", self.0)
    }
}

/// Drawn when a cluster is made, so that clusters made apart issue different IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin(u16);

impl Origin {
    pub fn from_random(random: u64) -> Self {
        Self(1 + (random % 0x7fff) as u16)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionId(pub u8);

/// The operation that made a name. It tells a name from an earlier one that was spelt the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransactionId(pub u64);

/// One stretch of time for which a server remembers a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BranchId(pub u64);

/// One version of the tree. Every key and object says which it belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    pub branch: BranchId,
    pub generation: Generation,
}

impl View {
    /// The main branch, before any generation has been sealed.
    pub const MAIN: Self = Self { branch: BranchId(0), generation: Generation(1) };
}
