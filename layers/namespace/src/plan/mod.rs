//! Works out a merge, a restore or some commits, and writes the outcome to a [`Stage`].
//!
//! A plan reads only what cannot change: sealed generations, and a branch that is paused. It goes
//! from inode to inode by a list of work that spills to the nodes, so it needs little memory.

mod commit;
mod forks;
mod merge;
mod portrait;
mod registers;
mod residue;
mod restore;
mod scratch;
mod sides;
pub(crate) mod sites;
mod stage;
mod work;

use std::cell::RefCell;
use std::hash::Hash;

use hashlink::LruCache;
use plait_model::FsError;
use plait_runtime::Pending;

pub(crate) use commit::{Candidate, Finding, Plan, commit};
pub(crate) use merge::merge;
pub(crate) use residue::{forget_resolutions, oldest_branch};
pub(crate) use restore::restore;
pub(crate) use stage::{Stage, Staged};

/// Of each kind of thing that has been read.
const REMEMBERED_MAX: usize = 2048;

pub(crate) type Planning<'a> = Pending<'a, Result<(), FsError>>;

/// Recent answers to one kind of question.
struct Memo<K, V>(RefCell<LruCache<K, V>>);

impl<K: Eq + Hash, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(RefCell::new(LruCache::new(REMEMBERED_MAX)))
    }
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    fn get(&self, key: &K) -> Option<V> {
        self.0.borrow_mut().get(key).cloned()
    }

    fn insert(&self, key: K, value: V) {
        self.0.borrow_mut().insert(key, value);
    }

    async fn or_find(
        &self,
        key: K,
        find: impl Future<Output = Result<V, FsError>>,
    ) -> Result<V, FsError> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        let value = Box::pin(find).await?;
        self.insert(key, value.clone());
        Ok(value)
    }
}
