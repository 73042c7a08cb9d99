//! Where the endless log lies on a finite disk.

use plait_blockdev::{BLOCK_BYTES, Run};
use serde::{Deserialize, Serialize};

const FRAME_BLOCKS_MAX: u64 = (4 << 20) / BLOCK_BYTES as u64;

/// A place in the log, in blocks since it was formatted. It never wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub u64);

impl Position {
    pub(crate) fn plus(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

/// A random number, new each time the log is opened and stamped on every frame.
///
/// Leftovers of a torn write belong to an earlier incarnation, so they can never be taken for the
/// continuation of this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incarnation(pub u64);

/// The blocks that hold the log.
#[derive(Clone, Copy, Debug)]
pub struct Region(pub Run);

impl Region {
    pub(crate) fn blocks(self) -> u64 {
        self.0.blocks
    }

    pub(crate) fn frame_blocks_max(self) -> u64 {
        (self.blocks() / 4).min(FRAME_BLOCKS_MAX)
    }

    /// Where `blocks` blocks from `position` lie: two runs if they pass the region's end.
    pub(crate) fn runs(self, position: Position, blocks: u64) -> impl Iterator<Item = Run> {
        let offset = position.0 % self.blocks();
        let first =
            Run { start: self.0.start.plus(offset), blocks: blocks.min(self.blocks() - offset) };
        let wrapped = Run { start: self.0.start, blocks: blocks - first.blocks };
        [first, wrapped].into_iter().filter(|run| run.blocks > 0)
    }
}
