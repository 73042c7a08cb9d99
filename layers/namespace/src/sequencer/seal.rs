//! Sealing main's generation, with no more trouble to its clients than the purpose needs.

use plait_model::{FsError, Tree, TreeId};
use plait_netproto::node::Generation;
use plait_runtime::Pending;

use super::Council;
use crate::gate::Guarded;
use crate::summons::{Decree, Summons};

/// Each has all that the one before it has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Manner {
    /// The generation has what the servers have.
    Bare,
    /// And all that clients have deferred. Files whose stripes are being written are
    /// [hot](Tree::is_hot) in it.
    Flushed,
    /// It has no hot file.
    Hushed,
}

/// Main is frozen, and this decree would start its next generation.
pub(super) struct Seal {
    pub decree: Decree,
    base: Generation,
}

impl Seal {
    /// Has the decree bring a tree on the sealed generation. Each takes a turn for its ID.
    pub(super) fn add(&mut self, council: &Council<'_>, make: impl FnOnce(Tree) -> Tree) -> Tree {
        self.decree.turn.0 += u64::from(!self.decree.trees.is_empty());
        let (id, hushed) = (TreeId(self.decree.turn.0), self.decree.hushed);
        self.decree
            .trees
            .push_mut(make(Tree { id, hushed, ..council.new_tree(None, self.base) }))
            .clone()
    }
}

impl Council<'_> {
    pub(super) fn freeze<'d>(
        &'d self,
        manner: Manner,
        guarded: &'d Guarded,
    ) -> Pending<'d, Result<Seal, FsError>> {
        Box::pin(async move {
            // Most of the waiting is done here, where it holds nobody up.
            if manner >= Manner::Flushed {
                self.flush(TreeId::MAIN).await?;
            }
            let attempt = async |patience| {
                let turn = self.turn();
                let mut all = vec![Summons::Calm(turn)];
                all.extend((!guarded.is_empty()).then(|| Summons::Guard(turn, guarded.clone())));
                match manner {
                    Manner::Hushed => all.extend([Summons::Hush(turn), Summons::Freeze(turn)]),
                    _ => all.push(Summons::Halt(turn)),
                }
                self.in_turn(patience, all).await
            };
            self.persist(attempt, || self.draft()).await?;
            let mut decree = self.draft();
            let base = decree.generation;
            decree.generation.0 += 1;
            if manner == Manner::Hushed {
                decree.hushed = base;
                self.main.sequencer.hushed.set(Some(self.main.host.now()));
            }
            Ok(Seal { decree, base })
        })
    }

    /// The guards stay until the next decree.
    pub(super) async fn new_stage(
        &self,
        manner: Manner,
        guarded: &Guarded,
    ) -> Result<Tree, FsError> {
        let mut seal = self.freeze(manner, guarded).await?;
        let stage = seal.add(self, |stage| stage);
        self.decree(Decree { keeps_guards: true, ..seal.decree }, None).await;
        self.is_unsettled.set(true);
        Ok(stage)
    }
}
