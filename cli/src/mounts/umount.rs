//! `plait umount`.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use plait_cluster::FolderError;

use super::registry::{self, Record};
use super::sync::Sync;
use super::{by_token, point, stop};
use crate::home::Home;
use crate::{supervisor, terminal};

/// A process that has just been killed fails a sync a moment before it lets go of its record.
const DEATH_WAIT: Duration = Duration::from_millis(200);

pub(crate) fn umount(home: &Home, path: &Path) -> anyhow::Result<()> {
    let path = crate::home::resolve(path)?;
    if plait_fuse::is_mounted_by_token(&path)? {
        return by_token::umount(&path);
    }
    if !home.folder.holds_cluster()? {
        return Err(FolderError::NoCluster(home.path().into()).into());
    }
    // Or this process itself might keep the mount busy.
    std::env::set_current_dir("/")?;
    // A mount that is being restarted has a new process, and the dead mount of the old one.
    let is_there = |record: &Record| record.is_mounted() || point::is_dead(&path);
    let Some(record) =
        registry::list(home)?.into_iter().find(|record| record.path == path && is_there(record))
    else {
        bail!(
            "{path:?} is no mount of the cluster in {:?}; `plait status` lists its mounts",
            home.path()
        );
    };
    let ended = if unmount_if_alive(&record)? {
        let _progress = terminal::progress("Disconnecting");
        // A copy of the mount in another mount namespace would keep its process serving.
        stop::ask(&record).and_then(|_| stop::await_end(&record, Instant::now() + stop::PATIENCE))
    } else {
        terminal::say("The mount was dead, so changes that were not synced may be lost.");
        Ok(())
    };
    supervisor::release_mount(home, &path)?;
    record.clear(home)?;
    ended.with_context(|| format!("{path:?} is unmounted, but not cleanly"))
}

/// False if the mount turns out to be dead.
fn unmount_if_alive(record: &Record) -> anyhow::Result<bool> {
    let path = &record.path;
    if record.process()?.is_none() || !record.is_mounted() {
        return Ok(false);
    }
    let _progress = terminal::progress("Syncing");
    match Sync::start(path)?.wait() {
        Ok(()) => plait_fuse::unmount_if_idle(path)?,
        Err(_) if stop::has_ended_by(record, Instant::now() + DEATH_WAIT)? => return Ok(false),
        Err(error) => {
            bail!("{path:?} stays mounted because {error}; see `plait status`, and try again")
        }
    }
    Ok(true)
}
