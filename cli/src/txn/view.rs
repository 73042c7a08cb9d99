//! The mount in which a transaction's command runs: `run/txn-PID-N` in the cluster's folder.
//!
//! A process of its own, the guard, takes it away once a pipe from this one closes. So it goes in
//! the same way however this process ends.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use anyhow::Context;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;
use plait_fuse::Access;
use plait_runtime::Ring;

use crate::home::Home;
use crate::mounts::point;
use crate::supervisor::own_command;

const PREFIX: &str = "txn-";

pub(super) struct View {
    path: PathBuf,
    guard: Child,
}

impl View {
    /// Returns the descriptor to serve, too. Each run has a path of its own, or what an earlier one
    /// has left running could write into it.
    pub(super) fn mount(home: &Home, run: u32) -> anyhow::Result<(Self, OwnedFd)> {
        let path = home.run_folder().join(format!("{PREFIX}{}-{run}", std::process::id()));
        let mut command = own_command()?;
        command
            .args(["--cluster", "/", "txn-guard"])
            .arg(&path)
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
        let guard = command.process_group(0).spawn().context("cannot start the view's guard")?;
        point::clear_if_dead(&path)?;
        point::make(&path)?;
        let device = plait_fuse::mount(&path, Access::ReadWrite)?;
        Ok((Self { path, guard }, device))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// The view has to be served meanwhile.
    pub(super) async fn unmount(self, ring: &Ring) -> anyhow::Result<()> {
        let Self { path, mut guard } = self;
        // This closes the pipe first.
        if !ring.offload(move || guard.wait()).await?.success() {
            ring.offload(move || remove(&path).map_err(io::Error::other)).await?;
        }
        Ok(())
    }
}

/// The whole life of the guard.
pub(crate) fn guard(path: &Path) -> anyhow::Result<()> {
    SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]).thread_block()?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    remove(path)
}

/// Programs that the command has left behind in it get errors from then on.
fn remove(path: &Path) -> anyhow::Result<()> {
    if !point::pids_at(path).is_empty() {
        plait_fuse::unmount(path)?;
    }
    match std::fs::remove_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {path:?}")),
    }
}

/// Clears away the views that were killed together with their guards. What it cannot, it leaves for
/// the next time.
pub(crate) fn clear_dead(home: &Home) {
    for entry in home.run_folder().read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name();
        let pid = name
            .to_str()
            .and_then(|name| name.strip_prefix(PREFIX)?.split_once('-')?.0.parse().ok());
        if pid.is_some_and(|pid| kill(Pid::from_raw(pid), None) == Err(nix::Error::ESRCH))
            && point::clear_if_dead(&entry.path()).is_ok()
        {
            drop(std::fs::remove_dir(entry.path()));
        }
    }
}
