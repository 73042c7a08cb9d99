//! The outcomes of the latest changes that have had a [`Tag`], stored with the changes themselves.
//!
//! A client's receipts end with its session. These outlast it, so a gateway that has died with a
//! reply in hand leaves that reply to the next. They form a ring, which needs no sweeping.

use std::cell::RefCell;
use std::time::Duration;

use bytes::Bytes;
use hashlink::LruCache;
use plait_model::{CallDigest, Changed, FsError, Tag, Timestamp, TransactionId, decode, keys};
use plait_versions::Pages;
use serde::{Deserialize, Serialize};

use crate::changes::Progress;
use crate::errands;
use crate::txn::{Setback, Txn};

const DEEDS_MAX: u64 = 65_536;
/// Steps that are undone leave hints too.
const HINTS_MAX: usize = DEEDS_MAX as usize * 5 / 4;

#[derive(Serialize, Deserialize)]
struct Deed {
    number: u64,
    tag: Tag,
    time: Timestamp,
    progress: Progress,
}

/// The number under which each call may be found, once the ring has been read.
#[derive(Default)]
pub(crate) struct Deeds(RefCell<Option<LruCache<CallDigest, u64>>>);

/// `None` if the change has not been made, or has failed.
pub(crate) async fn outcome(txn: &Txn<'_>, tag: Tag) -> Result<Option<Changed>, Setback> {
    let age = |deed: &Deed| Duration::from_secs(txn.now.seconds.abs_diff(deed.time.seconds));
    let deed = find(txn, tag.call).await?.filter(|deed| tag.repeats(deed.tag, age(deed)));
    let Some(Deed { progress, .. }) = deed else { return Ok(None) };
    if progress.errand.is_some_and(|errand| errands::is_running(txn, errand)) {
        return Err(Setback::Wait);
    }
    Ok(progress.result.and_then(Result::ok))
}

pub(crate) async fn record(txn: &mut Txn<'_>, tag: Tag, progress: Progress) -> Result<(), FsError> {
    require_hints(txn).await?;
    let number = txn.header().deeds;
    txn.header().deeds += 1;
    txn.put(key(number), &Deed { number, tag, time: txn.now, progress });
    txn.namespace.deeds.0.borrow_mut().as_mut().map(|hints| hints.insert(tag.call, number));
    Ok(())
}

pub(crate) async fn conclude(
    txn: &mut Txn<'_>,
    tag: Tag,
    errand: TransactionId,
    progress: Progress,
) -> Result<(), FsError> {
    if let Some(deed) =
        find(txn, tag.call).await?.filter(|deed| deed.progress.errand == Some(errand))
    {
        txn.put(key(deed.number), &Deed { progress, ..deed });
    }
    Ok(())
}

async fn find(txn: &Txn<'_>, call: CallDigest) -> Result<Option<Deed>, FsError> {
    require_hints(txn).await?;
    let hint = txn.namespace.deeds.0.borrow().as_ref().and_then(|hints| hints.peek(&call).copied());
    let Some(number) = hint else { return Ok(None) };
    Ok(txn.read::<Deed>(key(number)).await?.filter(|deed| deed.tag.call == call))
}

async fn require_hints(txn: &Txn<'_>) -> Result<(), FsError> {
    let hints = &txn.namespace.deeds.0;
    if hints.borrow().is_none() {
        hints.replace(Some(Box::pin(read_ring(txn)).await?));
    }
    Ok(())
}

async fn read_ring(txn: &Txn<'_>) -> Result<LruCache<CallDigest, u64>, FsError> {
    let mut pages = Pages::raw(&txn.namespace.records.group, keys::starting_with(&[keys::DEEDS]));
    let mut found = Vec::new();
    while let Some(page) = pages.next().await? {
        for (_, record) in page {
            found.push(decode(&record).map(|Deed { tag, number, .. }| (tag.call, number))?);
        }
    }
    found.sort_unstable_by_key(|&(_, number)| number);
    let mut hints = LruCache::new(HINTS_MAX);
    hints.extend(found);
    Ok(hints)
}

fn key(number: u64) -> Bytes {
    keys::compose(keys::DEEDS, &[number % DEEDS_MAX])
}
