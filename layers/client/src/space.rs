//! The client's grant of space. A change that it covers can be accepted before it is saved.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use plait_model::{FsError, PartitionId, Request};
use plait_runtime::Turns;

use crate::session::{expect_answer, failure};
use crate::shared::Shared;

/// The partition that makes the grants.
pub(crate) const BANK: PartitionId = PartitionId(0);
/// After a refusal, changes wait for their own verdicts for this long.
const REFUSAL_TIME: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(crate) struct Space {
    credit_bytes: Cell<u64>,
    refused_until: Cell<Option<Instant>>,
    asking: Turns,
    returning: Cell<bool>,
}

impl Space {
    pub(crate) fn spend(&self, bytes: usize) -> bool {
        self.credit_bytes
            .get()
            .checked_sub(bytes as u64)
            .inspect(|&left| self.credit_bytes.set(left))
            .is_some()
    }

    pub(crate) fn forfeit(&self) {
        self.credit_bytes.set(0);
    }
}

/// Waits for room in the backlog, and asks for space unless `bytes` are covered.
pub(crate) async fn prepare(shared: &Shared, bytes: usize) -> Result<(), FsError> {
    shared.access.may_change()?;
    let space = &shared.space;
    let is_short = || {
        space.credit_bytes.get() < bytes as u64
            && space.refused_until.get() <= Some(shared.host.now())
    };
    if is_short() {
        let _turn = space.asking.take().await;
        while is_short() {
            let (granted, had_unsaved) = ask(shared, true).await?;
            space.credit_bytes.set(granted);
            if granted > 0 {
                break;
            } else if had_unsaved {
                shared.backlog.save(shared.backlog.last()).await;
            } else {
                space.refused_until.set(Some(shared.host.now() + REFUSAL_TIME));
            }
        }
    }
    shared.backlog.room().await;
    Ok(())
}

/// Returns the grant, and whether the request told of unsaved changes.
async fn ask(shared: &Shared, more: bool) -> Result<(u64, bool), FsError> {
    let unsaved_bytes = Cell::new(0);
    let request = || {
        shared.space.forfeit();
        unsaved_bytes.set(shared.backlog.bytes() as u64);
        Request::Space { unsaved_bytes: unsaved_bytes.get(), more }
    };
    let answer = shared.session(BANK)?.call_in(shared, None, request).await.map_err(failure)?;
    Ok((expect_answer!(answer, Space)?, unsaved_bytes.get() > 0))
}

pub(crate) fn give_back(shared: &Shared) {
    shared.space.forfeit();
    if !shared.space.returning.replace(true) {
        shared.spawn(async |shared| {
            shared.backlog.save(shared.backlog.last()).await;
            // A request for more gives it all back too. If this fails, the server asks again.
            if shared.space.asking.is_idle() {
                let _turn = shared.space.asking.take().await;
                drop(ask(shared, false).await);
            }
            shared.space.returning.set(false);
        });
    }
}

/// Runs `attempt`, and once more if it lacked space that was about to be freed.
pub(crate) async fn with_room<T>(
    shared: &Shared,
    attempt: impl AsyncFn() -> Result<T, FsError>,
) -> Result<T, FsError> {
    match attempt().await {
        Err(FsError::NoSpace) => {
            shared.cache.drop_unused(shared);
            let reclaims = shared.sessions.iter().map(async |session| {
                session.send_releases(shared).await;
                session.call(shared, Request::Reclaim).await.map(drop).map_err(failure)
            });
            let outcomes = Box::pin(join_all(reclaims)).await.into_iter();
            outcomes
                .filter(|outcome| *outcome != Err(FsError::Unavailable))
                .collect::<Result<(), _>>()?;
            attempt().await
        }
        outcome => outcome,
    }
}
