//! What it takes to compare two copies of a group, and to make one like the other.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{BackPointer, Generation, Intention, IntentionId, ObjectId, Op, Verifier};

/// Objects are stamped and checksummed in blocks of this size.
pub const BLOCK_BYTES: u64 = 4096;

/// Names a write. A block keeps the stamp of the write that made it, so two copies of a block that
/// have the same stamp have the same bytes. A checksum could not promise that: every page that ends
/// in its own CRC has the same CRC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp(pub u64);

impl Stamp {
    /// The stamp of what comes of this one and `other`.
    pub fn and(self, other: u64) -> Self {
        let mixed = (self.0.rotate_left(29) ^ other).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self(mixed ^ mixed >> 32)
    }
}

/// One of the things that a group holds. They are listed in this order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Item {
    Key(Bytes),
    Intention(IntentionId),
    BackPointer(ObjectId, BackPointer),
    Object(ObjectId),
}

impl Item {
    /// What an operation changes.
    pub fn of(op: &Op) -> Self {
        match *op {
            Op::Put { ref key, .. } | Op::Delete { ref key } => Self::Key(key.clone()),
            Op::OpenIntention(Intention { id, .. }) | Op::CloseIntention(id) => Self::Intention(id),
            Op::AddBackPointer { owner, ref pointer }
            | Op::RemoveBackPointer { owner, ref pointer } => {
                Self::BackPointer(owner, pointer.clone())
            }
            Op::Write { object, .. }
            | Op::Truncate { object, .. }
            | Op::Punch { object, .. }
            | Op::Clone { target: object, .. }
            | Op::Remove { object }
            | Op::Restamp { object, .. }
            | Op::Spoil { object, .. } => Self::Object(object),
        }
    }

    /// The operation that gives it a value which has been fetched. An object can only be removed.
    pub fn set_to(self, value: Option<Bytes>) -> Op {
        match (self, value) {
            (Self::Key(key), Some(value)) => Op::Put { key, value },
            (Self::Key(key), None) => Op::Delete { key },
            (Self::Intention(id), Some(plan)) => Op::OpenIntention(Intention { id, plan }),
            (Self::Intention(id), None) => Op::CloseIntention(id),
            (Self::BackPointer(owner, pointer), Some(_)) => Op::AddBackPointer { owner, pointer },
            (Self::BackPointer(owner, pointer), None) => Op::RemoveBackPointer { owner, pointer },
            (Self::Object(object), _) => Op::Remove { object },
        }
    }
}

/// The first half of a SHA-256.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint(pub [u8; 16]);

/// Asks for the items after `after`, up to and with `through`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Survey {
    pub after: Option<Item>,
    pub through: Option<Item>,
    pub limit: u32,
    /// Whether to list them, besides summing them up.
    pub detailed: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Surveyed {
    pub digest: Fingerprint,
    pub items: Vec<(Item, Fingerprint)>,
    /// The last item, if the limit was reached.
    pub stopped_at: Option<Item>,
}

/// An object without its bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outline {
    pub size: u64,
    /// In order, and each as long as it can be. The gaps are holes.
    pub spans: Vec<Span>,
    /// Of the checksums of its blocks, with their places.
    pub contents: Fingerprint,
    pub verifier: Verifier,
}

/// Consecutive blocks that one write has made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    pub blocks: Range<u64>,
    pub stamp: Stamp,
    pub generation: Generation,
}

impl Span {
    /// Adds it to a list that is in order, as part of the last if it can be.
    pub fn append_to(self, spans: &mut Vec<Self>) {
        match spans.last_mut() {
            Some(last)
                if (last.blocks.end, last.stamp, last.generation)
                    == (self.blocks.start, self.stamp, self.generation) =>
            {
                last.blocks.end = self.blocks.end;
            }
            _ => spans.push(self),
        }
    }
}
