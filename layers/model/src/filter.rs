//! A Bloom filter of bounded size, which starts afresh when it is full.

use std::hash::{DefaultHasher, Hash, Hasher};

const PROBES: usize = 3;
/// With more items in it, it would pass too many others.
const BITS_PER_ITEM: usize = 6;

pub struct Filter {
    words: Vec<u64>,
    words_max: usize,
    count: usize,
    edition: u64,
}

impl Filter {
    pub fn new(bytes_max: usize) -> Self {
        Self { words: Vec::new(), words_max: (bytes_max / 8).max(1), count: 0, edition: 0 }
    }

    /// Goes up each time that it forgets all it had.
    pub fn edition(&self) -> u64 {
        self.edition
    }

    pub fn insert(&mut self, item: &impl Hash) {
        if self.count * BITS_PER_ITEM >= self.words_max * 64 {
            (self.words, self.count, self.edition) = (Vec::new(), 0, self.edition + 1);
        }
        self.words.resize(self.words_max, 0);
        self.count += 1;
        self.probes(item).into_iter().for_each(|(word, bit)| self.words[word] |= bit);
    }

    pub fn may_have(&self, item: &impl Hash) -> bool {
        self.count > 0
            && self.probes(item).into_iter().all(|(word, bit)| self.words[word] & bit != 0)
    }

    fn probes(&self, item: &impl Hash) -> [(usize, u64); PROBES] {
        let mut hasher = DefaultHasher::new();
        item.hash(&mut hasher);
        std::array::from_fn(|_| {
            hasher.write_u8(0);
            ((hasher.finish() >> 6) as usize % self.words_max, 1 << (hasher.finish() % 64))
        })
    }
}
