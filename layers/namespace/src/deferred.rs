//! Follows what a client has done under its exclusive leases.

use plait_model::keys::{self, Table};
use plait_model::{
    Bucket, Change, Changed, Deferred, FsError, Level, News, Pool, Refusal, Sequence, Work,
};
use plait_netproto::ClientId;
use serde::{Deserialize, Serialize};

use crate::changes::Progress;
use crate::effects::Effect;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{changes, deeds, names, writes};

/// How many IDs a client gets at a time.
const POOL_IDS: u64 = 16_384;

/// How far a client has got. It is stored with each change, so none is applied twice.
#[derive(Default, Serialize, Deserialize)]
struct Cursor {
    applied: Sequence,
    pool: Pool,
}

pub(crate) async fn new_pool(txn: &mut Txn<'_>, client: ClientId) -> Result<Pool, Setback> {
    let cursor: Cursor = txn.read(keys::cursor(client)).await?.unwrap_or_default();
    let pool = txn.new_ids(POOL_IDS)?;
    txn.put(keys::cursor(client), &Cursor { pool: pool.clone(), ..cursor });
    Ok(pool)
}

/// Says how many have been applied. A failure is that of the first.
pub(crate) async fn apply(
    namespace: &Namespace,
    client: ClientId,
    all: &[Deferred],
) -> Result<u32, Refusal> {
    let attempt = async |some| {
        namespace
            .step(Actor::Deferring(client), async |txn| apply_some(txn, client, some).await)
            .await
    };
    match attempt(all).await {
        // The node refuses a batch as a whole, and the first may be what frees space.
        Err(Refusal::Failed(FsError::NoSpace | FsError::Io(_))) if all.len() > 1 => {
            attempt(&all[..1]).await
        }
        outcome => outcome,
    }
}

/// Applies as many as fit one step and succeed. Only a setback of the first is the caller's to see.
async fn apply_some(txn: &mut Txn<'_>, client: ClientId, all: &[Deferred]) -> Result<u32, Setback> {
    warm(txn, all).await?;
    let mut cursor: Cursor = txn.read(keys::cursor(client)).await?.unwrap_or_default();
    let (mut count, before) = (0, cursor.applied);
    for deferred in all {
        if deferred.sequence <= cursor.applied {
            txn.namespace.repeats.update(|count| count + 1);
            // The news of another head may have been lost with the first answer.
            if let Work::Edit(id, _) = deferred.work
                && let Some(file) = txn.peek(id).await?.and_then(|inode| inode.file().ok())
            {
                txn.then(Effect::Tell(client, News::Head(id, file.head)));
                txn.keep();
            }
        } else {
            let mut pool = cursor.pool.clone();
            match apply_one(txn, client, deferred, &mut pool).await {
                Ok(()) => cursor = Cursor { applied: deferred.sequence, pool },
                Err(setback) if count == 0 => return Err(setback),
                Err(_) => {
                    txn.undo();
                    break;
                }
            }
            txn.keep();
        }
        count += 1;
        if txn.kept.is_full() {
            break;
        }
    }
    if cursor.applied != before {
        txn.put(keys::cursor(client), &cursor);
    }
    Ok(count)
}

/// Fetches together the entries that the changes name, and then the inodes of those.
async fn warm(txn: &Txn<'_>, all: &[Deferred]) -> Result<(), FsError> {
    let (records, view) = (&txn.namespace.records, txn.namespace.view());
    let places = all.iter().flat_map(|deferred| match &deferred.work {
        Work::Names(Change::Rename { from, to, .. }, _) => [Some(from), Some(to)],
        Work::Names(
            Change::Create(place, _) | Change::Link(place, _) | Change::Remove { place, .. },
            _,
        ) => [Some(place), None],
        _ => [None, None],
    });
    let buckets: Vec<_> = places.flatten().map(|it| records.key_of(Table::Entries, it)).collect();
    let misses = records.misses.get();
    records.warm(view, buckets.clone()).await?;
    // Whatever has brought an entry into the cache has brought its inode too.
    if records.misses.get() == misses {
        return Ok(());
    }
    let mut inodes = Vec::new();
    for key in buckets {
        let bucket: Bucket = txn.read(key).await?.unwrap_or_default();
        inodes.extend(bucket.entries().map(|entry| keys::inode(entry.inode)));
    }
    records.warm(view, inodes).await
}

async fn apply_one(
    txn: &mut Txn<'_>,
    client: ClientId,
    deferred: &Deferred,
    pool: &mut Pool,
) -> Result<(), Setback> {
    txn.now = deferred.time.checked()?;
    match deferred.work {
        Work::Names(Change::Create(ref place, ref node), Some(id)) if pool.spend(id) => {
            names::require_free(txn, place).await?;
            names::bear_here(txn, place, node, id).await?;
            txn.namespace.leases.borrow_mut().assume(id, client, Level::Exclusive);
            Ok(())
        }
        Work::Names(Change::Create(..), _) => Err(FsError::Invalid.into()),
        Work::Names(ref change, _) => changes::apply(txn, None, change).await.map(drop),
        Work::Edit(id, ref edit) => writes::edit(txn, id, edit).await,
        Work::Deed(tag) => Ok(deeds::record(txn, tag, Progress::done(Changed::default())).await?),
    }
}
