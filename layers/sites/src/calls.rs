//! What the replicator asks of the sequencer, and of each partition's server.

use bytes::Bytes;
use plait_merge::Clock;
use plait_model::{FencingToken, InodeId, Origin, Tree, TreeId};
use plait_netproto::node::{Epoch, Op};
use serde::{Deserialize, Serialize};

use crate::{Charter, Position};

/// So that it fits an intention.
pub const ORDER_BYTES_MAX: usize = 1300;
/// Of the directories in a [`Verdict::Widen`].
pub const WIDENED_MAX: usize = 64;

/// Each can be carried out twice.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Order {
    /// The replicator's trees that are in use. Any other but the ledger's base is given up.
    pub keep: Vec<TreeId>,
    pub job: Job,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Job {
    Nothing,
    /// Gives up the base too. The next capture then has to look at every inode.
    Unpin,
    /// Lists what main has changed, and moves the base on. It makes no version.
    Note,
    /// Makes an inbox on the base.
    Open(Origin),
    /// Gives a version to all that main has changed, as one change set, and moves the base on.
    Capture(Option<Trim>, Sequel),
}

/// What follows a capture, on the same generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sequel {
    Nothing,
    /// Applies an inbox, whole or not at all.
    Absorb(TreeId),
    /// Resolves every record anew, for some have got another owner.
    Review,
}

/// How much of the log may go.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trim {
    /// What every member has, with nothing concurrent still to come.
    pub stable: Clock,
    /// Beyond so many, entries go whoever lacks them.
    pub entries_max: u64,
    /// What comes after this is being sent.
    pub through: Position,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Done,
    Opened(TreeId),
    /// With the rest, nothing has been applied. It needs bytes that main has written over since
    /// they were looked for.
    Lacks,
    /// These directories fork, which takes all that the sender has in them.
    Widen(Vec<InodeId>),
    /// It takes every register that the sender has.
    NeedsAll,
    Malformed(String),
}

/// Differs after each change to a partition's part of main.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stir {
    pub server: u64,
    pub count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    /// Answered once the partition's stir is another, or after a while.
    Await(Stir),
    /// Lists the replicator's trees.
    Trees,
    /// Stores records in an inbox, with what makes their heads.
    Deliver(TreeId, Vec<(Bytes, Option<Bytes>)>, Vec<Op>),
    /// For partition 0, which has to have the revision before.
    Save(Box<Charter>),
    /// For partition 0: these are to get versions in which everything is new.
    Force(Vec<InodeId>),
    /// Issues an ID.
    Issue,
    /// Asks the other clients to let go of a file, and says whether one has it open.
    IsInUse(InodeId),
    /// Answered once the server has this map.
    Reach(Epoch),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    Done,
    Stir(Stir),
    Trees(Vec<Tree>),
    /// Under which the inbox's stripes can be written.
    Delivered(FencingToken),
    Issued(InodeId),
    IsInUse(bool),
}
