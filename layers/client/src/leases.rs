//! Getting a lease, and asking an inode's partition wherever that is by now.

use futures_lite::future::or;
use plait_model::{Answer, FsError, Level, Refusal, Request};
use plait_runtime::Pending;

use crate::downstream;
use crate::node::{Node, Revision};
use crate::session::failure;
use crate::shared::{Counted, Shared};

/// More calls that may block would leave no room on a connection for those that unblock them.
const ASKING_MAX: u32 = 192;

/// Whether the lease is of at least `level` and in force, with all that it covers known.
pub(crate) fn covers(shared: &Shared, node: &Node, level: Level) -> bool {
    let is_known =
        level < Level::Shared || node.inode.borrow().is_some() && !node.users.unsettled.get();
    node.level() >= level && is_known && is_in_force(shared, node)
}

/// Whether changes to the inode can be deferred.
pub(crate) fn is_ours(shared: &Shared, node: &Node) -> bool {
    covers(shared, node, Level::Exclusive)
        && (node.lease.get().recalled.is_none() || node.shifts.is_on())
}

/// What the inode's contents or names can be kept under. `None` if that would not be safe, or not pay.
pub(crate) fn steady_revision(shared: &Shared, node: &Node) -> Option<Revision> {
    let is_steady = shared.profile.caches
        && covers(shared, node, Level::Shared)
        && !shared.backlog.is_dirty(node)
        && !node.saving.direct.get()
        && !downstream::is_contended(shared, node);
    is_steady.then(|| node.revision.get())
}

pub(crate) fn is_in_force(shared: &Shared, node: &Node) -> bool {
    shared.session(node.partition.get()).is_ok_and(|session| session.is_valid(shared.host.now()))
}

/// Gets a lease, which no recall takes away while the guard lives.
pub(crate) async fn hold<'a>(
    shared: &Shared,
    node: &'a Node,
    level: Level,
) -> Result<Counted<'a>, FsError> {
    if level == Level::Exclusive {
        shared.access.may_change()?;
    }
    loop {
        node.changed.until(|| level < Level::Shared || !node.lease.get().yielding).await;
        if !covers(shared, node, level) {
            // A recall that follows the grant at once waits for this, so each grant gets its use.
            let _claimant = Counted::new(&node.users.claimants[level as usize], &node.changed);
            let acquire = async {
                settle(shared, node).await;
                ask(shared, node, Request::Acquire { inode: node.id, need: level, wish: level })
                    .await
                    .map(drop)
            };
            // Another call's grant may come first, and then our request may wait for that recall.
            let covered = async {
                node.changed.until(|| covers(shared, node, level)).await;
                Ok(())
            };
            or(acquire, covered).await?;
        }
        if covers(shared, node, level) {
            node.users.last_used.set(Some(shared.host.now()));
            return Ok(Counted::new(&node.users.holders, &node.changed));
        }
    }
}

/// Waits until the server knows all that we have done to the inode.
pub(crate) async fn settle(shared: &Shared, node: &Node) {
    node.changed.until(|| !node.users.unsettled.get()).await;
    shared.backlog.save(node.saving.last.get()).await;
}

pub(crate) fn ask<'a>(
    shared: &'a Shared,
    node: &'a Node,
    request: Request,
) -> Pending<'a, Result<Answer, FsError>> {
    Box::pin(async move {
        follow(shared, node, async || {
            shared.session(node.partition.get())?.call(shared, request.clone()).await
        })
        .await
    })
}

/// Runs `call` until it has been made at the partition that has the inode.
pub(crate) async fn follow<T>(
    shared: &Shared,
    node: &Node,
    call: impl AsyncFn() -> Result<T, Refusal>,
) -> Result<T, FsError> {
    shared.backlog.save(node.saving.born.get()).await;
    let home = node.id.home(shared.sessions.len());
    let mut has_started_over = node.partition.get() == home;
    loop {
        let session = shared.session(node.partition.get())?;
        session.answered.until(|| session.asking.get() < ASKING_MAX).await;
        let _asking = Counted::new(&session.asking, &session.answered);
        match call().await {
            Err(Refusal::Moved(_)) if node.partition.get() != session.partition => {}
            Err(Refusal::Moved(to)) => {
                // No inode moves on which we have a lease that counts.
                node.update_lease(|lease| lease.level = Level::None);
                node.make_stale();
                node.partition.set(to);
            }
            // What a restore or a merge brings back is at its home, wherever it was before.
            Err(Refusal::Failed(FsError::Stale | FsError::NotFound))
                if node.level() == Level::None
                    && !std::mem::replace(&mut has_started_over, true) =>
            {
                node.partition.set(home)
            }
            outcome => return outcome.map_err(failure),
        }
    }
}
