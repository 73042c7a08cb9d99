//! The partition's durable records, behind a bounded cache that also remembers absence.
//!
//! Only steps read them, and no step runs during a commit, so what the node says is current.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use hashlink::LruCache;
use plait_cluster::Mirror;
use plait_model::keys::{self, Table};
use plait_model::{FsError, HashKey, Place, TreeId};
use plait_netproto::node::Generation;
use plait_netproto::node::limits::ITEMS_MAX;
use plait_versions::{Shelf, View, history};

use crate::newborn::Newborn;

/// What a cached record costs beside its key and value.
const OVERHEAD_BYTES: usize = 320;
/// Of one overlay, and of all together.
const ROSTER_KEYS_MAX: usize = 1024;
const ROSTERED_KEYS_MAX: usize = 32_768;

/// Records to set, or for `None` to remove.
pub(crate) type Overlay = BTreeMap<Bytes, Option<Bytes>>;

pub(crate) struct Records {
    pub group: Mirror,

    pub hash_key: HashKey,
    pub misses: Cell<u64>,
    pub cache_bytes: Cell<usize>,
    pub newborn: RefCell<Newborn>,
    cache: RefCell<LruCache<Bytes, Option<Bytes>>>,
    cache_bytes_max: usize,
    /// All the keys of the small overlays that this server has seen from their start.
    rosters: RefCell<BTreeMap<TreeId, BTreeSet<Bytes>>>,
    rostered: Cell<usize>,
}

impl Records {
    pub(crate) fn new(group: Mirror, hash_key: HashKey, cache_bytes_max: usize) -> Self {
        let (cache, (misses, cache_bytes, rosters, rostered)) =
            (RefCell::new(LruCache::new_unbounded()), Default::default());
        let newborn_bytes = cache_bytes_max / 16;
        Self {
            group,
            hash_key,
            misses,
            cache_bytes,
            newborn: RefCell::new(Newborn::new(newborn_bytes)),
            cache,
            cache_bytes_max: cache_bytes_max - newborn_bytes,
            rosters,
            rostered,
        }
    }

    /// Where a name is among the entries, or among the holds.
    pub(crate) fn key_of(&self, table: Table, place: &Place) -> Bytes {
        table.key(place.parent, self.hash_key.bucket_of(&place.name).0)
    }

    /// A value just as it is stored.
    pub(crate) async fn get(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        if self.is_ruled_out(&key) {
            return Ok(None);
        } else if let Some(value) = self.cache.borrow_mut().get(&key) {
            return Ok(value.clone());
        }
        self.misses.update(|count| count + 1);
        let value = self.group.get(key.clone()).await?;
        self.remember(key, value.clone());
        Ok(value)
    }

    /// For a tree that has just been made, and so has no records.
    pub(crate) fn start_roster(&self, tree: TreeId) {
        self.rosters.borrow_mut().insert(tree, BTreeSet::new());
    }

    pub(crate) fn end_roster(&self, tree: TreeId) {
        let count = self.rosters.borrow_mut().remove(&tree).map_or(0, |roster| roster.len());
        self.rostered.update(|all| all - count);
    }

    /// False if that is not known.
    pub(crate) fn has_nothing_of(&self, tree: TreeId) -> bool {
        self.rosters.borrow().get(&tree).is_some_and(BTreeSet::is_empty)
    }

    fn is_ruled_out(&self, key: &Bytes) -> bool {
        self.is_off_roster(key) || self.newborn.borrow_mut().rules_out(key)
    }

    fn is_off_roster(&self, key: &Bytes) -> bool {
        key.first() == Some(&keys::OVERLAY)
            && self
                .rosters
                .borrow()
                .get(&keys::split(key).0)
                .is_some_and(|roster| !roster.contains(key))
    }

    /// False if the key's tree has no roster.
    fn enrol(&self, key: &Bytes, exists: bool) -> bool {
        let (tree, mut rosters) = (keys::split(key).0, self.rosters.borrow_mut());
        let Some(roster) = rosters.get_mut(&tree) else { return false };
        let before = roster.len();
        if exists {
            roster.insert(key.clone())
        } else {
            roster.remove(key)
        };
        self.rostered.update(|all| all + roster.len() - before);
        if roster.len() > ROSTER_KEYS_MAX || self.rostered.get() > ROSTERED_KEYS_MAX {
            drop(rosters);
            self.end_roster(tree);
            return false;
        }
        true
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
        if base == View::NOTHING {
            return Ok(None);
        }
        let slot = sealed_slot(base, &key);
        if let Some(record) = self.cache.borrow_mut().get(&slot) {
            return Ok(record.clone());
        }
        // Transactions have many bases, and most of what they read is as main has it.
        let live = self.get(key.clone()).await?;
        let born = live.as_ref().map(history::unstamp).transpose()?.map(|(born, _)| born);
        let record = self.shelf(View::at(base)).beneath(&key, live).await?;
        if born.is_none_or(|born| born > base) {
            self.misses.update(|count| count + 1);
            self.remember(slot, record.clone());
        }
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
        let Some(base) = view.base.filter(|_| wanted.len() > 1) else { return Ok(()) };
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
        keys.retain(|key| !self.is_ruled_out(key) && !self.cache.borrow().contains_key(key));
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
        for (key, value) in changes {
            if value.is_some() {
                self.newborn.borrow_mut().note_stored(&key);
            }
            match self.enrol(&key, value.is_some()) {
                true if value.is_none() => self.forget(&key),
                _ => self.remember(key, value),
            }
        }
    }

    fn forget(&self, key: &Bytes) {
        let old = self.cache.borrow_mut().remove(key);
        self.cache_bytes.update(|bytes| bytes - old.map_or(0, |old| cost(key, &old)));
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
