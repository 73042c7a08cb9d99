//! Advisory locks. The file's partition decides; we keep a copy of ours to tell its next server.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::or;
use plait_model::{
    ANNOUNCEMENT_TIME, Answer, FsError, Level, Lock, LockCall, LockClass, LockMode, LockOwner,
    Request,
};

use crate::leases;
use crate::node::Node;
use crate::session::expect_answer;
use crate::shared::Shared;

/// A waiter asks again now and then, so that the server notices a holder that has fallen silent.
const RETRY_TIME: Duration = Duration::from_secs(1);
const UNDECIDED_PAUSE: Duration = Duration::from_millis(1);

/// Returns a lock that is in the way.
pub(crate) async fn call(
    shared: &Shared,
    node: &Rc<Node>,
    lock: Lock,
    call: LockCall,
) -> Result<Option<Lock>, FsError> {
    let mut deadline = None;
    loop {
        let found = match attempt(shared, Rc::clone(node), lock, call).await? {
            Answer::Undecided(found) => found,
            answer => return expect_answer!(answer, Conflict),
        };
        // Only a `close` that came before this call has to be waited for.
        if shared.host.now() >= *deadline.get_or_insert(shared.host.now() + ANNOUNCEMENT_TIME) {
            return Ok(Some(found));
        }
        shared.host.sleep(UNDECIDED_PAUSE).await;
    }
}

/// Runs to its end, and before any later one, even if its caller goes.
async fn attempt(
    shared: &Shared,
    node: Rc<Node>,
    lock: Lock,
    call: LockCall,
) -> Result<Answer, FsError> {
    let work = async move |shared: &Shared| {
        let _turn = node.locking.turn.take().await;
        loop {
            if lock.mode == LockMode::Unlocked && !has_any(&node, lock.owner, lock.class) {
                return Ok(Answer::Conflict(None));
            }
            drop(leases::hold(shared, &node, Level::Pin).await?);
            match leases::ask(shared, &node, Request::Lock(node.id, lock, call)).await {
                // The pin went with an eviction.
                Err(FsError::Invalid) if node.level() == Level::None => {}
                answer => return answer,
            }
        }
    };
    shared.detached(work).await
}

pub(crate) fn has_any(node: &Node, owner: LockOwner, class: LockClass) -> bool {
    node.locking.held.borrow().0.iter().any(|held| (held.owner, held.class) == (owner, class))
}

/// Waits for the lock until `interruption`, or if there is none does not wait.
pub(crate) async fn set(
    shared: &Shared,
    node: &Rc<Node>,
    lock: Lock,
    interruption: Option<impl Future<Output = ()>>,
) -> Result<(), FsError> {
    let kind = if interruption.is_some() { LockCall::Wait } else { LockCall::Try };
    let mut interruption = pin!(interruption);
    loop {
        let seen = node.locking.chances.get();
        if call(shared, node, lock, kind).await?.is_none() {
            return Ok(());
        }
        // As on Linux, a `flock` that cannot be converted is given up, so two upgrades cannot deadlock.
        if lock.class == LockClass::Flock && has_any(node, lock.owner, lock.class) {
            call(shared, node, Lock::none(lock.owner, lock.class), LockCall::Try).await?;
        }
        let Some(interruption) = interruption.as_mut().as_pin_mut() else {
            return Err(FsError::Locked);
        };
        let interrupted = async {
            interruption.await;
            true
        };
        let chance = async {
            shared
                .host
                .within(RETRY_TIME, node.changed.until(|| node.locking.chances.get() != seen))
                .await;
            false
        };
        if or(interrupted, chance).await {
            return call(shared, node, lock, LockCall::GiveUp).await.and(Err(FsError::Interrupted));
        }
    }
}
