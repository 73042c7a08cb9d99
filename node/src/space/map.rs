//! The blocks that one shard uses, as its checkpoints record them.
//!
//! On disk each zone that the shard has blocks in is one page, a bitmap. A chain of directory
//! pages lists those. The map's own pages are not in it: they are known from having read them.

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use plait_blockdev::{BlockAddr, BlockPtr, Disk, Run};
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use super::pool::{Pool, ZONE_BLOCKS, words_of};
use crate::ShardError;
use crate::checkpoint::PageSink;
use crate::transfer::read_block;

const ZONE_WORDS: usize = ZONE_BLOCKS as usize / 64;
/// At most 25 bytes each.
const DIRECTORY_ENTRIES_MAX: usize = 160;
const READS_IN_FLIGHT: usize = 32;

#[derive(Default)]
pub(crate) struct SpaceMap {
    zones: BTreeMap<u64, Bitmap>,
    directory: Vec<BlockAddr>,
}

struct Bitmap {
    words: Box<[U64; ZONE_WORDS]>,
    stored: Option<BlockPtr>,
    dirty: bool,
}

/// In postcard encoding.
#[derive(Serialize, Deserialize)]
struct DirectoryPage {
    next: Option<BlockPtr>,
    zones: Vec<(u64, BlockPtr)>,
}

impl SpaceMap {
    pub(crate) async fn load(
        disk: &dyn Disk,
        mut next: Option<BlockPtr>,
    ) -> Result<Self, ShardError> {
        let mut map = Self::default();
        while let Some(ptr) = next {
            let page = postcard::from_bytes::<DirectoryPage>(&read_block(disk, ptr).await?);
            let page = page
                .ok()
                .filter(|_| !map.directory.contains(&ptr.addr))
                .ok_or(ShardError::Damaged(ptr.addr))?;
            map.directory.push(ptr.addr);
            next = page.next;
            let mut bitmaps = stream::iter(page.zones)
                .map(async |(zone, ptr)| {
                    read_block(disk, ptr).await.map(|block| (zone, ptr, block))
                })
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
            let empty =
                || Bitmap { words: Box::new([U64::ZERO; ZONE_WORDS]), stored: None, dirty: true };
            let bitmap = self.zones.entry(word / ZONE_WORDS as u64).or_insert_with(empty);
            let bits = &mut bitmap.words[word as usize % ZONE_WORDS];
            if bits.get() & mask != if used { 0 } else { mask } {
                return Err(ShardError::Inconsistent(run.start));
            }
            *bits ^= mask;
            bitmap.dirty = true;
        }
        Ok(())
    }

    /// Takes all of this shard's blocks out of a pool that nobody allocates from yet.
    pub(crate) fn occupy(&self, pool: &Pool) -> Result<(), ShardError> {
        let mapped = self.zones.iter().flat_map(|(zone, bitmap)| {
            (zone.saturating_mul(ZONE_WORDS as u64)..u64::MAX)
                .zip(bitmap.words.iter().map(|bits| bits.get()))
        });
        let pages = self.zones.values().filter_map(|bitmap| Some(bitmap.stored?.addr));
        let pages = pages.chain(self.directory.iter().copied()).map(Run::single).flat_map(words_of);
        match mapped.chain(pages).find(|&(word, mask)| mask != 0 && !pool.occupy(word, mask)) {
            Some((word, _)) => Err(ShardError::Inconsistent(BlockAddr(word.saturating_mul(64)))),
            None => Ok(()),
        }
    }

    /// Hands the changed pages to a checkpoint, and returns the start of the directory.
    pub(crate) fn freeze(
        &mut self,
        sink: &mut PageSink<'_>,
    ) -> Result<Option<BlockPtr>, ShardError> {
        for bitmap in self.zones.values_mut().filter(|bitmap| bitmap.dirty) {
            sink.superseded.extend(bitmap.stored.take().map(|ptr| ptr.addr));
            if bitmap.words.iter().any(|&bits| bits != 0) {
                bitmap.stored = Some(sink.add(Bytes::copy_from_slice(bitmap.words.as_bytes()))?);
            }
            bitmap.dirty = false;
        }
        self.zones.retain(|_, bitmap| bitmap.stored.is_some());
        sink.superseded.append(&mut self.directory);
        let zones: Vec<_> =
            self.zones.iter().filter_map(|(&zone, bitmap)| Some((zone, bitmap.stored?))).collect();
        let mut next = None;
        for zones in zones.chunks(DIRECTORY_ENTRIES_MAX) {
            let page = postcard::to_stdvec(&DirectoryPage { next, zones: zones.to_vec() });
            let ptr = sink.add(page.expect("a vector takes any page").into())?;
            self.directory.push(ptr.addr);
            next = Some(ptr);
        }
        Ok(next)
    }
}
