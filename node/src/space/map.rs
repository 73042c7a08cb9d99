//! The blocks that one shard uses, as its checkpoints record them.
//!
//! On disk each zone that the shard has blocks in is one page, a bitmap. A chain of directory
//! pages lists those. The map's own pages are not in it: they are known from having read them.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use plait_blockdev::{BlockAddr, Disk, Run};
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use super::pool::{Pool, ZONE_BLOCKS, words_of};
use crate::ShardError;
use crate::pages::{PagePtr, PageSink};

const ZONE_WORDS: usize = ZONE_BLOCKS as usize / 64;
const ZONES_MAX: u64 = BlockAddr::END.0 / ZONE_BLOCKS;
/// At most 18 bytes each.
const DIRECTORY_ENTRIES_MAX: usize = 200;
const READS_IN_FLIGHT: usize = 32;

#[derive(Default)]
pub(crate) struct SpaceMap {
    zones: BTreeMap<u64, Bitmap>,
    directory: Vec<PagePtr>,
    dirty_bitmaps: usize,
}

struct Bitmap {
    words: Box<[U64; ZONE_WORDS]>,
    stored: Option<PagePtr>,
    dirty: bool,
}

/// In postcard encoding.
#[derive(Serialize, Deserialize)]
struct DirectoryPage {
    next: Option<PagePtr>,
    zones: Vec<(u64, PagePtr)>,
}

impl DirectoryPage {
    fn decode(block: &[u8]) -> Option<Self> {
        let page: Self = postcard::from_bytes(block).ok()?;
        let sound = |&(zone, ptr): &(u64, PagePtr)| zone < ZONES_MAX && ptr.is_sound();
        (page.next.is_none_or(PagePtr::is_sound) && page.zones.iter().all(sound)).then_some(page)
    }
}

impl SpaceMap {
    pub(crate) async fn load(
        disk: &dyn Disk,
        mut next: Option<PagePtr>,
    ) -> Result<Self, ShardError> {
        let mut map = Self::default();
        while let Some(ptr) = next {
            let page = DirectoryPage::decode(&ptr.read(disk).await?)
                .filter(|_| !map.directory.contains(&ptr))
                .ok_or(ShardError::Damaged(ptr.id()))?;
            map.directory.push(ptr);
            next = page.next;
            let mut bitmaps = stream::iter(page.zones)
                .map(async |(zone, ptr)| ptr.read(disk).await.map(|block| (zone, ptr, block)))
                .buffered(READS_IN_FLIGHT);
            while let Some((zone, ptr, block)) = bitmaps.try_next().await? {
                let words =
                    Box::new(FromBytes::read_from_bytes(&block).expect("a bitmap fills a block"));
                map.zones.insert(zone, Bitmap { words, stored: Some(ptr), dirty: false });
            }
        }
        Ok(map)
    }

    /// Records that `run` has come into use, or gone out of it.
    pub(crate) fn mark(&mut self, run: Run, used: bool) -> Result<(), ShardError> {
        for (word, mask) in words_of(run) {
            let bits = self.word_mut(word);
            if bits.get() & mask != if used { 0 } else { mask } {
                return Err(ShardError::Inconsistent(run.start));
            }
            *bits ^= mask;
        }
        Ok(())
    }

    /// Records that `run` is in use, whether or not it was.
    pub(crate) fn include(&mut self, run: Run) {
        words_of(run).for_each(|(word, mask)| *self.word_mut(word) |= mask);
    }

    fn word_mut(&mut self, word: u64) -> &mut U64 {
        let empty =
            || Bitmap { words: Box::new([U64::ZERO; ZONE_WORDS]), stored: None, dirty: false };
        let bitmap = self.zones.entry(word / ZONE_WORDS as u64).or_insert_with(empty);
        self.dirty_bitmaps += usize::from(!std::mem::replace(&mut bitmap.dirty, true));
        &mut bitmap.words[word as usize % ZONE_WORDS]
    }

    /// The bits of each 64 blocks, with the number of that word.
    fn words(&self) -> impl Iterator<Item = (u64, u64)> {
        self.zones.iter().flat_map(|(zone, bitmap)| {
            (zone * ZONE_WORDS as u64..).zip(bitmap.words.iter().map(|bits| bits.get()))
        })
    }

    pub(crate) fn used_blocks(&self) -> u64 {
        self.words().map(|(_, bits)| u64::from(bits.count_ones())).sum()
    }

    /// How many blocks are in use here and not in `other`.
    pub(crate) fn count_absent_from(&self, other: &Self) -> u64 {
        let others = |word: u64| {
            let bitmap = other.zones.get(&(word / ZONE_WORDS as u64));
            bitmap.map_or(0, |bitmap| bitmap.words[word as usize % ZONE_WORDS].get())
        };
        self.words().map(|(word, bits)| u64::from((bits & !others(word)).count_ones())).sum()
    }

    /// The map's own pages in the last checkpoint.
    pub(crate) fn pages(&self) -> impl Iterator<Item = PagePtr> {
        self.zones.values().filter_map(|bitmap| bitmap.stored).chain(self.directory.iter().copied())
    }

    /// The first stored bitmap from that of `zone` on, with its zone.
    pub(crate) fn next_bitmap(&self, zone: u64) -> Option<(u64, PagePtr)> {
        self.zones.range(zone..).find_map(|(&zone, bitmap)| Some((zone, bitmap.stored?)))
    }

    /// Has the next checkpoint rewrite a zone's bitmap.
    pub(crate) fn touch(&mut self, zone: u64) {
        self.word_mut(zone * ZONE_WORDS as u64);
    }

    /// About how many pages the next checkpoint will write.
    pub(crate) fn dirty_pages(&self) -> usize {
        self.dirty_bitmaps + self.zones.len().div_ceil(DIRECTORY_ENTRIES_MAX)
    }

    /// Takes all of this shard's blocks out of a pool that nobody allocates from yet.
    pub(crate) fn occupy(&self, pool: &Pool) -> Result<(), ShardError> {
        let pages = self.pages().flat_map(|ptr| ptr.addrs).map(Run::single).flat_map(words_of);
        match self.words().chain(pages).find(|&(word, mask)| mask != 0 && !pool.occupy(word, mask))
        {
            Some((word, _)) => Err(ShardError::Inconsistent(BlockAddr(word * 64))),
            None => Ok(()),
        }
    }

    /// Hands the changed pages to a checkpoint, and returns the start of the directory.
    pub(crate) fn freeze(
        &mut self,
        sink: &mut PageSink<'_>,
    ) -> Result<Option<PagePtr>, ShardError> {
        for bitmap in self.zones.values_mut().filter(|bitmap| bitmap.dirty) {
            sink.superseded.extend(bitmap.stored.take().into_iter().flat_map(|ptr| ptr.addrs));
            if bitmap.words.iter().any(|&bits| bits != 0) {
                bitmap.stored = Some(sink.add(Bytes::copy_from_slice(bitmap.words.as_bytes()))?);
            }
            bitmap.dirty = false;
        }
        self.dirty_bitmaps = 0;
        self.zones.retain(|_, bitmap| bitmap.stored.is_some());
        sink.superseded.extend(self.directory.drain(..).flat_map(|ptr| ptr.addrs));
        let zones: Vec<_> =
            self.zones.iter().filter_map(|(&zone, bitmap)| Some((zone, bitmap.stored?))).collect();
        let mut next = None;
        for zones in zones.chunks(DIRECTORY_ENTRIES_MAX) {
            let page = postcard::to_stdvec(&DirectoryPage { next, zones: zones.to_vec() });
            let ptr = sink.add(page.expect("a vector takes any page").into())?;
            self.directory.push(ptr);
            next = Some(ptr);
        }
        Ok(next)
    }
}
