//! Names for places on a disk.

use std::fmt;

use plait_runtime::Checksum;
use serde::{Deserialize, Serialize};

/// The unit of all disk I/O: a whole number of sectors on 512- and 4096-byte devices alike.
pub const BLOCK_BYTES: usize = 4096;

/// A block's number, counted from the start of its device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BlockAddr(pub u64);

impl BlockAddr {
    /// The end of the largest device, 64 TiB. Nothing sound points here or beyond.
    pub const END: Self = Self(1 << 34);

    pub fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }

    pub fn byte_offset(self) -> u64 {
        self.0 * BLOCK_BYTES as u64
    }
}

impl fmt::Display for BlockAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "block {}", self.0)
    }
}

/// Consecutive blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub start: BlockAddr,
    pub blocks: u64,
}

impl Run {
    pub fn single(start: BlockAddr) -> Self {
        Self { start, blocks: 1 }
    }

    pub fn end(self) -> BlockAddr {
        self.start.plus(self.blocks)
    }

    /// Whether all of `other` lies within this run. `other` may have been read from anywhere.
    pub fn contains(self, other: Self) -> bool {
        (self.start..=self.end()).contains(&other.start)
            && other.blocks <= self.end().0 - other.start.0
    }

    pub fn bytes(self) -> usize {
        self.blocks as usize * BLOCK_BYTES
    }

    pub fn addrs(self) -> impl Iterator<Item = BlockAddr> {
        (self.start.0..self.end().0).map(BlockAddr)
    }

    /// The run in parts of at most `blocks_max`.
    pub fn chunks(self, blocks_max: u64) -> impl Iterator<Item = Self> {
        let part = move |done| Self {
            start: self.start.plus(done),
            blocks: blocks_max.min(self.blocks - done),
        };
        (0..self.blocks).step_by(blocks_max as usize).map(part)
    }

    /// Adds this run to `runs`, as part of the last one if it continues it.
    pub fn append_to(self, runs: &mut Vec<Self>) {
        match runs.last_mut() {
            Some(last) if last.end() == self.start => last.blocks += self.blocks,
            _ => runs.push(self),
        }
    }
}

/// A block and what it must hold. Kept apart from the block, the checksum also exposes a write
/// that was lost or went astray.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BlockPtr {
    pub addr: BlockAddr,
    pub checksum: Checksum,
}

/// The checksum of the block that holds `prefix` and then zeros.
pub fn block_checksum(prefix: &[u8]) -> Checksum {
    static ZEROS: [u8; BLOCK_BYTES] = [0; BLOCK_BYTES];
    Checksum::of(prefix).and(&ZEROS[prefix.len()..])
}
