//! What the sequencer asks of every partition. Each summons can be repeated.

use bytes::Bytes;
use plait_model::{InodeId, Refusal, Tree, TreeError, TreeId, encode, keys};
use plait_netproto::node::Generation;
use plait_runtime::Pending;
use serde::{Deserialize, Serialize};

use crate::effects::Effect;
use crate::gate::{Gate, Guarded};
use crate::landing::{self, Delivery};
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{flush, quiet};

/// Counts the decrees. A summons that would shut the gate counts only until the next one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Turn(pub u64);

impl Turn {
    pub(crate) fn require_current(self, txn: &Txn<'_>) -> Result<(), Setback> {
        if txn.changes.header.turn == self { Ok(()) } else { Err(TreeError::Busy.into()) }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Summons {
    Flush(TreeId),
    Calm(Turn),
    Guard(Turn, Guarded),
    Hush(Turn),
    Freeze(Turn),
    Obey(Decree),
    /// For a branch that has been paused.
    Drain(TreeId),
    Settle(TreeId),
    Stage(TreeId, Delivery),
    Hold(Turn, TreeId),
    /// These two take the claims of the stage that is held, a stretch at a time.
    Recall(TreeId, Option<Bytes>),
    Validate(TreeId, Option<Bytes>),
    Fold(TreeId, Option<Bytes>),
    Vacate(TreeId),
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Response {
    /// Where the next stretch begins.
    pub rest: Option<Bytes>,
    /// The inodes that have changed since they were claimed.
    pub changed: Vec<InodeId>,
    pub is_in_use: bool,
    /// Whether its gate has been shut since the last decree, which all have therefore obeyed.
    pub is_shut: bool,
    /// Other than the sequencer's only if one of the two has gone back to a stale copy.
    pub standing: (Turn, Generation),
}

/// The one record that decides a seal, a merge, or any change to the list of trees. It opens the
/// gate, too. Each has been obeyed by all partitions before the next is made.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Decree {
    pub turn: Turn,
    pub generation: Generation,
    pub trees: Vec<Tree>,
    /// The stage that main shows from now on, and how many inodes it adds to each partition.
    pub landing: Option<(TreeId, Vec<u64>)>,
    pub keeps_guards: bool,
}

impl Decree {
    fn obey(&self, txn: &mut Txn<'_>) {
        if txn.changes.header.turn >= self.turn {
            return;
        }
        let partition = usize::from(txn.namespace.partition.0);
        let was_held = matches!(txn.changes.header.gate, Gate::Held(_));
        let header = txn.header();
        (header.turn, header.generation, header.gate) = (self.turn, self.generation, Gate::Open);
        if let Some((stage, inodes)) = &self.landing {
            (header.gate, header.landings) = (Gate::Landing(*stage), header.landings + 1);
            header.inodes += inodes.get(partition).unwrap_or(&0);
        }
        self.trees.iter().for_each(|tree| txn.set(keys::tree(tree.id), Some(encode(tree))));
        txn.then(Effect::Obey { decree: Box::new(self.clone()), was_held });
        txn.end_round();
    }

    /// Nothing is destroyed while a stage is held, so then the collector has to catch up.
    pub(crate) fn take_effect(self, main: &Namespace, was_held: bool) {
        self.trees.into_iter().for_each(|tree| main.trees.set(tree.id, Some(tree)));
        main.latch.is_calm.set(false);
        if was_held {
            main.collector.look_at_all();
        }
        if !self.keeps_guards {
            main.latch.guarded.take();
        }
        main.reaper.wake();
    }
}

impl Summons {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Flush(_) => "flush",
            Self::Calm(_) => "calm",
            Self::Guard(..) => "guard",
            Self::Hush(_) => "hush",
            Self::Freeze(_) => "freeze",
            Self::Obey(_) => "decree",
            Self::Drain(_) => "pause",
            Self::Settle(_) => "settle",
            Self::Stage(..) => "stage",
            Self::Hold(..) => "hold",
            Self::Recall(..) => "recall",
            Self::Validate(..) => "validate",
            Self::Fold(..) => "fold",
            Self::Vacate(_) => "vacate",
        }
    }

    pub(crate) fn answer<'a>(
        &'a self,
        main: &'a Namespace,
    ) -> Pending<'a, Result<Response, Refusal>> {
        Box::pin(async move {
            let (response, header) = (self.carry_out(main).await?, main.rounds.header());
            let is_shut =
                main.latch.is_calm.get() || matches!(header.gate, Gate::Frozen | Gate::Held(_));
            Ok(Response { is_shut, standing: (header.turn, header.generation), ..response })
        })
    }

    async fn carry_out(&self, main: &Namespace) -> Result<Response, Refusal> {
        match *self {
            Self::Flush(tree) => flush::all(&*main.of(tree)?).await?,
            Self::Freeze(turn) => quiet::freeze(main, turn).await?,
            Self::Settle(tree) => quiet::require_tidy(&*main.of(tree)?).await?,
            Self::Recall(stage, ref from) => return landing::recall(main, stage, from).await,
            Self::Validate(stage, ref from) => {
                return landing::validate(main, stage, from).await;
            }
            Self::Fold(stage, ref from) => return landing::fold(main, stage, from).await,
            Self::Drain(tree) | Self::Vacate(tree) => {
                return main.of(tree)?.step(Actor::Server, async |txn| self.in_step(txn)).await;
            }
            _ => return main.step(Actor::Server, async |txn| self.in_step(txn)).await,
        }
        Ok(Response::default())
    }

    fn in_step(&self, txn: &mut Txn<'_>) -> Result<Response, Setback> {
        match *self {
            Self::Calm(turn) => quiet::calm(txn, turn)?,
            Self::Guard(turn, ref guarded) => quiet::guard(txn, turn, guarded)?,
            Self::Hush(turn) => quiet::hush(txn, turn)?,
            Self::Obey(ref decree) => decree.obey(txn),
            Self::Drain(_) => quiet::drain(txn)?,
            Self::Stage(stage, ref delivery) => delivery.store(txn, stage)?,
            Self::Hold(turn, stage) => landing::hold(txn, turn, stage)?,
            Self::Vacate(_) => {
                return Ok(Response { is_in_use: !quiet::vacate(txn)?, ..Response::default() });
            }
            _ => unreachable!("`answer` has taken the others"),
        }
        Ok(Response::default())
    }
}
