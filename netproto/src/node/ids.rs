//! The names and numbers that appear in the node's calls.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A placement group: keys and objects that are stored, and fenced, together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId(pub u32);

/// Which version of the cluster map a caller acts on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u64);

/// Which version of the tree a change belongs to. Nodes stamp extents with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Generation(pub u64);

/// Changes whenever a shard restarts, and so may have lost unstable writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verifier(pub u64);

/// Chosen by whoever opens the intention.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct IntentionId(pub u128);

/// Chosen by whoever writes the object. Objects are listed in the order of these bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId(pub [u8; 32]);

impl ObjectId {
    /// An ID that sorts as its words do.
    pub fn from_words(words: [u64; 4]) -> Self {
        Self(zerocopy::transmute!(words.map(u64::to_be_bytes)))
    }

    /// Objects whose IDs start with the same two words are taken for versions of one another, the
    /// earlier first. Healing tries to keep their blocks shared.
    pub fn family(self) -> [u64; 2] {
        let [first, second, ..] = self.words();
        [first, second]
    }

    pub fn words(self) -> [u64; 4] {
        let words: [[u8; 8]; 4] = zerocopy::transmute!(self.0);
        words.map(u64::from_be_bytes)
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d] = self.words();
        write!(f, "{a:x}.{b:x}.{c:x}.{d:x}")
    }
}
