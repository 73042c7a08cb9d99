//! The B+ tree itself. Nothing here waits: a page that is not in memory is reported as [`Missing`].

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::rc::Rc;

use bytes::Bytes;
use plait_blockdev::BlockAddr;
use rustc_hash::FxHashSet;

use super::branch::{Branch, Child};
use super::cache::Cache;
use super::leaf::Leaf;
use super::page::{CAPACITY, Page};
use crate::pages::PagePtr;

/// Keys to set, or for `None` to remove.
pub(crate) type Changes = BTreeMap<Bytes, Option<Bytes>>;

/// Load these pages and try again.
#[derive(Debug)]
pub(crate) struct Missing(pub Vec<PagePtr>);

/// Keeps a page in memory.
pub(crate) type Held = Rc<Page>;

pub(crate) struct Tree {
    root: Child,
    pages: Pages,
}

/// All that is known of the tree's pages apart from their links.
struct Pages {
    cache: Cache,
    /// For clean and dirty pages together.
    max: usize,
    dirty: usize,
    /// The blocks of stored pages that have had a dirty successor since the last freeze.
    superseded: Vec<BlockAddr>,
}

/// The tree as a checkpoint will record it.
pub(crate) struct Frozen {
    pub root: PagePtr,
    pub superseded: Vec<BlockAddr>,
    /// The new pages, which must be held until they have been written.
    pub held: Vec<Held>,
}

/// The way from the root to the leaf that holds a key.
pub(super) struct Descent<'a> {
    /// The stored pages on the way, and whether the way goes through the last leaf of each.
    pub pages: Vec<(PagePtr, bool)>,
    /// The first key past the leaf, or past the page that is missing.
    pub end: Option<&'a [u8]>,
    pub leaf: Result<&'a Leaf, PagePtr>,
}

impl Tree {
    pub(super) fn new(root: Option<PagePtr>, pages_max: usize) -> Self {
        let pages = Pages {
            cache: Cache::default(),
            max: pages_max,
            dirty: root.is_none().into(),
            superseded: Vec::new(),
        };
        Self { root: root.map_or_else(|| Child::Dirty(Box::default()), Child::Stored), pages }
    }

    pub(crate) fn dirty_pages(&self) -> usize {
        self.pages.dirty
    }

    #[cfg(test)]
    pub(crate) fn pages_in_memory(&self) -> usize {
        self.pages.dirty + self.pages.cache.len()
    }

    pub(super) fn insert_loaded(&mut self, addr: BlockAddr, page: Page) -> Held {
        let held = self.pages.cache.insert(addr, page);
        self.trim();
        held
    }

    pub(crate) fn trim(&mut self) {
        self.pages.cache.trim(self.pages.max.saturating_sub(self.pages.dirty));
    }

    pub(crate) fn get(&self, key: &[u8]) -> Result<Option<&[u8]>, Missing> {
        let mut child = &self.root;
        loop {
            match self.pages.resolve(child)? {
                Page::Branch(branch) => child = &branch.children[branch.route(key)].1,
                Page::Leaf(leaf) => {
                    return Ok(leaf.search(key).ok().map(|index| leaf.entry(index).1));
                }
            }
        }
    }

    /// Visits the entries from `from` up to, not including, `to`, until `visit` breaks.
    pub(crate) fn scan(
        &self,
        from: &[u8],
        to: &[u8],
        visit: &mut impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Missing> {
        self.pages.scan(&self.root, from, to, visit)
    }

    pub(super) fn descend(&self, key: &[u8]) -> Descent<'_> {
        let (mut child, mut pages, mut end) = (&self.root, Vec::new(), None);
        let leaf = loop {
            if let Child::Stored(ptr) = child {
                pages.push((*ptr, true));
            }
            match self.pages.resolve(child) {
                Ok(Page::Branch(branch)) => {
                    let index = branch.route(key);
                    if let Some((next, _)) = branch.children.get(index + 1) {
                        end = Some(&**next);
                        pages.iter_mut().for_each(|(_, last)| *last = false);
                    }
                    child = &branch.children[index].1;
                }
                Ok(Page::Leaf(leaf)) => break Ok(leaf),
                Err(Missing(missing)) => break Err(missing[0]),
            }
        };
        Descent { pages, end, leaf }
    }

    /// Whether `page` is still on the way to `key`, as far as that way is in memory.
    pub(crate) fn leads_through(&self, key: &[u8], page: PagePtr) -> bool {
        self.descend(key).pages.iter().any(|&(ptr, _)| ptr == page)
    }

    /// Has the next checkpoint rewrite the pages in memory on the way to `key`.
    pub(crate) fn touch(&mut self, key: &[u8]) {
        let mut child = &mut self.root;
        while self.pages.resolve(child).is_ok()
            && let Page::Branch(branch) = self.pages.make_dirty(child)
        {
            let index = branch.route(key);
            child = &mut branch.children[index].1;
        }
    }

    /// The blocks of the last checkpoint's pages that have been changed since.
    pub(crate) fn superseded(&self) -> &[BlockAddr] {
        &self.pages.superseded
    }

    /// Checks that `changes` can be applied now, and says about how many pages they may dirty.
    pub(crate) fn prepare(&self, changes: &Changes) -> Result<usize, Missing> {
        let (mut stored, mut missing, mut added_bytes) = (FxHashSet::default(), Vec::new(), 0);
        for (key, value) in changes {
            added_bytes += value.as_ref().map_or(0, |value| key.len() + value.len());
            let mut child = &self.root;
            loop {
                let first_visit = matches!(child, Child::Stored(ptr) if stored.insert(ptr.id()));
                match self.pages.resolve(child) {
                    Ok(Page::Branch(branch)) => child = &branch.children[branch.route(key)].1,
                    Ok(Page::Leaf(_)) => break,
                    Err(Missing(page)) => {
                        break missing.extend(page.into_iter().filter(|_| first_visit));
                    }
                }
            }
        }
        if !missing.is_empty() {
            return Err(Missing(missing));
        }
        // Only what is added can split a page.
        let splits = if added_bytes > 0 { stored.len() } else { 0 };
        Ok(stored.len() + splits + added_bytes.div_ceil(CAPACITY / 4))
    }

    /// Applies changes that have just been [prepared](Self::prepare).
    pub(crate) fn apply(&mut self, changes: &Changes) {
        for (key, value) in changes {
            if let Some((separator, upper)) = self.pages.set(&mut self.root, key, value.as_deref())
            {
                let lower = std::mem::replace(&mut self.root, Child::Dirty(Box::default()));
                let children = vec![(Box::default(), lower), (separator, upper)];
                self.root = self.pages.add(Page::Branch(Branch { children }));
            }
        }
        // Only now: removing a page hands its keys to a neighbour that may not be in memory.
        for (key, _) in changes.iter().filter(|(_, value)| value.is_none()) {
            self.pages.shrink(&mut self.root, key);
            self.lower_root();
        }
        self.trim();
    }

    fn lower_root(&mut self) {
        while let Child::Dirty(page) = &mut self.root
            && let Page::Branch(branch) = &mut **page
            && branch.children.len() <= 1
        {
            let only = branch.children.pop();
            self.pages.dirty -= 1;
            self.root = only.map_or_else(|| self.pages.add(Page::default()), |(_, child)| child);
        }
    }

    /// Gives every dirty page a place on disk through `store`, children first.
    pub(crate) fn freeze<E>(
        &mut self,
        store: &mut impl FnMut(Bytes) -> Result<PagePtr, E>,
    ) -> Result<Frozen, E> {
        let mut held = Vec::with_capacity(self.pages.dirty);
        let root = self.pages.freeze(&mut self.root, store, &mut held)?;
        assert_eq!(std::mem::take(&mut self.pages.dirty), held.len());
        Ok(Frozen { root, superseded: std::mem::take(&mut self.pages.superseded), held })
    }
}

impl Pages {
    fn resolve<'a>(&'a self, child: &'a Child) -> Result<&'a Page, Missing> {
        match child {
            Child::Dirty(page) => Ok(page),
            Child::Stored(ptr) => self.cache.get(ptr.id()).ok_or_else(|| Missing(vec![*ptr])),
        }
    }

    fn scan(
        &self,
        child: &Child,
        from: &[u8],
        to: &[u8],
        visit: &mut impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Missing> {
        match self.resolve(child)? {
            Page::Leaf(leaf) => {
                let start = leaf.search(from).unwrap_or_else(|index| index);
                let entries = (start..leaf.len()).map(|index| leaf.entry(index));
                Ok(entries
                    .take_while(|(key, _)| *key < to)
                    .try_for_each(|(key, value)| visit(key, value)))
            }
            Page::Branch(branch) => {
                for (_, child) in branch.children[branch.route(from)..]
                    .iter()
                    .take_while(|(first, _)| **first < *to)
                {
                    if self.scan(child, from, to, visit)?.is_break() {
                        return Ok(ControlFlow::Break(()));
                    }
                }
                Ok(ControlFlow::Continue(()))
            }
        }
    }

    fn add(&mut self, page: Page) -> Child {
        self.dirty += 1;
        Child::Dirty(Box::new(page))
    }

    fn make_dirty<'a>(&mut self, child: &'a mut Child) -> &'a mut Page {
        if let Child::Stored(ptr) = *child {
            self.superseded.extend(ptr.addrs);
            let page = self.cache.remove(ptr.id()).expect("the page was seen to be in memory");
            *child = self.add(page);
        }
        let Child::Dirty(page) = child else { unreachable!() };
        page
    }

    /// Returns the new upper sibling if `child` had to split.
    fn set(
        &mut self,
        child: &mut Child,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Option<(Box<[u8]>, Child)> {
        match self.make_dirty(child) {
            Page::Leaf(leaf) => {
                let appending = leaf.set(key, value);
                let (separator, upper) =
                    (leaf.bytes().len() > CAPACITY).then(|| leaf.split(appending))?;
                Some((separator, self.add(Page::Leaf(upper))))
            }
            Page::Branch(branch) => {
                let index = branch.route(key);
                let sibling = self.set(&mut branch.children[index].1, key, value)?;
                branch.children.insert(index + 1, sibling);
                let (separator, upper) = (branch.size() > CAPACITY).then(|| branch.split())?;
                Some((separator, self.add(Page::Branch(upper))))
            }
        }
    }

    /// Along the path to `key`, drops empty pages and joins small ones to a sibling in memory.
    fn shrink(&mut self, child: &mut Child, key: &[u8]) {
        let Child::Dirty(page) = child else { return };
        let Page::Branch(branch) = &mut **page else { return };
        let index = branch.route(key);
        self.shrink(&mut branch.children[index].1, key);
        let Child::Dirty(page) = &branch.children[index].1 else { return };
        match page.size() {
            0 => {
                branch.remove(index);
                self.dirty -= 1;
            }
            size if size < CAPACITY / 4 => {
                let mut pairs = index.saturating_sub(1)..(index + 1).min(branch.children.len() - 1);
                if let Some(lower) =
                    pairs.find(|&lower| self.fit_together(&branch.children[lower..=lower + 1]))
                {
                    let (separator, mut upper) = branch.children.remove(lower + 1);
                    let upper = std::mem::take(self.make_dirty(&mut upper));
                    self.make_dirty(&mut branch.children[lower].1).append(separator, upper);
                    self.dirty -= 1;
                }
            }
            _ => {}
        }
    }

    fn fit_together(&self, siblings: &[(Box<[u8]>, Child)]) -> bool {
        let sizes =
            siblings.iter().map(|(key, child)| Some(key.len() + self.resolve(child).ok()?.size()));
        sizes.sum::<Option<usize>>().is_some_and(|total| total <= CAPACITY * 7 / 8)
    }

    fn freeze<E>(
        &mut self,
        child: &mut Child,
        store: &mut impl FnMut(Bytes) -> Result<PagePtr, E>,
        held: &mut Vec<Held>,
    ) -> Result<PagePtr, E> {
        let page = match child {
            Child::Stored(ptr) => return Ok(*ptr),
            Child::Dirty(page) => &mut **page,
        };
        if let Page::Branch(branch) = page {
            for (_, child) in &mut branch.children {
                self.freeze(child, store, held)?;
            }
        }
        let ptr = store(page.encode().into())?;
        held.push(self.cache.insert(ptr.id(), std::mem::take(page)));
        *child = Child::Stored(ptr);
        Ok(ptr)
    }
}
