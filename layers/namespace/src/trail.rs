//! What the last batch of a mirrored partition has touched, stored with that batch.
//!
//! A server that dies may leave a batch on some copies only. Its successor makes the batch again
//! from the trail and a copy that has it, and so need not compare whole copies.

use bytes::Bytes;
use plait_model::{decode, encode, keys};
use plait_netproto::node::limits::ITEMS_MAX;
use plait_netproto::node::{
    Batch, CallError, Generation, Group, Item, NodeError, ObjectId, Op, Purpose,
};
use serde::{Deserialize, Serialize};

const PART_BYTES: usize = 1400;
const PARTS_MAX: u32 = 1024;

#[derive(Serialize, Deserialize)]
struct Trail {
    /// The header before the batch, and after it.
    previous: Option<Bytes>,
    next: Bytes,
    generation: Generation,
    traces: Vec<Trace>,
}

/// An operation without its data, which the copy that has the batch still holds.
#[derive(Serialize, Deserialize)]
enum Trace {
    Record(Item),
    Write { object: ObjectId, offset: u64, length: u32 },
    Other(Op),
}

pub(crate) fn leave(batch: &mut Batch, previous: Option<Bytes>, next: Bytes) {
    let trace = |op: &Op| match (op, Item::of(op)) {
        (&Op::Write { object, offset, ref data }, _) => {
            Trace::Write { object, offset, length: data.len() as u32 }
        }
        (_, Item::Object(_)) => Trace::Other(op.clone()),
        (_, item) => Trace::Record(item),
    };
    let (generation, traces) = (batch.generation, batch.ops.iter().map(trace).collect());
    let mut trail = encode(&Trail { previous, next, generation, traces });
    // The first part that is not full is the last.
    for number in 0..=(trail.len() / PART_BYTES) as u16 {
        let value = trail.split_to(trail.len().min(PART_BYTES));
        batch.ops.push(Op::Put { key: keys::trail(number), value });
    }
}

/// The batch that took `ahead` from the header `previous` to `next`, if it has left a trail.
pub(crate) async fn retrace(
    ahead: &Group,
    previous: &Option<Bytes>,
    next: &Option<Bytes>,
) -> Result<Option<Batch>, CallError> {
    let mut parts = ahead.scan(keys::trail(0), keys::trail(u16::MAX), PARTS_MAX).await?;
    parts.truncate(parts.iter().take_while(|(_, part)| part.len() == PART_BYTES).count() + 1);
    let trail =
        decode::<Trail>(&parts.iter().flat_map(|(_, part)| part).copied().collect::<Vec<_>>());
    let fits = |trail: &Trail| trail.previous == *previous && Some(&trail.next) == next.as_ref();
    let Some(Trail { generation, traces, .. }) = trail.ok().filter(fits) else { return Ok(None) };

    let records = traces.iter().filter_map(|trace| match trace {
        Trace::Record(item) => Some(item.clone()),
        _ => None,
    });
    let mut values = Vec::new();
    for items in records.collect::<Vec<_>>().chunks(ITEMS_MAX) {
        values.extend(ahead.fetch(items.to_vec()).await?);
    }
    let mut values = values.into_iter();
    let mut ops = Vec::new();
    for trace in traces {
        ops.push(match trace {
            Trace::Record(item) => item.set_to(values.next().ok_or(CallError::Mismatch)?),
            Trace::Write { object, offset, length } => {
                // What is not there any more, a later operation of the batch removes again.
                let mut data = match ahead.read(object, offset, length).await {
                    Err(CallError::Node(NodeError::NoSuchObject)) => Vec::new(),
                    data => data?.to_vec(),
                };
                data.resize(length as usize, 0);
                Op::Write { object, offset, data: data.into() }
            }
            Trace::Other(op) => op,
        });
    }
    ops.extend(parts.into_iter().map(|(key, value)| Op::Put { key, value }));
    Ok(Some(Batch { ops, generation, purpose: Purpose::Freeing, ..Batch::default() }))
}
