//! Which blocks of a device are free: the only state that its shards share.
//!
//! It lives in memory, as the union of the shards' own maps, and takes no lock. A shard allocates
//! its way through one zone at a time and keeps clear of zones that others are in. But any shard
//! may use any free block, so none is full before the device is.

use std::sync::atomic::Ordering::{AcqRel, Acquire};
use std::sync::atomic::{AtomicI64, AtomicU64};

use plait_blockdev::{BLOCK_BYTES, BlockAddr, Run};

use crate::Layout;

/// 128 MiB: one block holds the bitmap of one zone.
pub(super) const ZONE_BLOCKS: u64 = BLOCK_BYTES as u64 * 8;

pub(crate) struct Pool {
    /// A set bit is a block in use.
    words: Vec<AtomicU64>,
    zones: Vec<Zone>,
    /// Free blocks that nobody has paid for. Payment comes first, so a payer is sure to find bits.
    credit: AtomicI64,
}

#[derive(Default)]
struct Zone {
    free: AtomicI64,
    tenants: AtomicI64,
}

/// The next block that a shard will look at, within the zone that it is a tenant of.
#[derive(Clone, Copy, Default)]
pub(super) struct Cursor {
    zone: Option<usize>,
    next: u64,
}

/// The bitmap words that `run` touches, each with the mask of its bits.
pub(super) fn words_of(run: Run) -> impl Iterator<Item = (u64, u64)> {
    let (start, end) = (run.start.0, run.end().0);
    (start / 64..end.div_ceil(64)).map(move |word| {
        let (low, high) = (start.max(word * 64), end.min(word * 64 + 64));
        (word, u64::MAX.unbounded_shr((64 - (high - low)) as u32) << (low % 64))
    })
}

impl Pool {
    pub(crate) fn new(layout: &Layout) -> Self {
        let zones = layout.blocks.div_ceil(ZONE_BLOCKS);
        let pool = Self {
            words: (0..zones * ZONE_BLOCKS / 64).map(|_| AtomicU64::new(u64::MAX)).collect(),
            zones: (0..zones).map(|_| Zone::default()).collect(),
            credit: AtomicI64::new(0),
        };
        pool.give_back(layout.data());
        pool
    }

    pub(crate) fn credit(&self) -> i64 {
        self.credit.load(Acquire)
    }

    /// Pays for `blocks`, unless that would leave less than `floor`.
    pub(super) fn pay(&self, blocks: u64, floor: u64) -> bool {
        let left = |credit: i64| Some(credit - blocks as i64).filter(|&left| left >= floor as i64);
        self.credit.fetch_update(AcqRel, Acquire, left).is_ok()
    }

    /// Pays whatever is left, or for a negative count is refunded.
    pub(super) fn charge(&self, blocks: i64) {
        self.credit.fetch_sub(blocks, AcqRel);
    }

    /// Marks the blocks of a recovered shard. False if one is taken or is not a data block.
    pub(super) fn occupy(&self, word: u64, mask: u64) -> bool {
        let Some(bits) = self.words.get(word as usize) else { return false };
        self.charge(mask.count_ones().into());
        self.zone_of(word).free.fetch_sub(mask.count_ones().into(), AcqRel);
        bits.fetch_or(mask, AcqRel) & mask == 0
    }

    /// Takes a run of at most `blocks` that have been paid for. `None` only after an overdraft.
    ///
    /// `cursor` moves to the zone of `twin` only if no other has a free block.
    pub(super) fn take(&self, cursor: &mut Cursor, twin: Cursor, blocks: u64) -> Option<Run> {
        loop {
            if cursor.zone != Some((cursor.next / ZONE_BLOCKS) as usize) {
                self.move_on(cursor, twin)?;
            }
            let word = cursor.next / 64;
            let used = self.words[word as usize].load(Acquire);
            let free = !used & u64::MAX << (cursor.next % 64);
            if free == 0 {
                cursor.next = (word + 1) * 64;
                continue;
            }
            let first = free.trailing_zeros();
            let blocks = blocks.min((free >> first).trailing_ones().into());
            let taken = used | u64::MAX >> (64 - blocks) << first;
            if self.words[word as usize].compare_exchange(used, taken, AcqRel, Acquire).is_ok() {
                self.zone_of(word).free.fetch_sub(blocks as i64, AcqRel);
                let run = Run { start: BlockAddr(word * 64 + u64::from(first)), blocks };
                cursor.next = run.end().0;
                return Some(run);
            }
        }
    }

    /// Takes the 64 blocks of `word`, which have been paid for, if all of them are free.
    pub(super) fn take_word(&self, word: u64) -> Option<Run> {
        self.words[word as usize].compare_exchange(0, u64::MAX, AcqRel, Acquire).ok()?;
        self.zone_of(word).free.fetch_sub(64, AcqRel);
        Some(Run { start: BlockAddr(word * 64), blocks: 64 })
    }

    /// Goes to the first zone that is roomy and has no tenant, or else to the roomiest.
    fn move_on(&self, cursor: &mut Cursor, twin: Cursor) -> Option<()> {
        if let Some(zone) = cursor.zone.take() {
            self.zones[zone].tenants.fetch_sub(1, AcqRel);
        }
        let free = |zone: &usize| self.zones[*zone].free.load(Acquire);
        let vacant = |zone: &usize| self.zones[*zone].tenants.load(Acquire) == 0;
        let roomy =
            (0..self.zones.len()).find(|zone| vacant(zone) && free(zone) >= ZONE_BLOCKS as i64 / 2);
        let merit = |zone: &usize| (free(zone) > 0 && twin.zone != Some(*zone), free(zone));
        let zone = roomy.or_else(|| (0..self.zones.len()).max_by_key(merit))?;
        if free(&zone) <= 0 && self.credit() < 0 {
            return None;
        }
        self.zones[zone].tenants.fetch_add(1, AcqRel);
        *cursor = Cursor { zone: Some(zone), next: zone as u64 * ZONE_BLOCKS };
        Some(())
    }

    pub(super) fn give_back(&self, run: Run) {
        for (word, mask) in words_of(run) {
            let used = self.words[word as usize].fetch_and(!mask, AcqRel);
            assert_eq!(used & mask, mask, "a block is freed once");
            self.zone_of(word).free.fetch_add(mask.count_ones().into(), AcqRel);
        }
        self.charge(-(run.blocks as i64));
    }

    fn zone_of(&self, word: u64) -> &Zone {
        &self.zones[(word * 64 / ZONE_BLOCKS) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn twins_keep_to_different_zones_while_two_have_room() {
        let layout = Layout { blocks: 4 * ZONE_BLOCKS, shards: 1, journal_blocks: 100 };
        let (pool, mut cursors) = (Pool::new(&layout), [Cursor::default(); 2]);
        while pool.pay(1, 0) {
            pool.take(&mut cursors[0], Cursor::default(), 1).unwrap();
        }
        for (zone, blocks) in [(1, 9000), (2, 100)] {
            pool.give_back(Run { start: BlockAddr(zone * ZONE_BLOCKS), blocks });
        }
        for own in [0, 1] {
            let twin = cursors[1 - own];
            assert!(pool.pay(1, 0));
            let run = pool.take(&mut cursors[own], twin, 1).unwrap();
            assert_eq!(run.start.0 / ZONE_BLOCKS, 1 + own as u64);
        }
    }

    #[test]
    fn racing_shards_get_every_block_once() {
        let layout = Layout { blocks: 3 * ZONE_BLOCKS + 77, shards: 4, journal_blocks: 100 };
        let pool = Pool::new(&layout);
        let take_all = |size| {
            let (mut cursor, mut taken) = (Cursor::default(), Vec::new());
            while let Some(mut owed) = [size, 1].into_iter().find(|&size| pool.pay(size, 0)) {
                while owed > 0 {
                    let run = pool.take(&mut cursor, Cursor::default(), owed).unwrap();
                    owed -= run.blocks;
                    taken.extend(run.addrs());
                }
            }
            taken
        };
        let mut taken = std::thread::scope(|scope| {
            [1, 7, 64, 300]
                .map(|size| scope.spawn(move || take_all(size)))
                .map(|shard| shard.join().unwrap())
                .concat()
        });
        taken.sort();
        assert!(taken.into_iter().eq(layout.data().addrs()));
    }
}
