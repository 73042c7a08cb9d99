//! Which processes and devices make up a cluster, and where each placement group lives.
//!
//! The map is read when a process starts and is never on the I/O path. On one host it is a file in
//! the cluster's folder. This crate knows nothing of what the groups hold.
#![forbid(unsafe_code)]

mod folder;
mod groups;
mod map;

pub use folder::{Folder, FolderError};
pub use groups::Groups;
pub use map::{Cluster, ClusterMap, DeviceShape, GroupEntry, NodeEntry, PartitionEntry};
