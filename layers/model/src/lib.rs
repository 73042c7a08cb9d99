//! The vocabulary that namespace servers and clients share: IDs, names, inodes, block maps, how
//! they are keyed on the nodes, and the calls that a namespace server answers.
//!
//! The rules of each change are here too, so that a client which makes one ahead of its server
//! gets the same result. This crate does no I/O, and knows nothing of hosts, devices or copies.
#![forbid(unsafe_code)]

mod acl;
mod attributes;
mod calls;
mod change;
mod conflict;
mod denial;
mod edit;
mod encoding;
mod entry;
mod error;
mod extras;
mod filter;
mod footprint;
mod ids;
mod inode;
pub mod keys;
mod label;
mod lease;
mod lineage;
mod lock;
mod name;
mod order;
mod path;
mod permission;
mod regions;
mod site;
mod stripe;
mod tag;
mod transaction;
mod tree;

pub use attributes::{Attributes, DeviceNumber, Kind, Mode, Owner, Timestamp};
pub use calls::{
    Answer, Attach, Changed, CheckCursor, Checked, Counters, DEFERRED_MAX, LISTING_ENTRIES_MAX,
    Listing, Profile, Refusal, Reply, Request, SLOTS, STAMPS_MAX, Seat, Standing, Ticket, Usage,
};
pub use change::{Change, Deferred, NewKind, NewNode, RenameMode, Sequence, Work};
pub use conflict::{Conflict, ConflictId, ConflictKind};
pub use denial::Denial;
pub use edit::{AttributeChanges, Edit, SetTime};
pub use encoding::{decode, encode, fingerprint, format_of};
pub use entry::{Bucket, BucketId, Cookie, DirEntry, Entry, HashKey, Target};
pub use error::FsError;
pub use extras::{Extras, XattrMode, Xattrs};
pub use filter::Filter;
pub use footprint::{FOOTPRINT_ITEMS_MAX, Footprint, PageSet, Read, Reading};
pub use ids::{Era, FencingToken, InodeId, Origin, PartitionId, Pool, SEQUENCER, TransactionId};
pub use inode::{Body, Directory, FileState, Hold, Inode, NAMES_MAX, Stored, Transit};
pub use label::Label;
pub use lease::{
    CONTENTION_TIME, FlushId, Grant, LEASE_TIME, LEASES_MAX, LeaseSerial, Level, News, Release,
};
pub use lineage::{Birth, Lineage, Maker, Mark, Pointer, SiteId};
pub use lock::{
    ANNOUNCEMENT_TIME, LOCKS_MAX, Lock, LockCall, LockClass, LockMode, LockOwner, Locks,
};
pub use name::{Name, Place, Printable};
pub use order::{Order, Outcome};
pub use path::PlainPath;
pub use permission::{Credentials, Forbidden, Rights};
pub use regions::Regions;
pub use site::{
    Edition, Errand, FORWARDED_BYTES_MAX, Foreign, Policy, ReplicatorAnswer, ReplicatorReply,
    ReplicatorRequest, SiteError, SiteTree,
};
pub use stripe::{
    BLOCK_BYTES, Blocks, FILE_BYTES_MAX, HEAD_BYTES, Piece, STRIPE_BYTES, Stripe, StripeIndex,
    StripeLayout,
};
pub use tag::{CallDigest, Channel, TAG_TIME, Tag};
pub use transaction::{LOCKED_PATHS_MAX, PathLocks, TRANSACTIONS_MAX, Tenant, Terms};
pub use tree::{
    MergeStyle, PATH_BYTES_MAX, SnapshotId, TREES_MAX, Tree, TreeError, TreeId, TreeKind, TreeName,
    TreeState,
};
