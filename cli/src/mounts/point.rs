//! The folder that a cluster is mounted on, and the dead mounts that may be left there.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{anyhow, bail};
use plait_fuse::Access;

use super::registry;
use crate::home::Home;

pub(crate) fn check(home: &Home, path: &Path, remedy: &str) -> anyhow::Result<()> {
    if home.path().starts_with(path)
        || [home.run_folder(), home.log_folder()].iter().any(|own| path.starts_with(own))
    {
        bail!("the mount point {path:?} would hide the cluster's own files; {remedy}");
    }
    clear_if_dead(path)?;
    if !plait_fuse::mounts_at(path)?.is_empty() {
        if registry::list(home)?.iter().any(|record| record.path == path && record.is_mounted()) {
            bail!("the cluster is mounted at {path:?} already; use that, or {remedy}");
        }
        bail!("another cluster is mounted at {path:?}; stop that one, or {remedy}");
    }
    check_empty(path, remedy)
}

pub(super) fn check_empty(path: &Path, remedy: &str) -> anyhow::Result<()> {
    match path.read_dir().map(|mut entries| entries.next()) {
        Ok(None) => Ok(()),
        Ok(Some(_)) => {
            bail!("the mount point {path:?} is not empty; move its contents away, or {remedy}")
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => bail!("cannot use the mount point {path:?} ({error}); {remedy}"),
    }
}

pub(crate) fn make(path: &Path) -> anyhow::Result<()> {
    std::fs::create_dir_all(path).map_err(|cause| {
        anyhow!(
            "cannot make the mount point {path:?} ({cause}); choose a place where you may write"
        )
    })
}

/// Unmounts the Plait mounts whose processes have gone.
pub(crate) fn clear_if_dead(path: &Path) -> anyhow::Result<()> {
    clear_down_to(path, 0)
}

/// Mounts at `path`, which may hold the dead mount of an earlier process.
///
/// A program that kept writing there must not reach the folder beneath. So root mounts on top of
/// the dead mount. `fusermount3` cannot, which leaves other users a gap of a few milliseconds.
pub(super) fn take_over(path: &Path, access: Access) -> anyhow::Result<OwnedFd> {
    clear_down_to(path, nix::unistd::geteuid().is_root().into())?;
    let beneath = path.read_dir();
    let device = plait_fuse::mount(path, access)?;
    if beneath.is_ok_and(|mut entries| entries.next().is_some()) {
        tracing::error!(?path, "files are hidden beneath the mount; they show after `plait down`");
    }
    Ok(device)
}

/// The processes that have mounted Plait at `path`, the visible mount's first.
pub(crate) fn pids_at(path: &Path) -> Vec<u32> {
    plait_fuse::mounts_at(path).unwrap_or_default()
}

pub(super) fn is_dead(path: &Path) -> bool {
    // Unlike `stat`, this is never answered from the kernel's cache.
    !pids_at(path).is_empty()
        && matches!(
            nix::sys::statfs::statfs(path),
            Err(nix::Error::ENOTCONN | nix::Error::ECONNABORTED)
        )
}

fn clear_down_to(path: &Path, kept: usize) -> anyhow::Result<()> {
    while plait_fuse::mounts_at(path)?.len() > kept && is_dead(path) {
        plait_fuse::unmount(path)?;
    }
    Ok(())
}
