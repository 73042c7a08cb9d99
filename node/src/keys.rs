//! How everything that a shard stores is laid out in its one index.
//!
//! Numbers in keys are big-endian, so that keys sort as the numbers do.
//!
//! | Key                                           | Value                                  |
//! |-----------------------------------------------|----------------------------------------|
//! | 1, group                                      | the epoch that fences it               |
//! | 2, group, the caller's key                    | the caller's value                     |
//! | 3, group, intention                           | its plan                               |
//! | 4, group, owner, parent, transaction, name    | empty: a back-pointer                  |
//! | 5, group, object                              | its size                               |
//! | 6, group, object, last block                  | an extent                              |
//! | 7, device block / 64                          | those blocks' additional references    |

use bytes::Bytes;
use plait_journal::Record;
use plait_netproto::node::limits::{KEY_BYTES_MAX, VALUE_BYTES_MAX};
use plait_netproto::node::{BackPointer, GroupId, IntentionId, Item, ObjectId};

use crate::index::KEY_AND_VALUE_BYTES_MAX;

/// The table and the group.
pub(crate) const PREFIX_BYTES: usize = 5;
/// No key of any table is longer.
pub(crate) const BYTES_MAX: usize = PREFIX_BYTES + KEY_BYTES_MAX;
const _: () = assert!(BYTES_MAX + VALUE_BYTES_MAX <= KEY_AND_VALUE_BYTES_MAX);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Table {
    Epochs = 1,
    Values,
    Intentions,
    BackPointers,
    Objects,
    Extents,
    Shares,
}

impl Table {
    pub(crate) fn key(self, group: GroupId, parts: &[&[u8]]) -> Vec<u8> {
        let mut key =
            Vec::with_capacity(PREFIX_BYTES + parts.iter().map(|part| part.len()).sum::<usize>());
        key.push(self as u8);
        key.extend_from_slice(&group.0.to_be_bytes());
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }

    /// The first key after all that start as `self.key(group, parts)` does.
    pub(crate) fn end(self, group: GroupId, parts: &[&[u8]]) -> Vec<u8> {
        let mut key = self.key(group, parts);
        while key.pop_if(|last| *last == u8::MAX).is_some() {}
        *key.last_mut().expect("no table is numbered 255") += 1;
        key
    }
}

/// The first key after `key`.
pub(crate) fn after(mut key: Vec<u8>) -> Vec<u8> {
    key.push(0);
    key
}

pub(crate) fn intention(group: GroupId, id: IntentionId) -> Vec<u8> {
    Table::Intentions.key(group, &[&id.0.to_be_bytes()])
}

pub(crate) fn intention_of(key: &[u8]) -> Option<IntentionId> {
    Some(IntentionId(u128::from_be_bytes(*key.last_chunk()?)))
}

pub(crate) fn back_pointer(group: GroupId, owner: ObjectId, pointer: &BackPointer) -> Vec<u8> {
    let (parent, transaction) = (pointer.parent.to_be_bytes(), pointer.transaction.to_be_bytes());
    Table::BackPointers.key(group, &[&owner.0, &parent, &transaction, &pointer.name])
}

pub(crate) fn back_pointer_of(key: &[u8]) -> Option<BackPointer> {
    let (parent, rest) = key.get(PREFIX_BYTES + size_of::<ObjectId>()..)?.split_first_chunk()?;
    let (transaction, name) = rest.split_first_chunk()?;
    Some(BackPointer {
        parent: u64::from_be_bytes(*parent),
        transaction: u64::from_be_bytes(*transaction),
        name: Bytes::copy_from_slice(name),
    })
}

pub(crate) fn object(group: GroupId, id: ObjectId) -> Vec<u8> {
    Table::Objects.key(group, &[&id.0])
}

pub(crate) fn extent(group: GroupId, id: ObjectId, last_block: u64) -> Vec<u8> {
    Table::Extents.key(group, &[&id.0, &last_block.to_be_bytes()])
}

/// The table and group of a key that has them.
pub(crate) fn table_of(key: &[u8]) -> Option<(Table, GroupId)> {
    use Table::*;
    let (number, rest) = key.split_first()?;
    let tables = [Epochs, Values, Intentions, BackPointers, Objects, Extents];
    let table = tables.into_iter().find(|&table| table as u8 == *number)?;
    Some((table, GroupId(u32::from_be_bytes(*rest.first_chunk()?))))
}

/// The object that a key names after its table and group.
pub(crate) fn object_of(key: &[u8]) -> Option<ObjectId> {
    key.get(PREFIX_BYTES..)?.first_chunk().copied().map(ObjectId)
}

pub(crate) fn item(group: GroupId, item: &Item) -> Vec<u8> {
    match item {
        Item::Key(key) => Table::Values.key(group, &[key]),
        Item::Intention(id) => intention(group, *id),
        Item::BackPointer(owner, pointer) => back_pointer(group, *owner, pointer),
        Item::Object(id) => object(group, *id),
    }
}

/// The item that an entry is, or is a part of.
pub(crate) fn item_of(key: &[u8]) -> Option<Item> {
    match table_of(key)?.0 {
        Table::Values => Some(Item::Key(Bytes::copy_from_slice(&key[PREFIX_BYTES..]))),
        Table::Intentions => intention_of(key).map(Item::Intention),
        Table::BackPointers => Some(Item::BackPointer(object_of(key)?, back_pointer_of(key)?)),
        Table::Objects | Table::Extents => object_of(key).map(Item::Object),
        Table::Epochs | Table::Shares => None,
    }
}

pub(crate) fn shares(chunk: u64) -> Vec<u8> {
    [&[Table::Shares as u8][..], &chunk.to_be_bytes()].concat()
}

/// What a journal record does to the index, if anything.
pub(crate) fn change_of(record: &Record) -> Option<(Bytes, Option<Bytes>)> {
    let pointer_key = |record: &plait_journal::BackPointer| {
        let pointer = BackPointer {
            parent: record.parent,
            transaction: record.transaction,
            name: record.name.clone(),
        };
        back_pointer(GroupId(record.group), ObjectId(record.owner), &pointer).into()
    };
    let intention_key =
        |group: &u32, id: &u128| intention(GroupId(*group), IntentionId(*id)).into();
    match record {
        Record::Put { key, value } => Some((key.clone(), Some(value.clone()))),
        Record::Delete { key } => Some((key.clone(), None)),
        Record::OpenIntention { group, id, plan } => {
            Some((intention_key(group, id), Some(plan.clone())))
        }
        Record::CloseIntention { group, id } => Some((intention_key(group, id), None)),
        Record::AddBackPointer(pointer) => Some((pointer_key(pointer), Some(Bytes::new()))),
        Record::RemoveBackPointer(pointer) => Some((pointer_key(pointer), None)),
        Record::Allocate(_) | Record::Release(_) | Record::Block { .. } => None,
    }
}
