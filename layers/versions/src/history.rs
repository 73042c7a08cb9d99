//! What main keeps of its past.
//!
//! A record's value starts with the generation in which it was *born*. It holds from then *until*
//! the one that replaces or removes it, and is kept after that only if a generation in between is
//! pinned by a snapshot or a branch. Objects come and go in the same way.

use bytes::Bytes;
use plait_model::keys;
use plait_model::{FsError, InodeId};
use plait_netproto::node::{Generation, ObjectId};

const PAST: u8 = b'O';
const BORN: u8 = b'C';
const ENDED: u8 = b'U';
/// Stands for a table, in the keys of objects that have left main.
pub const RETIRED: u8 = b'D';

/// In an overlay, hides the record beneath.
pub const WHITEOUT: Bytes = Bytes::new();

/// Records in overlays are born in generation 0.
pub fn stamp(born: Generation, record: &[u8]) -> Bytes {
    let mut number = [0; 10];
    let number = postcard::to_slice(&born, &mut number).expect("ten bytes take any number");
    [number, record].concat().into()
}

pub fn unstamp(value: &Bytes) -> Result<(Generation, Bytes), FsError> {
    let malformed = |_| FsError::Io("a stored record has no generation".into());
    let (born, record) = postcard::take_from_bytes(value).map_err(malformed)?;
    Ok((born, value.slice(value.len() - record.len()..)))
}

/// The record in an overlay's value, or `None` for a whiteout.
pub fn uncover(value: &Bytes) -> Result<Option<Bytes>, FsError> {
    if value.is_empty() { Ok(None) } else { Ok(Some(unstamp(value)?.1)) }
}

pub fn past(key: &[u8], until: Generation) -> Bytes {
    [&[PAST], key, &until.0.to_be_bytes()].concat().into()
}

/// Bounds the past of the keys from `key` on.
pub(crate) fn past_from(key: &[u8]) -> Bytes {
    [&[PAST], key].concat().into()
}

pub(crate) fn parse_past(past: &Bytes) -> Option<(Bytes, Generation)> {
    let (key, until) = past.get(1..)?.split_last_chunk()?;
    Some((past.slice(1..=key.len()), Generation(u64::from_be_bytes(*until))))
}

/// With [`ended`], this is the change index.
pub fn born(generation: Generation, inode: InodeId) -> Bytes {
    keys::compose(BORN, &[generation.0, inode.0])
}

/// The bounds of what was born after one generation, up to and with another.
pub fn born_within(after: Generation, through: Generation) -> (Bytes, Bytes) {
    let [from, to] = [after, through].map(|last| keys::compose(BORN, &[last.0.saturating_add(1)]));
    (from, to)
}

/// For a record's key or a [`retired`] object's. Its value is the generation of the birth.
pub fn ended(key: &[u8], until: Generation) -> Bytes {
    [&[ENDED], &key[..1], &until.0.to_be_bytes(), &key[1..]].concat().into()
}

/// The bounds of what has ended in a table from one generation on, up to and with another.
pub fn ended_within(table: u8, first: Generation, last: Generation) -> (Bytes, Bytes) {
    (ended(&[table], first), ended(&[table], Generation(last.0.saturating_add(1))))
}

pub fn parse_ended(ended: &[u8]) -> Option<(Bytes, Generation)> {
    let (until, rest) = ended.get(2..).filter(|_| ended[0] == ENDED)?.split_first_chunk()?;
    Some(([&ended[1..2], rest].concat().into(), Generation(u64::from_be_bytes(*until))))
}

/// Its value is the object's group.
pub fn retired(object: ObjectId) -> Bytes {
    [&[RETIRED][..], &object.0].concat().into()
}

pub fn parse_retired(key: &[u8]) -> Option<ObjectId> {
    Some(ObjectId(key.strip_prefix(&[RETIRED])?.try_into().ok()?))
}
