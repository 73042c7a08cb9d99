//! The storage node: raw devices, cut into shards that each belong to one pinned thread.
//!
//! A shard is a journal, a copy-on-write index and an allocator. It stores keys, objects,
//! intentions and back-pointers, and knows nothing of files, directories or sites.
//!
//! Every call runs the same way. It is *planned* without waiting, against a draft of the shard's
//! state; if the plan needs something that is not in memory, that is fetched and the plan starts
//! again. A finished plan is journalled and applied in the same breath, so calls take no locks.
#![forbid(unsafe_code)]

mod batch;
mod checkpoint;
mod draft;
mod error;
mod format;
mod index;
mod keys;
mod layout;
mod objects;
mod recovery;
mod service;
mod shard;
mod space;
mod store;
mod superblock;
mod threads;
mod transfer;

pub use error::ShardError;
pub use format::format;
pub use layout::Layout;
pub use recovery::{Recovered, Volume};
pub use shard::Shard;
pub use superblock::Label;
pub use threads::{Node, ServeError};

#[cfg(test)]
mod tests;
