//! Runs a cluster's processes on this host: starts them in order, restarts those that die, and
//! stops them in reverse.

mod child;
mod warden;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail};
use nix::sys::signal::{Signal, kill};
use plait_client::Cluster;
use plait_netproto::Patience;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use child::Child;
pub(crate) use child::own_command;

use crate::home::{Home, Phase, RunState};
use crate::mounts::{self, registry::SUPERVISED};
use crate::roles::{Job, Role};
use crate::{bench, online};

const EXIT_PATIENCE: Duration = Duration::from_secs(15);
const MOUNT_POLL: Duration = Duration::from_millis(2);

/// A cluster that is ready to be started.
pub(crate) struct Launch {
    pub cluster: Cluster,
    pub warden_listener: TcpListener,
    pub node_listener: TcpListener,
    /// One for each partition, in order.
    pub namespace_listeners: Vec<TcpListener>,
    pub mount: Option<PathBuf>,
}

enum Event {
    StopRequested,
    ChildEnded,
    /// See [`release_mount`].
    MountReleased,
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
            (Signals::new([SIGINT, SIGTERM, SIGHUP, SIGCHLD, SIGUSR1])?, sender.clone());
        std::thread::spawn(move || {
            signals.forever().try_for_each(|signal| {
                relay.send(match signal {
                    SIGCHLD => Event::ChildEnded,
                    SIGUSR1 => Event::MountReleased,
                    _ => Event::StopRequested,
                })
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
        let Launch { cluster, warden_listener, node_listener, namespace_listeners, mount } = launch;
        warden::start(self.home, cluster.clone(), warden_listener);
        self.children.push(Child::new(Job { role: Role::Node, index: 0 }, Some(node_listener)));
        for (listener, index) in namespace_listeners.into_iter().zip(0..) {
            self.children.push(Child::new(Job { role: Role::Namespace, index }, Some(listener)));
        }
        let home = self.home.clone();
        self.await_work(move || {
            online::probe(&cluster, Patience::Endless)?;
            if let Err(error) = bench::clean_leftovers(&home, &cluster) {
                tracing::warn!("cannot remove what a killed benchmark left: {error:#}");
            }
            Ok(())
        })?;
        if let Some(path) = mount {
            self.mount = Some(path.clone());
            self.children.push(Child::new(SUPERVISED, None));
            self.await_work(move || {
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
        loop {
            match self.next_event()? {
                Some(Event::StopRequested) => return Ok(()),
                Some(Event::MountReleased) => {
                    if let Err(error) = self.stop_mount() {
                        tracing::warn!("{error:#}");
                    }
                }
                _ => {}
            }
        }
    }

    fn stop(&mut self) -> anyhow::Result<()> {
        self.enter(Phase::Stopping);
        // The mounts need the servers until they have saved their changes.
        let home = self.home.clone();
        let saved = self.await_work(move || mounts::stop::all(&home));
        let cleared = self.stop_mount();
        self.stop_role(Role::Namespace, EXIT_PATIENCE);
        self.stop_role(Role::Node, EXIT_PATIENCE);
        saved.and(cleared)
    }

    /// Goes on without a mount of its own.
    fn stop_mount(&mut self) -> anyhow::Result<()> {
        self.stop_role(Role::Mount, mounts::stop::PATIENCE);
        self.children.retain(|child| child.job != SUPERVISED);
        let cleared = self.mount.take().map_or(Ok(()), |path| mounts::point::clear_if_dead(&path));
        self.publish();
        cleared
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
        work: impl FnOnce() -> anyhow::Result<()> + Send + 'static,
    ) -> anyhow::Result<()> {
        let (sender, phase) = (self.sender.clone(), self.phase.clone());
        std::thread::spawn(move || sender.send(Event::Finished(phase, work())));
        loop {
            match self.next_event()? {
                Some(Event::Finished(phase, outcome)) if phase == self.phase => return outcome,
                Some(Event::StopRequested) if self.phase == Phase::Starting => bail!("interrupted"),
                _ => {}
            }
        }
    }

    fn next_event(&mut self) -> anyhow::Result<Option<Event>> {
        for index in 0..self.children.len() {
            self.tend(index)?;
        }
        Ok(match self.children.iter().filter_map(|child| child.due).min() {
            Some(wake) => {
                self.events.recv_timeout(wake.saturating_duration_since(Instant::now())).ok()
            }
            None => self.events.recv().ok(),
        })
    }

    fn tend(&mut self, index: usize) -> anyhow::Result<()> {
        let (home, child) = (self.home, &mut self.children[index]);
        if child.job == SUPERVISED && self.phase == Phase::Stopping {
            child.due = None;
            return Ok(());
        }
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

/// Has the supervisor give up its own mount until the next `up`, if that belongs at `path`.
pub(crate) fn release_mount(home: &Home, path: &Path) -> anyhow::Result<()> {
    let keeper = || {
        let keeps = |state: &RunState| {
            state.phase == Phase::Running && state.mount.as_deref() == Some(path)
        };
        anyhow::Ok(home.supervisor()?.filter(|(_, state)| keeps(state)).map(|(pid, _)| pid))
    };
    let Some(supervisor) = keeper()? else { return Ok(()) };
    kill(supervisor, Signal::SIGUSR1).map_err(|errno| {
        anyhow!("cannot signal the supervisor ({errno}); run this as the cluster's owner")
    })?;
    let deadline = Instant::now() + mounts::stop::PATIENCE + EXIT_PATIENCE;
    while keeper()? == Some(supervisor) {
        if Instant::now() > deadline {
            bail!("the supervisor has not let go of {path:?}; run `plait down` and `plait up`");
        }
        std::thread::sleep(MOUNT_POLL);
    }
    Ok(())
}

fn is_mounted(path: &Path) -> bool {
    !mounts::point::pids_at(path).is_empty()
}
