//! Runs a cluster's processes on this host: starts them in order, restarts those that die, and
//! stops them in reverse.

mod child;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use plait_client::Cluster;
use plait_netproto::Patience;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use child::Child;
pub(crate) use child::own_command;

use crate::home::{Home, Phase, RunState};
use crate::roles::{Job, Role};
use crate::up::mount_point;
use crate::{bench, online};

const SYNC_PATIENCE: Duration = Duration::from_secs(60);
const EXIT_PATIENCE: Duration = Duration::from_secs(15);
const MOUNT_POLL: Duration = Duration::from_millis(2);

/// A cluster that is ready to be started.
pub(crate) struct Launch {
    pub cluster: Cluster,
    pub node_listener: TcpListener,
    /// One for each partition, in order.
    pub namespace_listeners: Vec<TcpListener>,
    pub mount: Option<PathBuf>,
}

enum Event {
    StopRequested,
    ChildEnded,
    /// Work that may wait for the cluster, and so has a thread of its own, is done.
    Finished(Phase, anyhow::Result<()>),
}

pub(crate) struct Supervisor<'a> {
    home: &'a Home,
    mount: Option<PathBuf>,
    children: Vec<Child>,
    phase: Phase,
    events: Receiver<Event>,
    sender: Sender<Event>,
}

impl<'a> Supervisor<'a> {
    /// From here on a signal to stop is kept for [`run`](Self::run).
    pub(crate) fn new(home: &'a Home) -> anyhow::Result<Self> {
        let (sender, events) = mpsc::channel();
        let (mut signals, relay) =
            (Signals::new([SIGINT, SIGTERM, SIGHUP, SIGCHLD])?, sender.clone());
        std::thread::spawn(move || {
            signals.forever().try_for_each(|signal| {
                relay.send(if signal == SIGCHLD { Event::ChildEnded } else { Event::StopRequested })
            })
        });
        Ok(Self { home, mount: None, children: Vec::new(), phase: Phase::Starting, events, sender })
    }

    /// Calls `ready` once the cluster is usable, and returns once it has been stopped.
    pub(crate) fn run(
        mut self,
        launch: Launch,
        ready: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let served = self.start(launch).and_then(|()| ready()).and_then(|()| self.watch());
        let stopped = self.stop();
        self.enter(Phase::Stopped(stopped.as_ref().err().map(|error| format!("{error:#}"))));
        served.and(stopped)
    }

    fn start(&mut self, launch: Launch) -> anyhow::Result<()> {
        let Launch { cluster, node_listener, namespace_listeners, mount } = launch;
        self.children.push(Child::new(Job { role: Role::Node, index: 0 }, Some(node_listener)));
        for (listener, index) in namespace_listeners.into_iter().zip(0..) {
            self.children.push(Child::new(Job { role: Role::Namespace, index }, Some(listener)));
        }
        let home = self.home.clone();
        self.await_work(None, move || {
            online::probe(&cluster, Patience::Endless)?;
            if let Err(error) = bench::clean_leftovers(&home, &cluster) {
                tracing::warn!("cannot remove what a killed benchmark left: {error:#}");
            }
            Ok(())
        })?;
        if let Some(path) = mount {
            self.mount = Some(path.clone());
            self.children.push(Child::new(Job { role: Role::Mount, index: 0 }, None));
            self.await_work(None, move || {
                while plait_fuse::mounts_at(&path)?.is_empty() {
                    std::thread::sleep(MOUNT_POLL);
                }
                path.metadata()
                    .map(drop)
                    .with_context(|| format!("the mount at {path:?} does not answer"))
            })?;
        }
        self.enter(Phase::Running);
        Ok(())
    }

    fn watch(&mut self) -> anyhow::Result<()> {
        while !matches!(self.next_event(None)?, Some(Event::StopRequested)) {}
        Ok(())
    }

    fn stop(&mut self) -> anyhow::Result<()> {
        let was_running = self.phase == Phase::Running;
        self.enter(Phase::Stopping);
        let mut outcome = Ok(());
        let server =
            self.children.iter().find(|child| child.job.role == Role::Mount).and_then(Child::pid);
        let is_ours = |path: &PathBuf| {
            server.is_some_and(|pid| {
                plait_fuse::mounts_at(path).is_ok_and(|mounts| mounts.first() == Some(&pid))
            })
        };
        if let Some(path) = self.mount.clone().filter(|path| was_running && is_ours(path)) {
            // Pages that programs have changed through mmap are all that is not durable already.
            // The first call starts to write them, and the second waits for that.
            let sync = move || {
                let root = std::fs::File::open(path)?;
                nix::unistd::syncfs(&root)?;
                Ok(root.sync_all()?)
            };
            outcome = self
                .await_work(Some(SYNC_PATIENCE), sync)
                .context("the mount was not synced, so changes made through mmap may be lost");
        }

        for role in [Role::Mount, Role::Namespace, Role::Node] {
            self.stop_role(role, EXIT_PATIENCE);
        }
        // Only now, so that programs which are still writing have had an error first.
        outcome.and(self.mount.as_deref().map_or(Ok(()), mount_point::clear_if_dead))
    }

    fn stop_role(&mut self, role: Role, patience: Duration) {
        let (has_role, deadline) =
            (|child: &&mut Child| child.job.role == role, Instant::now() + patience);
        self.children.iter_mut().filter(has_role).for_each(|child| child.signal_stop());
        self.children.iter_mut().filter(has_role).for_each(|child| child.await_stop(deadline));
    }

    /// Keeps the processes running while `work` runs.
    fn await_work(
        &mut self,
        patience: Option<Duration>,
        work: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<()> {
        let (sender, phase) = (self.sender.clone(), self.phase.clone());
        std::thread::spawn(move || sender.send(Event::Finished(phase, work())));
        let deadline = patience.map(|patience| Instant::now() + patience);
        while deadline.is_none_or(|deadline| Instant::now() < deadline) {
            match self.next_event(deadline)? {
                Some(Event::Finished(phase, outcome)) if phase == self.phase => return outcome,
                Some(Event::StopRequested) if self.phase == Phase::Starting => bail!("interrupted"),
                _ => {}
            }
        }
        bail!("it did not answer in time")
    }

    fn next_event(&mut self, deadline: Option<Instant>) -> anyhow::Result<Option<Event>> {
        for index in 0..self.children.len() {
            self.tend(index)?;
        }
        Ok(match self.children.iter().filter_map(|child| child.due).chain(deadline).min() {
            Some(wake) => {
                self.events.recv_timeout(wake.saturating_duration_since(Instant::now())).ok()
            }
            None => self.events.recv().ok(),
        })
    }

    fn tend(&mut self, index: usize) -> anyhow::Result<()> {
        let (home, child) = (self.home, &mut self.children[index]);
        let failure = if let Some(status) = child.reap() {
            if child.job.role == Role::Mount
                && status.success()
                && !self.mount.as_deref().is_some_and(is_mounted)
            {
                tracing::warn!("somebody has unmounted the file system");
                self.publish();
                return Ok(());
            }
            Some(anyhow!(child.cause_of_death(home, status)))
        } else if child.due.is_some_and(|due| due <= Instant::now()) {
            child.start(home).err()
        } else {
            return Ok(());
        };
        self.publish();
        match failure {
            Some(failure) if self.phase == Phase::Starting => return Err(failure),
            Some(failure) => {
                tracing::warn!("restarting {}: {failure:#}", self.children[index].job);
                self.children[index].schedule_restart();
            }
            None => {}
        }
        Ok(())
    }

    fn enter(&mut self, phase: Phase) {
        self.phase = phase;
        self.publish();
    }

    fn publish(&self) {
        let jobs = self.children.iter().map(|child| (child.job, child.pid())).collect();
        let state = RunState {
            supervisor: std::process::id(),
            phase: self.phase.clone(),
            mount: self.mount.clone(),
            jobs,
        };
        if let Err(error) = self.home.publish(&state) {
            tracing::warn!(%error, "cannot record the processes, so `plait status` will be out of date");
        }
    }
}

fn is_mounted(path: &Path) -> bool {
    plait_fuse::mounts_at(path).is_ok_and(|mounts| !mounts.is_empty())
}
