//! What one partition does for another's errand: above all the inode's side of a link.
//!
//! An act may arrive any number of times. A back-pointer carries the transaction that made its
//! name, so it shows whether the act has been done, and a late removal cannot hit a later name.

use plait_model::{
    Attributes, Body, Edition, Entry, Foreign, FsError, Hold, Inode, InodeId, Lineage, PartitionId,
    Place, Pointer, Pool, Stored, TransactionId, TreeId, keys,
};
use plait_netproto::node::{ObjectId, Op, Purpose};
use serde::{Deserialize, Serialize};

use crate::entries::{self, Settlement};
use crate::migrate::{self, Parcel};
use crate::txn::{Setback, Txn};

/// How many IDs another partition gets at a time.
pub(crate) const POOL_IDS: u64 = 512;
/// Where the right to move a directory is kept.
const ARBITER: PartitionId = PartitionId(0);

/// A name, with the transaction that made it.
pub(crate) type BackPointer = (TransactionId, Place);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Act {
    Bear {
        inode: InodeId,
        born: Box<Inode>,
        pointer: BackPointer,
    },
    Link {
        inode: InodeId,
        pointer: BackPointer,
    },
    /// For a directory this is also the seal: it must be empty, and can never get a name again.
    Unlink {
        inode: InodeId,
        pointer: BackPointer,
    },
    Repoint {
        inode: InodeId,
        old: BackPointer,
        new: BackPointer,
    },
    Hold(Place, Hold),
    Settle(Place, TransactionId, Settlement),
    /// Only one errand at a time may give a directory another parent.
    BeginMove(TransactionId),
    EndMove(TransactionId),
    Parent(InodeId),
    Pool(PartitionId),
    Import {
        at: PartitionId,
        parcel: Parcel,
    },
    /// Removes the next stretch of what has been imported.
    Discard {
        at: PartitionId,
        inode: InodeId,
        head: ObjectId,
    },
    Adopt {
        at: PartitionId,
        inode: InodeId,
        record: Box<Inode>,
    },
    Admit {
        at: PartitionId,
        inode: InodeId,
        errand: TransactionId,
    },
    /// Removes the forwarding record of an inode that is gone.
    Forget {
        at: PartitionId,
        inode: InodeId,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Performed {
    Done,
    /// Nothing has changed, because names are held in the directory. Waiting for them could deadlock.
    Busy,
    More,
    Attributes(Attributes),
    Entry(Option<Entry>),
    Parent(InodeId),
    Pool(Pool),
}

/// Whom an act is for.
pub(crate) enum Address {
    Home(InodeId),
    Partition(PartitionId),
}

impl Act {
    pub(crate) fn address(&self) -> Address {
        match *self {
            Self::Bear { inode, .. }
            | Self::Link { inode, .. }
            | Self::Unlink { inode, .. }
            | Self::Repoint { inode, .. }
            | Self::Parent(inode) => Address::Home(inode),
            Self::Hold(ref place, _) | Self::Settle(ref place, ..) => Address::Home(place.parent),
            Self::BeginMove(_) | Self::EndMove(_) => Address::Partition(ARBITER),
            Self::Pool(at)
            | Self::Import { at, .. }
            | Self::Discard { at, .. }
            | Self::Adopt { at, .. }
            | Self::Admit { at, .. }
            | Self::Forget { at, .. } => Address::Partition(at),
        }
    }

    /// Whether its errand can still give up if there is no room.
    pub(crate) fn grows(&self) -> bool {
        matches!(self, Self::Bear { .. } | Self::Link { .. } | Self::Import { .. })
    }

    /// For an act that may have been done before.
    pub(crate) async fn apply_once(&self, txn: &mut Txn<'_>) -> Result<Performed, Setback> {
        txn.is_owed = true;
        let (inode, pointer, is_added) = match self {
            Self::Bear { inode, .. } if txn.stored(*inode).await?.is_none() => {
                return self.apply(txn).await;
            }
            Self::Bear { inode, pointer, .. } | Self::Link { inode, pointer } => {
                (*inode, pointer, true)
            }
            Self::Unlink { inode, pointer } | Self::Repoint { inode, old: pointer, .. } => {
                (*inode, pointer, false)
            }
            _ => return self.apply(txn).await,
        };
        let attributes = txn.inode(inode).await?.attributes(inode);
        if txn.raw(keys::pointer(inode, pointer.0)).await?.is_some() == is_added {
            return Ok(Performed::Attributes(attributes));
        }
        self.apply(txn).await
    }

    pub(crate) async fn apply(&self, txn: &mut Txn<'_>) -> Result<Performed, Setback> {
        if self.grows() {
            txn.count_as(Purpose::Growth);
        }
        match *self {
            Self::Bear { inode, ref born, ref pointer } => {
                return Ok(bear(txn, inode, born, pointer));
            }
            Self::Link { inode, ref pointer } => return link(txn, inode, pointer).await,
            Self::Unlink { inode, ref pointer } => return unlink(txn, inode, pointer).await,
            Self::Repoint { inode, ref old, ref new } => repoint(txn, inode, old, new).await?,
            Self::Hold(ref place, hold) => {
                return entries::hold(txn, place, hold).await.map(Performed::Entry);
            }
            Self::Settle(ref place, errand, ref settlement) => {
                entries::settle(txn, place, errand, settlement).await?
            }
            Self::BeginMove(errand) => match txn.read::<TransactionId>(keys::MOVER).await? {
                Some(mover) if mover != errand => return Err(Setback::Wait),
                _ => txn.put(keys::MOVER, &errand),
            },
            Self::EndMove(errand) if txn.read(keys::MOVER).await? == Some(errand) => {
                txn.delete(keys::MOVER)
            }
            Self::EndMove(_) => {}
            Self::Parent(inode) => {
                return Ok(Performed::Parent(txn.resident(inode).await?.directory()?.parent));
            }
            Self::Pool(_) => return Ok(Performed::Pool(txn.new_ids(POOL_IDS)?)),
            Self::Import { ref parcel, .. } => parcel.unpack(txn),
            Self::Discard { inode, .. } if migrate::clear(txn, inode).await? => {
                return Ok(Performed::More);
            }
            Self::Discard { head, .. } => txn.push(Op::Remove { object: head }),
            Self::Adopt { inode, ref record, .. } => txn.store_inode(inode, record).await?,
            Self::Admit { inode, errand, .. } => migrate::admit(txn, inode, errand).await?,
            Self::Forget { inode, .. } => {
                if let Some(Stored::Forward(_)) = txn.stored(inode).await? {
                    txn.delete(keys::inode(inode));
                }
            }
        }
        Ok(Performed::Done)
    }
}

fn bear(txn: &mut Txn<'_>, id: InodeId, born: &Inode, pointer: &BackPointer) -> Performed {
    let mark = txn.namespace.mark();
    let lineage = Lineage { born: mark.generation, content: mark, ..Lineage::default() };
    let site = id.origin().filter(|&origin| origin != txn.namespace.groups.map().origin);
    let foreign = site.map(|site| Foreign { site, edition: Edition::default(), cached_bytes: 0 });
    let mut inode = Inode { lineage, foreign, ..born.clone() };
    txn.note_edit(&mut inode);
    if let Body::File(file) = &mut inode.body {
        file.head.generation = mark.generation;
    }
    add_pointer(txn, id, pointer);
    txn.expect_new(&keys::inode(id));
    if inode.directory().is_ok() && txn.namespace.tree == TreeId::MAIN {
        txn.namespace.records.newborn.borrow_mut().note_born(id);
    }
    txn.replace_inode(id, None, Some(&inode));
    Performed::Attributes(inode.attributes(id))
}

fn add_pointer(txn: &mut Txn<'_>, id: InodeId, (transaction, place): &BackPointer) {
    let key = keys::pointer(id, *transaction);
    txn.expect_new(&key);
    txn.put(key, &Pointer { place: place.clone(), mark: txn.namespace.mark(), shifts: 0 });
}

async fn link(txn: &mut Txn<'_>, id: InodeId, pointer: &BackPointer) -> Result<Performed, Setback> {
    let mut inode = txn.inode(id).await?;
    inode.link(txn.now)?;
    add_pointer(txn, id, pointer);
    txn.put_inode(id, &mut inode).await?;
    Ok(Performed::Attributes(inode.attributes(id)))
}

async fn unlink(
    txn: &mut Txn<'_>,
    id: InodeId,
    pointer: &BackPointer,
) -> Result<Performed, Setback> {
    let mut inode = txn.inode(id).await?;
    if let Body::Directory(directory) = inode.body
        && directory.holds > 0
        && directory.entries <= directory.holds.into()
    {
        return Ok(Performed::Busy);
    }
    inode.unlink(txn.now)?;
    txn.delete(keys::pointer(id, pointer.0));
    txn.put_inode(id, &mut inode).await?;
    if inode.is_orphan(id) && txn.recalls.is_empty() {
        txn.destroy_if_unused(id, inode).await?;
    }
    Ok(Performed::Done)
}

async fn repoint(
    txn: &mut Txn<'_>,
    id: InodeId,
    old: &BackPointer,
    new: &BackPointer,
) -> Result<(), Setback> {
    let mut inode = txn.inode(id).await?;
    inode.moved_to(new.1.parent, txn.now);
    txn.delete(keys::pointer(id, old.0));
    add_pointer(txn, id, new);
    txn.put_inode(id, &mut inode).await
}

impl Performed {
    pub(crate) fn attributes(self) -> Result<Attributes, FsError> {
        if let Self::Attributes(attributes) = self { Ok(attributes) } else { Err(mismatch()) }
    }

    /// In a step that holds no name, waiting is safe.
    pub(crate) fn or_wait(self) -> Result<Self, Setback> {
        if self == Self::Busy { Err(Setback::Wait) } else { Ok(self) }
    }
}

pub(crate) fn mismatch() -> FsError {
    FsError::Io("another partition's answer does not fit the call".into())
}
