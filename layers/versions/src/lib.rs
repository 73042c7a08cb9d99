//! How the versions of the tree are stored, and reading any of them straight from the nodes.
//!
//! Main's records are kept in place, so reading main costs the same with any number of snapshots.
//! The first change to a record after a seal moves its old value to the [`history`]. A branch is an
//! overlay on a sealed generation. This crate writes nothing, and knows nothing of leases: what it
//! reads of a tree that is changing may be of several moments.

#![forbid(unsafe_code)]

mod contents;
mod diff;
pub mod history;
mod parts;
mod reader;
mod shelf;

pub use contents::same_bytes;
pub use diff::{Difference, DifferenceKind, changed_inodes, diff, is_alike};
pub use parts::{Part, Row, Rows, Run};
pub use reader::{Located, Reader};
pub use shelf::{Pages, Shelf, View};
