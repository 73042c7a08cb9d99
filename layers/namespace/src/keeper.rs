//! Begins and ends sessions, and keeps their time.
//!
//! Time is counted in ticks, each of which is a step. So no lease runs out while the server itself
//! is stopped, or waits for its node.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::or;
use plait_model::{
    Attach, Denial, Era, FsError, Refusal, SEQUENCER, SLOTS, Standing, TreeState, keys,
};
use plait_netproto::ClientId;
use plait_runtime::Signal;

use crate::access;
use crate::effects::{self, Effect};
use crate::intention::{Intention, Topic};
use crate::server::Namespace;
use crate::sessions::Session;
use crate::txn::{Actor, Setback, Txn};

pub(crate) const TICK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Keeper {
    wanted: Cell<bool>,
    woken: Signal,
}

impl Keeper {
    /// A client has come or gone, and may have taken or left a seat.
    pub(crate) fn wake(&self) {
        self.wanted.set(true);
        self.woken.notify();
    }

    pub(crate) async fn run(&self, namespace: &Namespace) {
        // An eviction may wait for a node, and the server has to stay confirmed meanwhile.
        let keep_time = async {
            loop {
                namespace.host.sleep(TICK).await;
                tick(namespace).await;
                self.wake();
            }
        };
        or(keep_time, self.keep_evicting(namespace)).await;
    }

    async fn keep_evicting(&self, namespace: &Namespace) {
        loop {
            self.woken.until(|| self.wanted.take()).await;
            access::dismiss_ended(namespace);
            let lapsed = namespace.sessions.borrow().lapsed();
            if !lapsed.is_empty()
                && let Err(refusal) = evict(namespace, lapsed).await
            {
                tracing::error!(?refusal, "cannot evict a client yet");
            }
        }
    }
}

async fn tick(namespace: &Namespace) {
    let step = async |txn: &mut Txn<'_>| {
        // A server that has been replaced finds that out by trying to write.
        let is_deposed = !namespace.rounds.confirm(namespace).await?;
        txn.changes.has_header = is_deposed || !namespace.rounds.lazy.borrow().is_empty();
        if txn.changes.header.is_rolled_back && !namespace.sessions.borrow().is_in_grace() {
            txn.header().is_rolled_back = false;
        }
        Ok(())
    };
    // If the node refuses, the closes wait for the next batch.
    let _ = namespace.step(Actor::Server, step).await;
    namespace.sessions.borrow_mut().tick();
    // Others may be waiting for its locks, so one that has stopped is evicted.
    if namespace.partition == SEQUENCER {
        let holders = namespace.trees.lock_holders().into_iter().filter_map(|tree| tree.tenant);
        holders.for_each(|tenant| namespace.sessions.borrow_mut().want(tenant.client));
    }
}

/// What a client had goes to others only once no node will take a write of its.
async fn evict(namespace: &Namespace, clients: Vec<ClientId>) -> Result<(), Refusal> {
    let mut evicted = Vec::new();
    for client in clients {
        let step = async |txn: &mut Txn<'_>| {
            let mut sessions = namespace.sessions.borrow_mut();
            let has_lapsed = sessions.lapsed().contains(&client);
            let Some(session) = sessions.get_mut(client).filter(|_| has_lapsed) else {
                return Ok(None);
            };
            session.evicted = true;
            txn.header().token.0 += 1;
            erase(txn, client);
            Ok(Some((client, session.tenure.is_over)))
        };
        evicted.extend(namespace.step(Actor::Server, step).await?);
    }
    let token = namespace.rounds.header().token;
    namespace.fences.raise(&namespace.groups, namespace.partition, token).await?;
    namespace.token.update(|known| known.max(token));
    for (client, was_dismissed) in evicted {
        if !was_dismissed {
            tracing::warn!(client = client.0, "evicted a client that had gone or fallen silent");
        }
        effects::forget(namespace, client);
    }
    Ok(())
}

fn erase(txn: &mut Txn<'_>, client: ClientId) {
    (0..SLOTS).for_each(|slot| txn.delete(keys::reply(client, slot)));
    txn.delete(keys::cursor(client));
    txn.delete(keys::outcome(client));
    txn.push(Topic::Session.close(client.0));
}

pub(crate) async fn attach(
    namespace: &Namespace,
    client: ClientId,
    claims: Attach,
) -> Result<Standing, Refusal> {
    namespace.sessions.borrow_mut().connect(client);
    let step = async |txn: &mut Txn<'_>| {
        let era = match namespace.sessions.borrow().get(client) {
            Some(session) if session.evicted => return Err(Setback::Wait),
            Some(Session { profile, .. })
                if profile.is_lane != claims.profile.is_lane
                    || !profile.is_lane && profile.tree != namespace.tree =>
            {
                return Err(FsError::Invalid.into());
            }
            Some(session) => session.era,
            None if namespace.state() == TreeState::Vacated => return Err(Denial::Gone.into()),
            None => {
                let era = Era(namespace.host.random_u64());
                txn.push(Intention::Session(client, era, claims.profile).open());
                era
            }
        };
        txn.then(Effect::Attach(client, era, Box::new(claims.clone())));
        Ok(())
    };
    namespace.step(Actor::Server, step).await?;
    standing(namespace, client).map_err(|_| Refusal::Again)
}

pub(crate) fn standing(namespace: &Namespace, client: ClientId) -> Result<Standing, FsError> {
    let sessions = namespace.sessions.borrow();
    let session =
        sessions.get(client).filter(|session| !session.evicted).ok_or(FsError::Evicted)?;
    Ok(Standing { era: session.era, token: namespace.token.get() })
}

pub(crate) fn detach(txn: &mut Txn<'_>, client: ClientId) {
    if let Some(Session { tenure, .. }) = txn.namespace.sessions.borrow_mut().get_mut(client) {
        tenure.has_left = true;
        // Its warrants must not outlast the session, or revoking its token would miss them.
        if tenure.is_warranted {
            tenure.is_over = true;
            return txn.namespace.keeper.wake();
        }
    }
    erase(txn, client);
    txn.then(Effect::Forget(client));
}
