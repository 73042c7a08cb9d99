//! Fetching the bytes of files that other sites own, and keeping them.
//!
//! A read is answered from chunks in memory, and never waits for the cache on disk: filling that
//! takes the file's lease from the very client that is reading. A file is cached from its start.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use hashlink::LruCache;
use plait_model::{
    BLOCK_BYTES, Edit, Edition, FORWARDED_BYTES_MAX, FsError, InodeId, Origin, ReplicatorAnswer,
    SiteError, fingerprint,
};
use plait_runtime::Signal;
use plait_versions::{Located, Reader, Rows};

use super::{OWNER_PATIENCE, for_program, owner_of};
use crate::Fault;
use crate::local::Seal;
use crate::protocol::{Answer, Digest, Reply, Request};
use crate::site::Site;

const CHUNK_BYTES: u64 = FORWARDED_BYTES_MAX as u64;
const CHUNKS_MAX: usize = 64;
/// Of one file: how many are fetched at a time, and how far ahead of a reader.
const CHUNKS_AHEAD: u64 = 8;
/// A read that is further than this beyond what is cached only passes through.
const GAP_BYTES_MAX: u64 = 32 << 20;
/// How often a pull starts a file again because its owner has written it.
const EDITIONS_MAX: u32 = 8;

/// `None` if the owner has another edition by now, and this site has heard of that.
type Fetched = Result<Option<Bytes>, FsError>;

pub(crate) struct Cache {
    chunks: RefCell<LruCache<(InodeId, Edition, u64), Rc<OnceCell<Fetched>>>>,
    /// The files that are being filled or emptied, each with how far readers want it filled.
    busy: RefCell<BTreeMap<InodeId, u64>>,
    changed: Signal,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            chunks: LruCache::new(CHUNKS_MAX).into(),
            busy: RefCell::default(),
            changed: Signal::default(),
        }
    }
}

/// The right to change one file's cache.
struct Hold<'a>(&'a Cache, InodeId);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.busy.borrow_mut().remove(&self.1);
        self.0.changed.notify();
    }
}

impl Cache {
    pub(super) async fn read(
        &self,
        site: &Site,
        file: InodeId,
        edition: Edition,
        bytes: Range<u64>,
    ) -> Result<ReplicatorAnswer, FsError> {
        let inode = site.local.agent.inode(file).await?;
        let Some(foreign) = inode.foreign.filter(|it| it.edition == edition) else {
            return Ok(ReplicatorAnswer::Outdated);
        };
        if bytes.is_empty() || bytes.end > inode.size || bytes.end - bytes.start > CHUNK_BYTES {
            return Err(FsError::Invalid);
        } else if bytes.start <= foreign.cached_bytes + GAP_BYTES_MAX {
            self.fill_behind(site, file, bytes.end + CHUNKS_AHEAD * CHUNK_BYTES);
        }
        let mut data = Vec::new();
        for index in bytes.start / CHUNK_BYTES..bytes.end.div_ceil(CHUNK_BYTES) {
            let chunk = self.chunk(site, owner_of(site, &inode), (file, edition, index)).await?;
            let Some(chunk) = chunk else { return Ok(ReplicatorAnswer::Outdated) };
            let [from, to] = [bytes.start, bytes.end]
                .map(|at| at.saturating_sub(index * CHUNK_BYTES).min(CHUNK_BYTES) as usize);
            data.extend_from_slice(
                chunk
                    .get(from..to)
                    .ok_or_else(|| FsError::Io("the owner has sent too little".into()))?,
            );
        }
        Ok(ReplicatorAnswer::Data(data.into()))
    }

    async fn chunk(&self, site: &Site, owner: Origin, key: (InodeId, Edition, u64)) -> Fetched {
        let known = self.chunks.borrow_mut().get(&key).cloned();
        let slot = known.unwrap_or_else(|| {
            let slot = Rc::new(OnceCell::new());
            self.chunks.borrow_mut().insert(key, Rc::clone(&slot));
            let own = Rc::clone(&slot);
            site.spawn(async move |site| {
                let fetched = Box::pin(fetch(site, owner, key))
                    .await
                    .map_err(|fault| for_program(site, owner, fault));
                if !matches!(own.get_or_init(|| fetched), Ok(Some(_))) {
                    site.cache.chunks.borrow_mut().remove(&key);
                }
                site.cache.changed.notify();
            });
            slot
        });
        self.changed.wait_for(|| slot.get().cloned()).await
    }

    fn fill_behind(&self, site: &Site, file: InodeId, end: u64) {
        let mut busy = self.busy.borrow_mut();
        if let Some(wanted) = busy.get_mut(&file) {
            *wanted = end.max(*wanted);
            return;
        }
        busy.insert(file, end);
        site.spawn(async move |site| {
            let _hold = Hold(&site.cache, file);
            // The reader is told of whatever concerns it, and a full site reads without a cache.
            drop(Box::pin(site.cache.fill(site, file)).await);
        });
    }

    async fn hold(&self, file: InodeId, wanted: u64) -> Hold<'_> {
        self.changed.until(|| !self.busy.borrow().contains_key(&file)).await;
        self.busy.borrow_mut().insert(file, wanted);
        Hold(self, file)
    }

    /// Returns how many bytes it has had to fetch.
    pub(super) async fn fill_whole(&self, site: &Site, file: InodeId) -> Result<u64, FsError> {
        let (_hold, mut fetched) = (self.hold(file, u64::MAX).await, 0);
        for _ in 0..EDITIONS_MAX {
            match Box::pin(self.fill(site, file)).await {
                Ok(bytes) => fetched += bytes,
                Err(FsError::Stale) => {}
                Err(error) => return Err(error),
            }
            match site.local.agent.inode(file).await {
                Ok(inode) if inode.is_partial() && !inode.is_orphan(file) => {}
                Ok(_) | Err(FsError::Stale) => return Ok(fetched),
                Err(error) => return Err(error),
            }
        }
        Err(FsError::Io("it changes at its site faster than it can be fetched".into()))
    }

    /// As far as it is wanted. Fails with [`FsError::Stale`] if the file has changed meanwhile.
    async fn fill(&self, site: &Site, id: InodeId) -> Result<u64, FsError> {
        let (agent, inode) = (&site.local.agent, site.local.agent.inode(id).await?);
        let Some(foreign) = inode.foreign.filter(|_| inode.is_partial()) else { return Ok(0) };
        let (owner, mut cached) = (owner_of(site, &inode), foreign.cached_bytes);
        let end = || self.busy.borrow().get(&id).map_or(0, |&wanted| wanted.min(inode.size));
        while cached < end() {
            let indexes = cached / CHUNK_BYTES..end().div_ceil(CHUNK_BYTES);
            let chunks = stream::iter(indexes)
                .map(|index| self.chunk(site, owner, (id, foreign.edition, index)));
            let mut chunks = std::pin::pin!(chunks.buffered(CHUNKS_AHEAD as usize));
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk?
                    .filter(|it| it.len() as u64 == CHUNK_BYTES.min(inode.size - cached))
                    .ok_or(FsError::Stale)?;
                let (bytes, file) = (cached..cached + chunk.len() as u64, agent.0.open(id).await?);
                if chunk.iter().any(|&byte| byte != 0) {
                    file.write_at(cached, chunk).await?;
                } else {
                    file.punch(cached..bytes.end.next_multiple_of(BLOCK_BYTES)).await?;
                }
                agent.edit(id, Edit::Cached(foreign.edition, bytes.end)).await?;
                file.close().await?;
                cached = bytes.end;
            }
        }
        Ok(cached - foreign.cached_bytes)
    }

    /// Returns how many bytes were cached.
    pub(super) async fn empty(&self, site: &Site, id: InodeId) -> Result<u64, FsError> {
        let (_hold, agent) = (self.hold(id, 0).await, &site.local.agent);
        let inode = agent.inode(id).await?;
        // While its owner is leaving, or once this site is its heir, this may be the only copy.
        let is_safe = |site_of: Origin| {
            site.peer(site_of).is_some()
                && site.standing.charter().members[&site_of].standing
                    == plait_sites::Standing::Active
        };
        let Some(foreign) =
            inode.foreign.filter(|it| it.cached_bytes > 0 && is_safe(owner_of(site, &inode)))
        else {
            return Ok(0);
        };
        let file = agent.0.open(id).await?;
        agent.edit(id, Edit::Cached(foreign.edition, 0)).await?;
        file.punch(0..inode.size.next_multiple_of(BLOCK_BYTES)).await?;
        let chunks = &mut *self.chunks.borrow_mut();
        let keys: Vec<_> = chunks.iter().map(|(&key, _)| key).filter(|key| key.0 == id).collect();
        keys.iter().for_each(|key| drop(chunks.remove(key)));
        Ok(foreign.cached_bytes)
    }
}

async fn fetch(
    site: &Site,
    owner: Origin,
    (file, edition, index): (InodeId, Edition, u64),
) -> Result<Option<Bytes>, Fault> {
    if owner == site.standing.charter().own {
        return Err(FsError::from(SiteError::Lost).into());
    }
    site.reach(owner, OWNER_PATIENCE).await?;
    match site.call(owner, Request::Read(file, edition, index)).await? {
        Answer::Data(data, digest) if Digest::of(&data) == digest => Ok(Some(data)),
        Answer::Data(..) => {
            Err(FsError::Io("the bytes from the owner do not match their hash".into()).into())
        }
        Answer::Clock(clock) => site.catch_up(owner, &clock).await.map(|()| None),
        _ => Err(Fault::mismatch()),
    }
}

/// At the owner. If it has another edition by now, it says what the reader has to see first.
pub(crate) async fn supply(site: &Site, id: InodeId, edition: Edition, index: u64) -> Reply {
    let seal = site.seal().await?;
    let Some(file) = find_edition(site, &seal, id, edition).await? else {
        return Ok(Answer::Clock(site.seal().await?.clock));
    };
    let start = index.saturating_mul(CHUNK_BYTES).min(file.inode.size);
    let data = read(&seal.files, &file, start..file.inode.size.min(start + CHUNK_BYTES)).await?;
    site.local.require_pinned(&seal.pin).await?;
    let digest = Digest::of(&data);
    Ok(Answer::Data(data, digest))
}

async fn find_edition(
    site: &Site,
    seal: &Seal,
    id: InodeId,
    edition: Edition,
) -> Result<Option<Located>, Fault> {
    let Some(file) = seal.files.find(id).await? else { return Ok(None) };
    if let Some(foreign) = file.inode.foreign {
        let is_lost = file.inode.is_partial();
        return if is_lost {
            Err(FsError::from(SiteError::Lost).into())
        } else {
            Ok(Some(file).filter(|_| foreign.edition == edition))
        };
    }
    let (_floor, books) = (site.local.floor().await?, &site.local.books);
    let showing = match books.record(id).await? {
        Some(record) => Some(record.showing(id)),
        None => books.family_of(id).await?.map(|(family, record)| record.showing(family)),
    };
    let sight = showing.as_ref().and_then(|showing| showing.sight(id));
    let is_it = sight.is_some_and(|it| {
        Edition(fingerprint(&it.shown.content.mark)) == edition
            && it.local == file.inode.lineage.content
    });
    Ok(is_it.then_some(file))
}

/// From the start of a block.
async fn read(files: &Reader, file: &Located, bytes: Range<u64>) -> Result<Bytes, FsError> {
    let pages = bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES);
    let (mut rows, mut data) = (
        Rows::within([Some((files, file))], pages.clone())?,
        vec![0; ((pages.end - pages.start) * BLOCK_BYTES) as usize],
    );
    while let Some(row) = rows.next().await? {
        let own = row.pages().start.max(pages.start)..row.pages().end.min(pages.end);
        if !own.is_empty() {
            let piece = row.read(0, &own).await?;
            data[((own.start - pages.start) * BLOCK_BYTES) as usize..][..piece.len()]
                .copy_from_slice(&piece);
        }
    }
    data.truncate((bytes.end - bytes.start) as usize);
    Ok(data.into())
}
