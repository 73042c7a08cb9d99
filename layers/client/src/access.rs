//! The client's side of a token: what it covers, and the warrants that nodes ask for.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_lite::future::or;
use hashlink::LruCache;
use plait_cluster::{Cluster, Mirror};
use plait_model::{Denial, Era, FsError, InodeId, Request, TreeKind, TreeName, keys};
use plait_netproto::node::{CallError, GroupId, NodeError, ObjectId};
use plait_netproto::{Right, Warrant};

use crate::session::{expect_answer, failure};
use crate::shared::Shared;

const WARRANTS_MAX: usize = 4096;
/// One for a warrant that has grown old, and one in case it was replaced by another as old.
const DENIALS_MAX: u32 = 2;
/// While a fencing token is being raised, the server still makes warrants with the old one.
const RAISE_PAUSE_MIN: Duration = Duration::from_millis(5);
const RAISE_PAUSE_MAX: Duration = Duration::from_millis(500);

/// What a call on a node needs. All of one call's are in one group.
pub(crate) type Need = (ObjectId, Right);

pub(crate) struct Access {
    pub root: InodeId,
    /// Why it can change nothing, if it cannot.
    pub read_only: Cell<Option<Denial>>,
    /// `None` with the cluster's key.
    warrants: Option<RefCell<LruCache<(GroupId, Need), Warrant>>>,
}

impl Access {
    pub(crate) fn of(cluster: &Cluster, tree: Option<&TreeName>) -> Result<Self, Denial> {
        let Some(pass) = cluster.key.pass() else {
            let read_only =
                tree.filter(|name| name.kind == TreeKind::Snapshot).map(|_| Denial::Snapshot);
            return Ok(Self {
                root: InodeId::ROOT,
                read_only: Cell::new(read_only),
                warrants: None,
            });
        };
        if tree.is_some() {
            return Err(Denial::NeedsKey);
        }
        let token = cluster.map.token(pass.token).ok_or(Denial::Revoked)?;
        let warrants = Some(RefCell::new(LruCache::new(WARRANTS_MAX)));
        Ok(Self {
            root: token.root,
            read_only: Cell::new(token.read_only.then_some(Denial::ReadOnly)),
            warrants,
        })
    }

    pub(crate) fn require_key(&self) -> Result<(), Denial> {
        self.warrants.as_ref().map_or(Ok(()), |_| Err(Denial::NeedsKey))
    }

    pub(crate) fn may_change(&self) -> Result<(), Denial> {
        self.read_only.get().map_or(Ok(()), Err)
    }
}

/// Once the token has ended, no call is answered from the cache, and none waits for news.
pub(crate) async fn watch(shared: &Shared) {
    let denial = shared.groups.atlas().denied().await;
    tracing::error!("{denial}");
    for session in &shared.sessions {
        session.lapse();
        shared.cache.all_on(session.partition).iter().for_each(|node| node.give_chance());
    }
}

/// Runs `call` on a group, with warrants if this client needs them. The caller holds a lease on
/// each object's file. A change gets its `era`, and has to deal with a failed condition itself.
pub(crate) async fn on_group<T>(
    shared: &Shared,
    (group, needs): (GroupId, &[Need]),
    era: Option<Era>,
    call: impl AsyncFn(Mirror) -> Result<T, CallError>,
) -> Result<Result<T, CallError>, FsError> {
    let Some(cache) = &shared.access.warrants else {
        return Ok(call(shared.groups.get(group)).await);
    };
    let (atlas, mut denials, mut pause) = (shared.groups.atlas(), 0, RAISE_PAUSE_MIN);
    let attempts = async {
        loop {
            let (epoch, mut warrants) = (atlas.epoch(), Vec::new());
            for &need in needs {
                let cached = cache.borrow_mut().get(&(group, need)).cloned();
                let warrant = match cached {
                    Some(warrant) => warrant,
                    None => fetch(shared, need, era).await?,
                };
                cache.borrow_mut().insert((group, need), warrant.clone());
                warrants.push(warrant);
            }
            let outcome = call(shared.groups.get(group).warranted(warrants)).await;
            let Err(CallError::Node(
                error @ (NodeError::Denied(_) | NodeError::ConditionFailed(_)),
            )) = &outcome
            else {
                return Ok(outcome);
            };
            needs.iter().for_each(|&need| drop(cache.borrow_mut().remove(&(group, need))));
            match error {
                NodeError::Denied(_) if denials == DENIALS_MAX => return Ok(outcome),
                // A later map can call for a later warrant any number of times.
                NodeError::Denied(_) => denials += u32::from(atlas.epoch() == epoch),
                _ if era.is_some() => return Ok(outcome),
                _ => {
                    shared.host.sleep(pause).await;
                    pause = RAISE_PAUSE_MAX.min(pause * 2);
                }
            }
        }
    };
    // Without a token there are no more maps, and a call could wait for one for ever.
    Box::pin(or(attempts, async { Err(atlas.denied().await.into()) })).await
}

async fn fetch(
    shared: &Shared,
    (object, right): Need,
    era: Option<Era>,
) -> Result<Warrant, FsError> {
    let session =
        shared.session(shared.cache.node(keys::parse_object(object).0).partition.get())?;
    // A clone's source may be on another partition than its target, whose era this is.
    let era = era.filter(|_| right == Right::Write);
    let request = || Request::Warrant { object, right, epoch: shared.groups.atlas().epoch() };
    Ok(*expect_answer!(session.call_in(shared, era, request).await.map_err(failure)?, Warrant)?)
}
