//! The numbers that name things. None is ever used twice.

use std::fmt;
use std::ops::Range;

use plait_netproto::node::Condition;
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

    /// How many a partition can issue.
    #[doc(hidden)]
    pub const SERIALS: u64 = 1 << 40;

    /// `None` once the partition has used up its serial numbers.
    #[doc(hidden)]
    pub fn new(origin: Origin, partition: PartitionId, serial: u64) -> Option<Self> {
        (serial < Self::SERIALS)
            .then(|| Self(u64::from(origin.0) << 48 | u64::from(partition.0) << 40 | serial))
    }

    /// The ID for a copy of this inode, from 55 bits of `hash`. It has the same birthplace.
    #[doc(hidden)]
    pub fn derived(self, hash: u64) -> Self {
        const PARTITION: u64 = 0xff << 40;
        Self(1 << 63 | hash & !PARTITION | self.0 & PARTITION)
    }

    #[doc(hidden)]
    pub fn is_derived(self) -> bool {
        self.0 >> 63 == 1
    }

    /// The partition that issued it, in whichever cluster.
    #[doc(hidden)]
    pub fn birthplace(self) -> PartitionId {
        PartitionId((self.0 >> 40) as u8)
    }

    /// The partition that holds the inode or knows where it went, in a cluster of so many. That is
    /// its birthplace, unless it has come from a site with more.
    #[doc(hidden)]
    pub fn home(self, partitions: usize) -> PartitionId {
        PartitionId((usize::from(self.birthplace().0) % partitions) as u8)
    }

    /// The cluster that issued it. The root and derived IDs have none.
    #[doc(hidden)]
    pub fn origin(self) -> Option<Origin> {
        Some(Origin((self.0 >> 48) as u16)).filter(|origin| origin.0 != 0 && !self.is_derived())
    }

    #[doc(hidden)]
    pub fn serial(self) -> u64 {
        self.0 & (Self::SERIALS - 1)
    }
}

impl fmt::Display for InodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "inode {}", self.0)
    }
}

/// Drawn when a cluster is made, so that clusters made apart issue different IDs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Origin(u16);

impl From<Origin> for crate::SiteId {
    fn from(origin: Origin) -> Self {
        Self(origin.0)
    }
}

impl Origin {
    pub fn from_random(random: u64) -> Self {
        Self(1 + (random % 0x7fff) as u16)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PartitionId(pub u8);

/// The partition that puts the orders in order.
pub const SEQUENCER: PartitionId = PartitionId(0);

impl fmt::Display for PartitionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "partition {}", self.0)
    }
}

/// IDs that a partition has handed out ahead, to be used in order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool(pub Range<u64>);

impl Pool {
    pub fn take(&mut self) -> Option<InodeId> {
        self.0.next().map(InodeId)
    }

    /// Uses up `id` and all before it. False if it is not in the pool.
    pub fn spend(&mut self, id: InodeId) -> bool {
        let is_unused = self.0.contains(&id.0);
        if is_unused {
            self.0.start = id.0 + 1;
        }
        is_unused
    }
}

/// Goes up when a partition's server starts, and when it evicts a client. A write to a stripe
/// takes effect only under the current token.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FencingToken(pub u64);

impl FencingToken {
    pub fn condition(self, partition: PartitionId) -> Condition {
        Condition { key: crate::keys::fence(partition), value: Some(crate::encode(&self)) }
    }
}

/// An operation, numbered as inodes are. It tells a name from an earlier one that was spelt the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TransactionId(pub u64);

/// One stretch of time for which a server remembers a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Era(pub u64);
