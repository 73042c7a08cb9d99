//! Finding a file's stripes, and changing them under its partition's fencing token.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use plait_cluster::Mirror;
use plait_model::{Era, FsError, Request, Stripe, StripeIndex};
use plait_netproto::Right;
use plait_netproto::node::{
    Batch, CallError, Condition, Generation, GroupId, NodeError, ObjectId, Op,
};

use crate::access::{self, Need};
use crate::hush::Spell;
use crate::node::Node;
use crate::session::{expect_answer, failure, mismatch};
use crate::shared::Shared;

/// How much of one file's block map is kept.
const CACHED_MAX: usize = 1024;
/// While a token is being raised, the server still hands out the old one.
const RAISE_PAUSE: Duration = Duration::from_millis(5);

/// Where a stripe is.
#[derive(Clone, Copy)]
pub(crate) struct Site {
    pub group: GroupId,
    pub object: ObjectId,
    /// What a change to it is stamped with.
    pub generation: Generation,
}

impl Site {
    pub(crate) fn of(node: &Node, index: StripeIndex, stripe: &Stripe) -> Self {
        Self {
            group: stripe.group,
            object: stripe.object(node.id, index),
            generation: stripe.born.generation,
        }
    }
}

#[derive(Default)]
pub(crate) struct BlockMap {
    /// Each with when we mapped it as the file's writer, if we did.
    sites: RefCell<BTreeMap<StripeIndex, (Site, Option<Spell>)>>,
    /// Counts the clears. What was asked for before one is not kept.
    pub edition: Cell<u32>,
}

impl BlockMap {
    pub(crate) fn clear(&self) {
        self.sites.take();
        self.edition.update(|count| count.wrapping_add(1));
    }

    pub(crate) fn forget(&self, index: StripeIndex, object: ObjectId) {
        self.sites
            .borrow_mut()
            .extract_if(index..=index, |_, (site, _)| site.object == object)
            .next();
    }

    fn remember(&self, edition: u32, index: StripeIndex, site: Site, writable: Option<Spell>) {
        let mut sites = self.sites.borrow_mut();
        if edition == self.edition.get() && (writable.is_some() || !sites.contains_key(&index)) {
            if sites.len() >= CACHED_MAX {
                sites.pop_first();
            }
            sites.insert(index, (site, writable));
        }
    }
}

/// The caller holds a lease, so the file stays where it is.
pub(crate) async fn ask(
    shared: &Shared,
    node: &Node,
    era: Option<Era>,
    request: Request,
) -> Result<Vec<(StripeIndex, Stripe)>, FsError> {
    let answer =
        shared.session(node.partition.get())?.call_in(shared, era, || request.clone()).await;
    expect_answer!(answer.map_err(failure)?, Stripes)
}

pub(crate) async fn find(
    shared: &Shared,
    node: &Node,
    edition: u32,
    index: StripeIndex,
) -> Result<Option<Site>, FsError> {
    if let Some(&(site, _)) = node.block_map.sites.borrow().get(&index) {
        return Ok(Some(site));
    }
    let found = ask(shared, node, None, Request::Stripe(node.id, index)).await?.pop();
    let site = found.map(|(_, stripe)| Site::of(node, index, &stripe));
    Ok(site.inspect(|&site| node.block_map.remember(edition, index, site, None)))
}

/// Makes us the file's writer, and gives the stripe a place, in `group` if it has none yet.
pub(crate) async fn map(
    shared: &Shared,
    node: &Node,
    era: Option<Era>,
    index: StripeIndex,
    group: Option<GroupId>,
) -> Result<Site, FsError> {
    let spell = Some(shared.hush.spell());
    if let Some(&(site, mapped)) = node.block_map.sites.borrow().get(&index)
        && mapped == spell
    {
        return Ok(site);
    }
    let edition = node.block_map.edition.get();
    let (_, stripe) = ask(shared, node, era, Request::Map(node.id, index, group))
        .await?
        .pop()
        .ok_or_else(mismatch)?;
    let site = Site::of(node, index, &stripe);
    node.block_map.remember(edition, index, site, spell);
    Ok(site)
}

/// The pieces do not overlap, and each comes with its offset in the stripe.
pub(crate) async fn write(
    shared: &Shared,
    node: &Node,
    era: Option<Era>,
    site: Site,
    pieces: &[(u64, Bytes)],
) -> Result<(), FsError> {
    let write = async |group: Mirror, condition| {
        group.write(&condition, site.object, site.generation, pieces).await
    };
    fenced(shared, node, era, (site.group, &[(site.object, Right::Write)]), write).await
}

/// `op` changes the object at `site`.
pub(crate) async fn apply(
    shared: &Shared,
    node: &Node,
    era: Option<Era>,
    site: Site,
    op: Op,
) -> Result<(), FsError> {
    let (generation, mut needs) = (site.generation, vec![(site.object, Right::Write)]);
    if let Op::Clone { source, .. } = op {
        needs.push((source, Right::Read));
    }
    let batch = |condition| Batch {
        conditions: vec![condition],
        ops: vec![op.clone()],
        generation,
        ..Batch::default()
    };
    let apply = async |group: Mirror, condition| group.batch(batch(condition)).await;
    fenced(shared, node, era, (site.group, &needs), apply).await
}

/// A new token is to be had only while `era` lasts.
async fn fenced<T>(
    shared: &Shared,
    node: &Node,
    era: Option<Era>,
    target: (GroupId, &[Need]),
    change: impl AsyncFn(Mirror, Condition) -> Result<T, CallError>,
) -> Result<(), FsError> {
    let session = shared.session(node.partition.get())?;
    loop {
        let standing = session
            .standing
            .get()
            .filter(|standing| Some(standing.era) == era)
            .ok_or(FsError::Evicted)?;
        let call = async |group| change(group, standing.token.condition(session.partition)).await;
        match access::on_group(shared, target, era, call).await? {
            Err(CallError::Node(NodeError::ConditionFailed(_))) => {}
            Err(CallError::Node(NodeError::NoSuchObject)) => return Err(FsError::NotFound),
            outcome => return Ok(outcome.map(drop)?),
        }
        session.call_in(shared, era, || Request::Standing).await.map_err(failure)?;
        if session.standing.get() == Some(standing) {
            shared.host.sleep(RAISE_PAUSE).await;
        }
    }
}
