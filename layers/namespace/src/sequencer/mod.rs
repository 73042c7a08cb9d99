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
mod housekeeping;
mod orders;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use plait_model::{FsError, Order, Outcome, PartitionId, Refusal, TreeId, keys};
use plait_netproto::ClientId;
use plait_runtime::Signal;
use serde::{Deserialize, Serialize};

pub(crate) use council::Council;

use crate::effects::Effect;
use crate::intention::{Intention, Topic};
use crate::keeper::TICK;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

pub(crate) const SEQUENCER: PartitionId = PartitionId(0);

type Verdict = Result<Outcome, FsError>;

/// An order that has been accepted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Mandate {
    /// With its client's number for it. `None` is for the housekeeping alone.
    order: Option<(ClientId, u64, Order)>,
    outcome: Option<Outcome>,
}

pub(crate) struct Sequencer {
    /// What a plan may keep in memory.
    pub plan_bytes_max: usize,
    is_running: Cell<bool>,
    /// Whether an earlier server has left an order unfinished.
    pub is_recovering: Cell<bool>,
    /// The stages that clients are looking at.
    previews: RefCell<BTreeMap<TreeId, ClientId>>,
    is_wanted: Cell<bool>,
    woken: Signal,
}

impl Sequencer {
    pub(crate) fn new(plan_bytes_max: usize) -> Self {
        let (is_running, is_recovering, previews, is_wanted, woken) = Default::default();
        Self { plan_bytes_max, is_running, is_recovering, previews, is_wanted, woken }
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
    let step = async |txn: &mut Txn<'_>| {
        match txn.read::<(u64, Verdict)>(keys::outcome(client)).await? {
            Some((last, verdict)) if last == number => return Ok(verdict),
            Some((last, _)) if last > number => return Err(FsError::Invalid.into()),
            _ => {}
        }
        orders::check_limits(order)?;
        begin(txn, Some((client, number, order.clone())))?;
        Err(Setback::Begun)
    };
    Ok(main.step(Actor::Client(client), step).await??)
}

fn begin(txn: &mut Txn<'_>, order: Option<(ClientId, u64, Order)>) -> Result<(), Setback> {
    let (main, mandate) = (txn.namespace, Mandate { order, outcome: None });
    let map = main.groups.map();
    if main.partition != SEQUENCER {
        return Err(FsError::Invalid.into());
    } else if !map.partitions.iter().all(|partition| map.is_available(partition.group)) {
        return Err(FsError::Unavailable.into());
    } else if main.sequencer.is_running.get() {
        return Err(Setback::Wait);
    }
    txn.push(Intention::Order(mandate.clone()).open());
    txn.then(Effect::Order(Some(Box::new(mandate))));
    txn.end_round();
    Ok(())
}

pub(crate) fn set_running(main: &Namespace, mandate: Option<Box<Mandate>>) {
    main.sequencer.is_running.set(mandate.is_some());
    if let Some(mandate) = mandate {
        main.spawn(async move |main| mandate.carry_out(main).await);
    }
}

/// Takes it on itself to do the housekeeping, when no order comes. Never returns.
pub(crate) async fn keep_house(main: &Namespace) {
    let sequencer = &main.sequencer;
    loop {
        main.host.within(TICK, sequencer.woken.until(|| sequencer.is_wanted.take())).await;
        if !sequencer.is_running.get() && housekeeping::is_due(main) {
            // If it cannot begin, it is still due at the next tick.
            drop(main.step(Actor::Server, async |txn| begin(txn, None)).await);
        }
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
            (None, None) => None,
        };
        housekeeping::put_in_order(&council).await;
        let close = async |txn: &mut Txn<'_>| {
            if let (Some((client, number, _)), Some(verdict)) = (&self.order, &verdict)
                && main
                    .sessions
                    .borrow()
                    .get(*client)
                    .is_some_and(|session| !session.evicted && !session.tenure.has_left)
            {
                txn.put(keys::outcome(*client), &(number, verdict));
            }
            txn.push(Topic::Order.close(0));
            txn.then(Effect::Order(None));
            txn.end_round();
            Ok(())
        };
        main.rounds.insist(main, Actor::Server, close).await;
    }
}
