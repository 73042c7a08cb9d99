//! A shard's ordered map: a copy-on-write B+ tree of one-block pages, with a bounded cache.
//!
//! Every pointer carries its page's checksum. Changed pages stay in memory until a checkpoint
//! writes them to fresh blocks.

mod branch;
mod cache;
mod leaf;
mod page;
mod tree;
mod visit;

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::FutureExt;
use futures_util::future::{Shared, join_all};
use plait_blockdev::{BlockAddr, Disk};
use plait_runtime::Pending;
use rustc_hash::FxHashMap;

pub(crate) use leaf::KEY_AND_VALUE_BYTES_MAX;
pub(crate) use page::Page;
pub(crate) use tree::{Changes, Held, Missing, Tree};

pub(crate) use visit::Visit;

use crate::ShardError;
use crate::pages::PagePtr;

/// What a page costs in memory, with its offsets and bookkeeping.
pub(crate) const PAGE_COST_BYTES: usize = 4608;

type Load = Shared<Pending<'static, Result<Held, ShardError>>>;

pub(crate) struct Index {
    pub tree: RefCell<Tree>,
    disk: Rc<dyn Disk>,
    /// A page is read once at a time. It cannot change before it is in memory, so it also cannot
    /// be freed, and reused, under a read.
    loading: RefCell<FxHashMap<BlockAddr, Load>>,
}

impl Index {
    pub(crate) fn new(disk: Rc<dyn Disk>, root: Option<PagePtr>, pages_max: usize) -> Rc<Self> {
        Rc::new(Self {
            tree: RefCell::new(Tree::new(root, pages_max)),
            disk,
            loading: RefCell::default(),
        })
    }

    /// Brings in pages that the tree has reported missing with no wait since.
    pub(crate) async fn load(
        self: &Rc<Self>,
        missing: Missing,
        held: &mut Vec<Held>,
    ) -> Result<(), ShardError> {
        let loads: Vec<_> = missing.0.into_iter().map(|ptr| self.start_load(ptr)).collect();
        for page in join_all(loads).await {
            held.push(page?);
        }
        Ok(())
    }

    fn start_load(self: &Rc<Self>, ptr: PagePtr) -> Load {
        // The index keeps the load, so a strong reference back would keep both after a crash.
        let (index, disk) = (Rc::downgrade(self), Rc::clone(&self.disk));
        let load = async move {
            let block = ptr.read(&*disk).await;
            let index = index.upgrade().expect("whoever waits for a load holds the index");
            index.loading.borrow_mut().remove(&ptr.id());
            let page = Page::decode(&block?).ok_or(ShardError::Damaged(ptr.id()))?;
            Ok(index.tree.borrow_mut().insert_loaded(ptr.id(), page))
        };
        self.loading
            .borrow_mut()
            .entry(ptr.id())
            .or_insert_with(|| load.boxed_local().shared())
            .clone()
    }
}

#[cfg(test)]
mod tests;
