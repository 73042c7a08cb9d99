//! What an archive says. Its records are instructions, which turn its base into its snapshot.
//!
//! There are no paths in it, only single names in directories that it has found or made, so it can
//! reach nothing outside its tree.

use std::ops::Range;

use bytes::Bytes;
use plait_model::{Label, Mode, Name, NewKind, Owner, SnapshotId, Timestamp, Xattrs};
use serde::{Deserialize, Serialize};

/// What an archive calls an inode. It means nothing outside that archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Handle(pub u64);

impl Handle {
    pub const ROOT: Self = Self(1);
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spot(pub Handle, pub Name);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heading {
    pub snapshot: SnapshotId,
    pub name: Label,
    /// The snapshot from which it is the change. With none it starts from an empty root.
    pub base: Option<(SnapshotId, Label)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traits {
    pub mode: Mode,
    pub owner: Owner,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    /// All of them, ACLs too.
    pub xattrs: Xattrs,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    /// The first, and only that.
    Heading(Heading),
    /// Gives a handle to what the base has under this name.
    Find(Handle, Spot),
    /// Takes a name away. What has none left at the end is removed.
    Drop(Spot),
    Make(Handle, Spot, NewKind),
    /// Gives a file a further name, or a directory a new one for that which has been dropped.
    Link(Handle, Spot),
    Size(Handle, u64),
    /// Bytes at an offset, within the size.
    Data(Handle, u64, Bytes),
    Hole(Handle, Range<u64>),
    /// Follows all other changes to its inode, and to the names in it.
    Traits(Handle, Traits),
    /// The last, with the SHA-256 of all bytes before its frame.
    End([u8; 32]),
}
