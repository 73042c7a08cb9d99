//! Adding names to the tree and taking them away.
//!
//! On one partition, an entry and its back-pointer change in one step. Across two, a link adds the
//! entry last and an unlink removes it first, so a crash leaves at worst a back-pointer too many,
//! which the open errand deals with.

use plait_model::{
    Attributes, Changed, Entry, FsError, Hold, InodeId, Kind, NewKind, NewNode, Place,
    TransactionId,
};
use plait_netproto::node::Purpose;

use crate::acts::{Act, BackPointer, Performed};
use crate::changes::Progress;
use crate::entries::{self, Settlement};
use crate::errands::{self, Caller, Ending, Errand, Plan};
use crate::server::Namespace;
use crate::txn::{Setback, Txn};

pub(crate) async fn create(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    place: &Place,
    node: &NewNode,
) -> Result<Progress, Setback> {
    require_free(txn, place).await?;
    let namespace = txn.namespace;
    if node.kind == NewKind::Directory
        && let Some(id) = namespace.peers.place_directory(namespace)
    {
        node.born(place.parent, &entries::directory(txn, place).await?, txn.now)?;
        return begin_holding(
            txn,
            caller,
            place,
            false,
            Plan::MakeDirectory(place.clone(), node.clone(), id),
        )
        .await;
    }
    let id = InodeId(txn.new_ids(1)?.0.start);
    bear_here(txn, place, node, id).await
}

/// With an ID that another site has issued.
pub(crate) async fn create_for(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    place: &Place,
    node: &NewNode,
    id: InodeId,
) -> Result<Progress, Setback> {
    require_free(txn, place).await?;
    let map = txn.namespace.groups.map();
    if id.origin().is_none_or(|origin| origin == map.origin) || txn.stored(id).await?.is_some() {
        return Err(FsError::Invalid.into());
    } else if map.home_of(id) == txn.namespace.partition {
        return bear_here(txn, place, node, id).await;
    }
    node.born(place.parent, &entries::directory(txn, place).await?, txn.now)?;
    begin_holding(txn, caller, place, false, Plan::MakeDirectory(place.clone(), node.clone(), id))
        .await
}

pub(crate) async fn bear_here(
    txn: &mut Txn<'_>,
    place: &Place,
    node: &NewNode,
    id: InodeId,
) -> Result<Progress, Setback> {
    let born =
        Box::new(node.born(place.parent, &entries::directory(txn, place).await?, txn.now)?);
    add_here(txn, place, |pointer| Act::Bear { inode: id, born, pointer }).await
}

pub(crate) async fn link(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    place: &Place,
    id: InodeId,
) -> Result<Progress, Setback> {
    require_free(txn, place).await?;
    // Or it could take the name that an unlink has freed, and reach the inode first. A backlog does
    // not wait, since the unlink may be recalling its leases.
    if caller.is_some() && errands::is_unlinking(txn, |inode, _| inode == id) {
        return Err(Setback::Wait);
    }
    if txn.is_here(id).await? {
        add_here(txn, place, |pointer| Act::Link { inode: id, pointer }).await
    } else {
        begin_holding(txn, caller, place, false, Plan::Link(place.clone(), id)).await
    }
}

pub(crate) async fn require_free(txn: &mut Txn<'_>, place: &Place) -> Result<(), Setback> {
    txn.count_as(Purpose::Growth);
    entries::find(txn, place).await?.map_or(Ok(()), |_| Err(FsError::Exists.into()))
}

async fn add_here(
    txn: &mut Txn<'_>,
    place: &Place,
    act: impl FnOnce(BackPointer) -> Act,
) -> Result<Progress, Setback> {
    let transaction = txn.new_transaction()?;
    let attributes = act(pointer(place, transaction)).apply(txn).await?.attributes()?;
    entries::set(txn, place, Some(entry(place, &attributes, transaction))).await?;
    Ok(Progress::done(Changed { attributes: Some(attributes), elsewhere: Vec::new() }))
}

pub(crate) async fn remove(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    place: &Place,
    directory: bool,
) -> Result<Progress, Setback> {
    let entry = entries::find(txn, place).await?.ok_or(FsError::NotFound)?;
    let inode = entry.target().may_remove(directory)?.inode;
    let unlink = Act::Unlink { inode, pointer: entry.back_pointer(place.parent) };
    let progress = if txn.is_here(inode).await? {
        unlink.apply(txn).await?.or_wait()?;
        Progress::done(Changed::default())
    } else if entry.kind == Kind::Directory {
        return begin_holding(txn, caller, place, true, Plan::RemoveDirectory(place.clone())).await;
    } else {
        let errand = errands::begin(txn, caller, Plan::Finish(vec![unlink]))?;
        Progress {
            errand: Some(errand),
            result: Some(Ok(Changed { attributes: None, elsewhere: vec![inode] })),
        }
    };
    entries::set(txn, place, None).await?;
    Ok(progress)
}

pub(crate) async fn begin_holding(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    place: &Place,
    hides: bool,
    plan: Plan,
) -> Result<Progress, Setback> {
    let errand = errands::begin(txn, caller, plan)?;
    entries::hold(txn, place, Hold { errand, hides }).await?;
    Ok(Progress::begun(errand))
}

pub(crate) async fn bear_remote(
    namespace: &Namespace,
    errand: &Errand,
    place: &Place,
    node: &NewNode,
    id: InodeId,
) -> Ending {
    let read = async |txn: &mut Txn<'_>| {
        Ok(node.born(place.parent, &txn.resident(place.parent).await?, txn.now))
    };
    let pointer = pointer(place, errand.id);
    match namespace.rounds.insist(namespace, errand.actor(), read).await {
        Ok(born) => {
            add_remote(
                namespace,
                errand,
                place,
                Act::Bear { inode: id, born: Box::new(born), pointer },
            )
            .await
        }
        // The parent's ACL has outgrown what a child can inherit, perhaps since an earlier run.
        Err(error) => {
            errand.perform_all(namespace, &[Act::Unlink { inode: id, pointer }]).await;
            Ending::unchanged(Some(Err(error)))
        }
    }
}

pub(crate) async fn link_remote(
    namespace: &Namespace,
    errand: &Errand,
    place: &Place,
    id: InodeId,
) -> Ending {
    add_remote(
        namespace,
        errand,
        place,
        Act::Link { inode: id, pointer: pointer(place, errand.id) },
    )
    .await
}

async fn add_remote(namespace: &Namespace, errand: &Errand, place: &Place, act: Act) -> Ending {
    match errand.perform(namespace, act).await.and_then(Performed::attributes) {
        Ok(attributes) => Ending {
            settlement: Settlement::Set(Some(entry(place, &attributes, errand.id))),
            result: Some(Ok(Changed {
                attributes: Some(attributes),
                elsewhere: vec![attributes.id],
            })),
        },
        Err(error) => Ending::unchanged(Some(Err(error))),
    }
}

/// The directory is sealed before its name goes, or a create could slip in between. The hold hides
/// the name meanwhile.
pub(crate) async fn seal_remote(namespace: &Namespace, errand: &Errand, place: &Place) -> Ending {
    let Some(entry) = held_entry(namespace, errand, place).await else {
        return Ending::unchanged(Some(Err(FsError::NotFound)));
    };
    let seal = Act::Unlink { inode: entry.inode, pointer: entry.back_pointer(place.parent) };
    match errand.perform(namespace, seal).await {
        Ok(Performed::Busy) => Ending::unchanged(None),
        Ok(_) | Err(FsError::Stale) => Ending {
            settlement: Settlement::Set(None),
            result: Some(Ok(Changed { attributes: None, elsewhere: vec![entry.inode] })),
        },
        Err(error) => Ending::unchanged(Some(Err(error))),
    }
}

pub(crate) async fn held_entry(
    namespace: &Namespace,
    errand: &Errand,
    place: &Place,
) -> Option<Entry> {
    namespace
        .rounds
        .insist(namespace, errand.actor(), async |txn| Ok(entries::inspect(txn, place).await?.0))
        .await
}

fn pointer(place: &Place, transaction: TransactionId) -> BackPointer {
    (transaction, place.clone())
}

fn entry(place: &Place, attributes: &Attributes, transaction: TransactionId) -> Entry {
    Entry { name: place.name.clone(), inode: attributes.id, kind: attributes.kind, transaction }
}
