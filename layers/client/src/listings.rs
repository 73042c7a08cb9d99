//! Listings, read in large pages and kept for as long as their directories stay as they are.

use hashlink::LruCache;
use plait_model::{
    Cookie, DirEntry, FsError, InodeId, LISTING_ENTRIES_MAX, Level, Listing, Place, Request, Target,
};

use crate::leases;
use crate::node::{Node, Revision};
use crate::session::expect_answer;
use crate::shared::Shared;

/// What an entry, or a stretch, costs beside a name's bytes.
const ENTRY_BYTES: usize = 128;

pub(crate) struct Listings {
    stretches: LruCache<InodeId, Stretch>,
    bytes: usize,
    bytes_max: usize,
}

/// The entries of one directory that follow on a cookie, with none left out.
struct Stretch {
    revision: Revision,
    start: Cookie,
    entries: Vec<DirEntry>,
    reaches_end: bool,
    bytes: usize,
}

/// About `limit` entries that come after `after`. Those that it has to ask for come with leases of
/// `wish`, and with any wish their names are cached.
pub(crate) async fn list(
    shared: &Shared,
    directory: InodeId,
    after: Cookie,
    limit: u32,
    wish: Level,
) -> Result<Listing, FsError> {
    let (node, limit) = (shared.cache.node(directory), limit.clamp(1, LISTING_ENTRIES_MAX));
    if let Some(page) = from_names(shared, &node, after, limit, wish) {
        return Ok(page);
    }
    leases::settle(shared, &node).await;
    let ask = async |limit| {
        let request = Request::List { directory, after, limit, wish };
        expect_answer!(leases::ask(shared, &node, request).await?, Listing)
    };
    let Some(revision) = leases::steady_revision(shared, &node) else { return ask(limit).await };
    let known = node.inode.borrow().as_ref().ok_or(FsError::Evicted)?.directory()?;
    let visit = |entries: &[DirEntry]| {
        let (mut names, saved) = (shared.names.borrow_mut(), shared.backlog.settled());
        for entry in entries.iter().filter(|_| wish >= Level::Shared) {
            let place = Place { parent: directory, name: entry.name.clone() };
            names.learn(&node, place, Some(Target { inode: entry.inode, kind: entry.kind }), saved);
        }
    };
    let is_following = {
        let mut listings = shared.listings.borrow_mut();
        let stretch = listings.stretches.get(&directory).filter(|it| it.revision == revision);
        if let Some(entries) = stretch.and_then(|stretch| stretch.after(after, limit)) {
            visit(&entries);
            return Ok(Listing { parent: known.parent, entries });
        }
        stretch.is_some_and(|stretch| stretch.end() == after)
    };
    // Whoever changes a directory while listing it would only waste a larger page.
    let mut page = ask(if is_following { LISTING_ENTRIES_MAX } else { limit }).await?;
    if leases::steady_revision(shared, &node) == Some(revision) {
        shared.listings.borrow_mut().extend(&node, after, &page.entries, known.entries);
        visit(&page.entries);
    }
    page.entries.truncate(limit as usize);
    Ok(page)
}

fn from_names(
    shared: &Shared,
    node: &Node,
    after: Cookie,
    limit: u32,
    wish: Level,
) -> Option<Listing> {
    // A change that a server is making for us may be half done in the cache.
    if !leases::covers(shared, node, Level::Shared) || shared.tickets.are_out() {
        return None;
    }
    let parent = node.inode.borrow().as_ref()?.directory().ok()?.parent;
    let mut entries =
        shared.names.borrow_mut().list(node, shared.groups.map().hash_key(), after)?;
    entries.truncate(limit as usize);
    // Else one request would get the leases that the caller will ask for one by one.
    let is_leased =
        |it: &DirEntry| shared.cache.find(it.inode).is_some_and(|it| it.level() >= wish);
    let is_enough = wish < Level::Shared
        || shared.backlog.is_dirty(node)
        || entries.iter().any(is_leased)
        || entries.is_empty();
    is_enough.then_some(Listing { parent, entries })
}

impl Listings {
    pub(crate) fn new(bytes_max: usize) -> Self {
        Self { stretches: LruCache::new_unbounded(), bytes: 0, bytes_max }
    }

    /// The directory has `count` entries in all.
    fn extend(&mut self, directory: &Node, after: Cookie, page: &[DirEntry], count: u64) {
        let (revision, earlier) = (directory.revision.get(), self.stretches.remove(&directory.id));
        self.bytes -= earlier.as_ref().map_or(0, |earlier| earlier.bytes);
        let bytes: usize = page.iter().map(|it| ENTRY_BYTES + it.name.as_bytes().len()).sum();
        let goes_on = |stretch: &Stretch| {
            (stretch.revision, stretch.end()) == (revision, after)
                && stretch.bytes + bytes <= self.bytes_max
        };
        let mut stretch = earlier.filter(goes_on).unwrap_or(Stretch {
            revision,
            start: after,
            entries: Vec::new(),
            reaches_end: false,
            bytes: ENTRY_BYTES,
        });
        stretch.entries.extend_from_slice(page);
        stretch.reaches_end = page.is_empty() || stretch.entries.len() as u64 == count;
        stretch.bytes += bytes;
        self.bytes += stretch.bytes;
        self.stretches.insert(directory.id, stretch);
        while self.bytes > self.bytes_max
            && let Some((_, oldest)) = self.stretches.remove_lru()
        {
            self.bytes -= oldest.bytes;
        }
    }
}

impl Stretch {
    fn end(&self) -> Cookie {
        self.entries.last().map_or(self.start, |last| last.cookie)
    }

    fn after(&self, after: Cookie, limit: u32) -> Option<Vec<DirEntry>> {
        let rest = &self.entries[self.entries.partition_point(|entry| entry.cookie <= after)..];
        (self.start <= after && (self.reaches_end || !rest.is_empty()))
            .then(|| rest.iter().take(limit as usize).cloned().collect())
    }
}
