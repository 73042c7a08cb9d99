//! The partition's durable records, behind a bounded cache that also remembers absence.
//!
//! Only steps read them, and no step runs during a commit, so what the node says is current.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use hashlink::LruCache;
use plait_cluster::Mirror;
use plait_model::keys::Table;
use plait_model::{FsError, HashKey, Place, keys};
use plait_netproto::node::Generation;
use plait_netproto::node::limits::ITEMS_MAX;
use plait_versions::{Shelf, View, history};

/// What a cached record costs beside its key and value.
const OVERHEAD_BYTES: usize = 320;

/// Records to set, or for `None` to remove.
pub(crate) type Overlay = BTreeMap<Bytes, Option<Bytes>>;

pub(crate) struct Records {
    pub group: Mirror,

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
        Self { group, hash_key, misses, cache_bytes, cache, cache_bytes_max }
    }

    /// Where a name is among the entries, or among the holds.
    pub(crate) fn key_of(&self, table: Table, place: &Place) -> Bytes {
        table.key(place.parent, self.hash_key.bucket_of(&place.name).0)
    }

    /// A value just as it is stored.
    pub(crate) async fn get(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        if let Some(value) = self.cache.borrow_mut().get(&key) {
            return Ok(value.clone());
        }
        self.misses.update(|count| count + 1);
        let value = self.group.get(key.clone()).await?;
        self.remember(key, value.clone());
        Ok(value)
    }

    /// A record of a [`Table`], as one version of the tree has it.
    pub(crate) async fn find(&self, view: View, key: Bytes) -> Result<Option<Bytes>, FsError> {
        if let Some(tree) = view.overlay
            && let Some(cover) = self.get(keys::in_tree(tree, &key)).await?
        {
            return history::uncover(&cover);
        }
        match view.base {
            Some(base) => Box::pin(self.inherited(base, key)).await,
            None => self.get(key).await?.map(|value| Ok(history::unstamp(&value)?.1)).transpose(),
        }
    }

    /// As a pinned generation has it.
    pub(crate) async fn inherited(
        &self,
        base: Generation,
        key: Bytes,
    ) -> Result<Option<Bytes>, FsError> {
        if !self.may_inherit(base, &key).await? {
            return Ok(None);
        }
        self.sealed(base, key).await
    }

    /// An inode that the base lacks has no other records there either.
    async fn may_inherit(&self, base: Generation, key: &[u8]) -> Result<bool, FsError> {
        match keys::parse(key).filter(|_| Table::holding(key) != Some(Table::Inodes)) {
            Some((inode, _)) => Ok(self.sealed(base, keys::inode(inode)).await?.is_some()),
            None => Ok(true),
        }
    }

    async fn sealed(&self, base: Generation, key: Bytes) -> Result<Option<Bytes>, FsError> {
        let slot = sealed_slot(base, &key);
        if let Some(record) = self.cache.borrow_mut().get(&slot) {
            return Ok(record.clone());
        }
        self.misses.update(|count| count + 1);
        let record = self.shelf(View::at(base)).get(key).await?;
        self.remember(slot, record.clone());
        Ok(record)
    }

    pub(crate) fn shelf(&self, view: View) -> Shelf {
        Shelf { group: self.group.clone(), view }
    }

    /// For the records of the inode that `key` belongs to.
    pub(crate) async fn shelf_for(&self, view: View, key: &[u8]) -> Result<Shelf, FsError> {
        Ok(match view.base {
            Some(base) if !self.may_inherit(base, key).await? => self.shelf(view.bare()),
            _ => self.shelf(view),
        })
    }

    /// Fetches together what [`find`](Self::find) would otherwise fetch one by one.
    pub(crate) async fn warm(&self, view: View, wanted: Vec<Bytes>) -> Result<(), FsError> {
        let covers = view
            .overlay
            .iter()
            .flat_map(|&tree| wanted.iter().map(move |key| keys::in_tree(tree, key)));
        let live = wanted.iter().filter(|_| view.base.is_none()).cloned();
        self.warm_stored(covers.chain(live).collect()).await?;
        let Some(base) = view.base else { return Ok(()) };
        let mut missing = Vec::new();
        for key in wanted {
            if !self.cache.borrow().contains_key(&sealed_slot(base, &key))
                && self.may_inherit(base, &key).await?
            {
                missing.push(key);
            }
        }
        let records = self.shelf(View::at(base)).get_many(&missing).await?;
        missing
            .iter()
            .zip(records)
            .for_each(|(key, record)| self.remember(sealed_slot(base, key), record));
        Ok(())
    }

    async fn warm_stored(&self, mut keys: Vec<Bytes>) -> Result<(), FsError> {
        keys.retain(|key| !self.cache.borrow().contains_key(key));
        for keys in keys.chunks(ITEMS_MAX).filter(|keys| keys.len() > 1) {
            self.misses.update(|count| count + 1);
            let values = self.group.get_many(keys.to_vec()).await?;
            keys.iter().zip(values).for_each(|(key, value)| self.remember(key.clone(), value));
        }
        Ok(())
    }

    /// For a key with a new ID in it, so that its commit need not look for an earlier version.
    pub(crate) fn note_unused(&self, view: View, key: &Bytes) {
        self.remember(view.base.map_or_else(|| key.clone(), |base| sealed_slot(base, key)), None);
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

/// Where the cache keeps a record of a pinned generation. No stored key starts like this.
fn sealed_slot(base: Generation, key: &[u8]) -> Bytes {
    [&[0][..], &base.0.to_be_bytes(), key].concat().into()
}
