//! Makes the copies of a file's stripes alike after its writer has died or failed.
//!
//! Only the stripes in its active regions can differ. Nobody is told where one of those is until
//! it has been dealt with, so no reader sees one copy's data and then another's.

use std::ops::Range;

use futures_util::future::join_all;
use plait_model::{InodeId, Refusal, Stripe, StripeIndex};

use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
use crate::{fence, queries};

/// The stripes at the start of the first region, and where they end.
pub(crate) struct Stretch {
    stripes: Vec<(StripeIndex, Stripe)>,
    end: StripeIndex,
}

impl Stretch {
    pub(crate) async fn of(
        txn: &Txn<'_>,
        id: InodeId,
        region: Range<StripeIndex>,
    ) -> Result<Self, Setback> {
        let mut stripes = queries::stripes_from(txn, id, region.start).await?;
        let last = stripes.get(queries::STRIPES_PER_PAGE as usize - 1);
        let end = last.map_or(region.end, |(last, _)| region.end.min(StripeIndex(last.0 + 1)));
        stripes.retain(|&(index, _)| index < end);
        Ok(Self { stripes, end })
    }

    pub(crate) async fn reconcile(
        &self,
        namespace: &Namespace,
        id: InodeId,
    ) -> Result<(), Refusal> {
        let (partition, token) = (namespace.partition, namespace.token.get());
        let stripes = self.stripes.iter().map(async |&(index, stripe)| {
            let group = namespace.groups.get(stripe.group);
            if group.is_abandoned() {
                return Ok(());
            }
            // The group may have been away when the writer was evicted.
            fence::raise_in(&group, partition, token).await?;
            group
                .reconcile(&token.condition(partition), stripe.object(id, index))
                .await
                .map_err(fence::refusal)
        });
        // Even after a failure each is waited for, so that none outlives its sweep.
        join_all(stripes).await.into_iter().collect::<Result<(), Refusal>>()?;
        let record = async |txn: &mut Txn<'_>| {
            let Some(mut inode) = txn.peek(id).await? else { return Ok(()) };
            inode.file_mut()?.active.clear_before(self.end);
            Ok(txn.store_inode(id, &inode).await?)
        };
        namespace.step(Actor::Server, record).await
    }
}
