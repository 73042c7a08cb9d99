//! Picks the leader's next work from the map, the least protected groups first, and runs a few
//! pieces at a time.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::future::or;
use plait_netproto::node::{CallError, GroupId, Usage};
use plait_runtime::Signal;
use uuid::Uuid;

use super::Warden;
use super::heal::{self, HealError};
use crate::{ClusterMap, GroupUse, Health, Replica, ReplicaState, scrub_step};

const RUNNING_MAX: usize = 8;
const RETRY_PAUSE_MIN: Duration = Duration::from_millis(250);
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(30);

/// In the order of their urgency.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Chore {
    /// A copy was left joining by a healer that is gone, and writers may be waiting for it.
    Release(GroupId, Uuid),
    Purge(GroupId, Uuid),
    Heal(GroupId, Uuid),
    /// A shard's own scrub has found damage.
    Scrub(Uuid, u32),
}

struct Failure {
    reason: Option<String>,
    pause: Duration,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Chores {
    running: RefCell<BTreeSet<Chore>>,
    failures: RefCell<BTreeMap<Chore, Failure>>,
    /// For each shard, how many blocks it has lost, and whether a scrub of ours has tried them.
    damage: RefCell<BTreeMap<(Uuid, u32), (u64, bool)>>,
    has_ended: Cell<bool>,
    ended: Signal,
}

impl Chore {
    fn group(self) -> Option<GroupId> {
        match self {
            Self::Release(group, _) | Self::Purge(group, _) | Self::Heal(group, _) => Some(group),
            Self::Scrub(..) => None,
        }
    }
}

impl Chores {
    pub(super) fn last_error(&self) -> Option<String> {
        self.failures.borrow().values().find_map(|failure| failure.reason.clone())
    }

    pub(super) fn note_damage(&self, usages: &BTreeMap<Uuid, Vec<Usage>>) {
        let mut damage = self.damage.borrow_mut();
        let earlier = std::mem::take(&mut *damage);
        for (&device, shards) in usages {
            for (shard, usage) in (0..).zip(shards).filter(|(_, usage)| usage.lost_blocks > 0) {
                let known = earlier.get(&(device, shard));
                let is_tried =
                    known.is_some_and(|&(blocks, tried)| tried && usage.lost_blocks <= blocks);
                damage.insert((device, shard), (usage.lost_blocks, is_tried));
            }
        }
        if *damage != earlier {
            self.wake();
        }
    }

    fn wake(&self) {
        self.has_ended.set(true);
        self.ended.notify();
    }

    pub(super) async fn run(&self, warden: &Rc<Warden>) {
        loop {
            let (map, now) = (warden.atlas().map(), warden.host.now());
            let due = if warden.leads() { self.due(&map) } else { Vec::new() };
            let is_wanted =
                |chore: &Chore| due.contains(chore) || self.running.borrow().contains(chore);
            self.failures.borrow_mut().retain(|chore, _| is_wanted(chore));
            due.into_iter().for_each(|chore| self.start(warden, chore, now));
            let retry =
                self.failures.borrow().values().map(|one| one.until).filter(|&at| at > now).min();
            let changed = or(
                warden.atlas().sees(|later| later.epoch != map.epoch),
                self.ended.until(|| self.has_ended.take()),
            );
            warden.host.within(retry.map_or(RETRY_PAUSE_MAX, |at| at - now), changed).await;
        }
    }

    fn due(&self, map: &ClusterMap) -> Vec<Chore> {
        let mut due = Vec::new();
        for (id, group) in map.numbered_groups() {
            // Writers may be waiting for that one, so nothing else may take the group's turn.
            let is_joining = |one: &&Replica| matches!(one.state, ReplicaState::Joining(_));
            if let Some(joining) = group.replicas.iter().find(is_joining) {
                due.push((None, Chore::Release(id, joining.device)));
                continue;
            }
            let urgency = (group.current().count(), group.holds != GroupUse::Records);
            for replica in
                group.replicas.iter().filter(|one| map.health_of(one.device) == Health::Up)
            {
                due.extend(match replica.state {
                    ReplicaState::Current | ReplicaState::Joining(_) => None,
                    ReplicaState::Surplus => Some((None, Chore::Purge(id, replica.device))),
                    ReplicaState::Stale(_) | ReplicaState::Partial | ReplicaState::Healing(_) => {
                        let has_source = map.group_health(group) == Health::Up;
                        has_source.then_some((Some(urgency), Chore::Heal(id, replica.device)))
                    }
                });
            }
        }
        due.sort();
        let damage = self.damage.borrow();
        let untried = damage.iter().filter(|(_, (_, tried))| !tried && map.copies > 1);
        let scrubs = untried.map(|(&(device, shard), _)| Chore::Scrub(device, shard));
        due.into_iter().map(|(_, chore)| chore).chain(scrubs).collect()
    }

    fn start(&self, warden: &Rc<Warden>, chore: Chore, now: Instant) {
        let mut running = self.running.borrow_mut();
        let is_full = running.len() >= RUNNING_MAX && !matches!(chore, Chore::Release(..));
        // One for each group, and one scrub.
        if is_full
            || running.iter().any(|other| other.group() == chore.group())
            || self.failures.borrow().get(&chore).is_some_and(|failure| now < failure.until)
        {
            return;
        }
        running.insert(chore);
        let warden = Rc::clone(warden);
        warden.host.clone().spawn(async move {
            let outcome = match chore {
                Chore::Release(group, device) => heal::release(&warden, group, device).await,
                Chore::Purge(group, device) => heal::purge(&warden, group, device).await,
                Chore::Heal(group, device) => heal::heal(&warden, group, device).await,
                Chore::Scrub(device, shard) => scrub(&warden, device, shard).await,
            };
            warden.chores.finish(chore, outcome, warden.host.now());
        });
    }

    fn finish(&self, chore: Chore, outcome: Result<(), HealError>, now: Instant) {
        self.running.borrow_mut().remove(&chore);
        let mut failures = self.failures.borrow_mut();
        let earlier = failures.remove(&chore);
        match (outcome, chore) {
            (Ok(()), Chore::Scrub(device, shard)) => {
                self.damage
                    .borrow_mut()
                    .entry((device, shard))
                    .and_modify(|(_, tried)| *tried = true);
            }
            (Ok(()), _) => {}
            (Err(error), _) => {
                let reason = (!error.is_overtaken()).then(|| error.to_string());
                reason.iter().for_each(|reason| tracing::warn!(?chore, reason, "will try again"));
                let grows = reason.is_some() && !matches!(chore, Chore::Release(..));
                let pause = earlier
                    .filter(|_| grows)
                    .map_or(RETRY_PAUSE_MIN, |earlier| RETRY_PAUSE_MAX.min(earlier.pause * 2));
                failures.insert(chore, Failure { reason, pause, until: now + pause });
            }
        }
        self.wake();
    }
}

async fn scrub(warden: &Warden, device: Uuid, shard: u32) -> Result<(), HealError> {
    let pass = async |map: &ClusterMap| {
        let shard = warden.groups.shard(map, device, shard, GroupId(0), map.epoch);
        let mut next = Some(Bytes::new());
        while let Some(cursor) = next {
            let step = scrub_step(Some(&warden.groups), &shard, cursor).await?;
            warden
                .pace
                .wait(step.verified_bytes, || warden.atlas().map().heal_bytes_per_second)
                .await;
            next = step.next;
        }
        Ok::<_, CallError>(())
    };
    heal::so_long_as(warden, |map| map.health_of(device) == Health::Up, pass).await
}
