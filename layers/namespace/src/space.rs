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
const UNSAVED_BYTES_MAX: u64 = 1 << 40;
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
    // One at a time, so that no promise shrinks after the free space has been measured.
    let turn = namespace.granting.take().await;
    let unsaved_bytes = unsaved_bytes.min(UNSAVED_BYTES_MAX);
    promise(unsaved_bytes);
    namespace.rounds.note_progress();
    if !more {
        return Ok(0);
    }
    let promised: u64 =
        namespace.sessions.borrow().all().map(|(_, session)| session.promised_bytes).sum();
    let free_bytes = namespace.groups.least_free_bytes().await?;
    let granted = GRANT_BYTES_MAX.min(free_bytes.saturating_sub(promised) / SHARE);
    if granted >= GRANT_BYTES_MIN {
        promise(unsaved_bytes + granted);
        return Ok(granted);
    }
    drop(turn);
    // A caller with unsaved changes saves them and asks again, so no two wait for each other.
    if unsaved_bytes == 0 {
        namespace.step(Actor::Client(client), async |txn| call_in(txn)).await?;
    }
    Ok(0)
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
