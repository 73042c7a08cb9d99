//! Finishes the intentions to tidy: dismisses dead writers, trims and reconciles files, and removes
//! orphans.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_lite::future::zip;
use futures_util::future::join_all;
use plait_model::{
    Blocks, Body, Denial, FsError, Inode, InodeId, Refusal, Regions, STRIPE_BYTES, Stripe,
    StripeIndex, keys,
};
use plait_netproto::ClientId;
use plait_netproto::node::{Op, Purpose};
use plait_runtime::Signal;

use crate::intention::{Intention, Topic};
use crate::reconcile::Stretch;
use crate::rounds::pause_after;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{objects, queries, writes};

const RUNNING_MAX: usize = 64;
const TRIES_MAX: u32 = 3;
/// Further inodes are found again among the open intentions.
const DUE_MAX: usize = 65_536;
/// More than a client keeps a pin that it has no use for.
const RECLAIM_WAIT: Duration = Duration::from_millis(2500);
const RECLAIM_POLL: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(crate) struct Collector {
    due: RefCell<BTreeSet<InodeId>>,
    /// Each file has one sweeper, so that a slow one cannot remove what was written after a quick
    /// one had finished.
    running: RefCell<BTreeSet<InodeId>>,
    /// Files that cannot be put in order for now. Whoever needs one gets the error, and need not wait.
    stuck: RefCell<BTreeMap<InodeId, FsError>>,
    wants_all: Cell<bool>,
    listing: Cell<bool>,
    changed: Signal,
}

/// What a file needs next of the nodes.
enum Sweep {
    /// These stripes, each with whether its object is shared and so has to stay, to this size.
    Cut(Vec<(StripeIndex, Stripe, bool)>, u64),
    /// The cut goes through a stripe that is shared.
    Unshare(StripeIndex, Stripe),
    Reconcile(Stretch),
}

impl Collector {
    pub(crate) fn note(&self, inode: InodeId) {
        if self.due.borrow().len() < DUE_MAX {
            self.due.borrow_mut().insert(inode);
            self.changed.notify();
        } else {
            self.look_at_all();
        }
    }

    pub(crate) fn look_at_all(&self) {
        self.wants_all.set(true);
        self.changed.notify();
    }

    pub(crate) fn obstacle(&self, inode: InodeId) -> Option<FsError> {
        self.stuck.borrow().get(&inode).cloned()
    }

    fn get_stuck(&self, namespace: &Namespace, inode: InodeId, error: FsError) {
        if self.stuck.borrow().len() < DUE_MAX {
            self.stuck.borrow_mut().insert(inode, error);
            namespace.rounds.note_progress();
        }
    }

    /// The map has changed, so a group may be within reach again.
    pub(crate) fn retry_stuck(&self) {
        if !self.stuck.take().is_empty() {
            self.look_at_all();
        }
    }

    pub(crate) async fn run(&self, namespace: &Namespace) {
        zip(self.list(namespace), self.dispatch(namespace)).await;
    }

    async fn list(&self, namespace: &Namespace) {
        loop {
            self.changed.until(|| self.wants_all.take()).await;
            self.listing.set(true);
            let note = async |intention| {
                self.changed.until(|| self.due.borrow().len() < DUE_MAX / 2).await;
                if let Intention::Tidy(_, inode) = intention {
                    self.note(inode);
                }
            };
            if let Err(error) =
                Topic::Tidy(namespace.tree).for_each(&namespace.records.group, note).await
            {
                pause_after(namespace, &error.into()).await;
                self.wants_all.set(true);
            }
            self.listing.set(false);
        }
    }

    async fn dispatch(&self, namespace: &Namespace) {
        let next = || {
            let (mut due, mut running) = (self.due.borrow_mut(), self.running.borrow_mut());
            let inode = *due.difference(&running).next().filter(|_| running.len() < RUNNING_MAX)?;
            due.remove(&inode);
            running.insert(inode);
            Some(inode)
        };
        loop {
            let inode = self.changed.wait_for(next).await;
            namespace.spawn(async move |namespace| {
                let collector = &namespace.collector;
                collector.see_through(namespace, inode).await;
                collector.running.borrow_mut().remove(&inode);
                collector.changed.notify();
            });
        }
    }

    /// Tries a few times, and then lets other files have their turn.
    async fn see_through(&self, namespace: &Namespace, inode: InodeId) {
        for tries in 1..=TRIES_MAX {
            let epoch = namespace.groups.atlas().epoch();
            let Err(refusal) = tidy(namespace, inode).await else {
                self.stuck.borrow_mut().remove(&inode);
                return;
            };
            match &refusal {
                Refusal::Failed(FsError::Denied(Denial::Gone)) => return,
                // Only another map can help.
                Refusal::Failed(FsError::Unavailable)
                    if epoch == namespace.groups.atlas().epoch() =>
                {
                    return self.get_stuck(namespace, inode, FsError::Unavailable);
                }
                Refusal::Failed(error) if tries == TRIES_MAX => {
                    self.get_stuck(namespace, inode, error.clone())
                }
                _ => {}
            }
            pause_after(namespace, &refusal).await;
        }
        self.note(inode);
    }

    fn is_busy(&self) -> bool {
        self.wants_all.get()
            || self.listing.get()
            || !self.due.borrow().is_empty()
            || !self.running.borrow().is_empty()
    }

    /// Waits until what can be freed has been, and for other clients that may be about to let go.
    pub(crate) async fn reclaim(
        &self,
        namespace: &Namespace,
        client: ClientId,
    ) -> Result<(), Refusal> {
        let kept_by = |is_keeper: &dyn Fn(ClientId) -> bool| {
            namespace.leases.borrow().keepers().any(is_keeper)
        };
        let (host, deadline) = (&namespace.host, namespace.host.now() + RECLAIM_WAIT);
        let mut freed = namespace.rounds.batches.get();
        loop {
            let is_busy = namespace.reaper.is_busy()
                || namespace.trees.served().iter().any(|tree| tree.collector.is_busy());
            let must_wait = namespace.sessions.borrow().is_in_grace()
                || kept_by(&|keeper| !namespace.sessions.borrow().is_attached(keeper));
            if !is_busy && !must_wait && !kept_by(&|keeper| keeper != client) {
                return Ok(());
            }
            if host.now() >= deadline {
                // A collector that is stuck, or is busy with many small files, is not waited for.
                freed = namespace.rounds.batches.get() - freed;
                let is_sweeping = is_busy && freed > 0 && self.due.borrow().is_empty();
                return if must_wait || is_sweeping { Err(Refusal::Again) } else { Ok(()) };
            }
            host.sleep(RECLAIM_POLL).await;
        }
    }
}

async fn tidy(namespace: &Namespace, id: InodeId) -> Result<(), Refusal> {
    while let Some(sweep) =
        namespace.step(Actor::Server, async |txn| examine(txn, id).await).await?
    {
        let (stripes, size) = match sweep {
            Sweep::Cut(stripes, size) => (stripes, size),
            Sweep::Unshare(index, stripe) => {
                objects::unshare(namespace, (id, index, stripe), None).await?;
                continue;
            }
            Sweep::Reconcile(stretch) => {
                stretch.reconcile(namespace, id).await?;

                continue;
            }
        };
        // Objects go before the entries that lead to them. Even after a failure every cut is waited
        // for, so that none outlives its sweep.
        let cuts = join_all(
            stripes
                .iter()
                .filter(|(.., is_shared)| !is_shared)
                .map(|&(index, stripe, _)| cut(namespace, id, index, stripe, size)),
        );
        cuts.await.into_iter().collect::<Result<(), _>>()?;
        namespace.step(Actor::Server, async |txn| unmap(txn, id, &stripes, size).await).await?;
    }
    Ok(())
}

/// Does what needs no sweep.
async fn examine(txn: &mut Txn<'_>, id: InodeId) -> Result<Option<Sweep>, Setback> {
    let namespace = txn.namespace;
    let Some(mut inode) = txn.peek(id).await?.filter(|inode| !inode.is_kept) else {
        return Ok(None);
    };
    let is_dead = inode.is_orphan(id) && txn.may_destroy(id);
    if let Body::File(file) = &mut inode.body {
        if file.trimming && is_dead && inode.size > 0 {
            // No sweep is under way, and the part that was to be kept may be damaged.
            (file.active, inode.size) = (Regions::default(), 0);
            txn.store_inode(id, &inode).await?;
            return trim(txn, id, &inode).await.map(Some);
        }
        if file.trimming {
            return trim(txn, id, &inode).await.map(Some);
        }
        if file.writer.is_some()
            && !namespace.sessions.borrow().is_in_grace()
            && !writes::has_lease(namespace, id, file)
        {
            writes::dismiss_writer(txn, id, file, false);
            txn.store_inode(id, &inode).await?;
        }
    }
    if inode.is_orphan(id) {
        txn.destroy_if_unused(id, inode).await?;
    }
    let file = txn.peek(id).await?.and_then(|inode| inode.file().ok());
    let torn = file.filter(|file| file.is_torn() && !file.trimming);
    match torn.and_then(|file| file.active.first()) {
        Some(region) => Ok(Some(Sweep::Reconcile(Stretch::of(txn, id, region).await?))),
        None => Ok(None),
    }
}

async fn trim(txn: &Txn<'_>, id: InodeId, inode: &Inode) -> Result<Sweep, Setback> {
    let (file, size) = (inode.file()?, inode.size);
    let stripes = queries::stripes_from(txn, id, StripeIndex::holding(size)).await?.into_iter();
    let stripes: Vec<_> = stripes
        .map(|(index, stripe)| (index, stripe, txn.namespace.must_clone(&file, &stripe)))
        .collect();
    Ok(match stripes.first() {
        Some(&(index, stripe, true)) if index.bytes_within(size) > 0 => {
            Sweep::Unshare(index, stripe)
        }
        _ => Sweep::Cut(stripes, size),
    })
}

/// Removes the part of a stripe that lies past `size`.
async fn cut(
    namespace: &Namespace,
    id: InodeId,
    index: StripeIndex,
    stripe: Stripe,
    size: u64,
) -> Result<(), Refusal> {
    let object = stripe.object(id, index);
    let op = match index.bytes_within(size) {
        0 => Op::Remove { object },
        kept => Op::Punch { object, offset: kept, length: STRIPE_BYTES - kept },
    };
    objects::change(namespace, stripe.group, op, Purpose::Growth).await
}

/// Brings the block map up to date with the cuts.
async fn unmap(
    txn: &mut Txn<'_>,
    id: InodeId,
    stripes: &[(StripeIndex, Stripe, bool)],
    size: u64,
) -> Result<(), Setback> {
    let Some(mut inode) = txn.peek(id).await? else { return Ok(()) };
    let file = inode.file_mut()?;
    for &(index, mut stripe, is_shared) in stripes {
        if is_shared {
            objects::retire(txn, stripe.object(id, index), stripe.group, stripe.born);
        }
        let (key, before) = (keys::stripe(id, index), stripe.written.count());
        let kept = index.bytes_within(size);
        stripe.written.set(Blocks::covered_by(&(kept..STRIPE_BYTES)), false);
        file.stripe_blocks = file.stripe_blocks.saturating_sub(before - stripe.written.count());
        if kept == 0 {
            file.stripes = file.stripes.saturating_sub(1);
            txn.delete(key);
        } else {
            txn.put(key, &stripe);
        }
    }
    if stripes.len() < queries::STRIPES_PER_PAGE as usize {
        file.trimming = false;
        // Should the count be wrong, an orphan must not be swept for ever.
        file.stripes = if size == 0 { 0 } else { file.stripes };
    }
    Ok(txn.store_inode(id, &inode).await?)
}
