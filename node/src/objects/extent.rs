//! An extent: consecutive blocks of an object that are also consecutive on the device.
//!
//! Its key ends in its *last* block, so a forward scan from any block finds the extent that holds
//! it. Its value is a [`Header`] and then each block's checksum.

use std::ops::{ControlFlow, Range};

use plait_blockdev::{BlockAddr, BlockPtr, Run};
use plait_netproto::node::{Generation, NodeError, ObjectId, Stamp};
use plait_runtime::Checksum;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ALL_BLOCKS;
use crate::draft::{Draft, Setback};
use crate::keys;

/// Keeps small the entries that an overwrite in the middle has to journal.
pub(super) const EXTENT_BLOCKS_MAX: u64 = 64;
/// The blocks hold the bytes as they are. No other codec is defined.
const CODEC_PLAIN: u8 = 0;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    start: U64,
    generation: U64,
    stamp: U64,
    codec: u8,
    shared: u8,
}

#[derive(Clone)]
pub(crate) struct Extent {
    /// Its first block, counted within the object.
    pub first: u64,
    pub start: BlockAddr,
    pub generation: Generation,
    pub stamp: Stamp,
    /// Whether other extents may refer to the same blocks.
    pub shared: bool,
    pub checksums: Vec<Checksum>,
}

/// Why an entry that passed its checksum is no extent to us.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("an extent uses codec {0}, which this Plait does not know")]
    Codec(u8),
    #[error("the index holds a malformed extent")]
    Malformed,
}

impl Extent {
    /// The extents of `object` that hold any of `blocks`, in order.
    pub(crate) fn overlapping(
        draft: &Draft<'_>,
        object: ObjectId,
        blocks: Range<u64>,
    ) -> Result<Vec<Self>, Setback> {
        let (mut extents, mut flaw) = (Vec::new(), None);
        if blocks.is_empty() {
            return Ok(extents);
        }
        let [from, to] = [blocks.start, blocks.end + EXTENT_BLOCKS_MAX - 1]
            .map(|last| keys::extent(draft.group, object, last));
        draft.scan(&from, &to, |key, value| {
            let extent = Self::decode(key, value).inspect_err(|&found| flaw = Some(found)).ok();
            let more = extent.as_ref().is_some_and(|extent| extent.blocks().end < blocks.end);
            extents.extend(extent.filter(|extent| extent.first < blocks.end));
            if more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        flaw.map_or(Ok(extents), |flaw| Err(NodeError::Io(flaw.to_string()).into()))
    }

    pub(crate) fn decode(key: &[u8], value: &[u8]) -> Result<Self, Flaw> {
        let (header, checksums) = Header::read_from_prefix(value).map_err(|_| Flaw::Malformed)?;
        if header.codec != CODEC_PLAIN {
            return Err(Flaw::Codec(header.codec));
        }
        let checksums = <[U32]>::ref_from_bytes(checksums).map_err(|_| Flaw::Malformed)?;
        let last = u64::from_be_bytes(*key.last_chunk().ok_or(Flaw::Malformed)?);
        let (start, blocks) = (BlockAddr(header.start.get()), checksums.len() as u64);
        if !ALL_BLOCKS.contains(&last)
            || !(1..=EXTENT_BLOCKS_MAX.min(last + 1)).contains(&blocks)
            || start >= BlockAddr::END
        {
            return Err(Flaw::Malformed);
        }
        Ok(Self {
            first: last + 1 - blocks,
            start,
            generation: Generation(header.generation.get()),
            stamp: Stamp(header.stamp.get()),
            shared: header.shared != 0,
            checksums: checksums.iter().map(|checksum| Checksum(checksum.get())).collect(),
        })
    }

    pub(super) fn save(&self, draft: &mut Draft<'_>, object: ObjectId) {
        let header = Header {
            start: self.start.0.into(),
            generation: self.generation.0.into(),
            stamp: self.stamp.0.into(),
            codec: CODEC_PLAIN,
            shared: self.shared.into(),
        };
        let mut value = Vec::with_capacity(size_of::<Header>() + size_of_val(&self.checksums[..]));
        value.extend_from_slice(header.as_bytes());
        value.extend(self.checksums.iter().flat_map(|checksum| checksum.0.to_le_bytes()));
        draft.put(keys::extent(draft.group, object, self.blocks().end - 1), value);
    }

    pub(super) fn delete(&self, draft: &mut Draft<'_>, object: ObjectId) {
        draft.delete(keys::extent(draft.group, object, self.blocks().end - 1));
    }

    pub(crate) fn blocks(&self) -> Range<u64> {
        self.first..self.first + self.checksums.len() as u64
    }

    pub(crate) fn run(&self) -> Run {
        Run { start: self.start, blocks: self.checksums.len() as u64 }
    }

    /// Those of `blocks` that the extent holds, each with its pointer.
    pub(crate) fn pointers(&self, blocks: Range<u64>) -> impl Iterator<Item = (u64, BlockPtr)> {
        self.clamp(blocks).map(|block| {
            let index = block - self.first;
            (
                block,
                BlockPtr { addr: self.start.plus(index), checksum: self.checksums[index as usize] },
            )
        })
    }

    /// The part of the extent that lies within `blocks`.
    pub(super) fn part(&self, blocks: Range<u64>) -> Option<Self> {
        let blocks = Some(self.clamp(blocks)).filter(|blocks| !blocks.is_empty())?;
        let (from, to) = (blocks.start - self.first, blocks.end - self.first);
        let checksums = self.checksums[from as usize..to as usize].to_vec();
        Some(Self { first: blocks.start, start: self.start.plus(from), checksums, ..*self })
    }

    fn clamp(&self, blocks: Range<u64>) -> Range<u64> {
        blocks.start.max(self.first)..blocks.end.min(self.blocks().end)
    }
}
