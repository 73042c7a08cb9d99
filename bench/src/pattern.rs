//! Test data in which each block says where it belongs and how often it has been written.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use plait_runtime::Buffer;

use crate::BenchError;

pub(crate) const BLOCK_BYTES: usize = 4096;
pub(crate) const MIB_BLOCKS: u64 = 256;
const STAMP_BYTES: usize = 12;

pub(crate) struct Pattern {
    filler: Vec<u8>,
    versions: Vec<AtomicU32>,
}

impl Pattern {
    /// Covers the whole mebibytes within `bytes`.
    pub(crate) fn new(bytes: u64) -> Self {
        Self::of_blocks((bytes >> 20) * MIB_BLOCKS)
    }

    pub(crate) fn of_blocks(count: u64) -> Self {
        let mut filler = vec![0; BLOCK_BYTES - STAMP_BYTES];
        fastrand::fill(&mut filler);
        Self { filler, versions: (0..count).map(|_| AtomicU32::new(0)).collect() }
    }

    pub(crate) fn blocks(&self) -> u64 {
        self.versions.len() as u64
    }

    fn stamp(&self, block: u64) -> [u8; STAMP_BYTES] {
        let mut stamp = [0; STAMP_BYTES];
        stamp[..8].copy_from_slice(&block.to_le_bytes());
        stamp[8..].copy_from_slice(&self.versions[block as usize].load(Relaxed).to_le_bytes());
        stamp
    }

    /// New contents for `count` blocks from `first`, which are expected there from now on.
    pub(crate) fn next(&self, first: u64, count: u64) -> Buffer {
        let mut data = Buffer::recycled(count as usize * BLOCK_BYTES);
        for (block, contents) in (first..).zip(data.chunks_mut(BLOCK_BYTES)) {
            self.versions[block as usize].fetch_add(1, Relaxed);
            contents[..STAMP_BYTES].copy_from_slice(&self.stamp(block));
            contents[STAMP_BYTES..].copy_from_slice(&self.filler);
        }
        data
    }

    pub(crate) fn check(&self, first: u64, count: u64, data: &[u8]) -> Result<(), BenchError> {
        let right = |(block, contents): (u64, &[u8])| {
            contents[..STAMP_BYTES] == self.stamp(block) && contents[STAMP_BYTES..] == self.filler
        };
        if data.len() == count as usize * BLOCK_BYTES
            && (first..).zip(data.chunks(BLOCK_BYTES)).all(right)
        {
            return Ok(());
        }
        Err(BenchError::WrongData(format!("the data at block {first}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stale_misplaced_short_and_damaged_data_all_fail() {
        let pattern = Pattern::new(1 << 20);
        let (stale, mut current) = (pattern.next(0, 2), pattern.next(0, 2));
        pattern.check(0, 2, &current).unwrap();
        assert!(pattern.check(0, 2, &stale).is_err());
        assert!(pattern.check(1, 1, &current[..BLOCK_BYTES]).is_err());
        assert!(pattern.check(0, 2, &current[..BLOCK_BYTES]).is_err());
        current[8000] ^= 1;
        assert!(pattern.check(0, 2, &current).is_err());
    }
}
