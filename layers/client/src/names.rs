//! The names that a client knows to be in use, or free, in directories on which it has a lease.

use hashlink::LruCache;
use plait_model::{Cookie, DirEntry, Filter, HashKey, Place, Sequence, Target};

use crate::node::Node;
use crate::rosters::Rosters;

/// What a cached name costs beside its bytes.
const NAME_BYTES: usize = 200;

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
    /// The names that have left the cache. With these a create needs no lookup in a directory that
    /// this client has filled, however large that has grown.
    dropped: Filter,
    rosters: Rosters,
}

impl Names {
    pub(crate) fn new(bytes_max: usize) -> Self {
        Self {
            cached: LruCache::new_unbounded(),
            bytes: 0,
            bytes_max: bytes_max / 8 * 5,
            tenures: 0,
            dropped: Filter::new(bytes_max / 4),
            rosters: Rosters::new(bytes_max / 8),
        }
    }

    /// The outer `None` means that the name is not known.
    pub(crate) fn get(&mut self, directory: &Node, place: &Place) -> Option<Option<Target>> {
        let tenure = directory.tenure.get();
        match self.cached.get(place).filter(|cached| cached.tenure == tenure.number) {
            Some(cached) => Some(cached.target),
            None => (tenure.complete_in == Some(self.dropped.edition())
                && !self.dropped.may_have(place))
            .then_some(None),
        }
    }

    /// The rest of a listing, if all the directory's names are known.
    pub(crate) fn list(
        &mut self,
        directory: &Node,
        key: HashKey,
        after: Cookie,
    ) -> Option<Vec<DirEntry>> {
        self.rosters.list(directory, directory.tenure.get().number, key, after)
    }

    pub(crate) fn note_empty(&self, directory: &Node) {
        directory
            .tenure
            .update(|tenure| Tenure { complete_in: Some(self.dropped.edition()), ..tenure });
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
        self.rosters.set(directory, directory.tenure.get().number, &place, target);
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
