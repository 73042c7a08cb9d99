//! The partition's durable records, behind a bounded cache that also remembers absence.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use hashlink::LruCache;
use plait_model::{
    Bucket, FsError, HashKey, Inode, InodeId, Place, Stripe, StripeIndex, View, decode, keys,
};
use plait_netproto::node::Group;
use serde::de::DeserializeOwned;

/// What a cached record costs beside its key and value.
const OVERHEAD_BYTES: usize = 160;

/// Records to set, or for `None` to remove.
pub(crate) type Overlay = BTreeMap<Bytes, Option<Bytes>>;

/// Somewhere to read the tree from.
pub(crate) trait Source {
    fn records(&self) -> &Records;

    async fn raw(&self, key: Bytes) -> Result<Option<Bytes>, FsError>;

    async fn read<T: DeserializeOwned>(&self, key: Bytes) -> Result<Option<T>, FsError> {
        self.raw(key).await?.as_deref().map(decode).transpose()
    }

    async fn find_inode(&self, id: InodeId) -> Result<Option<Inode>, FsError> {
        self.read(keys::inode(id, self.records().view)).await
    }

    async fn inode(&self, id: InodeId) -> Result<Inode, FsError> {
        self.find_inode(id).await?.ok_or(FsError::Stale)
    }

    async fn bucket(&self, place: &Place) -> Result<Bucket, FsError> {
        Ok(self.read(self.records().bucket_key(place)).await?.unwrap_or_default())
    }

    async fn stripe(&self, inode: InodeId, index: StripeIndex) -> Result<Option<Stripe>, FsError> {
        self.read(keys::stripe(inode, index, self.records().view)).await
    }
}

pub(crate) struct Records {
    pub group: Group,
    pub view: View,
    pub hash_key: HashKey,
    cache: RefCell<LruCache<Bytes, Option<Bytes>>>,
    cache_bytes: Cell<usize>,
    cache_bytes_max: usize,
    /// Counts commits. What the node said while one went by may be out of date.
    commits: Cell<u64>,
}

impl Records {
    pub(crate) fn new(group: Group, hash_key: HashKey, cache_bytes_max: usize) -> Self {
        let (cache, cache_bytes, commits) =
            (RefCell::new(LruCache::new_unbounded()), Cell::new(0), Cell::new(0));
        Self { group, view: View::MAIN, hash_key, cache, cache_bytes, cache_bytes_max, commits }
    }

    pub(crate) fn bucket_key(&self, place: &Place) -> Bytes {
        keys::bucket(place.parent, self.hash_key.bucket_of(&place.name), self.view)
    }

    /// Takes in changes that have become durable.
    pub(crate) fn committed(&self, changes: Overlay) {
        self.commits.update(|count| count + 1);
        changes.into_iter().for_each(|(key, value)| self.remember(key, value));
    }

    /// Makes the next read of `key` go to the node, which may be a batch ahead of the cache.
    pub(crate) fn forget(&self, key: &Bytes) {
        if let Some(value) = self.cache.borrow_mut().remove(key) {
            self.cache_bytes.update(|bytes| bytes - cost(key, &value));
        }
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

impl Source for Records {
    fn records(&self) -> &Records {
        self
    }

    async fn raw(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        if let Some(value) = self.cache.borrow_mut().get(&key) {
            return Ok(value.clone());
        }
        let commits = self.commits.get();
        let value = self.group.get(key.clone()).await?;
        if commits == self.commits.get() {
            self.remember(key, value.clone());
        }
        Ok(value)
    }
}
