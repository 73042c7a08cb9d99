//! The partition's durable records, behind a bounded cache that also remembers absence.
//!
//! Only steps read them, and no step runs during a commit, so what the node says is current.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use hashlink::LruCache;
use plait_cluster::Mirror;
use plait_model::keys::Table;
use plait_model::{FsError, HashKey, Place, View};

/// What a cached record costs beside its key and value.
const OVERHEAD_BYTES: usize = 320;

/// Records to set, or for `None` to remove.
pub(crate) type Overlay = BTreeMap<Bytes, Option<Bytes>>;

pub(crate) struct Records {
    pub group: Mirror,
    pub view: View,
    pub hash_key: HashKey,
    pub misses: Cell<u64>,
    pub cache_bytes: Cell<usize>,
    cache: RefCell<LruCache<Bytes, Option<Bytes>>>,
    cache_bytes_max: usize,
}

impl Records {
    pub(crate) fn new(group: Mirror, hash_key: HashKey, cache_bytes_max: usize) -> Self {
        let (cache, (misses, cache_bytes)) =
            (RefCell::new(LruCache::new_unbounded()), Default::default());
        Self { group, view: View::MAIN, hash_key, misses, cache_bytes, cache, cache_bytes_max }
    }

    /// Where a name is among the entries, or among the holds.
    pub(crate) fn key_of(&self, table: Table, place: &Place) -> Bytes {
        table.key(place.parent, self.hash_key.bucket_of(&place.name).0, self.view)
    }

    pub(crate) async fn get(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        if let Some(value) = self.cache.borrow_mut().get(&key) {
            return Ok(value.clone());
        }
        self.misses.update(|count| count + 1);
        let value = self.group.get(key.clone()).await?;
        self.remember(key, value.clone());
        Ok(value)
    }

    /// Fetches in one call what would otherwise take one each.
    pub(crate) async fn warm(&self, mut keys: Vec<Bytes>) -> Result<(), FsError> {
        keys.retain(|key| !self.cache.borrow().contains_key(key));
        if keys.len() > 1 {
            self.misses.update(|count| count + 1);
            let values = self.group.get_many(keys.clone()).await?;
            keys.into_iter().zip(values).for_each(|(key, value)| self.remember(key, value));
        }
        Ok(())
    }

    /// Takes in changes that have become durable.
    pub(crate) fn committed(&self, changes: Overlay) {
        changes.into_iter().for_each(|(key, value)| self.remember(key, value));
    }

    fn remember(&self, key: Bytes, value: Option<Bytes>) {
        let mut cache = self.cache.borrow_mut();
        let mut bytes = self.cache_bytes.get() + cost(&key, &value);
        bytes -= cache.insert(key.clone(), value).map_or(0, |old| cost(&key, &old));
        while bytes > self.cache_bytes_max
            && let Some((key, value)) = cache.remove_lru()
        {
            bytes -= cost(&key, &value);
        }
        self.cache_bytes.set(bytes);
    }
}

fn cost(key: &Bytes, value: &Option<Bytes>) -> usize {
    OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len)
}
