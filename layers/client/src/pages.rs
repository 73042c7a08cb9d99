//! The pages that transactions have read, kept for those that follow.
//!
//! They count for one version of their file. A transaction that has another asks its server for the
//! stamps of all that are kept, and drops just those whose stamps have changed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join;
use hashlink::LruCache;
use plait_model::{
    BLOCK_BYTES, Blocks, FsError, Inode, InodeId, Level, Mark, Read, Request, STAMPS_MAX,
};
use plait_netproto::node::Stamp;

use crate::node::Node;
use crate::session::expect_answer;
use crate::shared::Shared;
use crate::trace::Tracer;
use crate::{contents, leases, queries};

/// A longer read passes the cache by.
const READ_BYTES_MAX: u64 = 4 << 20;
/// What a page or a file costs beside its bytes.
const OVERHEAD_BYTES: usize = 128;

pub(crate) struct PageCache {
    files: RefCell<LruCache<InodeId, Kept>>,
    bytes: Cell<usize>,
    bytes_max: usize,
}

struct Kept {
    /// The last write to the file's bytes.
    version: Mark,
    /// A file of one page is not worth a call for them.
    has_stamps: bool,
    pages: BTreeMap<u64, Page>,
}

#[derive(Clone)]
struct Page {
    stamp: Option<Stamp>,
    /// The rest are zeros.
    data: Bytes,
}

impl Kept {
    fn bytes(&self) -> usize {
        OVERHEAD_BYTES + self.pages.len() * (OVERHEAD_BYTES + BLOCK_BYTES as usize)
    }
}

impl PageCache {
    pub(crate) fn new(bytes_max: usize) -> Self {
        Self { files: RefCell::new(LruCache::new_unbounded()), bytes: Cell::new(0), bytes_max }
    }

    fn remove(&self, id: InodeId) -> Option<Kept> {
        let kept = self.files.borrow_mut().remove(&id)?;
        self.bytes.update(|bytes| bytes - kept.bytes());
        Some(kept)
    }

    fn insert(&self, id: InodeId, mut kept: Kept) {
        self.remove(id);
        while kept.pages.len() > STAMPS_MAX {
            kept.pages.pop_first();
        }
        self.bytes.update(|bytes| bytes + kept.bytes());
        let mut files = self.files.borrow_mut();
        files.insert(id, kept);
        while self.bytes.get() > self.bytes_max
            && let Some((_, oldest)) = files.remove_lru()
        {
            self.bytes.update(|bytes| bytes - oldest.bytes());
        }
    }

    /// Those of some pages that are kept for this version.
    fn find(&self, id: InodeId, version: Mark, pages: Range<u64>) -> BTreeMap<u64, Page> {
        let mut files = self.files.borrow_mut();
        let kept = files.get(&id).filter(|kept| kept.version == version);
        let found = kept.into_iter().flat_map(|kept| kept.pages.range(pages.clone()));
        found.map(|(&number, page)| (number, page.clone())).collect()
    }

    fn add(&self, id: InodeId, mut new: Kept) {
        if let Some(old) = self.remove(id).filter(|old| old.version == new.version) {
            let fresh = std::mem::replace(&mut new.pages, old.pages);
            new.pages.extend(fresh);
            new.has_stamps &= old.has_stamps;
        }
        self.insert(id, new);
    }

    async fn validate(&self, shared: &Shared, node: &Node, version: Mark) -> Result<(), FsError> {
        let is_other =
            self.files.borrow().peek(&node.id).is_some_and(|kept| kept.version != version);
        let other = is_other.then(|| self.remove(node.id)).flatten();
        let Some(mut kept) = other.filter(|kept| kept.has_stamps) else { return Ok(()) };
        let mut stamps =
            stamps(shared, node, kept.pages.keys().copied().collect()).await?.into_iter();
        kept.pages.retain(|_, page| stamps.next() == Some(page.stamp));
        if shared.trace.is_pristine(node.id) {
            self.add(node.id, Kept { version, ..kept });
        }
        Ok(())
    }
}

async fn stamps(
    shared: &Shared,
    node: &Node,
    pages: Vec<u64>,
) -> Result<Vec<Option<Stamp>>, FsError> {
    expect_answer!(leases::ask(shared, node, Request::Stamps(node.id, pages)).await?, Stamps)
}

/// For a file of a transaction.
pub(crate) async fn read(
    shared: &Shared,
    node: &Node,
    offset: u64,
    length: usize,
) -> Result<Bytes, FsError> {
    let inode = queries::inode(shared, node, Level::Shared).await?;
    let wanted = offset.saturating_add(length as u64);
    let bytes = offset..wanted.min(inode.size);
    if wanted > inode.size {
        shared.trace.note(node.id, Read::Size);
    }
    if inode.foreign.is_some() {
        shared.trace.note(node.id, Read::Bytes(bytes));
        return contents::read(shared, node, offset, length).await;
    }
    // A kernel above has a cache of its own.
    let is_kept = shared.downstream.get().is_none()
        && !bytes.is_empty()
        && bytes.end - offset <= READ_BYTES_MAX;
    if let Some(Tracer { pages, .. }) =
        shared.trace.0.as_ref().filter(|_| is_kept && shared.trace.is_pristine(node.id))
    {
        shared.trace.note(node.id, Read::Bytes(bytes.clone()));
        if let Some(data) = read_through(shared, node, pages, &inode, bytes).await? {
            return Ok(data);
        }
    }
    let data = contents::read(shared, node, offset, length).await?;
    shared.trace.note(node.id, Read::Bytes(offset..offset.saturating_add(data.len() as u64)));
    Ok(data)
}

/// `None` if the transaction has written the file meanwhile.
async fn read_through(
    shared: &Shared,
    node: &Node,
    cache: &PageCache,
    inode: &Inode,
    bytes: Range<u64>,
) -> Result<Option<Bytes>, FsError> {
    let (version, numbers) = (inode.lineage.content, Blocks::touched_by(&bytes));
    cache.validate(shared, node, version).await?;
    let mut pages = cache.find(node.id, version, numbers.clone());
    let mut missing = numbers.filter(|number| !pages.contains_key(number));
    if let Some(first) = missing.next() {
        let (end, has_stamps) =
            (missing.next_back().unwrap_or(first) + 1, inode.size > BLOCK_BYTES);
        let data = contents::read(
            shared,
            node,
            first * BLOCK_BYTES,
            ((end - first) * BLOCK_BYTES) as usize,
        );
        let stamps = async {
            if has_stamps {
                stamps(shared, node, (first..end).collect()).await
            } else {
                Ok(vec![None])
            }
        };
        let (data, stamps) = try_join(data, stamps).await?;
        let page = |(data, stamp)| Page { stamp, data: Bytes::copy_from_slice(data) };
        let fresh: BTreeMap<_, _> =
            (first..).zip(data.chunks(BLOCK_BYTES as usize).zip(stamps).map(page)).collect();
        if shared.trace.is_pristine(node.id) {
            cache.add(node.id, Kept { version, has_stamps, pages: fresh.clone() });
        }
        pages.extend(fresh);
    }
    let mut whole = Vec::with_capacity(pages.len() * BLOCK_BYTES as usize);
    for page in pages.values() {
        whole.extend_from_slice(&page.data);
        whole.resize(whole.len() + BLOCK_BYTES as usize - page.data.len(), 0);
    }
    let start = (bytes.start % BLOCK_BYTES) as usize;
    let slice = || Bytes::from(whole).slice(start..start + (bytes.end - bytes.start) as usize);
    Ok(shared.trace.is_pristine(node.id).then(slice))
}
