//! Everything that changes the partition, or must be ordered with its changes.
//!
//! A step may run twice: if the node turns its round down, it runs again in a round of its own.

use std::cmp::Ordering;

use plait_model::{
    Answer, Change, Era, FsError, Handle, InodeId, Intention, Kind, SLOTS, StripeIndex, Ticket,
    keys,
};
use plait_netproto::ClientId;

use crate::records::Source;
use crate::txn::Txn;
use crate::{attributes, names, rename, writes};

#[derive(Debug)]
pub(crate) enum Step {
    Change(ClientId, Ticket, Change),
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
            Self::Change(client, ticket, ref change) => {
                return change_once(txn, client, ticket, change).await;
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
                    && inode.names == 0
                    && !sessions.borrow_mut().must_keep(id)
                {
                    names::destroy(txn, id, &inode);
                }
            }
            Self::Unmap { inode, ref stripes, finished } => {
                writes::unmap(txn, inode, stripes, finished).await?
            }
        }
        Ok(Answer::Done.into())
    }

    /// Whether the step has to work on a full device, since space cannot be freed without it.
    pub(crate) fn frees_space(&self) -> bool {
        let Self::Change(_, _, change) = self else { return true };
        matches!(
            change,
            Change::Unlink(_)
                | Change::RemoveDirectory(_)
                | Change::EndWrite { .. }
                | Change::SetAttributes(..)
        )
    }

    /// The file data that the step adds to its round.
    pub(crate) fn data_bytes(&self) -> usize {
        match self {
            Self::Change(_, _, Change::Write { head, .. }) => head.len(),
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
            let outcome = apply(txn, client, change).await?;
            if let Outcome::Answered(answer) = &outcome {
                txn.put(key, &(ticket.sequence, answer));
            }
            outcome
        }
    };
    if let (Change::Create(_, _, Some(handle)), Outcome::Answered(Answer::Attributes(new))) =
        (change, &outcome)
    {
        txn.sessions.borrow_mut().open(client, *handle, new.id)?;
    }
    Ok(outcome)
}

async fn apply(txn: &mut Txn<'_>, client: ClientId, change: &Change) -> Result<Outcome, FsError> {
    let done = |()| Answer::Done;
    let answer = match *change {
        Change::Create(ref place, ref node, _) => {
            names::create(txn, place, node).await.map(Answer::Attributes)
        }
        Change::Link(ref place, id) => names::link(txn, place, id).await.map(Answer::Attributes),
        Change::Unlink(ref place) => names::unlink(txn, place, false).await.map(done),
        Change::RemoveDirectory(ref place) => names::unlink(txn, place, true).await.map(done),
        Change::Rename { ref from, ref to, mode } => {
            rename::rename(txn, from, to, mode).await.map(done)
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
