//! The name's side of a link: a directory's entries, and the holds on them.

use plait_model::keys::Table;
use plait_model::{Bucket, Entry, FsError, Hold, Inode, News, Place, TransactionId};
use serde::{Deserialize, Serialize};

use crate::txn::{Setback, Txn};

/// What becomes of a name as its hold ends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Settlement {
    Unchanged,
    Set(Option<Entry>),
}

pub(crate) async fn directory(txn: &mut Txn<'_>, place: &Place) -> Result<Inode, Setback> {
    let mut inode = txn.inode(place.parent).await.map_err(|setback| match setback {
        Setback::Failed(error) => Setback::Failed(error.of_parent()),
        other => other,
    })?;
    inode.living_directory(place.parent)?;
    Ok(inode)
}

/// A name's entry and its hold.
pub(crate) async fn inspect(
    txn: &mut Txn<'_>,
    place: &Place,
) -> Result<(Option<Entry>, Option<Hold>), Setback> {
    let (directory, records) = (directory(txn, place).await?.directory()?, &txn.namespace.records);
    let hold = if directory.holds > 0 {
        txn.read(records.key_of(Table::Holds, place)).await?
    } else {
        None
    };
    Ok((bucket(txn, place, directory.entries).await?.remove(&place.name), hold))
}

/// The entry of a name that is about to be changed.
pub(crate) async fn find(txn: &mut Txn<'_>, place: &Place) -> Result<Option<Entry>, Setback> {
    match inspect(txn, place).await? {
        (entry, None) => Ok(entry),
        (_, Some(_)) => Err(Setback::Wait),
    }
}

async fn bucket(txn: &Txn<'_>, place: &Place, entries: u64) -> Result<Bucket, FsError> {
    if entries == 0 {
        return Ok(Bucket::default());
    }
    Ok(txn.read(txn.namespace.records.key_of(Table::Entries, place)).await?.unwrap_or_default())
}

/// Adds, replaces or removes an entry.
pub(crate) async fn set(
    txn: &mut Txn<'_>,
    place: &Place,
    entry: Option<Entry>,
) -> Result<(), Setback> {
    let mut parent = directory(txn, place).await?;
    let mut bucket = bucket(txn, place, parent.directory()?.entries).await?;
    let (old, target) = (bucket.remove(&place.name), entry.as_ref().map(Entry::target));
    entry.into_iter().try_for_each(|entry| bucket.insert(entry))?;
    let key = txn.namespace.records.key_of(Table::Entries, place);
    if bucket.entries().next().is_some() {
        txn.put(key, &bucket)
    } else {
        txn.delete(key)
    }
    parent.replace_entry(old.map(|old| old.kind), target.map(|target| target.kind), txn.now);
    parent.lineage.content = txn.namespace.mark();
    txn.tell(|| News::Entry(place.clone(), target));
    txn.put_inode(place.parent, &mut parent).await
}

/// Keeps a name as it is until it is [settled](settle), and returns its entry. Other clients get no
/// lease on its directory meanwhile, and the directory can be neither removed nor migrated.
pub(crate) async fn hold(
    txn: &mut Txn<'_>,
    place: &Place,
    hold: Hold,
) -> Result<Option<Entry>, Setback> {
    let (entry, current) = inspect(txn, place).await?;
    match current {
        Some(current) if current == hold => {}
        Some(_) => return Err(Setback::Wait),
        None => {
            let mut parent = directory(txn, place).await?;
            parent.living_directory(place.parent)?.holds += 1;
            txn.put(txn.namespace.records.key_of(Table::Holds, place), &hold);
            txn.put_inode(place.parent, &mut parent).await?;
        }
    }
    Ok(entry)
}

/// Does nothing unless the errand still holds the name.
pub(crate) async fn settle(
    txn: &mut Txn<'_>,
    place: &Place,
    errand: TransactionId,
    settlement: &Settlement,
) -> Result<(), Setback> {
    let mut parent = txn.inode(place.parent).await?;
    let key = txn.namespace.records.key_of(Table::Holds, place);
    if txn.read::<Hold>(key.clone()).await?.is_none_or(|hold| hold.errand != errand) {
        return Ok(());
    }
    let directory = parent.living_directory(place.parent)?;
    directory.holds = directory.holds.saturating_sub(1);
    txn.delete(key);
    txn.put_inode(place.parent, &mut parent).await?;
    match settlement {
        Settlement::Unchanged => Ok(()),
        Settlement::Set(entry) => set(txn, place, entry.clone()).await,
    }
}
