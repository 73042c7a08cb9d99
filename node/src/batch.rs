//! Plans a conditional batch.

use plait_journal::Record;
use plait_netproto::node::{
    BackPointer, Batch, Condition, Generation, NodeError, ObjectId, Op, Purpose, Span, Stamp,
};

use crate::draft::{Draft, Setback};
use crate::keys::Table;
use crate::objects::Edit;

pub(crate) fn require(draft: &Draft<'_>, conditions: &[Condition]) -> Result<(), Setback> {
    for (number, condition) in (0..).zip(conditions) {
        if draft.get(&Table::Values.key(draft.group, &[&condition.key]))?
            != condition.value.as_deref()
        {
            return Err(NodeError::ConditionFailed(number).into());
        }
    }
    Ok(())
}

pub(crate) fn plan(draft: &mut Draft<'_>, batch: &Batch) -> Result<(), Setback> {
    require(draft, &batch.conditions)?;
    draft.purpose = batch.purpose.max(batch.ops.iter().map(due_purpose).min().unwrap_or_default());
    for (number, op) in (0..).zip(&batch.ops) {
        // A clone could otherwise put two different blocks with one stamp in the same place.
        plan_op(draft, op, batch.generation, batch.stamp.and(number))?;
        draft.check_size()?;
    }
    Ok(())
}

/// What an operation counts as, whatever its batch says.
fn due_purpose(op: &Op) -> Purpose {
    match op {
        Op::Delete { .. }
        | Op::CloseIntention(_)
        | Op::RemoveBackPointer { .. }
        | Op::Remove { .. } => Purpose::Freeing,
        // It can split an extent, or copy a shared block, and free nothing.
        Op::Punch { .. } => Purpose::Upkeep,
        _ => Purpose::Growth,
    }
}

fn plan_op(
    draft: &mut Draft<'_>,
    op: &Op,
    generation: Generation,
    stamp: Stamp,
) -> Result<(), Setback> {
    let group = draft.group;
    let stored = |owner: &ObjectId, pointer: &BackPointer| plait_journal::BackPointer {
        group: group.0,
        owner: owner.0,
        parent: pointer.parent,
        transaction: pointer.transaction,
        name: pointer.name.clone(),
    };
    match *op {
        Op::Put { ref key, ref value } => {
            draft.put(Table::Values.key(group, &[key]), value.clone())
        }
        Op::Delete { ref key } => draft.delete(Table::Values.key(group, &[key])),
        Op::OpenIntention(ref intention) => {
            draft.record(Record::OpenIntention {
                group: group.0,
                id: intention.id.0,
                plan: intention.plan.clone(),
            });
        }
        Op::CloseIntention(id) => draft.record(Record::CloseIntention { group: group.0, id: id.0 }),
        Op::AddBackPointer { ref owner, ref pointer } => {
            draft.record(Record::AddBackPointer(stored(owner, pointer)))
        }
        Op::RemoveBackPointer { ref owner, ref pointer } => {
            draft.record(Record::RemoveBackPointer(stored(owner, pointer)))
        }
        Op::Write { object, offset, ref data } => {
            Edit { draft, object, generation, stamp }.write(offset, data)?
        }
        Op::Truncate { object, size } => {
            Edit { draft, object, generation, stamp }.truncate(size)?
        }
        Op::Punch { object, offset, length } => {
            Edit { draft, object, generation, stamp }.punch(offset..offset + length)?
        }
        Op::Clone { source, target } => {
            Edit { draft, object: target, generation, stamp }.clone_from(source)?
        }
        Op::Restamp { object, span: Span { ref blocks, stamp, generation } } => {
            Edit { draft, object, generation, stamp }.restamp(blocks.clone())?
        }
        Op::Spoil { object, block } => Edit { draft, object, generation, stamp }.spoil(block)?,
        Op::Remove { object } => Edit { draft, object, generation, stamp }.remove()?,
    }
    Ok(())
}
