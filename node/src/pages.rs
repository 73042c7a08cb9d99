//! The pages of the index and of the space map.
//!
//! One page can stand between a reader and gigabytes of sound data, so each is written twice.

use std::collections::VecDeque;

use bytes::Bytes;
use futures_lite::future::zip;
use plait_blockdev::{BlockAddr, BlockPtr, Disk, block_checksum};
use plait_runtime::{Buffer, Checksum};
use serde::{Deserialize, Serialize};

use crate::ShardError;
use crate::checked::read_block;
use crate::space::{Space, Twin};

/// The blocks that a page takes.
pub(crate) const COPIES: u64 = 2;

/// Where the copies of a page are, and what each must hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PagePtr {
    pub addrs: [BlockAddr; 2],
    pub checksum: Checksum,
}

impl PagePtr {
    /// What the page is known by in memory.
    pub(crate) fn id(self) -> BlockAddr {
        self.addrs[0]
    }

    pub(crate) fn is_sound(self) -> bool {
        self.addrs[0] != self.addrs[1] && self.addrs.iter().all(|&addr| addr < BlockAddr::END)
    }

    fn copies(self) -> [BlockPtr; 2] {
        self.addrs.map(|addr| BlockPtr { addr, checksum: self.checksum })
    }

    /// The first copy that is whole.
    pub(crate) async fn read(self, disk: &dyn Disk) -> Result<Buffer, ShardError> {
        let [first, second] = self.copies();
        match read_block(disk, first).await {
            Err(error) => {
                tracing::warn!(%error, "reading a page's other copy; `plait scrub` repairs this");
                read_block(disk, second).await
            }
            page => page,
        }
    }

    /// The copies that are damaged or unreadable.
    pub(crate) async fn bad_copies(self, disk: &dyn Disk) -> Vec<BlockAddr> {
        let [first, second] =
            self.copies().map(async |ptr| read_block(disk, ptr).await.err().map(|_| ptr.addr));
        let (first, second) = zip(first, second).await;
        first.into_iter().chain(second).collect()
    }
}

/// Collects the pages of a checkpoint, and finds each its blocks.
pub(crate) struct PageSink<'a> {
    space: &'a Space,
    /// For each copy, taken ahead so that its pages lie together and share device writes.
    spare: [VecDeque<BlockAddr>; 2],
    /// The first copies and the second, which must never share a device write.
    pub copies: [Vec<(BlockAddr, Bytes)>; 2],
    /// Blocks that the previous checkpoint needs and this one does not.
    pub superseded: Vec<BlockAddr>,
}

impl<'a> PageSink<'a> {
    /// At least `pages` must be added.
    pub(crate) fn new(space: &'a Space, pages: usize) -> Result<Self, ShardError> {
        let take = |copy| (0..pages).map(|_| space.take_page(copy)).collect::<Result<_, _>>();
        let spare = [take(Twin::First)?, take(Twin::Second)?];
        Ok(Self { space, spare, copies: Default::default(), superseded: Vec::new() })
    }

    pub(crate) fn add(&mut self, prefix: Bytes) -> Result<PagePtr, ShardError> {
        let mut take = |copy: Twin| {
            self.spare[copy as usize].pop_front().map_or_else(|| self.space.take_page(copy), Ok)
        };
        let addrs = [take(Twin::First)?, take(Twin::Second)?];
        for (copies, addr) in self.copies.iter_mut().zip(addrs) {
            copies.push((addr, prefix.clone()));
        }
        Ok(PagePtr { addrs, checksum: block_checksum(&prefix) })
    }
}
