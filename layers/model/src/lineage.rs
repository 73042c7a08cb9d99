//! Which change of which tree has made each thing what it is. Merges go by this, and never by clocks.

use plait_netproto::node::Generation;
use serde::{Deserialize, Serialize};

use crate::{InodeId, Place, TreeId};

/// A cluster whose changes are merged with others'.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SiteId(pub u16);

/// A set of changes that came to a site's main together: one generation of its own writes, or one
/// merged branch. Within a branch, its own changes have the generation after its base.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Mark {
    pub generation: Generation,
    pub site: SiteId,
    pub author: TreeId,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lineage {
    /// No earlier generation has an inode with this ID, unless the ID is a derived one.
    pub born: Generation,
    /// The last change of any kind.
    pub edited: Mark,
    /// The last to a file's bytes, or to a directory's names.
    pub content: Mark,
    /// Whoever last changed it had seen the merges up to this generation.
    pub witnessed: Generation,
    /// What a merge or a restore has made it a copy of.
    pub source: Option<InodeId>,
    /// When a conflict with another site has last moved its bytes to a copy, and given it others.
    pub displaced: Generation,
}

/// One name of an inode, as the inode has it: its back-pointer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pointer {
    pub place: Place,
    pub mark: Mark,
    /// How often merges have had to show this same name in another place.
    pub shifts: u32,
}

/// Tells apart the objects that have held one part of a file. It is a tree's ID for a part's first
/// object there, and a transaction's for a clone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Maker(pub u64);

/// When an object was made. Once that generation has been sealed, it is cloned before any change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Birth {
    pub generation: Generation,
    pub maker: Maker,
}

impl Birth {
    /// On main, before any generation has been sealed.
    pub const FIRST: Self = Self { generation: Generation(1), maker: Maker(0) };
}
