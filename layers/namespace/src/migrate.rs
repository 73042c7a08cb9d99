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
    Birth, Changed, FsError, HEAD_BYTES, Inode, InodeId, Level, Lock, Maker, News, PartitionId,
    Stored, TransactionId, Transit, TreeId,
};
use plait_netproto::ClientId;
use plait_netproto::node::{CallError, NodeError, ObjectId, Op, Purpose, Scanned};
use serde::{Deserialize, Serialize};

use crate::acts::{Act, Performed};
use crate::changes::Progress;
use crate::effects::Effect;
use crate::errands::{self, Caller, Errand, Plan};
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{inodes, objects, writes};

/// Of each table's records, in one step.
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
    head: Option<(ObjectId, Bytes)>,
}

impl Parcel {
    pub(crate) fn unpack(&self, txn: &mut Txn<'_>) {
        self.records.iter().for_each(|(key, value)| txn.set(key.clone(), Some(value.clone())));
        if let Some((object, data)) = self.head.clone() {
            txn.push(Op::Write { object, offset: 0, data });
        }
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
    } else if usize::from(to.0) >= txn.namespace.groups.map().partitions.len()
        || caller.is_none()
        || txn.namespace.tree != TreeId::MAIN
    {
        return Err(FsError::Invalid.into());
    } else if to == txn.namespace.partition {
        return Ok(Progress::done(Changed::default()));
    }
    // The caller's own leases are in the way too.
    txn.actor = Actor::Server;
    txn.clear_way(id, Level::Exclusive)?;
    writes::make_way(txn, id, &mut inode).await?;
    if inodes::is_untidy(id, &inode)
        || inode.directory().is_ok_and(|directory| directory.holds > 0)
        || errands::is_unlinking(txn, |_, place| place.parent == id)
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
            while errand
                .perform(
                    namespace,
                    Act::Discard {
                        at: to,
                        inode: id,
                        head: keys::object(id, None, new_head(namespace, errand)),
                    },
                )
                .await
                == Ok(Performed::More)
            {}
            let stay = async |txn: &mut Txn<'_>| {
                txn.is_owed = true;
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
    let shelf = namespace.records.shelf(namespace.view());
    let mut head = match inode.file() {
        Ok(file) => match shelf.group.read(file.head_object(id), 0, HEAD_BYTES as u32).await {
            Err(CallError::Node(NodeError::NoSuchObject)) => None,
            data => Some((keys::object(id, None, new_head(namespace, errand)), data?)),
        },
        Err(_) => None,
    };
    let mut ranges = [table_of(inode), Table::Names].map(|table| table.of(id, 0));
    loop {
        let (mut records, mut is_last) = (Vec::new(), true);
        for (from, end) in &mut ranges {
            let page = shelf.scan((from.clone(), end.clone()), STRETCH).await?;
            is_last &= page.len() < STRETCH as usize;
            *from = page.last().map_or(from.clone(), |(key, _)| keys::after(key));
            records.extend(page);
        }
        errand
            .perform(
                namespace,
                Act::Import { at: to, parcel: Parcel { records, head: head.take() } },
            )
            .await?;
        if is_last {
            return Ok(());
        }
    }
}

/// A snapshot may keep the old head, even over there. No seal comes during an errand.
fn new_head(namespace: &Namespace, errand: &Errand) -> Birth {
    Birth { generation: namespace.mark().generation, maker: Maker(errand.id.0) }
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
    if let Ok(file) = record.file_mut() {
        file.head = new_head(namespace, errand);
    }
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
        txn.is_owed = true;
        if clear(txn, id).await? {
            return Ok(false);
        }
        inode.file().iter().for_each(|file| objects::drop_head(txn, id, file));
        txn.replace_inode(id, Some(inode), None);
        txn.put(keys::inode(id), &Stored::Forward(to));
        let changed = Changed { attributes: Some(inode.attributes(id)), elsewhere: Vec::new() };
        errand.conclude(txn, Some(Ok(changed)), &admit).await.map(|()| true)
    };
    while !namespace.rounds.insist(namespace, Actor::Server, &step).await {}
    errand.finish(namespace, &admit).await;
}

/// Removes a stretch of what belongs to an inode that is not in use here. True if there may be more.
pub(crate) async fn clear(txn: &mut Txn<'_>, id: InodeId) -> Result<bool, Setback> {
    let mut records = Vec::new();
    for table in [Table::Entries, Table::Stripes, Table::Names] {
        records.extend(txn.scan(table.of(id, 0), STRETCH).await?);
    }
    let may_be_more = records.len() >= STRETCH as usize;
    records.into_iter().for_each(|(key, _)| txn.delete(key));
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
