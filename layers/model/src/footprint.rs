//! What a transaction has read. Whatever it has changed counts as read too.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use plait_netproto::at_most;
use serde::{Deserialize, Serialize};

use crate::{Blocks, BucketId, InodeId, fingerprint};

/// Inodes, names and runs of pages together. Past this a footprint is widened.
pub const FOOTPRINT_ITEMS_MAX: usize = 16_384;
const FILTER_WORDS: usize = 32 << 10;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Footprint {
    readings: BTreeMap<InodeId, Reading>,
    /// A Bloom filter of further inodes, of which everything counts as read. Empty if there are none.
    #[serde(deserialize_with = "at_most::<FILTER_WORDS, _, _>")]
    filter: Vec<u64>,
    #[serde(skip)]
    items: usize,
}

/// Of one inode. That it exists goes with any.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reading {
    /// Its mode, owner and extended attributes, and how many names a file has. Never its times.
    pub attributes: bool,
    pub size: bool,
    /// All the names in a directory.
    pub listing: bool,
    /// The [`BucketId`]s of names that have been looked up in it, whether found or not.
    pub names: BTreeSet<u64>,
    pub pages: PageSet,
}

/// One way of reading an inode.
#[derive(Clone, Debug)]
pub enum Read {
    Existence,
    Attributes,
    Size,
    Listing,
    Name(BucketId),
    Bytes(Range<u64>),
}

/// Pages of a file, as runs that do not touch: the end of each by its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageSet(BTreeMap<u64, u64>);

impl PageSet {
    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&first, &last)) =
            self.0.range(..=end).next_back().filter(|&(_, &last)| last >= start)
        {
            self.0.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.0.insert(start, end);
    }

    pub fn meets(&self, pages: &Range<u64>) -> bool {
        let last = self.0.range(..pages.end).next_back();
        !pages.is_empty() && last.is_some_and(|(_, &end)| end > pages.start)
    }

    /// From its first page to its last.
    pub fn extent(&self) -> Option<Range<u64>> {
        Some(*self.0.first_key_value()?.0..*self.0.last_key_value()?.1)
    }
}

impl Reading {
    pub fn everything() -> Self {
        let mut all = Self { attributes: true, size: true, listing: true, ..Self::default() };
        all.add(Read::Bytes(0..u64::MAX));
        all
    }

    pub fn add(&mut self, read: Read) {
        match read {
            Read::Existence => {}
            Read::Attributes => self.attributes = true,
            Read::Size => self.size = true,
            Read::Listing => (self.listing, self.names) = (true, BTreeSet::new()),
            Read::Name(_) if self.listing => {}
            Read::Name(bucket) => drop(self.names.insert(bucket.0)),
            Read::Bytes(bytes) if bytes.is_empty() => {}
            Read::Bytes(bytes) => self.pages.insert(Blocks::touched_by(&bytes)),
        }
    }

    fn items(&self) -> usize {
        1 + self.names.len() + self.pages.0.len()
    }
}

impl Footprint {
    /// Past the limit a name stands for its whole directory, a page for its whole file, and an
    /// inode that is new to the footprint for all that there is to know of it.
    pub fn add(&mut self, id: InodeId, read: Read) {
        let is_full = self.items >= FOOTPRINT_ITEMS_MAX;
        if is_full && !self.readings.contains_key(&id) {
            self.filter.resize(FILTER_WORDS, 0);
            let (word, bits) = probe(id, FILTER_WORDS);
            self.filter[word] |= bits;
            return;
        }
        let before = self.readings.get(&id).map_or(0, Reading::items);
        let reading = self.readings.entry(id).or_default();
        reading.add(read.clone());
        if is_full && reading.items() > before {
            reading.add(match read {
                Read::Name(_) => Read::Listing,
                _ => Read::Bytes(0..u64::MAX),
            });
        }
        self.items = self.items + reading.items() - before;
    }

    pub fn readings(&self) -> &BTreeMap<InodeId, Reading> {
        &self.readings
    }

    pub fn is_widened(&self) -> bool {
        !self.filter.is_empty()
    }

    /// Whether everything about the inode counts as read. It may say so of one that was not read.
    pub fn is_widened_to(&self, id: InodeId) -> bool {
        let (word, bits) = probe(id, self.filter.len().max(1));
        self.filter.get(word).is_some_and(|word| word & bits == bits)
    }

    /// For one that a client has sent. One file and one directory may each have taken it past.
    pub fn is_within_limit(&self) -> bool {
        self.readings.values().map(Reading::items).sum::<usize>() <= 2 * FOOTPRINT_ITEMS_MAX
    }
}

/// Four bits in one word of the filter.
fn probe(id: InodeId, words: usize) -> (usize, u64) {
    let hash = fingerprint(&id);
    let bits = (0..4).fold(0, |bits, probe| bits | 1 << (hash >> (6 * probe) & 63));
    ((hash >> 24) as usize % words, bits)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BLOCK_BYTES, encode};

    #[test]
    fn a_page_set_has_just_the_pages_that_were_put_in() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let (mut set, mut pages) = (PageSet::default(), [false; 40]);
            for _ in 0..8 {
                let start = random.u64(..36);
                let run = start..start + random.u64(..5);
                pages[run.start as usize..run.end as usize].fill(true);
                set.insert(run);
            }
            assert!((0..40).all(|page| set.meets(&(page..page + 1)) == pages[page as usize]));
            assert_eq!(set.0.len(), pages.chunk_by(|a, b| a == b).filter(|run| run[0]).count());
        }
    }

    #[test]
    fn past_its_limit_a_footprint_is_widened_and_drops_nothing() {
        let (mut random, mut footprint, mut reads) =
            (fastrand::Rng::with_seed(1), Footprint::default(), Vec::new());
        for _ in 0..10 * FOOTPRINT_ITEMS_MAX {
            let (id, part) = (InodeId(random.u64(..60_000) << 40), random.u64(1..1 << 40));
            let read = match random.bool() {
                true => Read::Name(BucketId(part)),
                false => Read::Bytes(part * BLOCK_BYTES..part * BLOCK_BYTES + 1),
            };
            footprint.add(id, read.clone());
            reads.push((id, part, read));
        }
        for (id, part, read) in reads {
            let has = footprint.readings().get(&id).is_some_and(|reading| match read {
                Read::Name(_) => reading.listing || reading.names.contains(&part),
                _ => reading.pages.meets(&(part..part + 1)),
            });
            assert!(has || footprint.is_widened_to(id));
        }
        assert!(footprint.is_within_limit() && encode(&footprint).len() < 1 << 20);
        assert!((1..10_000).filter(|&id| footprint.is_widened_to(InodeId(id))).count() < 20);
    }
}
