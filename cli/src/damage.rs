//! What `scrub` and `inspect` have found, in words and in JSON.

use std::fmt;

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
