//! Everything that changes the partition, or must be ordered with its changes.
//!
//! A step may run twice: if the node turns its round down, it runs again in a round of its own.

use std::cmp::Ordering;

use plait_model::{
    Answer, Change, Era, FsError, Handle, InodeId, Intention, Kind, SLOTS, StripeIndex, Ticket,
    keys,
};
use plait_netproto::ClientId;
use plait_netproto::node::Purpose;

use crate::records::Source;
use crate::txn::Txn;
use crate::{attributes, names, rename, writes};

#[derive(Debug)]
pub(crate) enum Step {
    Change(ClientId, Ticket, Change, Option<Handle>),
    Open(ClientId, InodeId, Handle),
    BeginSession(ClientId, Era),
    EndSession(ClientId, Era),
    /// Dismisses the file's writer if its session has ended.
    AbandonWrite(InodeId),
    /// Removes the inode if it has no name and is not open.
    Destroy(InodeId),
    Unmap {
        inode: InodeId,
        stripes: Vec<StripeIndex>,
        finished: Option<Intention>,
    },
}

pub(crate) enum Outcome {
    Answered(Answer),
    /// The step can be taken once this file has been trimmed.
    TrimFirst(InodeId),
}

impl From<Answer> for Outcome {
    fn from(answer: Answer) -> Self {
        Self::Answered(answer)
    }
}

impl Step {
    pub(crate) async fn take(&self, txn: &mut Txn<'_>) -> Result<Outcome, FsError> {
        let sessions = txn.sessions;
        match *self {
            Self::Change(client, ticket, ref change, handle) => {
                return change_once(txn, client, ticket, change, handle).await;
            }
            Self::Open(client, id, handle) => {
                return open(txn, client, id, handle).await.map(Outcome::from);
            }
            Self::BeginSession(client, era) => txn.push(Intention::Session(client, era).open()),
            Self::EndSession(client, era) => {
                (0..SLOTS).for_each(|slot| txn.delete(keys::reply(client, slot)));
                txn.push(Intention::Session(client, era).close());
            }
            Self::AbandonWrite(id) => {
                writes::end_write(txn, id, false, |writer| !sessions.borrow().is_known(writer))
                    .await?
            }
            Self::Destroy(id) => {
                if let Some(inode) = txn.find_inode(id).await?
                    && inode.is_orphan(id)
                    && !sessions.borrow_mut().must_keep(id)
                {
                    // With stripes to remove, it is opened again.
                    txn.push(Intention::Remove(id).close());
                    names::destroy(txn, id, &inode);
                }
            }
            Self::Unmap { inode, ref stripes, finished } => {
                writes::unmap(txn, inode, stripes, finished).await?
            }
        }
        Ok(Answer::Done.into())
    }

    /// What a full device should make of the step. One that shrinks a file raises its own.
    pub(crate) fn purpose(&self) -> Purpose {
        let Self::Change(_, _, change, _) = self else { return Purpose::Freeing };
        match change {
            Change::Create(..)
            | Change::Link(..)
            | Change::MapStripe(..)
            | Change::Write { .. } => Purpose::Growth,
            Change::Rename { .. } | Change::SetAttributes(..) => Purpose::Upkeep,
            Change::Unlink(_) | Change::RemoveDirectory(_) | Change::EndWrite { .. } => {
                Purpose::Freeing
            }
        }
    }

    /// The file data that the step adds to its round.
    pub(crate) fn data_bytes(&self) -> usize {
        match self {
            Self::Change(_, _, Change::Write { head, .. }, _) => head.len(),
            _ => 0,
        }
    }
}

async fn open(
    txn: &mut Txn<'_>,
    client: ClientId,
    id: InodeId,
    handle: Handle,
) -> Result<Answer, FsError> {
    let attributes = txn.inode(id).await?.attributes(id);
    match attributes.kind {
        Kind::File => txn
            .sessions
            .borrow_mut()
            .open(client, handle, id)
            .map(|()| Answer::Attributes(attributes)),
        Kind::Directory => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}

async fn change_once(
    txn: &mut Txn<'_>,
    client: ClientId,
    ticket: Ticket,
    change: &Change,
    handle: Option<Handle>,
) -> Result<Outcome, FsError> {
    if ticket.slot >= SLOTS {
        return Err(FsError::Invalid);
    }
    let key = keys::reply(client, ticket.slot);
    let last: Option<(u64, Answer)> = txn.read(key.clone()).await?;
    let outcome = match last.map(|(sequence, answer)| (sequence.cmp(&ticket.sequence), answer)) {
        Some((Ordering::Equal, answer)) => answer.into(),
        Some((Ordering::Greater, _)) => return Err(FsError::Invalid),
        Some((Ordering::Less, _)) | None => {
            let outcome = apply(txn, client, change, handle.is_some()).await?;
            if let Outcome::Answered(answer) = &outcome {
                txn.put(key, &(ticket.sequence, answer));
            }
            outcome
        }
    };
    if let (Some(handle), Outcome::Answered(Answer::Attributes(subject))) = (handle, &outcome) {
        let mut sessions = txn.sessions.borrow_mut();
        sessions.open(client, handle, subject.id)?;
        if subject.links == 0 {
            sessions.must_keep(subject.id);
        }
    }
    Ok(outcome)
}

/// With `keep`, an inode that loses its last name stays for the client to open.
async fn apply(
    txn: &mut Txn<'_>,
    client: ClientId,
    change: &Change,
    keep: bool,
) -> Result<Outcome, FsError> {
    let done = |()| Answer::Done;
    let kept = |orphan: Option<_>| orphan.filter(|_| keep).map_or(Answer::Done, Answer::Attributes);
    let answer = match *change {
        Change::Create(ref place, ref node) => {
            names::create(txn, place, node).await.map(Answer::Attributes)
        }
        Change::Link(ref place, id) => names::link(txn, place, id).await.map(Answer::Attributes),
        Change::Unlink(ref place) => names::unlink(txn, place, false, keep).await.map(kept),
        Change::RemoveDirectory(ref place) => names::unlink(txn, place, true, keep).await.map(kept),
        Change::Rename { ref from, ref to, mode } => {
            rename::rename(txn, from, to, mode, keep).await.map(kept)
        }
        Change::SetAttributes(id, ref changes) => {
            return attributes::set(txn, client, id, changes).await;
        }
        Change::MapStripe(id, index) => return writes::map_stripe(txn, client, id, index).await,
        Change::Write { inode, offset, end, ref head } => {
            writes::publish(txn, client, inode, offset, end, head).await
        }
        Change::EndWrite { inode, complete } => {
            writes::end_write(txn, inode, complete, |writer| writer == client).await.map(done)
        }
    };
    answer.map(Outcome::from)
}
