//! On partition 0, carries out the orders that concern whole trees, one after another.
//!
//! An order is logged as an intention. It takes effect by one [decree](crate::summons::Decree),
//! which is stored together with its outcome. So after a restart:
//!
//! | The intention has | Then                                                                    |
//! |-------------------|-------------------------------------------------------------------------|
//! | no outcome        | all that it has begun is undone, and it starts again                    |
//! | an outcome        | the decree goes to all partitions again, and a stage is folded if need be |

mod council;
mod desk;
mod housekeeping;
mod imports;
mod orders;
mod seal;
mod sites;
mod transactions;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Instant;

use plait_model::{FsError, Order, Outcome, Refusal, SEQUENCER, TreeId, keys};
use plait_netproto::ClientId;
use plait_runtime::{Signal, Turn, Turns};
use serde::{Deserialize, Serialize};

use self::desk::Desk;
use crate::effects::Effect;
use crate::intention::{Intention, Topic};
use crate::keeper::TICK;
use crate::rounds::WAIT_MAX;
use crate::server::Namespace;
use crate::sessions::Session;
use crate::txn::{Actor, Setback, Txn};

pub(crate) use council::Council;

type Verdict = Result<Outcome, FsError>;

/// An order that has been accepted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Mandate {
    /// With its client's number for it. `None` is for the [desk] and the housekeeping.
    order: Option<(ClientId, u64, Order)>,
    outcome: Option<Outcome>,
}

pub(crate) struct Sequencer {
    /// What a plan may keep in memory.
    pub plan_bytes_max: usize,
    /// The mandate that is being carried out, by its client and number if it has those.
    running: Cell<Option<Option<(ClientId, u64)>>>,
    /// Taken in order to begin one.
    turns: Turns,
    desk: Desk,
    /// When main's writers were last hushed.
    hushed: Cell<Option<Instant>>,
    /// Since when this server has known of each soft lock.
    soft_locks: RefCell<BTreeMap<TreeId, Instant>>,
    /// Whether an earlier server has left an order unfinished.
    pub is_recovering: Cell<bool>,
    /// The stages that clients are looking at.
    previews: RefCell<BTreeMap<TreeId, ClientId>>,
    is_wanted: Cell<bool>,
    woken: Signal,
}

impl Sequencer {
    pub(crate) fn new(plan_bytes_max: usize) -> Self {
        let (running, turns, desk, hushed, soft_locks) = Default::default();
        let (is_recovering, previews, is_wanted, woken) = Default::default();
        Self {
            plan_bytes_max,
            running,
            turns,
            desk,
            hushed,
            soft_locks,
            is_recovering,
            previews,
            is_wanted,
            woken,
        }
    }

    /// The desk is left for whoever waits here.
    async fn take_turn(&self) -> Turn<'_> {
        self.desk.changed.notify();
        self.turns.take().await
    }

    /// A client has gone, and may have been a tree's last.
    pub(crate) fn wake(&self) {
        self.is_wanted.set(true);
        self.woken.notify();
    }
}

/// Takes a client's order once it has its turn, and answers once it has been carried out.
pub(crate) async fn take(
    main: &Namespace,
    client: ClientId,
    number: u64,
    order: &Order,
) -> Result<Outcome, Refusal> {
    orders::check_limits(order)?;
    let (sequencer, actor) = (&main.sequencer, Actor::Client(client));
    let stored =
        async |txn: &Txn<'_>| match txn.read::<(u64, Verdict)>(keys::outcome(client)).await? {
            Some((last, _)) if last > number => Err(FsError::Invalid),
            found => Ok(found.filter(|&(last, _)| last == number).map(|(_, verdict)| verdict)),
        };
    let look = async |txn: &mut Txn<'_>| {
        let verdict = stored(txn).await?;
        if verdict.is_none() && Desk::takes(order) {
            require_quorum(main)?;
            sequencer.desk.file(client, number, order);
            sequencer.wake();
        }
        Ok(verdict)
    };
    if let Some(verdict) = main.step(actor, look).await? {
        return Ok(verdict?);
    }
    if Desk::takes(order) {
        let served = sequencer.desk.changed.until(|| !sequencer.desk.has(client));
        main.host.within(WAIT_MAX, served).await.ok_or(Refusal::Again)?;
        return Ok(main.step(actor, look).await?.ok_or(Refusal::Again)??);
    }
    if sequencer.running.get() != Some(Some((client, number))) {
        // It could change any path. Holders need the sequencer to commit, so it waits out here.
        let is_barred = || {
            matches!(
                order,
                Order::Merge(_) | Order::Restore { .. } | Order::Site { changes_main: true, .. }
            ) && main.trees.has_locks()
        };
        let turn = async {
            if is_barred() {
                sequencer.desk.yields_until.set(Some(main.host.now() + 2 * WAIT_MAX));
            }
            main.trees.changed.until(|| !is_barred()).await;
            sequencer.take_turn().await
        };
        let _turn = main.host.within(WAIT_MAX, turn).await.ok_or(Refusal::Again)?;
        let step = async |txn: &mut Txn<'_>| match stored(txn).await? {
            None if is_barred() => Ok(false),
            None => {
                sequencer
                    .desk
                    .yields_until
                    .update(|until| until.filter(|_| main.trees.has_locks()));
                begin(txn, Some((client, number, order.clone()))).map(|()| true)
            }
            Some(_) => Ok(true),
        };
        if !main.step(actor, step).await? {
            return Err(Refusal::Again);
        }
    }
    Ok(main.step(actor, async |txn| stored(txn).await?.ok_or(Setback::Wait)).await??)
}

fn require_quorum(main: &Namespace) -> Result<(), FsError> {
    let map = main.groups.map();
    if main.partition != SEQUENCER {
        return Err(FsError::Invalid);
    }
    let is_whole = map.partitions.iter().all(|partition| map.is_available(partition.group));
    if is_whole { Ok(()) } else { Err(FsError::Unavailable) }
}

fn begin(txn: &mut Txn<'_>, order: Option<(ClientId, u64, Order)>) -> Result<(), Setback> {
    let (main, mandate) = (txn.namespace, Mandate { order, outcome: None });
    require_quorum(main)?;
    if main.sequencer.running.get().is_some() {
        return Err(Setback::Wait);
    }
    txn.push(Intention::Order(mandate.clone()).open());
    txn.then(Effect::Order(Some(Box::new(mandate))));
    txn.end_round();
    Ok(())
}

pub(crate) fn set_running(main: &Namespace, mandate: Option<Box<Mandate>>) {
    let caller =
        |mandate: &Mandate| mandate.order.as_ref().map(|&(client, number, _)| (client, number));
    main.sequencer.running.set(mandate.as_deref().map(caller));
    match mandate {
        Some(mandate) => main.spawn(async move |main| mandate.carry_out(main).await),
        None if main.sequencer.desk.ready(main).is_empty() => {}
        None => main.sequencer.wake(),
    }
}

/// Takes it on itself to serve the desk and do the housekeeping. Never returns.
pub(crate) async fn keep_house(main: &Namespace) {
    let sequencer = &main.sequencer;
    loop {
        main.host.within(TICK, sequencer.woken.until(|| sequencer.is_wanted.take())).await;
        let is_due = || !sequencer.desk.ready(main).is_empty() || housekeeping::is_due(main);
        if sequencer.running.get() != Some(None) && is_due() {
            // If it cannot begin, it is still due at the next tick.
            let _turn = sequencer.take_turn().await;
            let step = async |txn: &mut Txn<'_>| if is_due() { begin(txn, None) } else { Ok(()) };
            drop(main.step(Actor::Server, step).await);
        }
    }
}

/// Unless the client's session has ended, and so would leave the record behind.
fn store_verdict(txn: &mut Txn<'_>, client: ClientId, number: u64, verdict: &Verdict) {
    let is_there = |session: &Session| !session.evicted && !session.tenure.has_left;
    if txn.namespace.sessions.borrow().get(client).is_some_and(is_there) {
        txn.put(keys::outcome(client), &(number, verdict));
    }
}

impl Mandate {
    async fn carry_out(&self, main: &Namespace) {
        let council = Council::convene(main, self).await;
        let verdict = match (&self.outcome, &self.order) {
            (Some(outcome), _) => Some(Ok(outcome.clone())),
            (None, Some((client, _, order))) => {
                Some(orders::carry_out(&council, *client, order).await)
            }
            (None, None) => {
                transactions::serve(&council).await;
                None
            }
        };
        housekeeping::put_in_order(&council).await;
        let close = async |txn: &mut Txn<'_>| {
            if let (Some((client, number, _)), Some(verdict)) = (&self.order, &verdict) {
                store_verdict(txn, *client, *number, verdict);
            }
            txn.push(Topic::Order.close(0));
            txn.then(Effect::Order(None));
            txn.end_round();
            Ok(())
        };
        main.rounds.insist(main, Actor::Server, close).await;
    }
}
