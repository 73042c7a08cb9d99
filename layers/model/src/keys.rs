//! The keys of a partition's records, and the IDs of its objects. Numbers are big-endian.
//!
//! | Key                            | Record                                                |
//! |--------------------------------|-------------------------------------------------------|
//! | `I`, inode, 0                  | [`Stored`](crate::Stored)                             |
//! | `X`, inode, number             | a part of its [`Extras`](crate::Extras)               |
//! | `N`, inode, transaction        | one of its names: a [`Pointer`](crate::Pointer)       |
//! | `S`, inode, index              | [`Stripe`](crate::Stripe)                             |
//! | `E`, parent, hash              | [`Bucket`](crate::Bucket)                             |
//! | `H`, parent, hash              | [`Hold`](crate::Hold)                                 |
//! | `W`, tree, key                 | what a branch or a stage has in place of that record  |
//! | `O`, key, generation           | what main had there until that generation             |
//! | `C`, generation, inode         | the inode has a record that was born then             |
//! | `U`, table, generation, rest   | a record or an object left main then; when it came    |
//! | `D`, object                    | the group of an object that has left main             |
//! | `V`, tree                      | [`Tree`](crate::Tree)                                 |
//! | `B`                            | the ballot of the partition's server                  |
//! | `L`, number                    | a part of the last batch's trail                      |
//! | `F`, partition                 | its token, in its group and each group of stripes     |
//! | `P`                            | the partition's header                                |
//! | `T`, partition                 | the token of that partition's latest known server     |
//! | `R`, client, slot              | the reply to the last change in that slot             |
//! | `R`, client, 254               | the outcome of its last order                         |
//! | `R`, client, 255               | its last deferred change, and its IDs                 |
//! | `K`, position                  | the outcome of a change that had a tag                |
//!
//! Only partition 0 has these:
//!
//! | Key                            | Record                                                |
//! |--------------------------------|-------------------------------------------------------|
//! | `M`                            | the errand that may move directories                  |
//! | `G`                            | the sequencer's last decree                           |
//! | `A`, tree                      | the name of a branch that has been merged             |
//! | `J`, inode, number             | [`Conflict`](crate::Conflict)                         |
//! | `Y`, inode, number             | a part of the versions that a merge has resolved      |
//! | `Z`, parent, hash, inode       | one of those versions has that name                   |
//!
//! Keys that start with a small letter are the replicator's; `layers/sites` lists them.

use bytes::Bytes;
use plait_netproto::ClientId;
use plait_netproto::node::{Generation, ObjectId};

use crate::{Birth, InodeId, Maker, PartitionId, StripeIndex, TransactionId, TreeId};

pub const HEADER: Bytes = Bytes::from_static(b"P");
pub const BALLOT: Bytes = Bytes::from_static(b"B");
pub const MOVER: Bytes = Bytes::from_static(b"M");
pub const DECREE: Bytes = Bytes::from_static(b"G");

pub const OVERLAY: u8 = b'W';
pub const DEEDS: u8 = b'K';
pub const TREES: u8 = b'V';
pub const CONFLICTS: u8 = b'J';

/// Of a [`Table`]'s key on main.
const RECORD_BYTES: usize = 17;

/// The kinds of record that the tree is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    Inodes = b'I',
    Entries = b'E',
    Names = b'N',
    Stripes = b'S',
    Extras = b'X',
    Holds = b'H',
}

impl Table {
    pub const ALL: [Self; 6] =
        [Self::Entries, Self::Holds, Self::Inodes, Self::Names, Self::Stripes, Self::Extras];

    /// The table of one of main's keys.
    pub fn holding(key: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|&table| key.first() == Some(&(table as u8)))
    }

    pub fn key(self, inode: InodeId, part: u64) -> Bytes {
        compose(self as u8, &[inode.0, part])
    }

    /// The bounds of the records of `inode`, from its part `first` on.
    pub fn of(self, inode: InodeId, first: u64) -> (Bytes, Bytes) {
        (self.key(inode, first), self.key(inode, u64::MAX))
    }

    pub fn bounds(self) -> (Bytes, Bytes) {
        starting_with(&[self as u8])
    }
}

pub fn compose(kind: u8, words: &[u64]) -> Bytes {
    let mut key = Vec::with_capacity(1 + 8 * words.len());
    key.push(kind);
    words.iter().for_each(|word| key.extend_from_slice(&word.to_be_bytes()));
    key.into()
}

/// The number at `index` in what [`compose`] has made.
pub fn word(key: &[u8], index: usize) -> Option<u64> {
    Some(u64::from_be_bytes(*key.get(1 + 8 * index..)?.first_chunk()?))
}

/// The inode, and the hash or index, in the key of a [`Table`].
pub fn parse(key: &[u8]) -> Option<(InodeId, u64)> {
    Some((InodeId(word(key, 0)?), word(key, 1)?)).filter(|_| key.len() == RECORD_BYTES)
}

/// The first key after `key`.
pub fn after(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

/// The bounds of the keys that have this prefix.
pub fn starting_with(prefix: &[u8]) -> (Bytes, Bytes) {
    let mut end = prefix.to_vec();
    while end.pop_if(|last| *last == u8::MAX).is_some() {}
    end.last_mut().into_iter().for_each(|last| *last += 1);
    (Bytes::copy_from_slice(prefix), end.into())
}

/// Where a tree keeps its own record for one of main's keys.
pub fn in_tree(tree: TreeId, key: &Bytes) -> Bytes {
    match tree {
        TreeId::MAIN => key.clone(),
        _ => [&[OVERLAY][..], &tree.0.to_be_bytes(), key].concat().into(),
    }
}

/// Undoes [`in_tree`].
pub fn split(key: &Bytes) -> (TreeId, Bytes) {
    match (key.first(), word(key, 0)) {
        (Some(&OVERLAY), Some(tree)) => (TreeId(tree), key.slice(9..)),
        _ => (TreeId::MAIN, key.clone()),
    }
}

pub fn inode(id: InodeId) -> Bytes {
    Table::Inodes.key(id, 0)
}

pub fn stripe(inode: InodeId, index: StripeIndex) -> Bytes {
    Table::Stripes.key(inode, index.0)
}

/// A transaction gives an inode one name at most.
pub fn pointer(inode: InodeId, transaction: TransactionId) -> Bytes {
    Table::Names.key(inode, transaction.0)
}

pub fn tree(id: TreeId) -> Bytes {
    compose(TREES, &[id.0])
}

pub fn author(id: TreeId) -> Bytes {
    compose(b'A', &[id.0])
}

pub fn trail(part: u16) -> Bytes {
    [&b"L"[..], &part.to_be_bytes()].concat().into()
}

pub fn reply(client: ClientId, slot: u8) -> Bytes {
    [&b"R"[..], &client.0.to_be_bytes(), &[slot]].concat().into()
}

pub fn outcome(client: ClientId) -> Bytes {
    reply(client, u8::MAX - 1)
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

/// A stripe's object, or for `None` the head. The versions of a stripe are listed oldest first.
///
/// A head's ID leaves the generation out, so a client knows it for a file that it has just made.
pub fn object(inode: InodeId, stripe: Option<StripeIndex>, born: Birth) -> ObjectId {
    let (part, generation) = stripe.map_or((0, 0), |index| (index.0 + 1, born.generation.0));
    ObjectId::from_words([inode.0, part, generation, born.maker.0])
}

pub fn parse_object(id: ObjectId) -> (InodeId, Option<StripeIndex>, Birth) {
    let [inode, part, generation, maker] = id.words();
    let born = Birth { generation: Generation(generation), maker: Maker(maker) };
    (InodeId(inode), part.checked_sub(1).map(StripeIndex), born)
}
