//! Whether an inode is within an export. This is asked on every call, so a handle ends when its
//! file is moved out.

use std::cell::RefCell;

use hashlink::LruCache;
use plait_client::Proxy;
use plait_model::{FsError, Inode, InodeId, Place};

const PLACES_MAX: usize = 16_384;
/// What is nested more deeply counts as outside.
const DEPTH_MAX: usize = 4096;

/// Where files were last seen. A directory knows its own parent.
pub(crate) struct Whereabouts(RefCell<LruCache<InodeId, Place>>);

/// A directory and all below it.
#[derive(Clone, Copy)]
pub(crate) struct Subtree<'a> {
    pub proxy: &'a Proxy,
    pub whereabouts: &'a Whereabouts,
    pub root: InodeId,
}

impl Whereabouts {
    pub(crate) fn new() -> Self {
        Self(RefCell::new(LruCache::new(PLACES_MAX)))
    }
}

impl Subtree<'_> {
    pub(crate) fn note(&self, id: InodeId, place: impl FnOnce() -> Place) {
        if self.root != InodeId::ROOT {
            self.whereabouts.0.borrow_mut().insert(id, place());
        }
    }

    /// A file is inside if any of its names is.
    pub(crate) async fn holds(&self, id: InodeId, inode: &Inode) -> Result<bool, FsError> {
        if self.root == InodeId::ROOT || self.root == id {
            return Ok(true);
        } else if inode.directory().is_ok() {
            return self.holds_directory(id).await;
        }
        let hint = self.whereabouts.0.borrow_mut().get(&id).cloned();
        if let Some(place) = hint
            && self.proxy.find(&place).await.is_ok_and(|it| it.is_some_and(|it| it.inode == id))
            && self.holds_directory(place.parent).await?
        {
            return Ok(true);
        }
        Box::pin(self.search(id)).await
    }

    async fn search(&self, id: InodeId) -> Result<bool, FsError> {
        let mut earlier = Vec::new();
        loop {
            let places = self.proxy.places(id).await?;
            for place in &places {
                if self.holds_directory(place.parent).await? {
                    self.note(id, || place.clone());
                    return Ok(true);
                }
            }
            // It may have been moved meanwhile, and its old directory removed.
            if std::mem::replace(&mut earlier, places) == earlier {
                return Ok(false);
            }
        }
    }

    async fn holds_directory(&self, start: InodeId) -> Result<bool, FsError> {
        let (mut id, mut gone) = (start, None);
        for _ in 0..=DEPTH_MAX {
            if id == self.root || id == InodeId::ROOT {
                break;
            }
            match self.proxy.inode(id).await {
                // What is below it may have been moved away first.
                Err(FsError::Stale) if id != start && gone.replace(id) != Some(id) => id = start,
                Err(FsError::Stale) => break,
                inode => id = inode?.directory()?.parent,
            }
        }
        Ok(id == self.root)
    }
}
