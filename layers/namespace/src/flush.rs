//! Has a tree's clients save what they have deferred. They keep their leases.

use std::collections::BTreeSet;

use plait_model::{Answer, FlushId, Level, News, Refusal};
use plait_netproto::ClientId;
use plait_runtime::Pending;

use crate::server::Namespace;
use crate::sessions::Sealing;
use crate::txn::{Setback, Txn};

/// Returns once all that had been deferred on this partition has been saved, or lost with an
/// evicted client.
pub(crate) fn all(namespace: &Namespace) -> Pending<'_, Result<(), Refusal>> {
    Box::pin(async move {
        // Beyond any that an earlier server has asked for.
        let first = FlushId(namespace.token.get().0 << 24);
        let flush = FlushId(namespace.latch.last_flush.get().max(first).0 + 1);
        namespace.latch.last_flush.set(flush);
        // A branch's clients also write the pages that have been changed through a mapping.
        let is_branch = namespace.own_view.is_some_and(|view| view.overlay.is_some());
        let holders = async |_: &mut Txn<'_>| match namespace.sessions.borrow().is_in_grace() {
            true => Err(Setback::Wait),
            false if is_branch => Ok(namespace
                .leases
                .borrow()
                .at_least(Level::Shared)
                .map(|(_, client)| client)
                .collect()),
            false => Ok(namespace.leases.borrow().exclusive_holders().collect()),
        };
        let holders: BTreeSet<_> = namespace.rounds.wait_out(namespace, holders).await?;
        if holders.is_empty() {
            return Ok(());
        }
        let step = async |_: &mut Txn<'_>| {
            let (mut sessions, mut outcome) = (namespace.sessions.borrow_mut(), Ok(()));
            for &client in &holders {
                let session = sessions.get_mut(client).filter(|session| session.profile.caches);
                let Some(sealing) = session.map(|session| &mut session.sealing) else { continue };
                if sealing.flushed < flush {
                    if sealing.flush_asked < flush {
                        sealing.flush_asked = flush;
                        sessions.tell(client, News::Flush(flush));
                    }
                    sessions.want(client);
                    outcome = Err(Setback::Wait);
                }
            }
            outcome
        };
        namespace.rounds.wait_out(namespace, step).await
    })
}

/// Takes a client's word for what it has done.
pub(crate) fn note(
    namespace: &Namespace,
    client: ClientId,
    done: impl FnOnce(&mut Sealing),
) -> Answer {
    if let Some(session) = namespace.sessions.borrow_mut().get_mut(client) {
        done(&mut session.sealing);
    }
    namespace.rounds.note_progress();
    Answer::Done
}
