//! The keys of a partition's records, and the IDs of its objects.
//!
//! Numbers are big-endian. A *version* is a branch and then a generation with its bits inverted,
//! so that of one branch's versions of a record the newest sorts first.
//!
//! | Key                           | Record                                               |
//! |-------------------------------|------------------------------------------------------|
//! | `B`                           | the ballot of the partition's server                 |
//! | `L`, number                   | a part of the last batch's trail                     |
//! | `F`, partition                | its token, in its group and each group of stripes    |
//! | `P`                           | the partition's header                               |
//! | `T`, partition                | the token of that partition's latest known server    |
//! | `M`                           | on partition 0, the errand that may move directories |
//! | `R`, client, slot             | the reply to the last change in that slot            |
//! | `R`, client, 255              | the client's last deferred change, and its IDs       |
//! | `I`, inode, 0, version        | [`Stored`](crate::Stored)                            |
//! | `X`, inode, number, version   | a part of its [`Extras`](crate::Extras)              |
//! | `E`, parent, hash, version    | [`Bucket`](crate::Bucket)                            |
//! | `H`, parent, hash, version    | [`Hold`](crate::Hold)                                |
//! | `S`, inode, index, version    | [`Stripe`](crate::Stripe)                            |

use bytes::Bytes;
use plait_netproto::ClientId;
use plait_netproto::node::{Generation, ObjectId};

use crate::{BranchId, InodeId, PartitionId, StripeIndex, View};

pub const HEADER: Bytes = Bytes::from_static(b"P");
pub const BALLOT: Bytes = Bytes::from_static(b"B");
pub const MOVER: Bytes = Bytes::from_static(b"M");

/// The kinds of record that the tree is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    Inodes = b'I',
    Entries = b'E',
    Stripes = b'S',
    Extras = b'X',
    Holds = b'H',
}

impl Table {
    pub const ALL: [Self; 5] =
        [Self::Inodes, Self::Entries, Self::Stripes, Self::Extras, Self::Holds];

    pub fn key(self, inode: InodeId, part: u64, view: View) -> Bytes {
        let words = [inode.0, part, view.branch.0, !view.generation.0];
        [self as u8].into_iter().chain(words.into_iter().flat_map(u64::to_be_bytes)).collect()
    }

    /// The bounds of the records of `inode`, from its part `first` on.
    pub fn of(self, inode: InodeId, first: u64) -> (Bytes, Bytes) {
        let bound = |part: u64| {
            [&[self as u8][..], &inode.0.to_be_bytes(), &part.to_be_bytes()].concat().into()
        };
        (bound(first), bound(u64::MAX))
    }
}

/// The inode, and the hash or index, in the key of a [`Table`].
pub fn parse(key: &[u8]) -> Option<(InodeId, u64)> {
    let (inode, rest) = key.get(1..)?.split_first_chunk()?;
    Some((InodeId(u64::from_be_bytes(*inode)), u64::from_be_bytes(*rest.first_chunk()?)))
}

/// The first key after `key`.
pub fn after(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

pub fn inode(id: InodeId, view: View) -> Bytes {
    Table::Inodes.key(id, 0, view)
}

pub fn stripe(inode: InodeId, index: StripeIndex, view: View) -> Bytes {
    Table::Stripes.key(inode, index.0, view)
}

pub fn trail(part: u16) -> Bytes {
    [&b"L"[..], &part.to_be_bytes()].concat().into()
}

pub fn reply(client: ClientId, slot: u8) -> Bytes {
    [&b"R"[..], &client.0.to_be_bytes(), &[slot]].concat().into()
}

pub fn cursor(client: ClientId) -> Bytes {
    reply(client, u8::MAX)
}

pub fn fence(partition: PartitionId) -> Bytes {
    vec![b'F', partition.0].into()
}

pub fn peer(partition: PartitionId) -> Bytes {
    vec![b'T', partition.0].into()
}

/// A stripe's object, or for `None` the head, whose ID also owns the inode's back-pointers.
pub fn object(inode: InodeId, stripe: Option<StripeIndex>, born: View) -> ObjectId {
    ObjectId::from_words([
        inode.0,
        stripe.map_or(0, |index| index.0 + 1),
        born.branch.0,
        born.generation.0,
    ])
}

pub fn parse_object(id: ObjectId) -> (InodeId, Option<StripeIndex>, View) {
    let [inode, part, branch, generation] = id.words();
    let born = View { branch: BranchId(branch), generation: Generation(generation) };
    (InodeId(inode), part.checked_sub(1).map(StripeIndex), born)
}
