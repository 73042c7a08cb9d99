//! A shard's scrub, with the data that it finds damaged repaired from other copies.

use bytes::Bytes;
use plait_netproto::node::{CallError, Finding, Group};

use crate::Groups;

pub struct ScrubStep {
    pub verified_bytes: u64,
    pub repaired: Vec<Finding>,
    pub lost: Vec<Finding>,
    /// The cursor for the next step, or `None` at the end of the pass.
    pub next: Option<Bytes>,
}

/// Start with an empty cursor. Without `groups`, as for a node by itself, no data is repaired.
pub async fn scrub_step(
    groups: Option<&Groups>,
    shard: &Group,
    cursor: Bytes,
) -> Result<ScrubStep, CallError> {
    let mut step = shard.scrub(cursor.clone()).await?;
    let is_mended = |finding: &Finding| matches!(finding, Finding::BadCopy { .. });
    let (mut repaired, mut lost): (Vec<_>, Vec<_>) = step.findings.into_iter().partition(is_mended);
    let mut has_tried = false;
    for &finding in &lost {
        if let (Finding::LostData { group, object, offset, length }, Some(groups)) =
            (finding, groups)
            && groups.get(group).has_copies()
        {
            has_tried = true;
            if let Err(error) = groups.get(group).repair(object, offset..offset + length).await {
                tracing::warn!(%error, group = group.0, %object, "cannot repair all of an object");
            }
        }
    }
    if has_tried {
        // The same stretch again proves the repairs, and leaves the shard's count of losses right.
        step = shard.scrub(cursor).await?;
        let (mended, left): (Vec<_>, Vec<_>) = step.findings.into_iter().partition(is_mended);
        let suspects = std::mem::replace(&mut lost, left);
        repaired.extend(
            mended.into_iter().chain(suspects.into_iter().filter(|one| !lost.contains(one))),
        );
    }
    Ok(ScrubStep { verified_bytes: step.verified_bytes, repaired, lost, next: step.next })
}
