//! `plait down`.

use std::time::{Duration, Instant};

use anyhow::bail;
use nix::sys::signal::{Signal, kill};
use plait_cluster::FolderError;

use crate::home::{Home, Phase};
use crate::{lock, mounts, terminal, txn};

/// More than the supervisor gives its own steps together.
const PATIENCE: Duration = Duration::from_secs(300);

pub(crate) fn run(home: &Home) -> anyhow::Result<()> {
    txn::view::clear_dead(home);
    let Some(supervisor) = lock::holder(home)? else {
        if !home.folder.holds_cluster()? {
            return Err(FolderError::NoCluster(home.path().into()).into());
        }
        terminal::say("The cluster is not up.");
        return clear_dead_mounts(home);
    };
    // The kernel reports no pid for a process that we cannot see, and 0 would signal our own group.
    if supervisor.as_raw() <= 0 {
        bail!("the cluster runs in another container or on another host; run `plait down` there");
    }
    match kill(supervisor, Signal::SIGTERM) {
        Ok(()) | Err(nix::Error::ESRCH) => {}
        Err(errno) => {
            bail!("cannot stop the supervisor ({errno}); run this as the cluster's owner")
        }
    }
    let (_progress, deadline) = (terminal::progress("Stopping"), Instant::now() + PATIENCE);
    while lock::holder(home)? == Some(supervisor) {
        if Instant::now() > deadline {
            bail!(
                "the supervisor has not stopped; kill process {supervisor}, which loses nothing that was synced"
            );
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    match home.run_state().map(|state| state.phase) {
        Some(Phase::Stopped(Some(failure))) => bail!("the cluster has stopped, but {failure}"),
        Some(Phase::Stopped(None)) => Ok(()),
        _ => clear_dead_mounts(home),
    }
}

fn clear_dead_mounts(home: &Home) -> anyhow::Result<()> {
    mounts::stop::orphans(home)?;
    mounts::point::clear_if_dead(&home.mount_point(&home.settings()?)?)
}
