//! What can be asked of a namespace server, and what it answers.

use std::time::Duration;

use bytes::Bytes;
use plait_netproto::node::{Epoch, GroupId, ObjectId, Stamp};
use plait_netproto::{Message, Right, Warrant, at_most};
use serde::{Deserialize, Serialize};

use crate::{
    Attributes, Change, ConflictId, Cookie, Deferred, DirEntry, Era, FencingToken, FlushId,
    FsError, Inode, InodeId, LEASES_MAX, LOCKS_MAX, Level, Lock, LockCall, News, Order, Outcome,
    PartitionId, Place, Pool, Release, Stripe, StripeIndex, Tag, Target, Tree, TreeId,
};

/// How many changes one client can have in flight.
pub const SLOTS: u8 = 64;
/// How many deferred changes one request can carry.
pub const DEFERRED_MAX: usize = 256;
/// Of how many pages one request can ask for the stamps.
pub const STAMPS_MAX: usize = 4096;
/// Of one page of a listing.
pub const LISTING_ENTRIES_MAX: u32 = 512;

/// Makes a change take effect once. The server stores each slot's last reply with the change
/// itself, and gives that reply to a request with the same sequence number.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub slot: u8,
    pub sequence: u64,
    pub tag: Option<Tag>,
}

/// A place that no two living clients may share. Whoever takes it has the last one evicted at once,
/// with no wait for its leases to expire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// Whether it wants leases beyond those that it needs.
    pub caches: bool,
    pub seat: Option<Seat>,
    /// The one that all its requests are about.
    pub tree: TreeId,
    /// Whether it goes from one private tree to the next, and has no other.
    pub is_lane: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attach {
    pub profile: Profile,
    /// The session in which the client got what it claims here.
    pub era: Option<Era>,
    #[serde(deserialize_with = "at_most::<LEASES_MAX, _, _>")]
    pub leases: Vec<(InodeId, Level)>,
    #[serde(deserialize_with = "at_most::<LOCKS_MAX, _, _>")]
    pub locks: Vec<(InodeId, Lock)>,
}

/// A new era means that the server has forgotten the client's tickets, leases and locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Standing {
    pub era: Era,
    pub token: FencingToken,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Usage,
    Counters,
    /// Lists the snapshots and branches.
    Trees,
    /// From another partition, in a form that only servers know.
    Peer(Bytes),
    /// Comes first on each connection, for all the requests below.
    Attach(Attach),
    /// The client is done, and the server may forget it.
    Detach,
    /// Answered once there is news, or after a while.
    Poll,
    /// Answered at once, with any news.
    CatchUp,
    /// Asks for the current fencing token.
    Standing,
    Release(#[serde(deserialize_with = "at_most::<LEASES_MAX, _, _>")] Vec<Release>),
    /// Brings a pin and locks to the partition that an inode is migrating to.
    Claim(InodeId, #[serde(deserialize_with = "at_most::<LOCKS_MAX, _, _>")] Vec<Lock>),
    /// Reads an inode, and takes a lease of at least `need`, and of `wish` if nobody is in the way.
    Acquire {
        inode: InodeId,
        need: Level,
        wish: Level,
    },
    Lookup(Place),
    /// Also takes a lease of `wish` on each entry's inode that is here, if nobody is in the way.
    List {
        directory: InodeId,
        after: Cookie,
        limit: u32,
        wish: Level,
    },
    Stripe(InodeId, StripeIndex),
    /// The next few entries of a block map, from this one on.
    Stripes(InodeId, StripeIndex),
    /// Makes the caller the file's writer, and gives the stripe a place if it has none.
    Map(InodeId, StripeIndex, Option<GroupId>),
    /// A `hasty` removal is answered before the inode's partition has heard of it.
    Change {
        ticket: Ticket,
        change: Change,
        hasty: bool,
    },
    /// Applied in order, up to the first that fails. Their data was written under this map or earlier.
    Deferred(Epoch, #[serde(deserialize_with = "at_most::<DEFERRED_MAX, _, _>")] Vec<Deferred>),
    /// IDs for deferred creates, in place of any earlier ones.
    Pool,
    Lock(InodeId, Lock, LockCall),
    /// Replaces the client's grant of space by what its unsaved changes take, and `more` if there is.
    Space {
        unsaved_bytes: u64,
        more: bool,
    },
    /// Answered once the space of all that has been removed and is not in use is free.
    Reclaim,
    /// Checks the next stretch of the partition.
    Check(Option<CheckCursor>),
    /// For a client that has only a token. It will use the warrant under this map or an earlier one.
    Warrant {
        object: ObjectId,
        right: Right,
        epoch: Epoch,
    },
    /// Answered once the tokens that this map lacks have lost their sessions and warrants. It needs
    /// no session itself.
    Enforce(Epoch),
    /// In answer to [`News::Flush`].
    Flushed(FlushId),
    /// In answer to [`News::Hush`]: the client has forgotten which stripes it may write.
    Hushed,
    /// Answered once the seal is over.
    Resume,
    /// Answered once the clients of that tree have saved what they had deferred here.
    Flush(TreeId),
    /// For partition 0. Answered while main's own records are all of main, with how many merges and
    /// restores have landed.
    Landings,
    /// For partition 0. A client numbers its orders, and gives one at a time.
    Order(u64, Order),
    /// For partition 0: a person has dealt with this.
    Dismiss(ConflictId),
    /// A lane has given up all that it had in its last tree, and goes on in this one.
    Enter(TreeId),
    /// Answered once no file of the client's tree is being trimmed.
    Settle,
    /// Which write has made each of these pages of a file, which are in order.
    Stamps(InodeId, #[serde(deserialize_with = "at_most::<STAMPS_MAX, _, _>")] Vec<u64>),
    /// From the replicator, in a form that only it and the servers know.
    Site(Bytes),
    /// For a token's holder, which cannot call the replicator: bytes that another site owns.
    Fetch(InodeId, crate::Edition, std::ops::Range<u64>),
    /// Whether the change with this tag has been made here.
    Deed(Tag),
    /// Has a create with this tag count as made here. It has found that file, and has emptied it.
    Record(Tag, Attributes),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub news: Vec<News>,
    /// Whether there is news that did not fit.
    pub more_news: bool,
    /// With an earlier map, the client could read a copy that lacks what others have written.
    pub epoch: Epoch,
    /// How long before the request came the server last knew that it had not been replaced. The
    /// leases that the reply renews count from then.
    pub doubt: Duration,
    pub outcome: Result<Answer, Refusal>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    Failed(FsError),
    /// The request's subject has migrated there.
    Moved(PartitionId),
    /// The request has waited for a while, and should be sent again.
    Again,
    /// The server has no session for the client, and has not looked at the request.
    Unattached,
}

impl<E: Into<FsError>> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Standing(Standing),
    Inode(Inode),
    /// What a name leads to, with the inode if this partition has it.
    Found(Option<(Target, Option<Inode>)>),
    Listing(Listing),
    Stripes(Vec<(StripeIndex, Stripe)>),
    Changed(Changed),
    /// How many of the deferred changes have been applied, which is at least one.
    Applied(u32),
    Pool(Pool),
    /// A lock that is in the way.
    Conflict(Option<Lock>),
    /// One is, but it may be about to go. Ask again in a moment.
    Undecided(Lock),
    /// How many more bytes the client may defer.
    Space(u64),
    Usage(Usage),
    Counters(Counters),
    Checked(Checked),
    Peer(Bytes),
    Warrant(Box<Warrant>),
    Trees(Vec<Tree>),
    Outcome(Outcome),
    Landings(u64),
    /// `None` is a hole.
    Stamps(Vec<Option<Stamp>>),
    Site(Bytes),
    Fetched(crate::ReplicatorAnswer),
    Deed(Option<Changed>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Changed {
    /// Of the inode that has got a name, or has migrated.
    pub attributes: Option<Attributes>,
    /// Inodes whose partitions may have news of the change for the client.
    pub elsewhere: Vec<InodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listing {
    /// What `..` is.
    pub parent: InodeId,
    /// In the order of their cookies. Empty only at the end of the directory.
    pub entries: Vec<DirEntry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub capacity_bytes: u64,
    pub free_bytes: u64,
    pub inodes: u64,
}

/// What a server has done since it started, and what it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// From clients, heartbeats aside.
    pub requests: u64,
    /// Synchronous writes of its records.
    pub batches: u64,
    /// Reads of its records that the cache could not answer.
    pub misses: u64,
    /// Round trips to other partitions.
    pub peer_calls: u64,
    /// Changes that arrived again after they had taken effect.
    pub repeats: u64,
    pub recalls: u64,
    /// Intentions logged because a file came into write use.
    pub write_intentions: u64,
    /// Its cached records and its leases.
    pub memory_bytes: u64,
}

/// Where a check goes on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CheckCursor {
    /// The tree's, by main's keys.
    Records(Bytes),
    /// All that the partition stores.
    Stored(Bytes),
    Objects(GroupId, Option<ObjectId>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checked {
    /// How many records or objects this stretch had.
    pub examined: u64,
    pub problems: Vec<String>,
    pub next: Option<CheckCursor>,
}

impl Message for Request {}

impl Message for Reply {}
