//! Changes to all copies, and what becomes of one that only some of them take.
//!
//! | The others say      | A change to objects                | A numbered batch               |
//! |---------------------|------------------------------------|--------------------------------|
//! | a condition failed  | fails; its writer is fenced        | fails; its writer is deposed   |
//! | no space            | fails, and is reconciled           | is forced into their reserve   |
//! | damage, or the like | they are demoted, and it goes on   | they are demoted, and it goes on |

use std::cell::Cell;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use plait_netproto::node::{
    Batch, Call, CallError, Condition, Generation, Group, NodeError, ObjectId, Purpose, Stability,
};
use plait_runtime::Pending;

use super::{Mirror, device_of, is_outdated};
use crate::scribe::Scribe;

/// A device that has been full is asked first until it has taken this many batches that grow.
const TIGHT_BATCHES: u32 = 64;

type Outcome = Result<(), CallError>;

fn is_full(outcome: &Outcome) -> bool {
    matches!(outcome, Err(CallError::Node(NodeError::NoSpace)))
}

fn is_fault(error: &CallError) -> bool {
    matches!(error, CallError::Node(NodeError::Io(_) | NodeError::TooLarge(_)))
}

impl Mirror {
    /// Writes pieces of an object that do not overlap, each at its offset, and makes them durable.
    /// After an error the copies may differ.
    pub fn write<'a>(
        &'a self,
        condition: &'a Condition,
        object: ObjectId,
        generation: Generation,
        pieces: &'a [(u64, Bytes)],
    ) -> Pending<'a, Outcome> {
        Box::pin(async move {
            // Several share one commit. One alone is durable after a single round trip.
            let stability = if pieces.len() > 1 { Stability::Unstable } else { Stability::Stable };
            let call = |(offset, data): &(u64, Bytes)| {
                let (stamp, condition) = (self.groups.new_stamp(), Some(condition.clone()));
                let (offset, data) = (*offset, data.clone());
                Call::Write { object, offset, generation, stamp, stability, condition, data }
            };
            let calls: Vec<_> = pieces.iter().map(call).collect();
            let write = async |copy: &Group| loop {
                // Each is waited for even after a failure, so that none lands later.
                let verifiers = join_all(calls.iter().map(|call| copy.change(call.clone()))).await;
                let verifiers = verifiers.into_iter().collect::<Result<Vec<_>, _>>()?;
                if stability == Stability::Stable {
                    return Ok(());
                }
                // Otherwise the node has restarted, and may have lost some.
                let committed = copy.commit().await?;
                if verifiers.iter().all(|&verifier| verifier == committed) {
                    return Ok(());
                }
            };
            self.each(async |copies| {
                self.judge(copies, join_all(copies.iter().map(&write)).await).await
            })
            .await
        })
    }

    /// For a batch that can be applied twice. After an error the copies may differ.
    pub fn batch(&self, batch: Batch) -> Pending<'_, Outcome> {
        Box::pin(async move {
            let batch = Batch { stamp: self.groups.new_stamp(), ..batch };
            let apply = async |copy: &Group| copy.batch(batch.clone()).await.map(drop);
            self.each(async |copies| {
                self.judge(copies, join_all(copies.iter().map(&apply)).await).await
            })
            .await
        })
    }

    /// For a batch that changes a key which it also tests, and has taken effect where `proof` holds.
    /// If it is refused for want of space, for its size or for damage, no copy has taken it.
    pub fn commit<'a>(&'a self, batch: Batch, proof: &'a Condition) -> Pending<'a, Outcome> {
        Box::pin(async move {
            let (batch, is_first) =
                (Batch { stamp: self.groups.new_stamp(), ..batch }, Cell::new(true));
            let apply = async |copy: &Group, purpose| match copy
                .batch(Batch { purpose, ..batch.clone() })
                .await
            {
                Err(error @ CallError::Node(NodeError::ConditionFailed(_))) => {
                    if copy.get(proof.key.clone()).await? == proof.value {
                        Ok(())
                    } else {
                        Err(error)
                    }
                }
                outcome => outcome.map(drop),
            };
            self.each(async |copies| {
                // A batch cannot be taken back, so a copy that is likely to refuse gets the first word.
                let scout = self.tightest(copies).filter(|_| is_first.get());
                is_first.set(false);
                if let Some(scout) = scout {
                    let outcome = apply(scout, batch.purpose).await;
                    self.note_room(scout, &outcome, batch.purpose);
                    if is_full(&outcome) {
                        return outcome;
                    }
                }
                let mut outcomes =
                    join_all(copies.iter().map(|copy| apply(copy, batch.purpose))).await;
                let is_taken = outcomes.iter().any(Result::is_ok);
                for (copy, outcome) in
                    copies.iter().zip(&mut outcomes).filter(|(_, one)| is_full(one))
                {
                    self.note_room(copy, outcome, batch.purpose);
                    if is_taken {
                        *outcome = apply(copy, Purpose::Freeing).await;
                    }
                    if is_taken && is_full(outcome) {
                        *outcome =
                            Err(NodeError::Io("the device's reserve is used up".into()).into());
                    }
                }
                self.judge(copies, outcomes).await
            })
            .await
        })
    }

    fn tightest<'a>(&self, copies: &'a [Group]) -> Option<&'a Group> {
        let tight = self.groups.0.tight.borrow();
        let on = |&(device, _): &(_, u32)| copies.iter().find(|copy| device_of(copy) == device);
        tight.iter().find_map(on).filter(|_| copies.len() > 1)
    }

    fn note_room(&self, copy: &Group, outcome: &Outcome, purpose: Purpose) {
        let (mut tight, device) = (self.groups.0.tight.borrow_mut(), device_of(copy));
        if is_full(outcome) {
            tight.retain(|&(other, _)| other != device);
            tight.insert(0, (device, TIGHT_BATCHES));
        } else if purpose == Purpose::Growth {
            tight.retain_mut(|(other, left)| {
                *left -= u32::from(*other == device);
                *left > 0
            });
        }
    }

    /// One outcome from those of all copies.
    async fn judge(&self, copies: &[Group], outcomes: Vec<Outcome>) -> Outcome {
        let is_taken = outcomes.iter().any(Result::is_ok);
        let failures =
            copies.iter().zip(outcomes).filter_map(|(copy, one)| Some((copy, one.err()?)));
        // A refusal says that nothing has changed, so whatever leaves that open comes before it.
        let is_refusal = |error: &CallError| {
            is_fault(error) || matches!(error, CallError::Node(NodeError::NoSpace))
        };
        match failures.min_by_key(|(_, error)| (!is_outdated(error), is_refusal(error))) {
            None => Ok(()),
            Some((copy, error)) if is_taken && is_fault(&error) => {
                Err(self.demote(copy, error).await)
            }
            Some((_, error)) => Err(error),
        }
    }

    /// Makes the copies of an object alike and durable, once its writer has been fenced. Any copy
    /// will do as the original, since they differ only in what was never acknowledged.
    pub fn reconcile<'a>(
        &'a self,
        condition: &'a Condition,
        object: ObjectId,
    ) -> Pending<'a, Outcome> {
        Box::pin(async move {
            self.each(async |copies| {
                // Or an unstable write could be seen on all copies now, and vanish from one later.
                try_join_all(copies.iter().map(Group::commit)).await?;
                self.on_all(copies, async |copy| copy.outline(object).await).await?;
                let mut outcome = Ok(());
                for (at, original) in copies.iter().enumerate() {
                    outcome = Ok(());
                    for (_, other) in copies.iter().enumerate().filter(|&(other, _)| other != at) {
                        let scribe = Scribe::reconciling(&self.groups, original, other, condition);
                        outcome = outcome.and(scribe.copy_object(object).await);
                    }
                    if !is_full(&outcome) && !outcome.as_ref().is_err_and(is_fault) {
                        break;
                    }
                }
                outcome
            })
            .await
        })
    }
}
