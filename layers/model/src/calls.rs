//! What can be asked of a namespace server, and what it answers.

use bytes::Bytes;
use plait_netproto::node::{GroupId, ObjectId};
use plait_netproto::{Message, at_most};
use serde::{Deserialize, Serialize};

use crate::{
    Attributes, Cookie, DeviceNumber, DirEntry, Era, FsError, InodeId, Mode, Name, Owner, Stripe,
    StripeIndex, Timestamp,
};

/// How many changes one client can have in flight.
pub const SLOTS: u8 = 64;
/// How many handles a server keeps for one client.
pub const HANDLES_MAX: usize = 100_000;

/// A client's name for one opening of a file. An open file outlives its last name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Handle(pub u64);

/// Makes a change take effect once. The server stores each slot's last reply with the change
/// itself, and gives that reply to a request with the same sequence number.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub slot: u8,
    pub sequence: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// Comes first on each connection, and says which files the client has open.
    Attach(#[serde(deserialize_with = "at_most::<HANDLES_MAX, _, _>")] Vec<(Handle, InodeId)>),
    /// The client is done, and the server may forget it.
    Detach,
    Lookup(Place),
    Attributes(InodeId),
    List {
        directory: InodeId,
        after: Cookie,
        limit: u32,
    },
    Stripe(InodeId, StripeIndex),
    Open(InodeId, Handle),
    Close(Handle),
    /// With a handle, also opens the inode that the change creates or takes the last name of, and
    /// answers with its attributes.
    Change(Ticket, Change, Option<Handle>),
    Usage,
    /// Answered once the space of all that has been removed and is not open is free.
    Reclaim,
    /// Checks the next stretch of the partition.
    Check(Option<CheckCursor>),
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub parent: InodeId,
    pub name: Name,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Create(Place, NewNode),
    Link(Place, InodeId),
    Unlink(Place),
    RemoveDirectory(Place),
    Rename {
        from: Place,
        to: Place,
        mode: RenameMode,
    },
    SetAttributes(InodeId, AttributeChanges),
    /// Makes the caller the file's writer, and gives the stripe a place if it has none.
    MapStripe(InodeId, StripeIndex),
    /// Completes a write from `offset` to `end`. `head` is its part within the head; the rest is
    /// durable in the stripes already.
    Write {
        inode: InodeId,
        offset: u64,
        end: u64,
        head: Bytes,
    },
    /// The caller stops being the writer. `complete` says that each write it began was completed.
    EndWrite {
        inode: InodeId,
        complete: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NewNode {
    pub kind: NewKind,
    pub mode: Mode,
    pub owner: Owner,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NewKind {
    File,
    Directory,
    /// With its target.
    Symlink(Bytes),
    Fifo,
    Socket,
    CharDevice(DeviceNumber),
    BlockDevice(DeviceNumber),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RenameMode {
    Replace,
    NoReplace,
}

/// What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct AttributeChanges {
    pub mode: Option<Mode>,
    pub user: Option<u32>,
    pub group: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<SetTime>,
    pub modified: Option<SetTime>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum SetTime {
    /// By the server's clock.
    Now,
    To(Timestamp),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply(pub Result<Answer, FsError>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    Done,
    /// A new era means that the server has forgotten the client's earlier tickets.
    Attached(Era),
    Attributes(Attributes),
    Listing(Listing),
    Stripe(Option<Stripe>),
    Usage(Usage),
    Checked(Checked),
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

/// Where a check goes on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum CheckCursor {
    Inodes(Bytes),
    Entries(Bytes),
    Stripes(Bytes),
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
