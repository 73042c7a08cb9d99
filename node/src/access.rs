//! What a client that has only a token may do: no more than its warrants say.
//!
//! | Call                     | Needs a warrant                                         |
//! |--------------------------|---------------------------------------------------------|
//! | `Read`                   | for the object                                          |
//! | `Write`, a lone `Punch`  | to write the object                                     |
//! | a lone `Clone`           | to write the target, and another for the source         |
//! | `Commit`, `Fenced`       | for any object of the group                             |
//! | `Fence`                  | likewise, and succeeds only if it has nothing to raise  |
//!
//! Every warrant's condition is tested on every call, and in one step with a change.

use plait_netproto::node::{
    Answer, Batch, Call, Condition, NodeError, ObjectId, Op, Purpose, Reply, Request,
};
use plait_netproto::{Bearer, Right, Service, Terms, Warrant};

use crate::shard::{Caller, fence_of};
use crate::{Shard, batch};

fn denied(reason: &str) -> NodeError {
    NodeError::Denied(reason.into())
}

pub(crate) async fn serve(shard: &Shard, bearer: &Bearer, mut request: Request) -> Reply {
    let caller = Caller { group: request.group, epoch: request.epoch };
    let warrants = std::mem::take(&mut request.warrants);
    let permit = Permit::verify(shard, bearer, caller, &warrants)?;
    let conditions: Vec<_> = permit.terms().map(|terms| terms.condition.clone()).collect();
    let test = async || {
        shard.plan(caller, |draft| batch::require(&draft, &conditions).and(fence_of(&draft))).await
    };
    match &mut request.call {
        Call::Read { object, .. } => {
            permit.require(*object, Right::Read)?;
            test().await?;
            let reply = shard.handle(bearer.client, request).await;
            // What it has read may have been written after the warrant became void.
            return test().await.and(reply);
        }
        Call::Write { object, condition, .. } => {
            permit.require_change(*object, condition.as_slice())?;
            if warrants.len() > 1 {
                return Err(denied("a write takes one warrant"));
            }
        }
        Call::Batch(batch) => {
            permit.require_batch(batch)?;
            // The node itself counts a punch as upkeep.
            (batch.conditions, batch.purpose) = (conditions, Purpose::Growth);
        }
        Call::Commit | Call::Fenced => drop(test().await?),
        // A fence that rose too early would let writers at a copy that is still being healed.
        Call::Fence if test().await? < caller.epoch => {
            return Err(denied("a token cannot raise a fence"));
        }
        Call::Fence => {
            shard.sync(shard.last_stable_batch.get()).await?;
            return Ok(Answer::Done(shard.verifier));
        }
        _ => return Err(denied("that call takes the cluster's key")),
    }
    shard.handle(bearer.client, request).await
}

/// One request's warrants, of which there is at least one and all are genuine.
struct Permit<'a> {
    caller: Caller,
    warrants: &'a [Warrant],
}

impl<'a> Permit<'a> {
    fn verify(
        shard: &Shard,
        bearer: &Bearer,
        caller: Caller,
        warrants: &'a [Warrant],
    ) -> Result<Self, NodeError> {
        if warrants.is_empty() {
            return Err(denied("a token needs a warrant for each call"));
        }
        for warrant in warrants {
            if !bearer.owns(warrant) {
                return Err(denied("the warrant is forged, or is another token's"));
            } else if warrant.terms.group != caller.group {
                return Err(denied("the warrant is for another group"));
            } else if warrant.terms.expires.has_passed(shard.host.wall_clock()) {
                return Err(denied("the warrant has expired; check that the hosts' clocks agree"));
            }
        }
        Ok(Self { caller, warrants })
    }

    fn terms(&self) -> impl Iterator<Item = &Terms> {
        self.warrants.iter().map(|warrant| &warrant.terms)
    }

    fn require(&self, object: ObjectId, right: Right) -> Result<&Terms, NodeError> {
        let best = self.terms().filter(|terms| terms.object == object).max_by_key(|one| one.right);
        let terms = best.ok_or_else(|| denied("the warrant is for another object"))?;
        if terms.right < right { Err(denied("the warrant is for reading only")) } else { Ok(terms) }
    }

    /// The change has to state its warrant's condition, and no other: a condition of the caller's
    /// choosing would tell it what any key holds.
    fn require_change(&self, object: ObjectId, stated: &[Condition]) -> Result<(), NodeError> {
        let terms = self.require(object, Right::Write)?;
        if self.caller.epoch > terms.epoch_max {
            Err(denied("the warrant is for an earlier epoch"))
        } else if stated != std::slice::from_ref(&terms.condition) {
            Err(NodeError::ConditionFailed(0))
        } else {
            Ok(())
        }
    }

    fn require_batch(&self, batch: &Batch) -> Result<(), NodeError> {
        match batch.ops[..] {
            [Op::Punch { object, .. }] => self.require_change(object, &batch.conditions),
            [Op::Clone { source, target }] => {
                self.require(source, Right::Read)?;
                self.require_change(target, &batch.conditions)
            }
            _ => Err(denied("a token's batch can only be one punch or one clone")),
        }
    }
}
