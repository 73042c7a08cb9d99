//! Leases, and the news that keeps a client's cache in step with a server.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Birth, Inode, InodeId, Lock, PartitionId, Place, Target};

/// A server evicts no client sooner than this after it last heard from it.
pub const LEASE_TIME: Duration = Duration::from_secs(10);
/// For how long an inode counts as contended after a change has recalled a lease on it.
pub const CONTENTION_TIME: Duration = Duration::from_secs(3);
/// Of one client.
pub const LEASES_MAX: usize = 100_000;

/// What a lease on an inode allows. It covers the attributes, and the contents or the names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Level {
    #[default]
    None,
    /// The inode stays, even without a name.
    Pin,
    /// No other client changes it.
    Shared,
    /// No other client reads it either, so its holder may defer changes.
    Exclusive,
}

/// Tells a lease from an earlier one on the same inode, within one connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeaseSerial(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Grant {
    pub level: Level,
    pub serial: LeaseSerial,
    /// It is likely to be recalled soon.
    pub contended: bool,
    /// No other client has even a pin.
    pub alone: bool,
}

/// The holder has no more than `level` now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub inode: InodeId,
    pub serial: LeaseSerial,
    pub level: Level,
}

/// A later one stands for the earlier too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FlushId(pub u64);

/// News rides on whichever reply leaves first, and a client takes it in the order of arrival.
/// Nothing else feeds its cache, so no late answer can put old state there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum News {
    Granted(InodeId, Grant, Inode),
    /// By a change that this client asked for.
    Changed(InodeId, Inode),
    Entry(Place, Option<Target>),
    /// Asks for this release.
    Recall(Release),
    /// The same, for a commit while paths are locked. Pages that cannot be written first are lost,
    /// or they would undo it once the lock has gone.
    Overrule(Release),
    /// The inode is migrating: claim its pin and locks over there, and release them here.
    Leaving(Release, PartitionId),
    /// The client has set this lock, or with it undone others.
    Locked(InodeId, Lock),
    /// A lock that the client waits for may be free.
    Unlocked(InodeId),
    /// Space is short: save what is deferred, and give back the rest of the grant.
    ReturnSpace,
    /// A deferred change has met a head that a snapshot shares, so the file has this one now.
    Head(InodeId, Birth),
    /// Save all that is deferred, and then say so.
    Flush(FlushId),
    /// A generation is about to be sealed: publish what has reached the stripes, write no more
    /// there, and then say so.
    Hush,
    /// Another site wants to write the file: give up even the pin, unless it is in use.
    Wanted(InodeId),
}
