//! What `scrub`, `status` and `inspect` have found, in words and in JSON.

use std::fmt;

use plait_model::{InodeId, Printable};
use plait_netproto::node::Finding;
use serde::Serialize;

#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum Damage {
    BadCopy { block: u64 },
    LostData { group: u32, object: String, offset: u64, length: u64 },
    LostPage { blocks: [u64; 2] },
}

impl From<Finding> for Damage {
    fn from(finding: Finding) -> Self {
        match finding {
            Finding::BadCopy { block } => Self::BadCopy { block },
            Finding::LostData { group, object, offset, length } => {
                Self::LostData { group: group.0, object: object.to_string(), offset, length }
            }
            Finding::LostPage { blocks } => Self::LostPage { blocks },
        }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::BadCopy { block } => write!(f, "one copy of some metadata, at block {block}"),
            Self::LostData { group, object, offset, length } => {
                write!(f, "{length} bytes at offset {offset} of object {object} in group {group}")
            }
            Self::LostPage { blocks: [first, second] } => {
                write!(f, "both copies of a page of the index, at blocks {first} and {second}")
            }
        }
    }
}

#[derive(Serialize)]
pub(crate) struct DamagedFile {
    inode: u64,
    /// With unprintable bytes escaped. `None` if the file has been removed, or its name is lost.
    pub path: Option<String>,
}

impl DamagedFile {
    pub(crate) fn new(inode: InodeId, path: Option<&[u8]>) -> Self {
        Self { inode: inode.0, path: path.map(|path| Printable(path).to_string()) }
    }
}

impl fmt::Display for DamagedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => f.write_str(path),
            None => write!(f, "inode {}, whose name is removed or lost", self.inode),
        }
    }
}
