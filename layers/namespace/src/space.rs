//! Grants of space, which let a client accept a write before it has reached a disk.
//!
//! Clients ask partition 0. When space is too short for another grant, all grants are called in,
//! and from then on each write waits for its own verdict.

use plait_model::{News, Refusal};
use plait_netproto::ClientId;

use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

const GRANT_BYTES_MIN: u64 = 2 << 20;
const GRANT_BYTES_MAX: u64 = 64 << 20;
/// A grant is at most this part of what is free and not promised, for a change can take more than
/// its data.
const SHARE: u64 = 4;

pub(crate) async fn grant(
    namespace: &Namespace,
    client: ClientId,
    unsaved_bytes: u64,
    more: bool,
) -> Result<u64, Refusal> {
    let promise = |bytes| {
        if let Some(session) = namespace.sessions.borrow_mut().get_mut(client) {
            session.promised_bytes = bytes;
        }
    };
    let unsaved_bytes = unsaved_bytes.min(GRANT_BYTES_MAX);
    promise(unsaved_bytes);
    namespace.rounds.note_progress();
    if !more {
        return Ok(0);
    }
    let free_bytes = namespace.groups.least_free_bytes().await?;
    let promised: u64 =
        namespace.sessions.borrow().all().map(|(_, session)| session.promised_bytes).sum();
    let granted = GRANT_BYTES_MAX.min(free_bytes.saturating_sub(promised) / SHARE);
    if granted >= GRANT_BYTES_MIN {
        promise(unsaved_bytes + granted);
        return Ok(granted);
    }
    // The caller saves its own changes before it writes any more.
    promise(0);
    namespace.step(Actor::Client(client), async |txn| call_in(txn)).await.map(|()| 0)
}

fn call_in(txn: &Txn<'_>) -> Result<(), Setback> {
    let mut sessions = txn.namespace.sessions.borrow_mut();
    let holders = sessions.all().filter(|(_, session)| session.promised_bytes > 0);
    let holders: Vec<_> = holders.map(|(client, session)| (client, session.is_quiet())).collect();
    for &(client, is_quiet) in &holders {
        sessions.want(client);
        if is_quiet {
            sessions.tell(client, News::ReturnSpace);
        }
    }
    if holders.is_empty() { Ok(()) } else { Err(Setback::Wait) }
}
