//! What a shard says of its space, its work and its damage.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{GroupId, ObjectId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub room: Room,
    pub traffic: Traffic,
    /// How many this shard has finished since it started.
    pub checkpoints: u64,
    /// Whether it is at work on another.
    pub checkpointing: bool,
    /// The blocks that the last whole pass of scrub could not repair.
    pub lost_blocks: u64,
}

/// The space of a whole device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    /// What it can hold, less its journals and reserve.
    pub capacity_bytes: u64,
    pub free_bytes: u64,
}

/// What one shard has asked of its device since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub writes: u64,
    /// A write that is durable by itself counts here too.
    pub flushes: u64,
    pub discarded_bytes: u64,
}

/// One step of a pass of scrub.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrubbed {
    pub verified_bytes: u64,
    pub findings: Vec<Finding>,
    /// The cursor for the next step, or `None` at the end of the pass.
    pub next: Option<Bytes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Finding {
    /// This block of the device held a copy of a label, a superblock or a page, and is damaged.
    /// Nothing is lost, and scrub has made a new copy by the time it says so.
    BadCopy { block: u64 },
    /// These bytes of an object cannot be read.
    LostData { group: GroupId, object: ObjectId, offset: u64, length: u64 },
    /// Both copies of a page of the index are damaged. What it led to cannot be read.
    LostPage { blocks: [u64; 2] },
}
