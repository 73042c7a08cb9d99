//! What the journal remembers. Applying a record needs no knowledge of the state before it.

use bytes::Bytes;
use plait_blockdev::{BlockAddr, Run};
use serde::{Deserialize, Serialize};

/// One change. On disk it is in postcard encoding, so variants keep their order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Record {
    Put {
        key: Bytes,
        value: Bytes,
    },
    Delete {
        key: Bytes,
    },
    /// Somebody has begun work that must be finished after a crash.
    OpenIntention {
        group: u32,
        id: u128,
        plan: Bytes,
    },
    CloseIntention {
        group: u32,
        id: u128,
    },
    AddBackPointer(BackPointer),
    RemoveBackPointer(BackPointer),
    /// These blocks are now in use.
    Allocate(Run),
    /// These blocks are no longer in use.
    Release(Run),
    /// What a block holds, less its trailing zeros, until a checkpoint writes it there.
    Block {
        addr: BlockAddr,
        prefix: Bytes,
    },
}

/// Says that `parent` refers to `owner` by `name`, as of `transaction`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackPointer {
    pub group: u32,
    pub owner: [u8; 32],
    pub parent: u64,
    pub transaction: u64,
    pub name: Bytes,
}

/// Encoded records, which recovery finds all or none of.
pub struct Entry(pub(crate) Vec<u8>);

impl Entry {
    pub fn new(records: &[Record]) -> Self {
        let bulk = |record: &Record| match record {
            Record::Block { prefix: bytes, .. } | Record::Put { value: bytes, .. } => bytes.len(),
            _ => 0,
        };
        // A guess that spares most entries a copy as they grow.
        let mut bytes = Vec::with_capacity(records.iter().map(|record| 64 + bulk(record)).sum());
        for record in records {
            postcard::to_io(record, &mut bytes).expect("a vector takes any record");
        }
        Self(bytes)
    }
}

pub(crate) fn decode(mut bytes: &[u8]) -> Option<Vec<Record>> {
    let mut records = Vec::new();
    while !bytes.is_empty() {
        let record;
        (record, bytes) = postcard::take_from_bytes(bytes).ok()?;
        records.push(record);
    }
    Some(records)
}
