//! How large the parts of a call may be. Client and node both check.

use super::{BLOCK_BYTES, Call, Condition, Item, NodeError, Op};
use crate::PAYLOAD_BYTES_MAX;

pub const KEY_BYTES_MAX: usize = 512;
/// For a key's value and an intention's plan.
pub const VALUE_BYTES_MAX: usize = 1500;
pub const NAME_BYTES_MAX: usize = 255;
/// Keys in a get, items in a listing, and conditions in a batch.
pub const ITEMS_MAX: usize = 1024;
/// In a batch.
pub const OPS_MAX: usize = 4096;
/// All keys, values and data in one batch.
pub const BATCH_BYTES_MAX: usize = 1 << 20;
/// In one request: a clone has a source and a target.
pub const WARRANTS_MAX: usize = 2;
pub const CURSOR_BYTES_MAX: usize = 1024;
pub const REPAIR_BYTES_MAX: usize = 256 << 10;
pub const OBJECT_BYTES_MAX: u64 = 32 << 20;

impl Call {
    pub fn check_limits(&self) -> Result<(), NodeError> {
        match self {
            Self::Get { keys } => {
                items(keys.len())?;
                keys.iter().try_for_each(|bytes| key(bytes).map(drop))
            }
            Self::Scan { from, to, limit } => {
                // One more byte makes the successor of the longest key.
                within("a scan's bound", from.len().max(to.len()), KEY_BYTES_MAX + 1)?;
                items(*limit as usize)
            }
            Self::Touched { limit, .. }
            | Self::Intentions { limit, .. }
            | Self::Objects { limit, .. } => items(*limit as usize),
            Self::BackPointers { after, limit, .. } => {
                after.iter().try_for_each(|pointer| name(&pointer.name).map(drop))?;
                items(*limit as usize)
            }
            Self::Batch(batch) => {
                items(batch.conditions.len())?;
                within("the number of operations", batch.ops.len(), OPS_MAX)?;
                let mut total = 0;
                for condition in &batch.conditions {
                    total += condition_bytes(condition)?;
                }
                for op in &batch.ops {
                    total += op_bytes(op)?;
                }
                within("a batch", total, BATCH_BYTES_MAX).map(drop)
            }
            Self::Write { offset, condition, data, .. } => {
                condition.as_ref().map(condition_bytes).transpose()?;
                transfer(*offset, data.len()).map(drop)
            }
            Self::Read { offset, length, .. } => transfer(*offset, *length as usize).map(drop),
            Self::Scrub { cursor } => within("a cursor", cursor.len(), CURSOR_BYTES_MAX).map(drop),
            Self::Survey(survey) => {
                survey.after.iter().chain(&survey.through).try_for_each(item)?;
                items(survey.limit as usize)
            }
            Self::Fetch { items: wanted } => {
                items(wanted.len())?;
                wanted.iter().try_for_each(item)
            }
            Self::Repair { first, data, .. } => {
                object_end(first.saturating_mul(BLOCK_BYTES), data.len() as u64)?;
                within("a repair", data.len(), REPAIR_BYTES_MAX).map(drop)
            }
            Self::Fenced
            | Self::Outline { .. }
            | Self::Track { .. }
            | Self::Stat { .. }
            | Self::Commit
            | Self::Fence
            | Self::Usage => Ok(()),
        }
    }
}

fn condition_bytes(condition: &Condition) -> Result<usize, NodeError> {
    Ok(key(&condition.key)? + value(condition.value.as_deref().unwrap_or_default())?)
}

fn op_bytes(op: &Op) -> Result<usize, NodeError> {
    match op {
        Op::Put { key: put, value: bytes } => Ok(key(put)? + value(bytes)?),
        Op::Delete { key: deleted } => key(deleted),
        Op::OpenIntention(intention) => value(&intention.plan),
        Op::AddBackPointer { pointer, .. } | Op::RemoveBackPointer { pointer, .. } => {
            name(&pointer.name)
        }
        Op::Write { offset, data, .. } => transfer(*offset, data.len()),
        Op::Truncate { size, .. } => object_end(*size, 0).map(|()| 0),
        Op::Punch { offset, length, .. } => object_end(*offset, *length).map(|()| 0),
        Op::Restamp { span, .. } => {
            let last = span.blocks.start.max(span.blocks.end);
            object_end(last.saturating_mul(BLOCK_BYTES), 0).map(|()| 0)
        }
        Op::Spoil { block, .. } => {
            object_end(block.saturating_mul(BLOCK_BYTES), BLOCK_BYTES).map(|()| 0)
        }
        Op::CloseIntention(_) | Op::Clone { .. } | Op::Remove { .. } => Ok(0),
    }
}

fn item(item: &Item) -> Result<(), NodeError> {
    match item {
        Item::Key(bytes) => key(bytes).map(drop),
        Item::BackPointer(_, pointer) => name(&pointer.name).map(drop),
        Item::Intention(_) | Item::Object(_) => Ok(()),
    }
}

fn key(bytes: &[u8]) -> Result<usize, NodeError> {
    within("a key", bytes.len(), KEY_BYTES_MAX)
}

fn value(bytes: &[u8]) -> Result<usize, NodeError> {
    within("a value", bytes.len(), VALUE_BYTES_MAX)
}

fn name(bytes: &[u8]) -> Result<usize, NodeError> {
    within("a name", bytes.len(), NAME_BYTES_MAX)
}

fn items(count: usize) -> Result<(), NodeError> {
    within("the number of items", count, ITEMS_MAX).map(drop)
}

fn transfer(offset: u64, length: usize) -> Result<usize, NodeError> {
    object_end(offset, length as u64)?;
    within("one read or write", length, PAYLOAD_BYTES_MAX)
}

fn object_end(offset: u64, length: u64) -> Result<(), NodeError> {
    let end = usize::try_from(offset.saturating_add(length)).unwrap_or(usize::MAX);
    within("an object", end, OBJECT_BYTES_MAX as usize).map(drop)
}

fn within(what: &str, size: usize, max: usize) -> Result<usize, NodeError> {
    if size > max {
        return Err(NodeError::TooLarge(format!("{what} is limited to {max}, not {size}")));
    }
    Ok(size)
}
