//! The vocabulary that namespace servers and clients share: IDs, names, inodes, block maps, how
//! they are keyed on the nodes, and the calls that a namespace server answers.
//!
//! This crate does no I/O.
#![forbid(unsafe_code)]

mod calls;
mod entry;
mod error;
mod ids;
mod inode;
mod intention;
pub mod keys;
mod name;
mod stripe;

pub use calls::{
    Answer, AttributeChanges, Change, CheckCursor, Checked, HANDLES_MAX, Handle, Listing, NewKind,
    NewNode, Place, RenameMode, Reply, Request, SLOTS, SetTime, Ticket, Usage,
};
pub use entry::{Bucket, BucketId, Cookie, DirEntry, Entry, HashKey};
pub use error::FsError;
pub use ids::{BranchId, Era, InodeId, Origin, PartitionId, TransactionId, View};
pub use inode::{
    Attributes, Body, DeviceNumber, Directory, FileState, Inode, Kind, Mode, Owner, Timestamp,
};
pub use intention::Intention;
pub use name::{Name, Printable};
pub use stripe::{
    FILE_BYTES_MAX, HEAD_BYTES, Piece, STRIPE_BYTES, Stripe, StripeIndex, StripeLayout,
};

use bytes::Bytes;

/// A record as it is stored on a node, in postcard encoding.
pub fn encode(record: &impl serde::Serialize) -> Bytes {
    postcard::to_stdvec(record).expect("a vector takes any record").into()
}

pub fn decode<T: serde::de::DeserializeOwned>(bytes: &[u8]) -> Result<T, FsError> {
    match postcard::take_from_bytes(bytes) {
        Ok((record, [])) => Ok(record),
        _ => Err(FsError::Io(format!("a stored {} cannot be decoded", std::any::type_name::<T>()))),
    }
}
