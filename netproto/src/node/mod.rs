//! The storage node's calls, and a client that makes them.
//!
//! A shard holds any number of *groups*. Each group has an ordered set of keys, a set of objects,
//! its open intentions and its back-pointers, all opaque to the node.

mod calls;
mod catalog;
mod client;
mod copies;
mod health;
mod ids;
pub mod limits;

pub use calls::{
    Answer, BackPointer, Batch, Call, Condition, Intention, NodeError, ObjectInfo, Op, Purpose,
    Reply, Request, Scanned, Stability,
};
pub use catalog::{Catalog, discover};
pub use client::{CallError, Group, NodeLink};
pub use copies::{BLOCK_BYTES, Fingerprint, Item, Outline, Span, Stamp, Survey, Surveyed};
pub use health::{Finding, Room, Scrubbed, Traffic, Usage};
pub use ids::{Epoch, Generation, GroupId, IntentionId, ObjectId, Verifier};
