//! Ending mounts from outside their processes.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use nix::sys::signal::{Signal, kill};

use super::registry::{self, Record};
use super::{serve, sync};
use crate::home::{Home, Phase};
use crate::lock;

/// More than a mount gives its own steps together.
pub(crate) const PATIENCE: Duration =
    Duration::from_secs(sync::PATIENCE.as_secs() + serve::DISCONNECT_PATIENCE.as_secs() + 5);
const KILL_PATIENCE: Duration = Duration::from_secs(5);
const POLL_PAUSE: Duration = Duration::from_millis(2);

/// Has every mount sync and disconnect, side by side, and clears them all away.
pub(crate) fn all(home: &Home) -> anyhow::Result<()> {
    let (records, deadline) = (registry::list(home)?, Instant::now() + PATIENCE);
    let asked: Vec<_> = records.iter().map(ask).collect();
    let mut failures = Vec::new();
    for (record, asked) in records.iter().zip(asked) {
        let ended = asked
            .and_then(|was_alive| if was_alive { await_end(record, deadline) } else { Ok(()) });
        if let Err(error) = ended.and(record.clear(home)) {
            failures.push(format!("at {:?} {error:#}", record.path));
        }
    }
    ensure!(failures.is_empty(), "{}", failures.join(", and "));
    Ok(())
}

/// Clears away the mounts of a supervisor that was killed. They can save nothing any more.
pub(crate) fn orphans(home: &Home) -> anyhow::Result<()> {
    let records = registry::list(home)?;
    // Asked second, so that none of the records is a new supervisor's.
    if lock::holder(home)?.is_some() {
        return Ok(());
    }
    records.iter().try_for_each(|record| {
        let cleared = force(record).and_then(|()| record.clear(home));
        cleared.with_context(|| format!("cannot clear the mount at {:?}", record.path))
    })
}

/// Asks a mount to stop. False if its process had ended already.
pub(super) fn ask(record: &Record) -> anyhow::Result<bool> {
    signal(record, Signal::SIGTERM)
}

/// Waits for a mount that was asked to stop, and says whether it saved its changes.
pub(super) fn await_end(record: &Record, deadline: Instant) -> anyhow::Result<()> {
    if !has_ended_by(record, deadline)? {
        force(record)?;
        bail!("the mount did not stop in time and was killed, so its last changes may be lost");
    }
    match record.phase() {
        Phase::Stopped(Some(failure)) => bail!("{failure}"),
        Phase::Stopping => {
            bail!("the mount was killed as it stopped, so its last changes may be lost")
        }
        // The first two were dying before they were asked, and count as dead mounts.
        Phase::Starting | Phase::Running | Phase::Stopped(None) => Ok(()),
    }
}

pub(super) fn has_ended_by(record: &Record, deadline: Instant) -> anyhow::Result<bool> {
    while record.process()?.is_some() {
        if Instant::now() > deadline {
            return Ok(false);
        }
        std::thread::sleep(POLL_PAUSE);
    }
    Ok(true)
}

fn force(record: &Record) -> anyhow::Result<()> {
    signal(record, Signal::SIGKILL)?;
    ensure!(
        has_ended_by(record, Instant::now() + KILL_PATIENCE)?,
        "process {} does not end though it was killed; see the kernel's log",
        record.pid
    );
    Ok(())
}

fn signal(record: &Record, signal: Signal) -> anyhow::Result<bool> {
    let Some(process) = record.process()? else { return Ok(false) };
    // The kernel reports no pid for a process that we cannot see, and 0 would signal our own group.
    ensure!(process.as_raw() > 0, "the mount's process runs in another container; stop it there");
    match kill(process, signal) {
        Ok(()) | Err(nix::Error::ESRCH) => Ok(true),
        Err(errno) => bail!("process {process} cannot be stopped ({errno}); stop it as its owner"),
    }
}
