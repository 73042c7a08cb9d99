//! Reads from any current copy. One that is slow gets company, and one that is damaged is repaired.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use plait_netproto::node::limits::REPAIR_BYTES_MAX;
use plait_netproto::node::{
    BLOCK_BYTES, Call, CallError, Group, Intention, IntentionId, NodeError, ObjectId, ObjectInfo,
    Outline, Scanned,
};
use plait_runtime::Pending;

use super::Mirror;
use crate::Replica;

/// How long a copy has a read to itself.
const HEDGE_TIME: Duration = Duration::from_millis(250);
/// An object is read from one copy after another, in windows of this size.
const WINDOW_BYTES: u64 = 1 << 20;

fn is_damage<T>(outcome: &Result<T, CallError>) -> bool {
    matches!(outcome, Err(CallError::Node(NodeError::Io(_))))
}

impl Mirror {
    pub fn get(&self, key: Bytes) -> Pending<'_, Result<Option<Bytes>, CallError>> {
        Box::pin(async move { self.query(async |copy| copy.get(key.clone()).await).await })
    }

    pub fn get_many(&self, keys: Vec<Bytes>) -> Pending<'_, Result<Vec<Option<Bytes>>, CallError>> {
        Box::pin(async move { self.query(async |copy| copy.get_many(keys.clone()).await).await })
    }

    pub fn scan(
        &self,
        from: Bytes,
        to: Bytes,
        limit: u32,
    ) -> Pending<'_, Result<Scanned, CallError>> {
        Box::pin(async move {
            self.query(async |copy| copy.scan(from.clone(), to.clone(), limit).await).await
        })
    }

    pub fn intentions(
        &self,
        after: Option<IntentionId>,
        limit: u32,
    ) -> Pending<'_, Result<Vec<Intention>, CallError>> {
        Box::pin(async move { self.query(async |copy| copy.intentions(after, limit).await).await })
    }

    pub fn stat(&self, object: ObjectId) -> Pending<'_, Result<Option<ObjectInfo>, CallError>> {
        Box::pin(async move { self.query(async |copy| copy.stat(object).await).await })
    }

    pub fn outline(&self, object: ObjectId) -> Pending<'_, Result<Option<Outline>, CallError>> {
        Box::pin(async move { self.query(async |copy| copy.outline(object).await).await })
    }

    pub fn objects(
        &self,
        after: Option<ObjectId>,
        limit: u32,
    ) -> Pending<'_, Result<Vec<ObjectInfo>, CallError>> {
        Box::pin(async move { self.query(async |copy| copy.objects(after, limit).await).await })
    }

    /// Whether the current copies of an object have the same checksums.
    pub fn agree_on(&self, object: ObjectId) -> Pending<'_, Result<bool, CallError>> {
        Box::pin(async move {
            self.attempts(Replica::is_current, async |_, copies| {
                let outlines = try_join_all(copies.iter().map(|copy| copy.outline(object))).await?;
                let contents =
                    outlines.iter().map(|one| one.as_ref().map(|one| (one.size, one.contents)));
                Ok(contents.collect::<Vec<_>>().windows(2).all(|pair| pair[0] == pair[1]))
            })
            .await
        })
    }

    /// Always from the first copy that can answer, so that a series of queries never goes back in
    /// time while another process's batch is on its way.
    async fn query<T>(
        &self,
        ask: impl AsyncFn(&Group) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        self.attempts(Replica::is_current, async |_, copies| {
            let mut outcome = ask(&copies[0]).await;
            for copy in &copies[1..] {
                if is_damage(&outcome) {
                    outcome = ask(copy).await;
                }
            }
            outcome
        })
        .await
    }

    pub fn read(
        &self,
        object: ObjectId,
        offset: u64,
        length: u32,
    ) -> Pending<'_, Result<Bytes, CallError>> {
        Box::pin(async move {
            let turn = object.words().into_iter().fold(offset / WINDOW_BYTES, u64::wrapping_add);
            self.attempts(Replica::is_current, async |_, copies| {
                if let [only] = copies {
                    return only.read(object, offset, length).await;
                }
                let read = async |rank: usize| {
                    self.groups.atlas().host.sleep(HEDGE_TIME * rank as u32).await;
                    copies[(turn as usize % copies.len() + rank) % copies.len()]
                        .read(object, offset, length)
                        .await
                };
                let mut reads: FuturesUnordered<_> = (0..copies.len()).map(read).collect();
                let first = reads.next().await.expect("there are copies");
                drop(reads);
                if is_damage(&first) {
                    return Box::pin(salvage(copies, object, offset..offset + u64::from(length)))
                        .await;
                }
                first
            })
            .await
        })
    }

    /// Repairs the blocks within `bytes` that are damaged in some copies and sound in another.
    pub fn repair(
        &self,
        object: ObjectId,
        bytes: Range<u64>,
    ) -> Pending<'_, Result<(), CallError>> {
        Box::pin(async move {
            self.attempts(Replica::is_current, async |_, copies| {
                salvage(copies, object, bytes.clone()).await.map(drop)
            })
            .await
        })
    }
}

/// Reads from all copies, and repairs as much as it can even if some block is bad in every one.
async fn salvage(
    copies: &[Group],
    object: ObjectId,
    bytes: Range<u64>,
) -> Result<Bytes, CallError> {
    let whole = bytes.start / BLOCK_BYTES * BLOCK_BYTES..bytes.end.next_multiple_of(BLOCK_BYTES);
    let (mut data, mut loss) = (Vec::new(), None);
    for start in whole.clone().step_by(REPAIR_BYTES_MAX) {
        let window = start..whole.end.min(start + REPAIR_BYTES_MAX as u64);
        let mut parts = vec![pool(copies, object, window.clone()).await];
        if is_damage(&parts[0]) {
            parts.clear();
            for start in window.step_by(BLOCK_BYTES as usize) {
                parts.push(pool(copies, object, start..start + BLOCK_BYTES).await);
            }
        }
        for part in parts {
            match part {
                part if is_damage(&part) => loss = part.err(),
                part => data.extend_from_slice(&part?),
            }
        }
    }
    let within = |offset: u64| data.len().min((offset - whole.start) as usize);
    let wanted = within(bytes.start)..within(bytes.end);
    loss.map_or_else(|| Ok(Bytes::from(data).slice(wanted)), Err)
}

/// Whole blocks from a copy that has them, which those that do not are offered.
async fn pool(copies: &[Group], object: ObjectId, bytes: Range<u64>) -> Result<Bytes, CallError> {
    let (mut best, mut damaged) = (None, Vec::new());
    for copy in copies {
        match copy.read(object, bytes.start, (bytes.end - bytes.start) as u32).await {
            outcome if is_damage(&outcome) => {
                damaged.push(copy);
                best = best.or(Some(outcome));
            }
            outcome => best = Some(Ok(outcome?)),
        }
    }
    let data = best.expect("there are copies")?;
    for copy in damaged {
        let repair = Call::Repair { object, first: bytes.start / BLOCK_BYTES, data: data.clone() };
        match copy.change(repair).await {
            Ok(_) => tracing::warn!(group = copy.id.0, %object, "repaired a damaged copy"),
            Err(error) => {
                tracing::warn!(group = copy.id.0, %object, %error, "cannot repair a copy")
            }
        }
    }
    Ok(data)
}
