//! Tells that a name is free without asking the node, in the directories that this server has made.

use hashlink::LruCache;
use plait_model::keys::{self, Table};
use plait_model::{Filter, InodeId};

/// What it takes to remember one directory.
const DIRECTORY_BYTES: usize = 64;

pub(crate) struct Newborn {
    /// Each with the edition of the filter that has all its buckets.
    directories: LruCache<InodeId, u64>,
    buckets: Filter,
}

impl Newborn {
    pub(crate) fn new(bytes_max: usize) -> Self {
        let directories = LruCache::new(bytes_max / 2 / DIRECTORY_BYTES);
        Self { directories, buckets: Filter::new(bytes_max / 2) }
    }

    /// For a directory of main whose ID has never been used.
    pub(crate) fn note_born(&mut self, directory: InodeId) {
        self.directories.insert(directory, self.buckets.edition());
    }

    pub(crate) fn note_stored(&mut self, key: &[u8]) {
        if self.is_followed(key) {
            self.buckets.insert(&key);
        }
    }

    pub(crate) fn rules_out(&mut self, key: &[u8]) -> bool {
        self.is_followed(key) && !self.buckets.may_have(&key)
    }

    fn is_followed(&mut self, key: &[u8]) -> bool {
        key.first() == Some(&(Table::Entries as u8))
            && keys::parse(key).is_some_and(|(directory, _)| {
                self.directories.get(&directory) == Some(&self.buckets.edition())
            })
    }
}
