//! The sequencer's dealings with all partitions at once.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::{join_all, try_join_all};
use futures_util::stream::FuturesUnordered;
use plait_model::{
    FsError, InodeId, Order, Outcome, PartitionId, Timestamp, Tree, TreeError, TreeId, TreeName,
    TreeState, keys,
};
use plait_netproto::ClientId;
use plait_netproto::node::Generation;
use plait_runtime::Pending;

use super::desk::Petition;
use super::{Mandate, Verdict, housekeeping, store_verdict};
use crate::gate::{Gate, Guarded};
use crate::intention::Intention;
use crate::landing;
use crate::plan::Staged;
use crate::rounds::pause_after;
use crate::server::Namespace;
use crate::summons::{Decree, Response, Summons, Turn};
use crate::txn::{Actor, Txn};

/// For how long others are kept waiting in the first try. Each further try gets twice that.
const PATIENCE: Duration = Duration::from_secs(2);
const TRIES_MAX: u32 = 6;
/// Longer than a client's changes can wait for a device that has failed.
const FLUSH_PATIENCE: Duration = Duration::from_secs(90);

pub(crate) struct Council<'a> {
    pub main: &'a Namespace,
    mandate: &'a Mandate,
    /// Whether some partition may have shut its gate since the last decree.
    pub(super) is_unsettled: Cell<bool>,
    /// Whether any has answered that clients are changing main.
    pub(super) has_met_writers: Cell<bool>,
    /// The furthest that any partition has got.
    standing: Cell<(Turn, Generation)>,
    /// What the next decree brings beside its own business: trees to reap, and the outcomes of
    /// orders at the desk.
    spent: RefCell<BTreeSet<TreeId>>,
    verdicts: RefCell<Vec<(ClientId, u64, Verdict)>>,
}

impl<'a> Council<'a> {
    /// Finishes or undoes what an earlier server had begun.
    pub(super) async fn convene(main: &'a Namespace, mandate: &'a Mandate) -> Self {
        let (is_unsettled, has_met_writers, standing, spent, verdicts) = Default::default();
        let council =
            Self { main, mandate, is_unsettled, has_met_writers, standing, spent, verdicts };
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

    /// Transactions and sites would flood the log.
    fn log(&self, summons: &Summons) {
        if self
            .mandate
            .order
            .as_ref()
            .is_some_and(|(.., order)| !matches!(order, Order::Site { .. }))
        {
            tracing::info!(step = %summons.name(), "sequencing");
        }
    }

    pub(super) fn spend(&self, tree: TreeId) {
        self.spent.borrow_mut().insert(tree);
    }

    pub(super) fn pronounce(&self, client: ClientId, number: u64, verdict: Verdict) {
        self.verdicts.borrow_mut().push((client, number, verdict));
    }

    pub(super) fn has_spent(&self) -> bool {
        !self.spent.borrow().is_empty()
    }

    pub(super) fn has_verdicts(&self) -> bool {
        !self.verdicts.borrow().is_empty()
    }

    pub(super) fn turn(&self) -> Turn {
        self.main.rounds.header().turn
    }

    pub(crate) async fn ask(
        &self,
        partition: PartitionId,
        summons: &Summons,
    ) -> Result<Response, FsError> {
        let response = self.main.peers.summon(self.main, partition, summons).await?;
        self.standing.update(|standing| standing.max(response.standing));
        self.has_met_writers.update(|has_met| has_met || response.has_writers);
        Ok(response)
    }

    pub(super) fn all(&self, summons: Summons) -> Pending<'_, Result<Vec<Response>, FsError>> {
        self.log(&summons);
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
        let hushed = self.main.rounds.header().hushed;
        Decree { turn: Turn(turn.0 + 1), generation, hushed, ..Decree::default() }
    }

    /// A tree for the next decree to bring.
    pub(super) fn new_tree(&self, name: Option<TreeName>, base: Generation) -> Tree {
        let created = Timestamp::from_clock(self.main.host.wall_clock());
        let (id, state) = (TreeId(self.draft().turn.0), TreeState::Open);
        Tree {
            id,
            name,
            base,
            hushed: base,
            tenant: None,
            site: None,
            source: None,
            created,
            state,
        }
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
        mut decree: Decree,
        outcome: Option<&'d Outcome>,
    ) -> Pending<'d, ()> {
        Box::pin(async move {
            decree.spent.extend(self.spent.take());
            let verdicts = self.verdicts.take();
            let store = async |txn: &mut Txn<'_>| {
                txn.put(keys::DECREE, &decree);
                decree.obey(txn);
                for (client, number, verdict) in &verdicts {
                    store_verdict(txn, *client, *number, verdict);
                }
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
            let is_open = |petition: &Petition| {
                verdicts.iter().all(|&(client, ..)| client != petition.client)
            };
            self.main.sequencer.desk.retain(is_open);
            self.proclaim(decree).await;
            self.is_unsettled.set(false);
        })
    }

    async fn proclaim(&self, decree: Decree) {
        let summons = Summons::Obey(decree);
        self.log(&summons);
        let mut responses: FuturesUnordered<_> =
            self.main.groups.map().partition_ids().map(|at| self.insist(at, &summons)).collect();
        // After a restart, the others need not stay shut for the sake of one that is away.
        while responses.next().await.is_some_and(|response| !response.is_shut) {}
    }

    /// Lets the others go on between tries, for what `attempt` waits for may be waiting for them.
    pub(super) async fn persist<T>(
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

    pub(super) async fn in_turn(
        &self,
        patience: Duration,
        all: Vec<Summons>,
    ) -> Result<Option<()>, FsError> {
        let work = async {
            for summons in all {
                self.all(summons).await?;
            }
            Ok(())
        };
        self.main.host.within(patience, work).await.transpose()
    }

    pub(super) async fn flush(&self, tree: TreeId) -> Result<(), FsError> {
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

    /// False if a transaction's locks have come too late for its base.
    pub(super) async fn clear(&self, tree: TreeId) -> Result<bool, FsError> {
        let all = self.main.host.within(FLUSH_PATIENCE, self.all(Summons::Clear(tree))).await;
        Ok(all.ok_or(TreeError::Busy)??.iter().all(|one| !one.is_in_use))
    }

    pub(super) async fn await_rest(&self, tree: TreeId) -> Result<(), FsError> {
        Ok(self.in_turn(FLUSH_PATIENCE, vec![Summons::Rest(tree)]).await?.ok_or(TreeError::Busy)?)
    }

    pub(super) async fn copy(&self, source: TreeId, target: TreeId) -> Result<(), FsError> {
        let each = self.main.groups.map().partition_ids().map(async |at| {
            let mut from = self.ask(at, &Summons::Copy((source, target), None)).await?.rest;
            while from.is_some() {
                from = self.ask(at, &Summons::Copy((source, target), from)).await?.rest;
            }
            Ok(())
        });
        // Even after a failure each is waited for, so that no clone outlives its tree.
        join_all(each).await.into_iter().collect()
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
    pub(super) fn hold(&self, staged: &Staged) -> Pending<'_, Result<BTreeSet<InodeId>, FsError>> {
        // With one stretch, the recalls all run at once in any case.
        let (stage, is_small) = (staged.tree, staged.records < landing::STRETCH as usize);
        let attempt = async move |patience| {
            let turn = self.turn();
            if self
                .in_turn(patience, vec![Summons::Calm(turn), Summons::Hold(turn, stage)])
                .await?
                .is_none()
                || !is_small
                    && self
                        .go_through(patience, &|from| Summons::Recall(stage, from))
                        .await?
                        .is_none()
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
        self.log(&summons(None));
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
                if from.is_none() || changed.len() > Guarded::INODES_MAX {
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
        self.log(&Summons::Fold(stage, None));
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
