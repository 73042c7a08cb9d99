//! Brings a copy up to date while its group is in use, and erases one that is no longer wanted.
//!
//! | The map says | The healer                                                  | Writers         |
//! |--------------|-------------------------------------------------------------|-----------------|
//! | healing      | fences the copy, compares it with a current one and copies what differs, and then what has changed meanwhile | leave it out |
//! | joining      | fences the current one, and copies the last few changes     | wait            |
//! | joining      | has raised the copy's fence, which opens it                 | write it too    |
//! | current      |                                                             | write it too    |
//!
//! So the healer and the writers never change the copy at the same time.

use std::cell::Cell;
use std::collections::BTreeMap;

use futures_lite::future::{or, zip};
use futures_util::{StreamExt, TryStreamExt, stream};
use plait_netproto::node::{
    Batch, Call, CallError, Epoch, Group, GroupId, Item, Stability, Survey,
};
use plait_runtime::Pending;
use uuid::Uuid;

use super::Warden;
use crate::scribe::Scribe;
use crate::{AmendError, ClusterMap, Health, Objection, Replica, ReplicaState};

/// How many items one digest stands for.
const PAGE: u32 = 128;
const LIST_MAX: u32 = 512;
const OBJECTS_AT_ONCE: usize = 8;
/// How many lists of changes are copied between two pages, and before writers have to wait.
const HANDOUTS_PER_PAGE: usize = 4;
const HANDOUTS_BEFORE_JOIN: usize = 64;
/// Writers can wait for this many changes.
const LAST_CHANGES: usize = 8;

#[derive(Debug, thiserror::Error)]
pub(super) enum HealError {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error(transparent)]
    Map(#[from] AmendError),
}

const OVERTAKEN: HealError = HealError::Map(AmendError::Refused(Objection::Overtaken));

impl HealError {
    pub(super) fn is_overtaken(&self) -> bool {
        matches!(self, Self::Map(AmendError::Refused(Objection::Overtaken)))
    }
}

/// Drops `work` once this warden no longer leads, or `holds` no longer does.
pub(super) async fn so_long_as<T, E: Into<HealError>>(
    warden: &Warden,
    holds: impl Fn(&ClusterMap) -> bool,
    work: impl AsyncFnOnce(&ClusterMap) -> Result<T, E>,
) -> Result<T, HealError> {
    let map = warden.atlas().map();
    let has_moved = |later: &ClusterMap| {
        later
            .nodes
            .iter()
            .any(|node| map.node(node.id).is_some_and(|old| old.address != node.address))
    };
    let overtaken = async {
        warden.atlas().sees(|map| map.leader != warden.me || !holds(map) || has_moved(map)).await;
        Err(OVERTAKEN)
    };
    or(overtaken, async { work(&map).await.map_err(Into::into) }).await
}

fn state_of(map: &ClusterMap, group: GroupId, device: Uuid) -> Option<ReplicaState> {
    Some(map.group(group)?.on(device)?.state).filter(|_| map.health_of(device) == Health::Up)
}

/// Takes a copy to the state that `next` gives for its state and the new epoch, if it gives one.
async fn advance(
    warden: &Warden,
    (group, device): (GroupId, Uuid),
    next: impl Fn(&ClusterMap, ReplicaState) -> Option<ReplicaState>,
) -> Result<Epoch, AmendError> {
    let edit = |map: &mut ClusterMap| {
        let state = state_of(map, group, device).filter(|_| map.leader == warden.me);
        let state = state.and_then(|state| next(map, state));
        let (replica, state) =
            map.replica_mut(group, device).zip(state).ok_or(Objection::Overtaken)?;
        replica.state = state;
        Ok(())
    };
    warden.publish(edit).await
}

pub(super) async fn release(
    warden: &Warden,
    group: GroupId,
    device: Uuid,
) -> Result<(), HealError> {
    let next = |_: &ClusterMap, state| {
        matches!(state, ReplicaState::Joining(_)).then_some(ReplicaState::Partial)
    };
    Ok(advance(warden, (group, device), next).await.map(drop)?)
}

pub(super) async fn heal(warden: &Warden, group: GroupId, device: Uuid) -> Result<(), HealError> {
    use ReplicaState::{Current, Healing, Joining, Partial, Stale};
    let begin = |map: &ClusterMap, state| {
        matches!(state, Stale(_) | Partial | Healing(_)).then_some(Healing(map.epoch))
    };
    // A stale copy is whole, and must stay so if its source is dead and nobody has noticed yet.
    let map = warden.atlas().map();
    let current: Vec<_> = map.group(group).ok_or(OVERTAKEN)?.current().copied().collect();
    let source =
        *current.get(warden.host.random_u64() as usize % current.len().max(1)).ok_or(OVERTAKEN)?;
    warden.probes.shard(&map, source.device, source.shard, group, Epoch(u64::MAX)).fenced().await?;
    let ticket = advance(warden, (group, device), begin).await?;

    let map = warden.atlas().map();
    let entry = map.group(group).ok_or(OVERTAKEN)?;

    let (target, opening) = (*entry.on(device).ok_or(OVERTAKEN)?, Cell::new(None));
    let has_source = |map: &ClusterMap| state_of(map, group, source.device) == Some(Current);
    let is_ours = |map: &ClusterMap| match state_of(map, group, device) {
        Some(Healing(other)) => other == ticket,
        Some(Joining(epoch)) => opening.get() == Some(epoch),
        _ => false,
    };
    let work = async |map: &ClusterMap| {
        let copy =
            |one: Replica, epoch| warden.groups.shard(map, one.device, one.shard, group, epoch);
        // The map is watched instead of the source's fence, which may well rise meanwhile.
        let (from, to) = (copy(source, Epoch(u64::MAX)), copy(target, ticket));
        let is_paced = Cell::new(true);
        let meter = |bytes| -> Pending<'_, ()> {
            let is_paced = is_paced.get();
            Box::pin(async move {
                if is_paced {
                    warden.pace.wait(bytes, || warden.atlas().map().heal_bytes_per_second).await;
                }
                warden.pace.count(bytes);
            })
        };
        let scribe = Scribe::healing(&warden.groups, &from, &to, &meter);
        let healer = Healer { from: &from, to: &to, scribe, ticket, handouts: Cell::new(0) };
        healer.compare().await?;

        // From here on only what writers change is copied, which has to outrun them.
        is_paced.set(false);
        for _ in 0..HANDOUTS_BEFORE_JOIN {
            if healer.copy_changes(None).await? <= LAST_CHANGES {
                break;
            }
        }
        healer.scribe.commit().await?;
        let join = |map: &ClusterMap, state| {
            opening.set(Some(map.epoch));
            (state == Healing(ticket) && has_source(map)).then_some(Joining(map.epoch))
        };
        let epoch = advance(warden, (group, device), join).await?;
        copy(source, epoch).fence().await?;
        while healer.copy_changes(None).await? == LIST_MAX as usize {}
        healer.scribe.commit().await?;
        copy(target, epoch).fence().await?;
        from.change(Call::Track { ticket, on: false }).await?;
        Ok::<_, HealError>(epoch)
    };
    let epoch = so_long_as(warden, |map| has_source(map) && is_ours(map), work).await?;
    let finish = |_: &ClusterMap, state| (state == Joining(epoch)).then_some(Current);
    Ok(advance(warden, (group, device), finish).await.map(drop)?)
}

struct Healer<'a> {
    from: &'a Group,
    to: &'a Group,
    scribe: Scribe<'a>,
    ticket: Epoch,
    handouts: Cell<u64>,
}

impl Healer<'_> {
    /// Goes through the whole group. After that, all that differs is on the source's list.
    async fn compare(&self) -> Result<(), CallError> {
        self.to.fence().await?;
        // What the copy has may be only in its memory, and it must not lose that unnoticed.
        self.scribe.commit().await?;
        self.from.change(Call::Track { ticket: self.ticket, on: true }).await?;
        let mut after = self.compare_page(None).await?;
        while let Some(done) = after {
            for _ in 0..HANDOUTS_PER_PAGE {
                if self.copy_changes(Some(&done)).await? < LIST_MAX as usize {
                    break;
                }
            }
            after = self.compare_page(Some(done)).await?;
        }
        Ok(())
    }

    /// Returns where the page has ended, unless the group has.
    async fn compare_page(&self, after: Option<Item>) -> Result<Option<Item>, CallError> {
        let page = Survey { after, through: None, limit: PAGE, detailed: false };
        let wanted = self.from.survey(page.clone()).await?;
        let page = Survey { through: wanted.stopped_at, limit: LIST_MAX, ..page };
        if self.to.survey(page.clone()).await?.digest == wanted.digest {
            return Ok(page.through);
        }
        let page = Survey { detailed: true, ..page };
        let (wanted, found) =
            zip(self.from.survey(page.clone()), self.to.survey(page.clone())).await;
        let (wanted, found) = (wanted?, found?);
        let end = [page.through, wanted.stopped_at, found.stopped_at].into_iter().flatten().min();
        let mut extra: BTreeMap<_, _> = found.items.into_iter().collect();
        let unlike =
            wanted.items.into_iter().filter(|(item, print)| extra.remove(item) != Some(*print));
        let mut unlike: Vec<_> = unlike.map(|(item, _)| item).collect();
        unlike.splice(..0, extra.into_keys());
        self.copy(unlike, end.as_ref()).await.map(|()| end)
    }

    /// Copies some of what has changed, and says how many items the source listed. Those past
    /// `through` have yet to be compared anyway.
    async fn copy_changes(&self, through: Option<&Item>) -> Result<usize, CallError> {
        let handout = self.handouts.replace(self.handouts.get() + 1);
        let items = self.from.touched(self.ticket, handout, LIST_MAX).await?;
        let count = items.len();
        self.copy(items, through).await.map(|()| count)
    }

    async fn copy(&self, mut items: Vec<Item>, through: Option<&Item>) -> Result<(), CallError> {
        items.retain(|item| through.is_none_or(|last| item <= last));
        let (objects, records): (Vec<_>, Vec<_>) =
            items.into_iter().partition(|item| matches!(item, Item::Object(_)));
        self.scribe.copy_records(&records).await?;
        let objects = objects.into_iter().filter_map(|item| match item {
            Item::Object(object) => Some(object),
            _ => None,
        });
        let mut objects: Vec<_> = objects.collect();
        objects.sort();
        // Each version starts as a clone of the one before it.
        let families =
            objects.chunk_by(|one, next| one.family() == next.family()).map(async |family| {
                for &object in family {
                    self.scribe.copy_object(object).await?;
                }
                Ok(())
            });
        stream::iter(families).buffer_unordered(OBJECTS_AT_ONCE).try_collect().await
    }
}

pub(super) async fn purge(warden: &Warden, group: GroupId, device: Uuid) -> Result<(), HealError> {
    const AT_ONCE: u32 = 32;
    let is_surplus = |map: &ClusterMap| state_of(map, group, device) == Some(ReplicaState::Surplus);
    let erase = async |map: &ClusterMap| {
        let replica = map.group(group).and_then(|entry| entry.on(device)).ok_or(OVERTAKEN)?;
        // Whoever heals this copy again does so under a later epoch, and so fences this.
        let copy = warden.groups.shard(map, device, replica.shard, group, map.epoch);
        copy.fence().await?;
        loop {
            let page = Survey { after: None, through: None, limit: AT_ONCE, detailed: true };
            let ops: Vec<_> = copy
                .survey(page)
                .await?
                .items
                .into_iter()
                .map(|(item, _)| item.set_to(None))
                .collect();
            if ops.is_empty() {
                return Ok::<_, HealError>(copy.commit().await.map(drop)?);
            }
            copy.batch(Batch { ops, stability: Stability::Unstable, ..Batch::default() }).await?;
        }
    };
    so_long_as(warden, is_surplus, erase).await?;
    let forget = |map: &mut ClusterMap| {
        if !is_surplus(map) {
            return Err(Objection::Overtaken);
        }
        map.groups[group.0 as usize].replicas.retain(|replica| replica.device != device);
        Ok(())
    };
    Ok(warden.publish(forget).await.map(drop)?)
}
