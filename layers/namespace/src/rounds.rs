//! The partition's one writer. Steps take turns, and what they have changed goes to the node as
//! one batch when no other is waiting. Each returns once that is durable.
//!
//! Steps never overlap, so they need no locks, and those that arrive during one batch share the
//! next. A step whose caller has gone is dropped whole.

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use plait_model::{Denial, FsError, InodeId, Level, Refusal, TreeId, TreeState, encode};
use plait_netproto::node::{Batch, Item, Op, Purpose};
use plait_runtime::{Pending, Signal, Turn, Turns};

use crate::effects::{self, Effect};
use crate::header::{CommitError, Header};
use crate::server::Namespace;
use crate::takeover::Ballot;
use crate::txn::{Actor, Changes, Setback, Txn};
use crate::versioning;

/// So that a long queue of reads does not keep a change from its commit.
const STEPS_MAX: usize = 64;
/// A request that has been blocked for this long is turned back, and frees its share of the connection.
pub(crate) const WAIT_MAX: Duration = Duration::from_secs(1);
/// A server that has not been confirmed for this long answers no client.
const DOUBT_MAX: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Whether the node took a round's batch.
type Verdict = Rc<OnceCell<Result<(), FsError>>>;

pub(crate) struct Rounds {
    /// As it is stored.
    header: Cell<Header>,
    ballot: Ballot,
    /// No other server had begun to take over by then.
    pub confirmed: Cell<Instant>,
    open: RefCell<Changes>,
    verdict: RefCell<Verdict>,
    steps: Cell<usize>,
    /// The round takes no more steps, and is or will be on its way.
    sealed: Cell<bool>,
    turns: Turns,
    /// Closes of intentions, which ride with whatever batch comes next.
    pub lazy: RefCell<Vec<(TreeId, Op)>>,
    pub batches: Cell<u64>,
    /// Counts the events that may have unblocked a step.
    progress: Cell<u64>,
    progressed: Signal,
    left: Signal,
    ended: Signal,
    reassured: Signal,
}

/// A step of any type, so that the code which runs steps is compiled once.
trait Step {
    fn run<'a>(&'a self, txn: &'a mut Txn<'_>) -> Pending<'a, Result<(), Setback>>;
}

struct Typed<F, T> {
    step: F,
    value: Cell<Option<T>>,
}

impl<F: AsyncFn(&mut Txn<'_>) -> Result<T, Setback>, T> Step for Typed<F, T> {
    fn run<'a>(&'a self, txn: &'a mut Txn<'_>) -> Pending<'a, Result<(), Setback>> {
        Box::pin(async move { (self.step)(txn).await.map(|value| self.value.set(Some(value))) })
    }
}

/// Tells the writer when a step has left the queue, however it left.
struct Queued<'a>(&'a Rounds, Option<Turn<'a>>);

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        if self.0.steps.get() > 0 {
            self.0.left.notify();
        }
    }
}

impl Rounds {
    pub(crate) fn new(ballot: Ballot, header: Header, confirmed: Instant) -> Self {
        let (verdict, steps, sealed, turns, lazy, batches, progress, progressed, left, ended) =
            Default::default();
        let (header, open) = (Cell::new(header), RefCell::new(Changes::none(header)));
        Self {
            header,
            ballot,
            confirmed: Cell::new(confirmed),
            open,
            verdict,
            steps,
            sealed,
            turns,
            lazy,
            batches,
            progress,
            progressed,
            left,
            ended,
            reassured: Signal::default(),
        }
    }

    pub(crate) fn header(&self) -> Header {
        self.header.get()
    }

    /// What the steps of this round have changed so far.
    pub(crate) fn open(&self) -> Ref<'_, Changes> {
        self.open.borrow()
    }

    pub(crate) fn note_progress(&self) {
        self.progress.update(|count| count + 1);
        self.progressed.notify();
    }

    /// False if another server has begun to take over.
    pub(crate) async fn confirm(&self, namespace: &Namespace) -> Result<bool, FsError> {
        let asked = namespace.host.now();
        let stands = self.ballot.stands(&namespace.records.group).await?;
        if stands {
            self.confirmed.set(asked);
            self.reassured.notify();
        }
        Ok(stands)
    }

    /// Waits while this server may have been replaced, as when it has been cut off or stopped.
    pub(crate) async fn assurance(&self, namespace: &Namespace) {
        self.reassured.until(|| namespace.host.now() - self.confirmed.get() < DOUBT_MAX).await;
    }

    /// Runs `step` as often as it takes, or until it has waited too long.
    pub(crate) async fn take<T>(
        &self,
        namespace: &Namespace,
        actor: Actor,
        step: impl AsyncFn(&mut Txn<'_>) -> Result<T, Setback>,
    ) -> Result<T, Refusal> {
        let step = Typed { step, value: Cell::new(None) };
        self.take_any(namespace, actor, &step).await?;
        Ok(step.value.take().expect("a step that succeeds leaves a value"))
    }

    fn take_any<'a>(
        &'a self,
        namespace: &'a Namespace,
        actor: Actor,
        step: &'a dyn Step,
    ) -> Pending<'a, Result<(), Refusal>> {
        Box::pin(async move {
            let (deadline, mut alone) = (namespace.host.now() + WAIT_MAX, false);
            loop {
                let seen = self.progress.get();
                match self.attempt(namespace, actor, alone, step).await {
                    Ok(Ok(())) => return Ok(()),
                    Ok(Err(Setback::Failed(error))) => return Err(error.into()),
                    Ok(Err(Setback::Moved(partition))) => return Err(Refusal::Moved(partition)),
                    Ok(Err(Setback::Wait | Setback::Begun)) => {
                        let patience = deadline - namespace.host.now();
                        let progress = self.progressed.until(|| self.progress.get() != seen);
                        if patience.is_zero()
                            || namespace.host.within(patience, progress).await.is_none()
                        {
                            return Err(Refusal::Again);
                        }
                    }
                    Err(refusal) if alone => return Err(refusal.into()),
                    // The node may have refused the round for another step's sake.
                    Ok(Err(Setback::NextRound)) | Err(_) => alone = true,
                }
            }
        })
    }

    /// For a step that may wait for any time, and may fail.
    pub(crate) async fn wait_out<T>(
        &self,
        namespace: &Namespace,
        step: impl AsyncFn(&mut Txn<'_>) -> Result<T, Setback>,
    ) -> Result<T, Refusal> {
        loop {
            match self.take(namespace, Actor::Server, &step).await {
                Err(Refusal::Again) => {}
                outcome => return outcome,
            }
        }
    }

    /// For a step that has to succeed in the end.
    pub(crate) async fn insist<T>(
        &self,
        namespace: &Namespace,
        actor: Actor,
        step: impl AsyncFn(&mut Txn<'_>) -> Result<T, Setback>,
    ) -> T {
        loop {
            match self.take(namespace, actor, &step).await {
                Ok(value) => return value,
                Err(Refusal::Again) => {}
                Err(refusal) => pause_after(namespace, &refusal).await,
            }
        }
    }

    /// The outer error is the node's refusal of the round.
    async fn attempt(
        &self,
        namespace: &Namespace,
        actor: Actor,
        alone: bool,
        step: &dyn Step,
    ) -> Result<Result<(), Setback>, FsError> {
        let mut queued = Queued(self, None);
        queued.1 = Some(self.turns.take().await);
        if alone && self.steps.get() > 0 {
            self.sealed.set(true);
            self.left.notify();
        }
        self.ended.until(|| !self.sealed.get()).await;
        if let Actor::Client(client) | Actor::Deferring(client) = actor
            && !namespace.sessions.borrow().is_attached(client)
        {
            return Ok(Err(Setback::Wait));
        }
        if namespace.state() == TreeState::Reaping {
            return Ok(Err(Denial::Gone.into()));
        }
        let mut txn = Txn::new(namespace, actor, self.open().header);
        let outcome = step.run(&mut txn).await;
        let (outcome, changes) = conclude(txn, outcome);
        if self.steps.get() == 0 && changes.is_empty() {
            effects::apply_all(namespace, changes.effects);
            return Ok(outcome);
        }
        self.open.borrow_mut().absorb(changes);
        self.steps.update(|count| count + 1);
        self.sealed.set(alone || self.steps.get() >= STEPS_MAX || self.open().is_full());
        let verdict = Rc::clone(&self.verdict.borrow());
        drop(queued);
        self.ended.wait_for(|| verdict.get().cloned()).await.map(|()| outcome)
    }

    /// Commits rounds until the server is deposed, and says why it was.
    pub(crate) async fn run(&self, namespace: &Namespace) -> String {
        loop {
            self.left
                .until(|| self.steps.get() > 0 && (self.sealed.get() || self.turns.is_idle()))
                .await;
            self.sealed.set(true);
            let changes = self.open.replace(Changes::none(self.header()));
            let serials = self.header().next_serial..changes.header.next_serial;
            let verdict = match self.commit(namespace, changes).await {
                Ok(()) => Ok(()),
                Err(CommitError::Refused(error)) => {
                    let id = |serial| {
                        InodeId::new(namespace.groups.map().origin, namespace.partition, serial)
                    };
                    if let (Some(first), Some(end)) = (id(serials.start), id(serials.end)) {
                        for tree in namespace.trees.served() {
                            tree.leases.borrow_mut().revoke(first..end);
                        }
                    }
                    Err(error)
                }
                // Silence makes the clients ask this server's successor.
                Err(CommitError::Deposed(reason)) => return reason,
            };
            self.open.borrow_mut().header = self.header();
            self.verdict.take().get_or_init(|| verdict);
            self.steps.set(0);
            self.sealed.set(false);
            self.ended.notify();
            self.note_progress();
        }
    }

    async fn commit(&self, namespace: &Namespace, changes: Changes) -> Result<(), CommitError> {
        const RIDERS_MAX: usize = 64;
        let Changes {
            mut header,
            mut records,
            versioned,
            mut ops,
            effects,
            purpose,
            is_optional,
            ..
        } = changes;
        let stirs_main =
            versioned.keys().any(|key| key.first() != Some(&plait_model::keys::OVERLAY));
        let stored = versioning::store(namespace, versioned).await.map_err(CommitError::Refused)?;
        // A removal that frees nothing must leave the last of a full device's reserve alone, or the
        // snapshot that keeps the space could not be deleted.
        let purpose = if is_optional && stored.keeps_removed {
            purpose.min(Purpose::Upkeep)
        } else {
            purpose
        };
        records.extend(stored.records);
        ops.extend(
            records
                .iter()
                .chain(&stored.history)
                .map(|(key, value)| Item::Key(key.clone()).set_to(value.clone())),
        );
        let riders = self.lazy.borrow().len().min(RIDERS_MAX);
        ops.extend(self.lazy.borrow()[..riders].iter().map(|(_, close)| close.clone()));
        (header.batches, header.epoch) = (header.batches + 1, namespace.groups.atlas().epoch());
        let generation = self.header().generation;
        let batch = Batch { ops, generation, purpose, ..Batch::default() };
        let (previous, sent) = (Some(encode(&self.header())), namespace.host.now());
        header.commit(&namespace.records.group, self.ballot, previous, batch).await?;
        self.confirmed.set(sent);
        self.reassured.notify();
        self.lazy.borrow_mut().drain(..riders);
        self.batches.update(|count| count + 1);
        self.header.set(header);
        namespace.records.committed(records);
        if stirs_main {
            namespace.stirs.note();
        }
        effects::apply_all(namespace, effects);
        Ok(())
    }
}

/// What counts of a step.
///
/// | Leases in its way | It            | Then                                                  |
/// |-------------------|---------------|-------------------------------------------------------|
/// | none              | succeeded     | its changes join the round                            |
/// | none              | was set back  | they are undone, unless it has `Begun`                |
/// | some              | succeeded     | they are undone, the leases recalled, and it waits    |
/// | some              | failed        | likewise, but only for leases that could have misled it |
fn conclude(mut txn: Txn<'_>, mut outcome: Result<(), Setback>) -> (Result<(), Setback>, Changes) {
    if matches!(outcome, Err(Setback::Failed(_) | Setback::Moved(_))) {
        let leases = txn.namespace.leases.borrow();
        txn.recalls.values_mut().for_each(|keep| *keep = Level::Shared);
        txn.recalls.retain(|&id, _| leases.others(id, txn.actor.client()) == Level::Exclusive);
    }
    if !txn.recalls.is_empty() {
        outcome = Err(Setback::Wait);
    }
    if !matches!(outcome, Ok(_) | Err(Setback::Begun)) {
        txn.undo();
    }
    for (inode, keep) in std::mem::take(&mut txn.recalls) {
        txn.then(Effect::Recall { inode, keep, spared: txn.actor.client() });
    }
    txn.keep();
    txn.kept.is_optional = !txn.is_owed && !txn.kept.versioned.is_empty();
    (outcome, txn.kept)
}

pub(crate) async fn pause_after(namespace: &Namespace, refusal: &Refusal) {
    tracing::error!(?refusal, "cannot finish an intention yet");
    namespace.host.sleep(RETRY_PAUSE).await;
}
