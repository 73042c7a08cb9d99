//! The advisory locks on a partition's files.
//!
//! Nobody waits here. A client that is refused is told when the file's locks change, and tries again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use plait_model::{
    ANNOUNCEMENT_TIME, Answer, FsError, InodeId, LOCKS_MAX, Level, Lock, LockCall, LockClass,
    LockMode, LockOwner, Locks, News,
};
use plait_netproto::ClientId;

use crate::txn::{Setback, Txn};

type Holder = (ClientId, LockOwner);

#[derive(Default)]
pub(crate) struct LockTable {
    held: BTreeMap<InodeId, BTreeMap<ClientId, Locks>>,
    counts: BTreeMap<ClientId, usize>,
    /// What each owner waits for, until it is told to try again.
    waits: BTreeMap<InodeId, Vec<(ClientId, Lock)>>,
    /// Until when each client may be about to unlock a file.
    announced: BTreeMap<(InodeId, ClientId), Instant>,
}

pub(crate) async fn call(
    txn: &mut Txn<'_>,
    client: ClientId,
    id: InodeId,
    lock: Lock,
    call: LockCall,
) -> Result<Answer, Setback> {
    let namespace = txn.namespace;
    txn.resident(id).await?;
    if lock.first > lock.last || namespace.leases.borrow().level(id, client) == Level::None {
        return Err(FsError::Invalid.into());
    }
    if namespace.sessions.borrow().is_in_grace() {
        return Err(Setback::Wait);
    }
    let (table, now) = (&mut *namespace.locks.borrow_mut(), namespace.host.now());
    if matches!(call, LockCall::Wait | LockCall::GiveUp) {
        table.retain_waits(id, |&wait| wait != (client, lock));
    }
    let conflict = table.in_the_way(client, id, lock).next();
    match (call, conflict) {
        (LockCall::GiveUp, _) => {}
        (LockCall::Announce, _) => {
            table.announced.retain(|_, until| now < *until);
            table.announced.insert((id, client), now + ANNOUNCEMENT_TIME);
        }
        (LockCall::Try | LockCall::Wait, None) => {
            table.set(client, id, lock)?;
            txn.tell(|| News::Locked(id, lock));
            table.wake(id).into_iter().for_each(|waiter| {
                namespace.sessions.borrow_mut().tell(waiter, News::Unlocked(id))
            });
        }
        (LockCall::Wait, Some(_)) => table.wait(client, id, lock)?,
        (LockCall::Test | LockCall::Try, _) => {}
    }
    for (holder, _) in table.in_the_way(client, id, lock) {
        namespace.sessions.borrow_mut().want(holder);
    }
    // Another host's pid would mean nothing.
    let shown = |(holder, found): (_, Lock)| {
        if holder == client { found } else { Lock { pid: 0, ..found } }
    };
    let may_end = |&(holder, _): &(ClientId, Lock)| {
        matches!(call, LockCall::Test | LockCall::Try)
            && table.announced.get(&(id, holder)).is_some_and(|&until| now < until)
    };
    Ok(conflict
        .filter(may_end)
        .map(shown)
        .map_or(Answer::Conflict(conflict.map(shown)), Answer::Undecided))
}

impl LockTable {
    fn in_the_way(
        &self,
        client: ClientId,
        id: InodeId,
        lock: Lock,
    ) -> impl Iterator<Item = (ClientId, Lock)> {
        let holders = self.held.get(&id).into_iter().flatten();
        holders.flat_map(|(&holder, locks)| locks.0.iter().map(move |&held| (holder, held))).filter(
            move |(holder, held)| {
                (*holder, held.owner) != (client, lock.owner) && held.excludes(&lock)
            },
        )
    }

    fn set(&mut self, client: ClientId, id: InodeId, lock: Lock) -> Result<(), FsError> {
        let mut locks =
            self.held.get(&id).and_then(|held| held.get(&client)).cloned().unwrap_or_default();
        let others = self.counts.get(&client).unwrap_or(&0) - locks.0.len();
        locks.set(lock);
        if others + locks.0.len() > LOCKS_MAX {
            return Err(FsError::TooManyLocks);
        }
        self.replace(client, id, locks);
        Ok(())
    }

    fn replace(&mut self, client: ClientId, id: InodeId, locks: Locks) {
        let (held, count) =
            (self.held.entry(id).or_default(), self.counts.entry(client).or_default());
        *count += locks.0.len();
        if locks.0.is_empty() {
            self.announced.remove(&(id, client));
        }
        let earlier =
            if locks.0.is_empty() { held.remove(&client) } else { held.insert(client, locks) };
        *count -= earlier.map_or(0, |earlier| earlier.0.len());
        if held.is_empty() {
            self.held.remove(&id);
        }
        if *count == 0 {
            self.counts.remove(&client);
        }
    }

    /// Takes a client's word for a lock that it got from another server.
    pub(crate) fn restore(&mut self, client: ClientId, id: InodeId, lock: Lock) {
        if lock.first <= lock.last
            && lock.mode != LockMode::Unlocked
            && self.set(client, id, lock).is_err()
        {
            tracing::warn!(client = client.0, "a client has brought more locks than it may have");
        }
    }

    /// Returns the clients that should try again.
    pub(crate) fn drop_all(&mut self, client: ClientId, id: InodeId) -> BTreeSet<ClientId> {
        if self.held.contains_key(&id) {
            self.replace(client, id, Locks::default());
        }
        self.wake(id)
    }

    fn wake(&mut self, id: InodeId) -> BTreeSet<ClientId> {
        self.waits.remove(&id).into_iter().flatten().map(|(client, _)| client).collect()
    }

    fn wait(&mut self, client: ClientId, id: InodeId, lock: Lock) -> Result<(), FsError> {
        if self.waits.values().flatten().filter(|(waiter, _)| *waiter == client).count()
            >= LOCKS_MAX
        {
            return Err(FsError::TooManyLocks);
        }
        if lock.class == LockClass::Range && self.would_deadlock(client, id, lock) {
            return Err(FsError::Deadlock);
        }
        self.waits.entry(id).or_default().push((client, lock));
        Ok(())
    }

    /// Whether any who are in the lock's way wait, through any others, for its owner.
    fn would_deadlock(&self, client: ClientId, id: InodeId, lock: Lock) -> bool {
        let (mut seen, mut pending) = (BTreeSet::<Holder>::new(), vec![(client, id, lock)]);
        while let Some((waiter, id, wanted)) = pending.pop() {
            for (holder, held) in self.in_the_way(waiter, id, wanted) {
                if (holder, held.owner) == (client, lock.owner) {
                    return true;
                }
                if !seen.insert((holder, held.owner)) {
                    continue;
                }
                for (&id, waits) in &self.waits {
                    let own = waits.iter().filter(|(other, wait)| {
                        (*other, wait.owner, wait.class) == (holder, held.owner, LockClass::Range)
                    });
                    pending.extend(own.map(|&(_, wait)| (holder, id, wait)));
                }
            }
        }
        false
    }

    pub(crate) fn stop_waiting(&mut self, client: ClientId) {
        self.waits.values_mut().for_each(|waits| waits.retain(|(waiter, _)| *waiter != client));
        self.waits.retain(|_, waits| !waits.is_empty());
    }

    fn retain_waits(&mut self, id: InodeId, keep: impl Fn(&(ClientId, Lock)) -> bool) {
        let waits = self.waits.entry(id).or_default();
        waits.retain(keep);
        if waits.is_empty() {
            self.waits.remove(&id);
        }
    }
}
