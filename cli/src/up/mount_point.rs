//! Whether a folder can be mounted on.

use std::io;
use std::path::Path;

use anyhow::bail;

use crate::home::Home;

pub(super) fn check(home: &Home, path: &Path) -> anyhow::Result<()> {
    const REMEDY: &str = "choose another with --mount";
    if home.path().starts_with(path) {
        bail!("the mount point {path:?} would hide the cluster's own folder; {REMEDY}");
    }
    clear_if_dead(path)?;
    if plait_fuse::is_mounted(path)? {
        bail!("another cluster is mounted at {path:?}; stop that one, or {REMEDY}");
    }
    match path.read_dir().map(|mut entries| entries.next()) {
        Ok(None) => Ok(()),
        Ok(Some(_)) => bail!("the mount point {path:?} is not empty; empty it, or {REMEDY}"),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => bail!("cannot use the mount point {path:?} ({error}); {REMEDY}"),
    }
}

/// Unmounts a Plait mount whose process has gone.
pub(crate) fn clear_if_dead(path: &Path) -> anyhow::Result<()> {
    // Unlike `stat`, this is never answered from the kernel's cache.
    let is_dead = || {
        matches!(
            nix::sys::statfs::statfs(path),
            Err(nix::Error::ENOTCONN | nix::Error::ECONNABORTED)
        )
    };
    while plait_fuse::is_mounted(path)? && is_dead() {
        plait_fuse::unmount(path)?;
    }
    Ok(())
}
