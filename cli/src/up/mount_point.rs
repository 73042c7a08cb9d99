//! The folder that a cluster is mounted on, and the dead mounts that may be left there.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::bail;

use crate::home::Home;

pub(super) fn check(home: &Home, path: &Path) -> anyhow::Result<()> {
    const REMEDY: &str = "choose another with --mount";
    if home.path().starts_with(path)
        || [home.run_folder(), home.log_folder()].iter().any(|own| path.starts_with(own))
    {
        bail!("the mount point {path:?} would hide the cluster's own files; {REMEDY}");
    }
    clear_if_dead(path)?;
    if !plait_fuse::mounts_at(path)?.is_empty() {
        bail!("another cluster is mounted at {path:?}; stop that one, or {REMEDY}");
    }
    match path.read_dir().map(|mut entries| entries.next()) {
        Ok(None) => Ok(()),
        Ok(Some(_)) => {
            bail!("the mount point {path:?} is not empty; move its contents away, or {REMEDY}")
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => bail!("cannot use the mount point {path:?} ({error}); {REMEDY}"),
    }
}

/// Unmounts the Plait mounts whose processes have gone.
pub(crate) fn clear_if_dead(path: &Path) -> anyhow::Result<()> {
    clear_down_to(path, 0)
}

/// Mounts at `path`, which may hold the dead mount of an earlier process.
///
/// A program that kept writing there must not reach the folder beneath. So root mounts on top of
/// the dead mount. `fusermount3` cannot, which leaves other users a gap of a few milliseconds.
pub(crate) fn take_over(path: &Path) -> anyhow::Result<OwnedFd> {
    clear_down_to(path, nix::unistd::geteuid().is_root().into())?;
    let beneath = path.read_dir();
    let device = plait_fuse::mount(path)?;
    if beneath.is_ok_and(|mut entries| entries.next().is_some()) {
        tracing::error!(?path, "files are hidden beneath the mount; they show after `plait down`");
    }
    Ok(device)
}

fn clear_down_to(path: &Path, kept: usize) -> anyhow::Result<()> {
    // Unlike `stat`, this is never answered from the kernel's cache.
    let is_dead = || {
        matches!(
            nix::sys::statfs::statfs(path),
            Err(nix::Error::ENOTCONN | nix::Error::ECONNABORTED)
        )
    };
    while plait_fuse::mounts_at(path)?.len() > kept && is_dead() {
        plait_fuse::unmount(path)?;
    }
    Ok(())
}
