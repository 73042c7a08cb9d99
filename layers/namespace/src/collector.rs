//! Finishes open intentions. After a restart this is all the recovery that there is.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use async_lock::Mutex;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use plait_model::{
    Body, FileState, FsError, InodeId, Intention, STRIPE_BYTES, Stripe, StripeIndex, decode, keys,
};
use plait_netproto::node::{Batch, Group, IntentionId, Op};
use plait_runtime::Signal;

use crate::records::Source;
use crate::server::Namespace;
use crate::sessions::GRACE;
use crate::step::Step;

/// How often intentions are looked at when nothing has called for it.
const INTERVAL: Duration = Duration::from_secs(1);
const INTENTIONS_PER_PAGE: u32 = 256;
const INTENTIONS_IN_FLIGHT: usize = 32;
const STRIPES_PER_STEP: u32 = 64;

#[derive(Default)]
pub(crate) struct Collector {
    wanted: Cell<bool>,
    passing: Mutex<()>,
    /// The files that are being swept. Each has one sweeper, so that a slow one cannot remove what
    /// was written after a quick one had finished.
    sweeping: RefCell<BTreeSet<InodeId>>,
    changed: Signal,
}

/// One page of a partition's open intentions.
pub(crate) async fn list_intentions(
    group: &Group,
    after: Option<IntentionId>,
) -> Result<Vec<Intention>, FsError> {
    group
        .intentions(after, INTENTIONS_PER_PAGE)
        .await?
        .iter()
        .map(|intention| decode(&intention.plan))
        .collect()
}

impl Collector {
    pub(crate) fn wake(&self) {
        self.wanted.set(true);
        self.changed.notify();
    }

    pub(crate) async fn run(&self, namespace: &Namespace) {
        loop {
            self.wanted.set(false);
            if let Err(error) = self.pass(namespace).await {
                tracing::error!(%error, "cannot list the open intentions");
            }
            namespace.host.within(INTERVAL, self.changed.until(|| self.wanted.get())).await;
        }
    }

    /// Frees all that can be freed, and waits out clients that are away and may be in the way.
    pub(crate) async fn reclaim(&self, namespace: &Namespace) -> Result<(), FsError> {
        let deadline = namespace.host.now() + GRACE + INTERVAL;
        while namespace.sessions.borrow().absentees_may_hold_files()
            && namespace.host.now() < deadline
        {
            namespace.host.sleep(INTERVAL / 10).await;
        }
        self.pass(namespace).await
    }

    async fn pass(&self, namespace: &Namespace) -> Result<(), FsError> {
        let _passing = self.passing.lock().await;
        let mut after = None;
        loop {
            let page = list_intentions(&namespace.records.group, after).await?;
            let finish = async |&intention| {
                if let Err(error) = self.finish(namespace, intention).await {
                    tracing::error!(%error, ?intention, "cannot finish an intention yet");
                }
            };
            stream::iter(&page).for_each_concurrent(INTENTIONS_IN_FLIGHT, finish).await;
            if page.len() < INTENTIONS_PER_PAGE as usize {
                return Ok(());
            }
            after = page.last().map(|intention| intention.id());
        }
    }

    /// The intention may have been closed since it was listed, so each case looks again.
    async fn finish(&self, namespace: &Namespace, intention: Intention) -> Result<(), FsError> {
        let (sessions, rounds) = (&namespace.sessions, &namespace.rounds);
        match intention {
            Intention::Session(client, era)
                if sessions.borrow().has_lapsed(client, namespace.host.now()) =>
            {
                sessions.borrow_mut().end(client);
                rounds.submit(Step::EndSession(client, era)).await?;
            }
            Intention::Write(inode) => {
                let body = namespace.records.find_inode(inode).await?.map(|inode| inode.body);
                if matches!(body, Some(Body::File(FileState { writer: Some(writer), .. })) if !sessions.borrow().is_known(writer))
                {
                    rounds.submit(Step::AbandonWrite(inode)).await?;
                    self.sweep(namespace, inode).await?;
                }
            }
            Intention::Trim(inode) => self.sweep(namespace, inode).await?,
            Intention::Remove(inode) if !sessions.borrow_mut().must_keep(inode) => {
                let body = namespace.records.find_inode(inode).await?.map(|inode| inode.body);
                rounds.submit(Step::Destroy(inode)).await?;
                // A stripe that was mapped just now wakes the next pass.
                if matches!(body, None | Some(Body::File(FileState { stripes: 1.., .. }))) {
                    self.sweep(namespace, inode).await?;
                }
            }
            Intention::Session(..) | Intention::Remove(_) => {}
        }
        Ok(())
    }

    /// Removes what lies past the size of a file that is being trimmed, or all of one that is gone.
    pub(crate) async fn sweep(&self, namespace: &Namespace, inode: InodeId) -> Result<(), FsError> {
        self.changed.until(|| self.sweeping.borrow_mut().insert(inode)).await;
        let outcome = sweep_alone(namespace, inode).await;
        self.sweeping.borrow_mut().remove(&inode);
        self.changed.notify();
        outcome
    }
}

async fn sweep_alone(namespace: &Namespace, id: InodeId) -> Result<(), FsError> {
    let (intention, size) = match namespace.records.find_inode(id).await? {
        None => (Intention::Remove(id), 0),
        Some(inode) if matches!(inode.body, Body::File(FileState { trimming: true, .. })) => {
            (Intention::Trim(id), inode.size)
        }
        Some(_) => return Ok(()),
    };
    loop {
        let (from, to) = keys::Table::Stripes.of(id, StripeIndex::holding(size).0);
        let page = namespace.records.group.scan(from, to, STRIPES_PER_STEP).await?;
        // Objects go before the entries that lead to them.
        let cuts = page.iter().map(async |(key, value)| {
            let index = StripeIndex(keys::parse(key).ok_or(FsError::Invalid)?.1);
            Ok::<_, FsError>(
                cut_stripe(namespace, id, index, decode(value)?, size).await?.then_some(index),
            )
        });
        // Even after a failure every cut is waited for, so that none outlives its sweep.
        let stripes = join_all(cuts)
            .await
            .into_iter()
            .filter_map(Result::transpose)
            .collect::<Result<_, _>>()?;
        let finished = (page.len() < STRIPES_PER_STEP as usize).then_some(intention);
        namespace.rounds.submit(Step::Unmap { inode: id, stripes, finished }).await?;
        if finished.is_some() {
            return Ok(());
        }
    }
}

/// Removes the part of a stripe that lies past `size`. True if that was all of it.
async fn cut_stripe(
    namespace: &Namespace,
    inode: InodeId,
    index: StripeIndex,
    stripe: Stripe,
    size: u64,
) -> Result<bool, FsError> {
    let (object, kept) = (stripe.object(inode, index), index.bytes_within(size));
    let op = if kept == 0 {
        Op::Remove { object }
    } else {
        Op::Punch { object, offset: kept, length: STRIPE_BYTES - kept }
    };
    let batch =
        Batch { ops: vec![op], generation: namespace.records.view.generation, ..Batch::default() };
    namespace.groups.get(stripe.group)?.batch(batch).await?;
    Ok(kept == 0)
}
