//! The names that a client knows to be in use, or free, in directories on which it has a lease.

use std::hash::{DefaultHasher, Hash, Hasher};

use hashlink::LruCache;
use plait_model::{Place, Sequence, Target};

use crate::node::Node;

/// What a cached name costs beside its bytes.
const NAME_BYTES: usize = 200;
const PROBES: usize = 3;
/// With more names in the filter, it would pass too many others.
const BITS_PER_NAME: usize = 6;

/// One unbroken stretch for which a directory's names have been followed. A new one drops them all.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Tenure {
    /// 0 until a name has been cached.
    number: u64,
    /// If the directory has been empty, every name in it is cached or in this edition of the filter.
    complete_in: Option<u64>,
}

struct Cached {
    target: Option<Target>,
    tenure: u64,
    /// The deferred change that made it so. It stays until that has been saved.
    change: Sequence,
}

pub(crate) struct Names {
    cached: LruCache<Place, Cached>,
    bytes: usize,
    bytes_max: usize,
    tenures: u64,
    dropped: Filter,
}

/// A Bloom filter of the names that have left the cache. With it a create needs no lookup in a
/// directory that this client has filled, however large that has grown.
#[derive(Default)]
struct Filter {
    words: Vec<u64>,
    words_max: usize,
    count: usize,
    edition: u64,
}

impl Names {
    pub(crate) fn new(bytes_max: usize) -> Self {
        let dropped = Filter { words_max: (bytes_max / 4 / 8).max(1), ..Filter::default() };
        Self {
            cached: LruCache::new_unbounded(),
            bytes: 0,
            bytes_max: bytes_max / 4 * 3,
            tenures: 0,
            dropped,
        }
    }

    /// The outer `None` means that the name is not known.
    pub(crate) fn get(&mut self, directory: &Node, place: &Place) -> Option<Option<Target>> {
        let tenure = directory.tenure.get();
        match self.cached.get(place).filter(|cached| cached.tenure == tenure.number) {
            Some(cached) => Some(cached.target),
            None => (tenure.complete_in == Some(self.dropped.edition)
                && !self.dropped.may_have(place))
            .then_some(None),
        }
    }

    pub(crate) fn note_empty(&self, directory: &Node) {
        directory
            .tenure
            .update(|tenure| Tenure { complete_in: Some(self.dropped.edition), ..tenure });
    }

    /// What a server says counts for nothing against a change that it has yet to hear of.
    pub(crate) fn learn(
        &mut self,
        directory: &Node,
        place: Place,
        target: Option<Target>,
        saved: Sequence,
    ) {
        if self.cached.peek(&place).is_none_or(|cached| cached.change <= saved) {
            self.set(directory, place, target, Sequence::default(), saved);
        }
    }

    pub(crate) fn set(
        &mut self,
        directory: &Node,
        place: Place,
        target: Option<Target>,
        change: Sequence,
        saved: Sequence,
    ) {
        if directory.tenure.get().number == 0 {
            self.tenures += 1;
            directory.tenure.update(|tenure| Tenure { number: self.tenures, ..tenure });
        }
        let bytes = cost(&place);
        if self
            .cached
            .insert(place, Cached { target, tenure: directory.tenure.get().number, change })
            .is_none()
        {
            self.bytes += bytes;
        }
        while self.bytes > self.bytes_max
            && self.cached.iter().next().is_some_and(|(_, oldest)| oldest.change <= saved)
            && let Some((place, oldest)) = self.cached.remove_lru()
        {
            self.bytes -= cost(&place);
            if oldest.target.is_some() {
                self.dropped.insert(&place);
            }
        }
    }
}

fn cost(place: &Place) -> usize {
    NAME_BYTES + place.name.as_bytes().len()
}

impl Filter {
    fn insert(&mut self, place: &Place) {
        if self.count * BITS_PER_NAME >= self.words_max * 64 {
            (self.words, self.count, self.edition) = (Vec::new(), 0, self.edition + 1);
        }
        self.words.resize(self.words_max, 0);
        self.count += 1;
        self.probes(place).into_iter().for_each(|(word, bit)| self.words[word] |= bit);
    }

    fn may_have(&self, place: &Place) -> bool {
        self.count > 0
            && self.probes(place).into_iter().all(|(word, bit)| self.words[word] & bit != 0)
    }

    fn probes(&self, place: &Place) -> [(usize, u64); PROBES] {
        let mut hasher = DefaultHasher::new();
        place.hash(&mut hasher);
        std::array::from_fn(|_| {
            hasher.write_u8(0);
            ((hasher.finish() >> 6) as usize % self.words_max, 1 << (hasher.finish() % 64))
        })
    }
}
