//! The calls that change no record.

use plait_model::keys::{self, Table};
use plait_model::{
    Bucket, BucketId, Cookie, Entry, FsError, Hold, Inode, InodeId, Kind, LISTING_ENTRIES_MAX,
    Level, Listing, News, Place, Refusal, Stripe, StripeIndex, Target, decode,
};
use plait_netproto::node::Stamp;
use plait_netproto::node::limits::ITEMS_MAX;
use plait_versions::{Located, Reader, Rows};

use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{entries, look_ahead, writes};

pub(crate) const STRIPES_PER_PAGE: u32 = 64;

pub(crate) async fn acquire(
    txn: &mut Txn<'_>,
    id: InodeId,
    need: Level,
    wish: Level,
) -> Result<Inode, Setback> {
    let inode = txn.inode(id).await?;
    if need == Level::Exclusive {
        txn.clear_way(id, need)?;
    }
    txn.offer(id, &inode, need, wish)?;
    Ok(inode)
}

/// Whoever finds a file that nobody else uses gets it exclusively, and can write or remove it
/// without asking again.
pub(crate) async fn lookup(
    txn: &mut Txn<'_>,
    place: &Place,
) -> Result<Option<(Target, Option<Inode>)>, Setback> {
    let (entry, None | Some(Hold { hides: false, .. })) = entries::inspect(txn, place).await?
    else {
        return Err(Setback::Wait);
    };
    let target = entry.as_ref().map(Entry::target);
    let mut inode = None;
    if let Some(Target { inode: id, kind }) = target
        && txn.is_here(id).await?
    {
        let wish = if kind == Kind::Directory { Level::Shared } else { Level::Exclusive };
        inode = Some(acquire(txn, id, Level::None, wish).await?);
    }
    let level =
        txn.actor.client().map(|client| txn.namespace.leases.borrow().level(place.parent, client));
    if level < Some(Level::Shared) {
        acquire(txn, place.parent, Level::None, Level::Shared).await?;
    }
    txn.tell(|| News::Entry(place.clone(), target));
    if let Some(target) = target.filter(|_| inode.is_some()) {
        look_ahead::follow(txn, target.inode).await;
    }
    Ok(target.map(|target| (target, inode)))
}

/// About `limit` entries that come after `after`.
pub(crate) async fn list(
    txn: &mut Txn<'_>,
    id: InodeId,
    after: Cookie,
    limit: u32,
) -> Result<Listing, Setback> {
    let directory = txn.inode(id).await?.directory()?;
    // The first bucket may hold nothing new.
    let limit = limit.clamp(1, LISTING_ENTRIES_MAX) + 1;
    let page = txn.scan(Table::Entries.of(id, after.bucket().0), limit).await?;
    let bucket_of =
        |key: &[u8]| keys::parse(key).map(|(_, hash)| BucketId(hash)).ok_or(FsError::Invalid);
    if directory.holds > 0 {
        let end = page
            .get(limit as usize - 1)
            .map_or(Ok(u64::MAX), |(key, _)| bucket_of(key).map(|last| last.0))?;
        for (key, hold) in txn.scan(Table::Holds.of(id, after.bucket().0), ITEMS_MAX as u32).await?
        {
            if bucket_of(&key)?.0 <= end && decode::<Hold>(&hold)?.hides {
                return Err(Setback::Wait);
            }
        }
    }
    let mut entries = Vec::new();
    for (key, bucket) in page {
        entries.extend(
            decode::<Bucket>(&bucket)?
                .into_listing(bucket_of(&key)?)
                .filter(|entry| entry.cookie > after),
        );
    }
    Ok(Listing { parent: directory.parent, entries })
}

/// Saves the caller a request for each entry's attributes. Nothing is recalled or waited for.
pub(crate) async fn offer_listed(
    txn: &mut Txn<'_>,
    listing: &Listing,
    wish: Level,
) -> Result<(), Setback> {
    let (namespace, map) = (txn.namespace, txn.namespace.groups.map());
    let Some(client) = txn.actor.client().filter(|_| wish >= Level::Shared) else { return Ok(()) };
    let is_free = |&id: &InodeId| {
        let leases = namespace.leases.borrow();
        map.home_of(id) == namespace.partition
            && leases.level(id, client) < Level::Shared
            && leases.others(id, Some(client)) < Level::Exclusive
    };
    let free: Vec<_> = listing.entries.iter().map(|entry| entry.inode).filter(is_free).collect();
    namespace
        .records
        .warm(namespace.view(), free.iter().copied().map(keys::inode).collect())
        .await?;
    for id in free {
        if let Ok(inode) = txn.inode(id).await {
            txn.offer(id, &inode, Level::None, Level::Shared)?;
        }
    }
    Ok(())
}

pub(crate) async fn stripe(
    txn: &mut Txn<'_>,
    id: InodeId,
    index: StripeIndex,
) -> Result<Option<Stripe>, Setback> {
    let mut inode = txn.inode(id).await?;
    let stripe: Option<Stripe> = txn.read(keys::stripe(id, index)).await?;
    if inode.file().is_ok_and(|file| file.active.contains(index)) {
        let has_copies =
            stripe.is_some_and(|stripe| txn.namespace.groups.get(stripe.group).has_copies());
        match writes::make_way(txn, id, &mut inode).await {
            // The file cannot be put in order, but one copy cannot disagree with itself.
            Err(Setback::Failed(_)) if !has_copies => {}
            outcome => outcome?,
        }
    }
    Ok(stripe)
}

/// These stripes hold nothing past the file's size, so they can be cloned.
pub(crate) async fn stripes(
    txn: &mut Txn<'_>,
    id: InodeId,
    first: StripeIndex,
) -> Result<Vec<(StripeIndex, Stripe)>, Setback> {
    let mut inode = txn.inode(id).await?;
    writes::make_way(txn, id, &mut inode).await?;
    stripes_from(txn, id, first).await
}

pub(crate) async fn stripes_from(
    txn: &Txn<'_>,
    id: InodeId,
    first: StripeIndex,
) -> Result<Vec<(StripeIndex, Stripe)>, Setback> {
    let page = txn.scan(Table::Stripes.of(id, first.0), STRIPES_PER_PAGE).await?;
    let entry = |(key, value): &(bytes::Bytes, bytes::Bytes)| {
        Ok((StripeIndex(keys::parse(key).ok_or(FsError::Invalid)?.1), decode(value)?))
    };
    page.iter().map(entry).collect()
}

/// For a file that the caller has to itself, and has not changed.
pub(crate) async fn stamps(
    namespace: &Namespace,
    id: InodeId,
    pages: &[u64],
) -> Result<Vec<Option<Stamp>>, Refusal> {
    let (Some(&first), Some(&last)) = (pages.first(), pages.last()) else { return Ok(Vec::new()) };
    let inode = namespace.step(Actor::Server, async |txn| txn.resident(id).await).await?;
    let reader = Reader::new(&namespace.groups, namespace.view());
    let (file, mut found) =
        (Located { id, at: namespace.partition, inode }, vec![None; pages.len()]);
    let mut rows = Rows::within([Some((&reader, &file))], first..last.saturating_add(1))?;
    while let Some(row) = rows.next().await? {
        let [start, end] = [row.pages().start, row.pages().end]
            .map(|bound| pages.partition_point(|&page| page < bound));
        if start < end {
            let stamps = row.stamps(0).await?;
            for (slot, page) in found[start..end].iter_mut().zip(&pages[start..end]) {
                *slot = stamps.get(page.wrapping_sub(row.origin()) as usize).copied().flatten();
            }
        }
    }
    Ok(found)
}
