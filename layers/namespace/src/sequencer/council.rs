//! The sequencer's dealings with all partitions at once.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream::FuturesUnordered;
use plait_model::{
    FsError, InodeId, Outcome, PartitionId, Timestamp, Tree, TreeError, TreeId, TreeName,
    TreeState, keys,
};
use plait_netproto::node::Generation;
use plait_runtime::Pending;

use super::{Mandate, housekeeping};
use crate::gate::{Gate, Guarded};
use crate::intention::Intention;
use crate::rounds::pause_after;
use crate::server::Namespace;
use crate::summons::{Decree, Response, Summons, Turn};
use crate::txn::{Actor, Txn};

/// For how long others are kept waiting in the first try. Each further try gets twice that.
const PATIENCE: Duration = Duration::from_secs(2);
const TRIES_MAX: u32 = 6;
/// Longer than a client's changes can wait for a device that has failed.
const FLUSH_PATIENCE: Duration = Duration::from_secs(90);
/// Of the inodes that are named as having changed.
pub(super) const CHANGED_MAX: usize = 1024;

pub(crate) struct Council<'a> {
    pub main: &'a Namespace,
    mandate: &'a Mandate,
    /// Whether some partition may have shut its gate since the last decree.
    pub(super) is_unsettled: Cell<bool>,
    /// The furthest that any partition has got.
    standing: Cell<(Turn, Generation)>,
}

impl<'a> Council<'a> {
    /// Finishes or undoes what an earlier server had begun.
    pub(super) async fn convene(main: &'a Namespace, mandate: &'a Mandate) -> Self {
        let council =
            Self { main, mandate, is_unsettled: Cell::new(false), standing: Cell::default() };
        if main.sequencer.is_recovering.take() {
            let read = async |txn: &mut Txn<'_>| Ok(txn.read::<Decree>(keys::DECREE).await?);
            if let Some(decree) = main.rounds.insist(main, Actor::Server, read).await {
                council.proclaim(decree).await;
            }
            council.is_unsettled.set(true);
            housekeeping::put_in_order(&council).await;
            housekeeping::forget_resolutions(main).await;
        }
        council
    }

    fn turn(&self) -> Turn {
        self.main.rounds.header().turn
    }

    pub(crate) async fn ask(
        &self,
        partition: PartitionId,
        summons: &Summons,
    ) -> Result<Response, FsError> {
        let response = self.main.peers.summon(self.main, partition, summons).await?;
        self.standing.update(|standing| standing.max(response.standing));
        Ok(response)
    }

    pub(super) fn all(&self, summons: Summons) -> Pending<'_, Result<Vec<Response>, FsError>> {
        tracing::info!(step = %summons.name(), "sequencing");
        Box::pin(async move {
            try_join_all(self.main.groups.map().partition_ids().map(|at| self.ask(at, &summons)))
                .await
        })
    }

    async fn insist(&self, partition: PartitionId, summons: &Summons) -> Response {
        loop {
            match self.ask(partition, summons).await {
                Ok(response) => return response,
                Err(error) => pause_after(self.main, &error.into()).await,
            }
        }
    }

    /// One that would change nothing but open the gate.
    pub(super) fn draft(&self) -> Decree {
        let (turn, generation) =
            self.standing.get().max((self.turn(), self.main.mark().generation));
        Decree { turn: Turn(turn.0 + 1), generation, ..Decree::default() }
    }

    /// A tree for the next decree to bring.
    pub(super) fn new_tree(&self, name: Option<TreeName>, base: Generation) -> Tree {
        let created = Timestamp::from_clock(self.main.host.wall_clock());
        Tree { id: TreeId(self.draft().turn.0), name, base, created, state: TreeState::Open }
    }

    pub(super) async fn set_state(&self, tree: &Tree, state: TreeState, outcome: Option<&Outcome>) {
        self.decree(
            Decree { trees: vec![Tree { state, ..tree.clone() }], ..self.draft() },
            outcome,
        )
        .await;
    }

    /// With an `outcome`, this is the point of no return for the order.
    pub(super) fn decree<'d>(
        &'d self,
        decree: Decree,
        outcome: Option<&'d Outcome>,
    ) -> Pending<'d, ()> {
        Box::pin(async move {
            let store = async |txn: &mut Txn<'_>| {
                txn.put(keys::DECREE, &decree);
                if let Some(outcome) = outcome {
                    txn.push(
                        Intention::Order(Mandate {
                            outcome: Some(outcome.clone()),
                            ..self.mandate.clone()
                        })
                        .open(),
                    );
                }
                Ok(())
            };
            self.main.rounds.insist(self.main, Actor::Server, store).await;
            self.proclaim(decree).await;
            self.is_unsettled.set(false);
        })
    }

    async fn proclaim(&self, decree: Decree) {
        let summons = Summons::Obey(decree);
        tracing::info!(step = %summons.name(), "sequencing");
        let mut responses: FuturesUnordered<_> =
            self.main.groups.map().partition_ids().map(|at| self.insist(at, &summons)).collect();
        // After a restart, the others need not stay shut for the sake of one that is away.
        while responses.next().await.is_some_and(|response| !response.is_shut) {}
    }

    /// Lets the others go on between tries, for what `attempt` waits for may be waiting for them.
    async fn persist<T>(
        &self,
        attempt: impl AsyncFn(Duration) -> Result<Option<T>, FsError>,
        relent: impl Fn() -> Decree,
    ) -> Result<T, FsError> {
        for tries in 0..TRIES_MAX {
            self.is_unsettled.set(true);
            if let Some(value) = attempt(PATIENCE * (1 << tries)).await? {
                return Ok(value);
            }
            self.decree(relent(), None).await;
            self.main.host.sleep(PATIENCE / 10).await;
        }
        Err(TreeError::Busy.into())
    }

    async fn in_turn(&self, patience: Duration, all: Vec<Summons>) -> Result<Option<()>, FsError> {
        let work = async {
            for summons in all {
                self.all(summons).await?;
            }
            Ok(())
        };
        self.main.host.within(patience, work).await.transpose()
    }

    async fn flush(&self, tree: TreeId) -> Result<(), FsError> {
        Ok(self
            .in_turn(FLUSH_PATIENCE, vec![Summons::Flush(tree)])
            .await?
            .ok_or(TreeError::Busy)?)
    }

    /// False if a tree that has ended still has a client, or some partition cannot say just now.
    pub(super) async fn vacate(&self, tree: TreeId) -> bool {
        let all = self.main.host.within(PATIENCE, self.all(Summons::Vacate(tree))).await;
        all.is_some_and(|all| all.is_ok_and(|all| all.iter().all(|one| !one.is_in_use)))
    }

    /// Freezes main, and returns the decree that would seal its generation for a new tree.
    pub(super) fn freeze<'d>(
        &'d self,
        name: Option<TreeName>,
        guarded: &'d Guarded,
    ) -> Pending<'d, Result<(Decree, Tree), FsError>> {
        Box::pin(async move {
            // Most of the waiting is done here, where it holds nobody up.
            self.flush(TreeId::MAIN).await?;
            let attempt = async |patience| {
                let turn = self.turn();
                let guard = (!guarded.is_empty()).then(|| Summons::Guard(turn, guarded.clone()));
                let all = [
                    Some(Summons::Calm(turn)),
                    guard,
                    Some(Summons::Hush(turn)),
                    Some(Summons::Freeze(turn)),
                ];
                self.in_turn(patience, all.into_iter().flatten().collect()).await
            };
            self.persist(attempt, || self.draft()).await?;
            let (draft, keeps_guards) = (self.draft(), name.is_none());
            let (tree, generation) =
                (self.new_tree(name, draft.generation), Generation(draft.generation.0 + 1));
            Ok((Decree { generation, trees: vec![tree.clone()], keeps_guards, ..draft }, tree))
        })
    }

    /// Stops a branch's clients from changing it, once they have saved what they have changed.
    pub(super) fn pause<'d>(&'d self, branch: &'d Tree) -> Pending<'d, Result<(), FsError>> {
        Box::pin(async move {
            self.flush(branch.id).await?;
            let attempt = async |patience| {
                self.set_state(branch, TreeState::Paused, None).await;
                self.in_turn(patience, vec![Summons::Drain(branch.id)]).await
            };
            self.persist(attempt, || Decree { trees: vec![branch.clone()], ..self.draft() }).await
        })
    }

    /// Holds a stage, and returns some of the inodes that have changed under it, if any have.
    pub(super) fn hold(&self, stage: TreeId) -> Pending<'_, Result<BTreeSet<InodeId>, FsError>> {
        let attempt = async move |patience| {
            let turn = self.turn();
            if self
                .in_turn(patience, vec![Summons::Calm(turn), Summons::Hold(turn, stage)])
                .await?
                .is_none()
                || self.go_through(patience, &|from| Summons::Recall(stage, from)).await?.is_none()
            {
                return Ok(None);
            }
            self.go_through(patience, &|from| Summons::Validate(stage, from)).await
        };
        Box::pin(self.persist(attempt, || Decree { keeps_guards: true, ..self.draft() }))
    }

    /// Takes every partition through a stage's claims. The patience is for each stretch.
    async fn go_through(
        &self,
        patience: Duration,
        summons: &dyn Fn(Option<Bytes>) -> Summons,
    ) -> Result<Option<BTreeSet<InodeId>>, FsError> {
        tracing::info!(step = %summons(None).name(), "sequencing");
        let each = self.main.groups.map().partition_ids().map(async |at| {
            let (mut from, mut changed) = (None, BTreeSet::new());
            loop {
                let Some(response) = self
                    .main
                    .host
                    .within(patience, self.ask(at, &summons(from)))
                    .await
                    .transpose()?
                else {
                    return Ok::<_, FsError>(None);
                };
                changed.extend(response.changed);
                from = response.rest;
                if from.is_none() || changed.len() > CHANGED_MAX {
                    return Ok(Some(changed));
                }
            }
        });
        let changed = try_join_all(each).await?.into_iter().collect::<Option<Vec<_>>>();
        Ok(changed.map(|all| all.into_iter().flatten().collect()))
    }

    /// Returns the stage that main has been showing, if any, once all of it is in place.
    pub(super) async fn fold(&self) -> Option<TreeId> {
        let Gate::Landing(stage) = self.main.rounds.header().gate else { return None };
        tracing::info!(step = %Summons::Fold(stage, None).name(), "sequencing");
        let each = self.main.groups.map().partition_ids().map(async |at| {
            let mut from = self.insist(at, &Summons::Fold(stage, None)).await.rest;
            while from.is_some() {
                from = self.insist(at, &Summons::Fold(stage, from)).await.rest;
            }
        });
        join_all(each).await;
        Some(stage)
    }
}
