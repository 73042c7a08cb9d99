//! What a simulated disk holds: its durable blocks, and a volatile write cache above them.

use std::collections::BTreeMap;

use bytes::Bytes;
use fastrand::Rng;

use crate::{BLOCK_BYTES, BlockAddr};

const SECTOR_BYTES: usize = 512;

#[derive(Default)]
pub(super) struct Medium {
    pub durable: BTreeMap<BlockAddr, Bytes>,
    /// Each block's unflushed versions, oldest first, with the number of the write that made them.
    cached: BTreeMap<BlockAddr, Vec<(u64, Bytes)>>,
    /// A run of equal blocks shares its memory, so that a test can write many gigabytes.
    last: Bytes,
}

impl Medium {
    /// `None` for a block that was never written.
    pub(super) fn current(&self, addr: BlockAddr) -> Option<&Bytes> {
        let cached = self.cached.get(&addr).and_then(|versions| versions.last());
        cached.map(|(_, block)| block).or(self.durable.get(&addr))
    }

    pub(super) fn cache(&mut self, addr: BlockAddr, write: u64, block: &[u8]) {
        if self.last != block {
            self.last = Bytes::copy_from_slice(block);
        }
        self.cached.entry(addr).or_default().push((write, self.last.clone()));
    }

    /// Moves a block's versions, up to that of write number `through`, out of the cache.
    pub(super) fn persist(&mut self, addr: BlockAddr, through: u64) {
        let Some(versions) = self.cached.get_mut(&addr) else { return };
        if let Some((_, block)) = versions.extract_if(.., |(write, _)| *write <= through).last() {
            self.durable.insert(addr, block);
        }
        if versions.is_empty() {
            self.cached.remove(&addr);
        }
    }

    pub(super) fn persist_all(&mut self, through: u64) {
        let addrs: Vec<_> = self.cached.keys().copied().collect();
        addrs.into_iter().for_each(|addr| self.persist(addr, through));
    }

    /// Keeps each unflushed write of a block, loses it, or keeps some of its sectors.
    pub(super) fn lose_cache(&mut self, random: &mut Rng) {
        for (addr, versions) in std::mem::take(&mut self.cached) {
            let mut block = self.durable_copy(addr);
            for (_, version) in versions {
                let kept = [0, 0xff, random.u8(..)][random.usize(..3)];
                let sectors = block.chunks_mut(SECTOR_BYTES).zip(version.chunks(SECTOR_BYTES));
                for (_, (old, new)) in (0..).zip(sectors).filter(|(n, _)| kept >> n & 1 == 1) {
                    old.copy_from_slice(new);
                }
            }
            self.durable.insert(addr, block.into());
        }
    }

    /// Changes a block, as it stands after all completed writes.
    pub(super) fn tamper(&mut self, addr: BlockAddr, change: impl FnOnce(&mut [u8])) {
        self.persist(addr, u64::MAX);
        let mut block = self.durable_copy(addr);
        change(&mut block);
        self.durable.insert(addr, block.into());
    }

    fn durable_copy(&self, addr: BlockAddr) -> Vec<u8> {
        self.durable.get(&addr).map_or_else(|| vec![0; BLOCK_BYTES], |block| block.to_vec())
    }
}
