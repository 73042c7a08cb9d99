//! What `scrub`, `status` and `inspect` have found, in words and in JSON.

use std::fmt;

use plait_model::{FsError, InodeId, Printable, TreeName};
use plait_netproto::node::Finding;
use plait_versions::{Located, Reader};
use serde::Serialize;

use crate::trees::TreeView;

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
    tree: TreeView,
}

impl DamagedFile {
    pub(crate) fn new(tree: Option<&TreeName>, inode: InodeId, path: Option<&[u8]>) -> Self {
        let path = path.map(|path| Printable(path).to_string());
        Self { inode: inode.0, path, tree: TreeView::of(tree) }
    }
}

impl fmt::Display for DamagedFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.tree.is_main() {
            write!(f, "{}: ", self.tree)?;
        }
        match &self.path {
            Some(path) => f.write_str(path),
            None => write!(f, "inode {}, whose name is removed or lost", self.inode),
        }
    }
}

/// The paths of the first `limit` names of an inode.
pub(crate) async fn paths(
    reader: &Reader,
    of: &Located,
    limit: usize,
) -> Result<Vec<Vec<u8>>, FsError> {
    let mut paths = Vec::new();
    for (_, pointer) in reader.names(of).await?.into_iter().take(limit) {
        paths.extend(reader.path(&pointer.place).await?);
    }
    Ok(paths)
}
