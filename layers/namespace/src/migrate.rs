//! Moves an inode, with its entries, back-pointers, block map and head, to another partition. Its
//! stripes stay where they are.
//!
//! All that would use the inode waits from the first step to the last, and is then sent after it.
//!
//! | Phase   | Here                                      | There                                    |
//! |---------|-------------------------------------------|------------------------------------------|
//! | `Copy`  | leaving, with no lease above a pin        | gets the records                         |
//! | `Leave` | sends clients on, and removes the records | gets the inode, and their pins and locks |
//! | finish  | a forwarding record                       | admits the inode                         |
//! | `Undo`  | stays, because there was no room          | removes what it got                      |

use bytes::Bytes;
use plait_model::keys::{self, Table};
use plait_model::{
    Changed, FsError, HEAD_BYTES, Inode, InodeId, Level, Lock, News, PartitionId, Stored,
    TransactionId, Transit,
};
use plait_netproto::ClientId;
use plait_netproto::node::{BackPointer, CallError, NodeError, Op, Purpose, Scanned};
use serde::{Deserialize, Serialize};

use crate::acts::{Act, Performed};
use crate::changes::Progress;
use crate::effects::Effect;
use crate::errands::{self, Caller, Errand, Plan};
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{inodes, writes};

/// Of records, and of back-pointers, in one step.
const STRETCH: u32 = 200;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) enum Phase {
    Copy,
    Leave,
    Undo,
}

/// A stretch of what belongs to an inode.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Parcel {
    records: Scanned,
    pointers: Vec<BackPointer>,
    head: Option<Bytes>,
}

impl Parcel {
    pub(crate) fn unpack(&self, txn: &mut Txn<'_>, id: InodeId) {
        let owner = txn.head_of(id);
        self.records.iter().for_each(|(key, value)| txn.put_raw(key.clone(), value.clone()));
        self.pointers
            .iter()
            .for_each(|pointer| txn.push(Op::AddBackPointer { owner, pointer: pointer.clone() }));
        self.head
            .iter()
            .for_each(|data| txn.push(Op::Write { object: owner, offset: 0, data: data.clone() }));
    }
}

pub(crate) async fn begin(
    txn: &mut Txn<'_>,
    caller: Option<Caller>,
    id: InodeId,
    to: PartitionId,
) -> Result<Progress, Setback> {
    let mut inode = txn.inode(id).await?;
    if inode.is_orphan(id) {
        return Err(FsError::Stale.into());
    } else if usize::from(to.0) >= txn.namespace.groups.map().partitions.len() || caller.is_none() {
        return Err(FsError::Invalid.into());
    } else if to == txn.namespace.partition {
        return Ok(Progress::done(Changed::default()));
    }
    // The caller's own leases are in the way too.
    txn.actor = Actor::Server;
    txn.clear_way(id, Level::Exclusive)?;
    writes::make_way(txn, id, &mut inode).await?;
    if inodes::is_untidy(id, &inode) || inode.directory().is_ok_and(|directory| directory.holds > 0)
    {
        return Err(Setback::Wait);
    }
    txn.count_as(Purpose::Upkeep);
    let errand = errands::begin(txn, caller, Plan::Migrate(id, to, Phase::Copy))?;
    inode.transit = Some(Transit::Leaving(errand));
    txn.store_inode(id, &inode).await?;
    Ok(Progress::begun(errand))
}

pub(crate) async fn run(
    namespace: &Namespace,
    errand: &Errand,
    id: InodeId,
    to: PartitionId,
    mut phase: Phase,
) {
    let rounds = &namespace.rounds;
    let read = async |txn: &mut Txn<'_>| Ok(txn.peek(id).await?.ok_or(FsError::Stale)?);
    let inode = rounds.insist(namespace, Actor::Server, read).await;
    let mut failure = FsError::NoSpace;
    if let Phase::Copy = phase {
        phase = match copy(namespace, errand, id, to, &inode).await {
            Ok(()) => Phase::Leave,
            Err(error) => {
                failure = error;
                Phase::Undo
            }
        };
        let log = async |txn: &mut Txn<'_>| {
            errand.replan(txn, Plan::Migrate(id, to, phase));
            Ok(())
        };
        rounds.insist(namespace, Actor::Server, log).await;
    }
    match phase {
        Phase::Leave => leave(namespace, errand, id, to, &inode).await,
        Phase::Copy | Phase::Undo => {
            while errand.perform(namespace, Act::Discard { at: to, inode: id }).await
                == Ok(Performed::More)
            {}
            let stay = async |txn: &mut Txn<'_>| {
                txn.store_inode(id, &Inode { transit: None, ..inode.clone() }).await?;
                errand.conclude(txn, Some(Err(failure.clone())), &[]).await
            };
            rounds.insist(namespace, Actor::Server, stay).await;
        }
    }
}

/// Nothing changes what belongs to an inode that is leaving, so this reads straight from the node.
async fn copy(
    namespace: &Namespace,
    errand: &Errand,
    id: InodeId,
    to: PartitionId,
    inode: &Inode,
) -> Result<(), FsError> {
    let (group, head) = (&namespace.records.group, keys::object(id, None, namespace.records.view));
    let (mut from, end) = table_of(inode).of(id, 0);
    let (mut after, mut parcel) = (None, Parcel::default());
    parcel.head = match group.read(head, 0, HEAD_BYTES as u32).await {
        Err(CallError::Node(NodeError::NoSuchObject)) => None,
        data => Some(data?),
    };
    loop {
        parcel.records = group.scan(from.clone(), end.clone(), STRETCH).await?;
        parcel.pointers = group.back_pointers(head, after.clone(), STRETCH).await?;
        let is_last = parcel.records.len().max(parcel.pointers.len()) < STRETCH as usize;
        from = parcel.records.last().map_or(from, |(key, _)| keys::after(key));
        after = parcel.pointers.last().cloned().or(after);
        errand
            .perform(
                namespace,
                Act::Import { at: to, inode: id, parcel: std::mem::take(&mut parcel) },
            )
            .await?;
        if is_last {
            break;
        }
    }
    Ok(())
}

async fn leave(
    namespace: &Namespace,
    errand: &Errand,
    id: InodeId,
    to: PartitionId,
    inode: &Inode,
) {
    // Only now that there is no way back: the inode may take the place of a forwarding record.
    let mut record =
        Box::new(Inode { transit: Some(Transit::Arriving(errand.id)), ..inode.clone() });
    record.trail.retain(|&partition| partition != to);
    record.trail.push(namespace.partition);
    errand.perform_all(namespace, &[Act::Adopt { at: to, inode: id, record }]).await;
    let admit = [Act::Admit { at: to, inode: id, errand: errand.id }];
    let step = async |txn: &mut Txn<'_>| {
        if namespace.sessions.borrow().is_in_grace()
            || namespace.leases.borrow().others(id, None) > Level::None
        {
            txn.then(Effect::HandOver(id, to));
            return Err(Setback::Begun);
        }
        if clear(txn, id).await? {
            return Ok(false);
        }
        txn.replace_inode(id, Some(inode), None);
        txn.put(keys::inode(id, namespace.records.view), &Stored::Forward(to));
        let changed = Changed { attributes: Some(inode.attributes(id)), elsewhere: Vec::new() };
        errand.conclude(txn, Some(Ok(changed)), &admit).await.map(|()| true)
    };
    while !namespace.rounds.insist(namespace, Actor::Server, &step).await {}
    errand.finish(namespace, &admit).await;
}

/// Removes a stretch of what belongs to an inode that is not in use here. True if there may be more.
pub(crate) async fn clear(txn: &mut Txn<'_>, id: InodeId) -> Result<bool, Setback> {
    let mut records = txn.scan(Table::Entries.of(id, 0), STRETCH).await?;
    records.extend(txn.scan(Table::Stripes.of(id, 0), STRETCH).await?);
    let (owner, pointers) = (txn.head_of(id), txn.back_pointers(id, None, STRETCH).await?);
    let may_be_more = records.len().max(pointers.len()) >= STRETCH as usize;
    records.into_iter().for_each(|(key, _)| txn.delete(key));
    pointers.into_iter().for_each(|pointer| txn.push(Op::RemoveBackPointer { owner, pointer }));
    txn.push(Op::Remove { object: owner });
    Ok(may_be_more)
}

pub(crate) async fn admit(
    txn: &mut Txn<'_>,
    id: InodeId,
    errand: TransactionId,
) -> Result<(), FsError> {
    match txn.peek(id).await? {
        Some(inode) if inode.transit == Some(Transit::Arriving(errand)) => {
            txn.store_inode(id, &Inode { transit: None, ..inode }).await
        }
        _ => Ok(()),
    }
}

/// Takes in what a client had of an inode on the partition that it is leaving.
pub(crate) async fn claim(
    txn: &mut Txn<'_>,
    client: ClientId,
    id: InodeId,
    locks: &[Lock],
) -> Result<(), Setback> {
    let namespace = txn.namespace;
    let is_arriving = |inode: &Inode| matches!(inode.transit, Some(Transit::Arriving(_)));
    // Otherwise the client has been evicted over there, and others may have its locks by now.
    let inode = txn.peek(id).await?.filter(is_arriving).ok_or(FsError::Evicted)?;
    let grant = namespace.leases.borrow_mut().grant(id, client, Level::Pin, namespace.host.now());
    locks.iter().for_each(|&lock| namespace.locks.borrow_mut().restore(client, id, lock));
    txn.tell(|| News::Granted(id, grant, inode));
    Ok(())
}

fn table_of(inode: &Inode) -> Table {
    if inode.directory().is_ok() { Table::Entries } else { Table::Stripes }
}
