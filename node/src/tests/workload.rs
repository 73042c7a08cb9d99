//! Callers that keep some groups busy, and know what each may hold afterwards.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use fastrand::Rng;
use plait_runtime::Host;

use super::model::Model;
use super::*;

const GROUPS: u32 = 4;

pub(super) struct Workload {
    /// For each group the states that it may be found in: the last acknowledged one and all since.
    histories: Vec<Rc<RefCell<Vec<Model>>>>,
    /// Whether the disk has been made to misbehave, so that calls may fail.
    pub errors_allowed: Rc<Cell<bool>>,
}

/// When callers call. They rest in between, for the node's slow timers to fire.
#[derive(Clone, Copy)]
pub(super) struct Schedule {
    pub rest_from: Duration,
    pub rest_until: Duration,
}

#[derive(Clone)]
struct Caller {
    host: Host,
    shard: Rc<Shard>,
    group: GroupId,
    errors_allowed: Rc<Cell<bool>>,
    rest: std::ops::Range<Instant>,
}

impl Workload {
    pub(super) fn new() -> Self {
        let histories = (0..GROUPS).map(|_| Rc::new(RefCell::new(vec![Model::default()])));
        Self { histories: histories.collect(), errors_allowed: Rc::default() }
    }

    fn groups(&self, rig: &Rig) -> impl Iterator<Item = (GroupId, Rc<Shard>)> {
        (0..GROUPS).map(GroupId).zip(rig.shards.clone().into_iter().cycle())
    }

    pub(super) fn start(&self, rig: &Rig, schedule: Schedule, random: &mut Rng) {
        let host = rig.process.host();
        for ((group, shard), history) in self.groups(rig).zip(&self.histories) {
            let caller = Caller {
                host: host.clone(),
                shard,
                group,
                errors_allowed: self.errors_allowed.clone(),
                rest: host.now() + schedule.rest_from..host.now() + schedule.rest_until,
            };
            host.spawn(caller.clone().keep_changing(history.clone(), random.fork()));
            host.spawn(caller.clone().keep_reading());
            if group.0 < LAYOUT.shards && random.bool() {
                host.spawn(caller.clone().keep_scrubbing());
            }
        }
    }

    /// Compares each group with its history. Returns how many could not be read.
    pub(super) fn check(&self, rig: &Rig) -> usize {
        let mut unreadable = 0;
        for ((group, shard), history) in self.groups(rig).zip(&self.histories) {
            match rig.simulation.run(Model::read_from(&shard, group)) {
                Ok(found) => {
                    assert!(history.borrow().contains(&found), "{WRONG_DATA}");
                    history.replace(vec![found]);
                }
                Err(NodeError::Io(_)) if self.errors_allowed.get() => unreadable += 1,
                Err(error) => panic!("{NEEDLESS_ERROR}: {error}"),
            }
        }
        unreadable
    }

    pub(super) fn remove_all(&self, rig: &Rig) {
        for ((group, shard), history) in self.groups(rig).zip(&self.histories) {
            rig.simulation.run(ask(&shard, group, history.borrow()[0].removal())).unwrap();
        }
    }
}

pub(super) const WRONG_DATA: &str = "a group does not hold what was acknowledged";
pub(super) const NEEDLESS_ERROR: &str = "a sound disk gave an error";

impl Caller {
    async fn keep_changing(self, history: Rc<RefCell<Vec<Model>>>, mut random: Rng) {
        loop {
            self.pause(Duration::ZERO).await;
            let mut model = history.borrow().last().unwrap().clone();
            let call = model.step(&mut random);
            let stable = !matches!(call, Call::Write { stability: Stability::Unstable, .. });
            history.borrow_mut().push(model.clone());
            if self.excuse(ask(&self.shard, self.group, call).await).await.is_none() {
                history.borrow_mut().pop();
                continue;
            }
            if stable
                || random.u8(..) < 30 && ask(&self.shard, self.group, Call::Commit).await.is_ok()
            {
                history.replace(vec![model.clone()]);
            }
            if random.u8(..) < 10 {
                let found = self.excuse(Model::read_from(&self.shard, self.group).await).await;
                assert!(found.is_none_or(|found| found == model), "{WRONG_DATA}");
            }
        }
    }

    /// Reads race with the changes, and must never meet a block that has been reused.
    async fn keep_reading(self) {
        for number in (0..3).cycle() {
            match ask(&self.shard, self.group, read(number)).await {
                Err(NodeError::NoSuchObject) => {}
                reply => drop(self.excuse(reply).await),
            }
            self.pause(Duration::from_micros(500)).await;
        }
    }

    async fn keep_scrubbing(self) {
        loop {
            let findings = self.excuse(scrub_pass(&self.shard).await).await.unwrap_or_default();
            assert!(
                findings.is_empty() || self.errors_allowed.get(),
                "{NEEDLESS_ERROR}: {findings:?}"
            );
            self.pause(Duration::from_millis(10)).await;
        }
    }

    /// `None` if the call changed nothing. If its shard has stopped this never returns.
    async fn excuse<T>(&self, outcome: Result<T, NodeError>) -> Option<T> {
        match outcome {
            Ok(value) => Some(value),
            Err(NodeError::Io(_)) if self.errors_allowed.get() => None,
            Err(NodeError::Stopped(_)) if self.errors_allowed.get() => std::future::pending().await,
            Err(error) => panic!("{NEEDLESS_ERROR}: {error}"),
        }
    }

    async fn pause(&self, time: Duration) {
        self.host.sleep(time).await;
        if self.rest.contains(&self.host.now()) {
            self.host.sleep(self.rest.end - self.host.now()).await;
        }
    }
}
