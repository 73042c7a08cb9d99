//! What can be asked of a shard, and what it answers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::limits::{ITEMS_MAX, OPS_MAX, WARRANTS_MAX};
use super::{
    Epoch, Generation, GroupId, IntentionId, Item, ObjectId, Outline, Scrubbed, Span, Stamp,
    Survey, Surveyed, Usage, Verifier,
};
use crate::{Message, Warrant, at_most};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Request {
    pub group: GroupId,
    pub epoch: Epoch,
    pub call: Call,
    /// What lets a client that has only a token make the call.
    #[serde(deserialize_with = "at_most::<WARRANTS_MAX, _, _>")]
    pub warrants: Vec<Warrant>,
}

impl Request {
    pub fn new(group: GroupId, epoch: Epoch, call: Call) -> Self {
        Self { group, epoch, call, warrants: Vec::new() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Get {
        #[serde(deserialize_with = "at_most::<ITEMS_MAX, _, _>")]
        keys: Vec<Bytes>,
    },
    /// The keys from `from` up to, not including, `to`. An empty `to` is no bound.
    Scan {
        from: Bytes,
        to: Bytes,
        limit: u32,
    },
    Batch(Batch),
    Intentions {
        after: Option<IntentionId>,
        limit: u32,
    },
    BackPointers {
        owner: ObjectId,
        after: Option<BackPointer>,
        limit: u32,
    },
    /// Makes the object if need be, and extends it to cover the data.
    Write {
        object: ObjectId,
        offset: u64,
        generation: Generation,
        stamp: Stamp,
        stability: Stability,
        /// Tested as the write takes effect, so that a writer can be fenced by changing a key.
        condition: Option<Condition>,
        #[serde(skip)]
        data: Bytes,
    },
    /// Makes every write that has been answered durable.
    Commit,
    Read {
        object: ObjectId,
        offset: u64,
        length: u32,
    },
    Stat {
        object: ObjectId,
    },
    Objects {
        after: Option<ObjectId>,
        limit: u32,
    },
    /// From now on the group refuses epochs before this request's.
    Fence,
    /// Like `Scrub`, this is about the whole shard, whatever the request's group and epoch.
    Usage,
    /// Verifies the next few mebibytes. An empty cursor starts a pass.
    Scrub {
        cursor: Bytes,
    },
    /// Asks where the group's fence is.
    Fenced,
    Survey(Survey),
    /// The values of keys and the plans of intentions. A back-pointer's value is empty.
    Fetch {
        #[serde(deserialize_with = "at_most::<ITEMS_MAX, _, _>")]
        items: Vec<Item>,
    },
    Outline {
        object: ObjectId,
    },
    /// Starts or stops a list of the items that change. A later ticket ends an earlier one's.
    Track {
        ticket: Epoch,
        on: bool,
    },
    /// Takes items off that list. Handouts are numbered from 0, and none can be had twice.
    Touched {
        ticket: Epoch,
        handout: u64,
        limit: u32,
    },
    /// Offers the bytes that the blocks from `first` on should have, for those that are damaged.
    Repair {
        object: ObjectId,
        first: u64,
        #[serde(skip)]
        data: Bytes,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stability {
    /// Answered once it is durable.
    #[default]
    Stable,
    /// Answered once it is visible. It is durable after a commit that returns the same verifier.
    Unstable,
}

/// Operations that take effect in order, all or none, if every condition holds before them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    #[serde(deserialize_with = "at_most::<ITEMS_MAX, _, _>")]
    pub conditions: Vec<Condition>,
    #[serde(deserialize_with = "at_most::<OPS_MAX, _, _>")]
    pub ops: Vec<Op>,
    pub generation: Generation,
    pub stamp: Stamp,
    pub stability: Stability,
    /// A batch that only removes things counts as [`Purpose::Freeing`] whatever this says, and
    /// with punches among them as [`Purpose::Upkeep`] at least.
    pub purpose: Purpose,
}

/// How far a change may dip into the space that a full device holds back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Purpose {
    /// Not at all.
    #[default]
    Growth,
    /// A little: the change replaces records with others that may be slightly larger.
    Upkeep,
    /// Further than any upkeep can, since space cannot be freed without the change.
    Freeing,
}

/// Holds if `key` has just this value, or for `None` has none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Condition {
    pub key: Bytes,
    pub value: Option<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Op {
    Put {
        key: Bytes,
        value: Bytes,
    },
    Delete {
        key: Bytes,
    },
    OpenIntention(Intention),
    CloseIntention(IntentionId),
    AddBackPointer {
        owner: ObjectId,
        pointer: BackPointer,
    },
    RemoveBackPointer {
        owner: ObjectId,
        pointer: BackPointer,
    },
    /// As [`Call::Write`], with the data carried in the journal.
    Write {
        object: ObjectId,
        offset: u64,
        data: Bytes,
    },
    /// Sets the size, and makes the object if need be.
    Truncate {
        object: ObjectId,
        size: u64,
    },
    /// Makes a range read as zeros. The size stays.
    Punch {
        object: ObjectId,
        offset: u64,
        length: u64,
    },
    /// Replaces `target` with a copy of `source` that shares its blocks.
    Clone {
        source: ObjectId,
        target: ObjectId,
    },
    Remove {
        object: ObjectId,
    },
    /// Marks blocks that have been copied as their originals are.
    Restamp {
        object: ObjectId,
        span: Span,
    },
    /// Makes a block read as damaged, for an original that could not be read.
    Spoil {
        object: ObjectId,
        block: u64,
    },
}

/// Work that somebody has begun, and `plan` says how to finish.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intention {
    pub id: IntentionId,
    pub plan: Bytes,
}

/// One reference to an owner. An owner's back-pointers are a set, so adding or removing one twice
/// is harmless, and a late removal cannot hit a newer reference of the same name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BackPointer {
    pub parent: u64,
    pub transaction: u64,
    pub name: Bytes,
}

pub type Reply = Result<Answer, NodeError>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Values(Vec<Option<Bytes>>),
    Scanned(Scanned),
    Done(Verifier),
    Intentions(Vec<Intention>),
    BackPointers(Vec<BackPointer>),
    /// Shorter than was asked only at the object's end.
    Data(#[serde(skip)] Bytes),
    Stat(Option<ObjectInfo>),
    Objects(Vec<ObjectInfo>),
    Usage(Usage),
    Scrubbed(Scrubbed),
    Fenced(Epoch),
    Surveyed(Surveyed),
    Outline(Option<Outline>),
    Touched(Vec<Item>),
}

/// Keys and their values, in order. Fewer than the limit means that the range has no more.
pub type Scanned = Vec<(Bytes, Bytes)>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectInfo {
    pub id: ObjectId,
    pub size: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum NodeError {
    #[error("the request is too large: {0}")]
    TooLarge(String),
    #[error("the group has moved on to epoch {}", .0.0)]
    StaleEpoch(Epoch),
    #[error("condition {0} of the batch does not hold")]
    ConditionFailed(u32),
    #[error("no such object")]
    NoSuchObject,
    #[error("the device is full")]
    NoSpace,
    /// The call changed nothing.
    #[error("{0}")]
    Io(String),
    /// The shard has stopped. Whether the call took effect shows once it has restarted.
    #[error("the shard has stopped: {0}")]
    Stopped(String),
    #[error("the list of the group's changes has been dropped")]
    Untracked,
    #[error("a node has refused the token: {0}")]
    Denied(String),
}

impl Message for Request {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match &mut self.call {
            Call::Write { data, .. } | Call::Repair { data, .. } => Some(data),
            _ => None,
        }
    }
}

impl Message for Reply {
    fn payload(&mut self) -> Option<&mut Bytes> {
        match self {
            Ok(Answer::Data(data)) => Some(data),
            _ => None,
        }
    }
}
