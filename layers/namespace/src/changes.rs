//! Makes each change that a client asks for take effect once.

use std::cmp::Ordering;

use plait_model::{Change, Changed, FsError, Level, SLOTS, TransactionId, keys};
use serde::{Deserialize, Serialize};

use crate::errands::{self, Caller};
use crate::rename::Rename;
use crate::txn::{Setback, Txn};
use crate::{deeds, enclosure, migrate, names};

/// The record of the last change in one of a client's slots.
#[derive(Serialize, Deserialize)]
struct Receipt {
    sequence: u64,
    progress: Progress,
}

/// A change is over once it has a result, and its errand, if any, has ended.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub errand: Option<TransactionId>,
    pub result: Option<Result<Changed, FsError>>,
}

impl Progress {
    pub(crate) fn done(changed: Changed) -> Self {
        Self { errand: None, result: Some(Ok(changed)) }
    }

    pub(crate) fn begun(errand: TransactionId) -> Self {
        Self { errand: Some(errand), result: None }
    }
}

pub(crate) async fn change_once(
    txn: &mut Txn<'_>,
    caller: Caller,
    change: &Change,
    hasty: bool,
) -> Result<Result<Changed, FsError>, Setback> {
    if let Some(result) = repeat(txn, caller, hasty).await? {
        return Ok(result);
    }
    let (client, ticket) = caller;
    if let Some(tag) = ticket.tag
        && let Some(changed) = deeds::outcome(txn, tag).await?
    {
        txn.namespace.repeats.update(|count| count + 1);
        return Ok(Ok(changed));
    }
    let key = keys::reply(client, ticket.slot);
    if txn.namespace.trees.has_locks() {
        Box::pin(enclosure::admit(txn, change)).await?;
    }
    let progress = apply(txn, Some(caller), change).await?;
    txn.put(key, &Receipt { sequence: ticket.sequence, progress: progress.clone() });
    if let Some(tag) = ticket.tag {
        deeds::record(txn, tag, progress.clone()).await?;
    }
    offer_leases(txn, change, &progress).await?;
    progress.result.filter(|_| hasty || progress.errand.is_none()).ok_or(Setback::Begun)
}

/// The stored result, if the change has been made before.
pub(crate) async fn repeat(
    txn: &mut Txn<'_>,
    (client, ticket): Caller,
    hasty: bool,
) -> Result<Option<Result<Changed, FsError>>, Setback> {
    if ticket.slot >= SLOTS {
        return Err(FsError::Invalid.into());
    }
    let receipt = txn.read(keys::reply(client, ticket.slot)).await?;
    let Some(Receipt { sequence, progress }) = receipt else { return Ok(None) };
    let is_running = progress.errand.is_some_and(|errand| errands::is_running(txn, errand));
    match (sequence.cmp(&ticket.sequence), progress.result) {
        (Ordering::Greater, _) => Err(FsError::Invalid.into()),
        (Ordering::Equal, Some(result)) if hasty || !is_running => {
            txn.namespace.repeats.update(|count| count + u64::from(progress.errand.is_none()));
            Ok(Some(result))
        }
        (Ordering::Equal, _) if is_running => Err(Setback::Wait),
        (Ordering::Equal | Ordering::Less, _) => Ok(None),
    }
}

/// With no caller, the change has to be this partition's alone.
pub(crate) async fn apply(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    change: &Change,
) -> Result<Progress, Setback> {
    let progress = match *change {
        Change::Create(ref place, ref node) => names::create(txn, caller, place, node).await?,
        Change::CreateFor(ref place, ref node, id) => {
            names::create_for(txn, caller, place, node, id).await?
        }
        Change::Link(ref place, id) => names::link(txn, caller, place, id).await?,
        Change::Remove { ref place, directory } => {
            names::remove(txn, caller, place, directory).await?
        }
        Change::Rename { ref from, ref to, mode } => {
            Rename { from: from.clone(), to: to.clone(), mode }.begin(txn, caller).await?
        }
        Change::Migrate(id, to) => migrate::begin(txn, caller, id, to).await?,
    };
    match (progress.errand, caller) {
        (None, _) => {}
        (Some(_), Some(_)) => errands::make_room(txn)?,
        (Some(_), None) => return Err(FsError::Invalid.into()),
    }
    Ok(progress)
}

/// Whoever has changed a directory is likely to do so again, and to use what it has made.
async fn offer_leases(
    txn: &mut Txn<'_>,
    change: &Change,
    progress: &Progress,
) -> Result<(), Setback> {
    let (Some(Ok(changed)), None) = (&progress.result, progress.errand) else { return Ok(()) };
    let inodes = match change {
        Change::Create(place, _) => [Some(place.parent), changed.attributes.map(|born| born.id)],
        Change::Link(place, _) | Change::Remove { place, .. } => [Some(place.parent), None],
        Change::Rename { from, to, .. } => {
            [Some(from.parent), (to.parent != from.parent).then_some(to.parent)]
        }
        Change::Migrate(..) | Change::CreateFor(..) => [None, None],
    };
    for id in inodes.into_iter().flatten() {
        let inode = txn.resident(id).await?;
        txn.offer(id, &inode, Level::None, Level::Exclusive)?;
    }
    Ok(())
}

/// The caller's session, and with it the receipt, may have ended.
pub(crate) async fn store_result(
    txn: &mut Txn<'_>,
    (client, ticket): Caller,
    errand: TransactionId,
    result: Option<Result<Changed, FsError>>,
) -> Result<(), FsError> {
    let (key, progress) =
        (keys::reply(client, ticket.slot), Progress { errand: Some(errand), result });
    if let Some(tag) = ticket.tag {
        deeds::conclude(txn, tag, errand, progress.clone()).await?;
    }
    let receipt = txn.read::<Receipt>(key.clone()).await?;
    if receipt.is_some_and(|receipt| receipt.progress.errand == Some(errand)) {
        txn.put(key, &Receipt { sequence: ticket.sequence, progress });
    }
    Ok(())
}
