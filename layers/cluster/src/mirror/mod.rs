//! A group as its users see it: a change goes to every copy, and a read to any.
//!
//! A call that meets a dead node simply waits. Once the leader has recorded a smaller set of
//! copies, the group has a new epoch, and the call starts again: it fences the copies that are left,
//! which stops everybody who still has the old map, and goes on with those.
//!
//! Copies agree only because each object and key has one writer at a time. Seeing to that, and
//! [reconciling](Mirror::reconcile) what a dead writer leaves, is the caller's job.
//!
//! The calls return boxed futures. They are large, and would otherwise be compiled into, and moved
//! around with, those of every caller.

mod changes;
mod reads;

use std::time::Duration;

use futures_lite::future::or;
use futures_util::future::try_join_all;
use plait_netproto::node::{CallError, Epoch, Group, GroupId, NodeError};
use plait_netproto::{HandshakeError, LinkError, Warrant};
use plait_runtime::Pending;
use uuid::Uuid;

use crate::groups::NODE_SLOW;
use crate::{
    AmendError, Amendment, ClusterMap, GroupUse, Groups, Objection, Replica, ReplicaState,
};

/// How often a writer looks whether a joining copy has caught up.
const JOIN_POLL: Duration = Duration::from_millis(2);
const RETRY_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Mirror {
    groups: Groups,
    id: GroupId,
    is_patient: bool,
    warrants: Vec<Warrant>,
}

/// Whether a later map would have spared the caller this error.
pub(crate) fn is_outdated(error: &CallError) -> bool {
    matches!(
        error,
        CallError::Node(NodeError::StaleEpoch(_))
            | CallError::Link(LinkError::Refused { cause: HandshakeError::NoSuchEndpoint, .. })
    )
}

fn device_of(copy: &Group) -> Uuid {
    copy.link.route().endpoint.owner
}

impl Mirror {
    pub(crate) fn new(groups: Groups, id: GroupId) -> Self {
        Self { groups, id, is_patient: false, warrants: Vec::new() }
    }

    /// Waits for a group that has no current copy within reach, where others fail.
    pub fn patient(self) -> Self {
        Self { is_patient: true, ..self }
    }

    /// Shows these to the nodes with each call.
    pub fn warranted(self, warrants: Vec<Warrant>) -> Self {
        Self { warrants, ..self }
    }

    pub fn id(&self) -> GroupId {
        self.id
    }

    /// Whether an operator has given its contents up for lost.
    pub fn is_abandoned(&self) -> bool {
        self.groups.map().group(self.id).is_some_and(|group| group.holds == GroupUse::Nothing)
    }

    /// Whether it has, or is about to have, more than one copy.
    pub fn has_copies(&self) -> bool {
        self.groups.map().group(self.id).is_some_and(|group| group.replicas.len() > 1)
    }

    /// Runs `work` on all the copies that are written, and again from the top whenever those change
    /// before it has ended.
    pub async fn each<T>(
        &self,
        work: impl AsyncFn(&[Group]) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        self.attempts(Replica::is_written, async |map, copies| {
            let fenced = self.groups.0.fenced.borrow().get(&self.id).copied();
            if fenced.unwrap_or(ClusterMap::FIRST_EPOCH) != copies[0].epoch {
                self.fence(map, copies).await?;
            }
            work(copies).await
        })
        .await
    }

    /// Also keeps an attempt that was abandoned from landing after a later one.
    fn fence<'a>(
        &'a self,
        map: &'a ClusterMap,
        copies: &'a [Group],
    ) -> Pending<'a, Result<(), CallError>> {
        Box::pin(async move {
            for copy in copies {
                let replica = map.group(self.id).and_then(|group| group.on(device_of(copy)));
                if let Some(Replica { state: ReplicaState::Joining(opening), .. }) = replica {
                    while copy.fenced().await? < *opening {
                        self.groups.atlas().host.sleep(JOIN_POLL).await;
                    }
                }
            }
            self.on_all(copies, Group::fence).await?;
            self.groups.0.fenced.borrow_mut().insert(self.id, copies[0].epoch);
            Ok(())
        })
    }

    /// `work` gets at least one copy.
    async fn attempts<T>(
        &self,
        is_used: fn(&Replica) -> bool,
        work: impl AsyncFn(&ClusterMap, &[Group]) -> Result<T, CallError>,
    ) -> Result<T, CallError> {
        let (atlas, id) = (self.groups.atlas(), self.id);
        loop {
            let map = atlas.current().await;
            let is_usable = |map: &ClusterMap| self.is_patient || map.is_available(id);
            let Some(group) = map.group(id).filter(|_| is_usable(&map)) else {
                if Box::pin(atlas.is_still(|map| !map.is_available(id))).await {
                    return Err(CallError::Unavailable(id));
                }
                continue;
            };
            let used = group.replicas.iter().filter(|replica| is_used(replica));
            let copy = |one: &Replica| Group {
                warrants: self.warrants.clone(),
                ..self.groups.shard(&map, one.device, one.shard, id, group.epoch)
            };
            let copies: Vec<_> = used.map(copy).collect();
            let attempt = async {
                match work(&map, &copies).await {
                    Err(error) if is_outdated(&error) => {
                        atlas.hurry();
                        let superseded = self.superseded(group.epoch, Duration::ZERO);
                        Box::pin(atlas.host.within(RETRY_PAUSE, superseded)).await;
                        None
                    }
                    outcome => Some(outcome),
                }
            };
            let superseded = async {
                self.superseded(group.epoch, NODE_SLOW).await;
                None
            };
            if let Some(outcome) = or(attempt, superseded).await {
                return outcome;
            }
        }
    }

    async fn superseded(&self, epoch: Epoch, patience: Duration) {
        let has_changed =
            |map: &ClusterMap| map.group(self.id).is_none_or(|now| now.epoch != epoch);
        self.groups.atlas().until(patience, has_changed).await;
    }

    /// For work under [`each`](Self::each): makes a small call on all copies, and demotes one that
    /// is too damaged or too full even for that.
    pub async fn on_all<T>(
        &self,
        copies: &[Group],
        call: impl AsyncFn(&Group) -> Result<T, CallError>,
    ) -> Result<Vec<T>, CallError> {
        let calls = copies.iter().map(async |copy| match call(copy).await {
            Err(cause @ CallError::Node(NodeError::Io(_) | NodeError::NoSpace))
                if copies.len() > 1 =>
            {
                Err(self.demote(copy, cause).await)
            }
            outcome => outcome,
        });
        try_join_all(calls).await
    }

    /// For work under [`each`](Self::each): has a copy that cannot follow the others taken out of
    /// the set. The error that it returns makes that work start again, unless the copy is the last.
    pub fn demote<'a>(&'a self, copy: &'a Group, cause: CallError) -> Pending<'a, CallError> {
        Box::pin(async move {
            let device = device_of(copy);
            tracing::warn!(group = self.id.0, %device, %cause, "a copy cannot follow the others");
            if self.groups.atlas().key.pass().is_some() {
                // A token cannot amend the map. The change fails, and the server reconciles the copies.
                return cause;
            }
            match self.groups.atlas().amend(&Amendment::Demote(self.id, device)).await {
                Err(AmendError::Refused(Objection::LastCopy { .. })) => {
                    NodeError::Stopped(format!("the last current copy has failed: {cause}")).into()
                }
                _ => NodeError::StaleEpoch(copy.epoch).into(),
            }
        })
    }
}
