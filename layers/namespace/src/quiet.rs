//! A partition's part in bringing a tree to a standstill.
//!
//! A generation is sealed only while every partition is frozen. A partition freezes only in a step
//! that finds no errand under way, and no client that could write a stripe without asking. All else
//! here is so that such a step comes soon. A seal for transactions may do without the second.

use std::time::Duration;

use plait_model::{InodeId, Level, News, Refusal, SEQUENCER, TreeId, TreeState};

use crate::gate::{Gate, Guarded};
use crate::intention::{Intention, Topic};
use crate::server::Namespace;
use crate::summons::Turn;
use crate::txn::{Actor, Setback, Txn};
use crate::{errands, trees, writes};

const REST_PAUSE: Duration = Duration::from_millis(10);

/// Lets no errand start, and waits for those that have.
pub(crate) fn calm(txn: &mut Txn<'_>, turn: Turn) -> Result<(), Setback> {
    turn.require_current(txn)?;
    txn.namespace.latch.is_calm.set(true);
    errands::require_none(txn)
}

pub(crate) fn guard(txn: &mut Txn<'_>, turn: Turn, guarded: &Guarded) -> Result<(), Setback> {
    turn.require_current(txn)?;
    txn.namespace.latch.guarded.replace(guarded.clone());
    recall_exclusive(txn, Level::Shared, |id| guarded.has(id))
}

fn recall_exclusive(
    txn: &mut Txn<'_>,
    level: Level,
    wanted: impl Fn(InodeId) -> bool,
) -> Result<(), Setback> {
    if txn.namespace.sessions.borrow().is_in_grace() {
        return Err(Setback::Wait);
    }
    let held: Vec<_> = txn
        .namespace
        .leases
        .borrow()
        .at_least(Level::Exclusive)
        .map(|(id, _)| id)
        .filter(|&id| wanted(id))
        .collect();
    held.into_iter().try_for_each(|id| txn.clear_way(id, level))
}

/// Waits until main's clients have published all that they have written, and write no more.
pub(crate) fn hush(txn: &mut Txn<'_>, turn: Turn) -> Result<(), Setback> {
    turn.require_current(txn)?;
    let mut sessions = txn.namespace.sessions.borrow_mut();
    let writers = sessions
        .all()
        .filter(|(_, session)| session.profile.tree == TreeId::MAIN && session.sealing.has_mapped);
    let writers: Vec<_> = writers.map(|(client, _)| client).collect();
    for &client in &writers {
        sessions.want(client);
        if sessions
            .get_mut(client)
            .is_some_and(|session| !std::mem::replace(&mut session.sealing.is_asked_to_hush, true))
        {
            sessions.tell(client, News::Hush);
        }
    }
    if writers.is_empty() && !sessions.is_in_grace() { Ok(()) } else { Err(Setback::Wait) }
}

/// Freezes with no regard for the writers of stripes.
pub(crate) fn halt(txn: &mut Txn<'_>, turn: Turn) -> Result<(), Setback> {
    calm(txn, turn)?;
    // That one leaves the old generation last, in the very step that decrees the new.
    if txn.namespace.partition != SEQUENCER && txn.changes.header.gate != Gate::Frozen {
        txn.header().gate = Gate::Frozen;
        txn.end_round();
    }
    Ok(())
}

pub(crate) async fn freeze(main: &Namespace, turn: Turn) -> Result<(), Refusal> {
    let step = async |txn: &mut Txn<'_>| {
        turn.require_current(txn)?;
        if txn.changes.header.gate == Gate::Frozen {
            return Ok(());
        }
        calm(txn, turn)?;
        hush(txn, turn)?;
        // A token's holder has only promised not to write, so its warrants are made void.
        let has_warrants =
            main.sessions.borrow().all().any(|(_, session)| session.tenure.may_write);
        txn.header().token.0 += u64::from(has_warrants);
        txn.header().gate = Gate::Frozen;
        txn.end_round();
        Ok(())
    };
    main.step(Actor::Server, step).await?;
    let token = main.rounds.header().token;
    if token > main.token.get() {
        main.fences.raise(&main.groups, main.partition, token).await?;
        main.token.update(|known| known.max(token));
    }
    require_tidy(main).await
}

/// Waits until a branch that has been paused has no errand under way, and nothing deferred.
pub(crate) fn drain(txn: &mut Txn<'_>) -> Result<(), Setback> {
    errands::require_none(txn)?;
    // Down to a pin, so that pages that were changed through a mapping are written too.
    recall_exclusive(txn, Level::Exclusive, |_| true)
}

/// Waits until no file that has a name holds bytes past its size, or has copies that may differ.
pub(crate) async fn require_tidy(namespace: &Namespace) -> Result<(), Refusal> {
    let mut outcome = Ok(());
    let visit = async |intention| {
        if let (Intention::Tidy(_, id), Ok(())) = (intention, &outcome) {
            let step = async |txn: &mut Txn<'_>| {
                let named = txn.peek(id).await?.filter(|inode| !inode.is_orphan(id));
                named
                    .and_then(|inode| inode.file().ok())
                    .map_or(Ok(()), |file| writes::require_settled(namespace, id, &file))
            };
            outcome = namespace.step(Actor::Server, step).await;
        }
    };
    Topic::Tidy(namespace.tree).for_each(&namespace.records.group, visit).await?;
    outcome
}

/// Waits until a tree has nothing at all left to tidy, not even a removed file.
pub(crate) async fn require_rest(namespace: &Namespace) -> Result<(), Refusal> {
    let mut is_at_rest = true;
    Topic::Tidy(namespace.tree)
        .for_each(&namespace.records.group, async |_| is_at_rest = false)
        .await?;
    if is_at_rest {
        return namespace.step(Actor::Server, async |txn| errands::require_none(txn)).await;
    }
    namespace.host.sleep(REST_PAUSE).await;
    Err(Refusal::Again)
}

/// Lets no further client into a tree that has ended. False if it still has one.
pub(crate) fn vacate(txn: &mut Txn<'_>) -> Result<bool, Setback> {
    let namespace = txn.namespace;
    txn.require_fresh_round()?;
    if namespace.sessions.borrow().uses(namespace.tree) {
        return Ok(false);
    }
    errands::require_none(txn)?;
    if let Some(mut tree) =
        namespace.trees.get(namespace.tree).filter(|tree| tree.state == TreeState::Ended)
    {
        tree.state = TreeState::Vacated;
        trees::store(txn, tree.id, Some(tree));
    }
    Ok(true)
}
