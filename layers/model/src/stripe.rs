//! Where a file's bytes are.
//!
//! The first [`HEAD_BYTES`] are in the file's *head* object, beside its metadata. Each further
//! byte at offset `n` is at `n % STRIPE_BYTES` in stripe `n / STRIPE_BYTES`, which the block map
//! may put in any group. What no object holds reads as zeros.

use std::ops::Range;

use plait_netproto::node::{GroupId, ObjectId};
use serde::{Deserialize, Serialize};

use crate::{Birth, FsError, InodeId, keys};

/// Holes and allocated space are counted in these.
pub const BLOCK_BYTES: u64 = 4096;
pub const HEAD_BYTES: u64 = 64 << 10;
pub const STRIPE_BYTES: u64 = 4 << 20;
pub const FILE_BYTES_MAX: u64 = 1 << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct StripeIndex(pub u64);

impl StripeIndex {
    pub fn holding(offset: u64) -> Self {
        Self(offset / STRIPE_BYTES)
    }

    /// The bytes of a file that it holds.
    pub fn file_bytes(self) -> Range<u64> {
        (self.0 * STRIPE_BYTES).max(HEAD_BYTES)..(self.0 + 1) * STRIPE_BYTES
    }

    /// How much of this stripe a file of `size` covers: 0 if it has no use for it.
    pub fn bytes_within(self, size: u64) -> u64 {
        if size <= HEAD_BYTES {
            0
        } else {
            size.saturating_sub(self.0.saturating_mul(STRIPE_BYTES)).min(STRIPE_BYTES)
        }
    }
}

/// One entry of a file's block map.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub layout: StripeLayout,
    pub group: GroupId,
    pub born: Birth,
    pub written: Blocks,
}

/// Which blocks of a stripe have been written. The others are holes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blocks([u64; (STRIPE_BYTES / BLOCK_BYTES / 64) as usize]);

impl Blocks {
    /// Those that hold any of `bytes`.
    pub fn touched_by(bytes: &Range<u64>) -> Range<u64> {
        bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
    }

    /// Those that lie wholly within `bytes`.
    pub fn covered_by(bytes: &Range<u64>) -> Range<u64> {
        bytes.start.div_ceil(BLOCK_BYTES)..bytes.end / BLOCK_BYTES
    }

    pub fn set(&mut self, blocks: Range<u64>, written: bool) {
        for block in blocks {
            let (word, bit) = (&mut self.0[(block / 64) as usize], 1 << (block % 64));
            *word = if written { *word | bit } else { *word & !bit };
        }
    }

    pub fn has(&self, block: u64) -> bool {
        self.0[(block / 64) as usize] >> (block % 64) & 1 == 1
    }

    pub fn count(&self) -> u64 {
        self.0.iter().map(|word| u64::from(word.count_ones())).sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StripeLayout {
    /// Every copy of the group holds the whole object.
    Whole,
}

impl Stripe {
    pub fn object(&self, inode: InodeId, index: StripeIndex) -> ObjectId {
        keys::object(inode, Some(index), self.born)
    }
}

/// The part of a range of a file that lies in one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// `None` for the head.
    pub stripe: Option<StripeIndex>,
    pub file_bytes: Range<u64>,
}

impl Piece {
    pub fn split(mut bytes: Range<u64>) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let stripe = (bytes.start >= HEAD_BYTES && !bytes.is_empty())
                .then(|| StripeIndex::holding(bytes.start));
            let end =
                stripe.map_or(HEAD_BYTES, |stripe| (stripe.0 + 1) * STRIPE_BYTES).min(bytes.end);
            let file_bytes = std::mem::replace(&mut bytes.start, end)..end;
            (!file_bytes.is_empty()).then_some(Self { stripe, file_bytes })
        })
    }

    pub fn object_offset(&self) -> u64 {
        self.file_bytes.start % STRIPE_BYTES
    }

    /// `bytes` as a piece, if it is just one.
    pub fn exactly(bytes: &Range<u64>) -> Result<Self, FsError> {
        if bytes.end > FILE_BYTES_MAX {
            return Err(FsError::TooLarge);
        }
        Self::split(bytes.clone())
            .next()
            .filter(|piece| piece.file_bytes == *bytes)
            .ok_or(FsError::Invalid)
    }

    pub fn object_bytes(&self) -> Range<u64> {
        self.object_offset()..self.object_offset() + self.length() as u64
    }

    pub fn length(&self) -> usize {
        (self.file_bytes.end - self.file_bytes.start) as usize
    }
}
