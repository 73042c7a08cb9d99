//! Making a mount's changes durable, from a process of its own.
//!
//! A thread that waits for a FUSE reply cannot be killed. In the mount's own process it would keep
//! the device open for ever if the rest were killed, and in any other it would defeat a timeout.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use plait_runtime::Host;

use super::registry;
use crate::home::Home;
use crate::supervisor::own_command;
use crate::terminal::ERROR_PREFIX;

pub(super) const PATIENCE: Duration = Duration::from_secs(60);
const POLL_PAUSE: Duration = Duration::from_millis(2);

/// What that process does.
pub(crate) fn run(path: &Path) -> io::Result<()> {
    match sync(path) {
        // A root is stale only if its snapshot or branch is gone, and then nothing can be saved.
        // If that has lost a change, the mount says so as it disconnects.
        Err(error) if error.kind() == io::ErrorKind::StaleNetworkFileHandle => Ok(()),
        outcome => outcome,
    }
}

fn sync(path: &Path) -> io::Result<()> {
    let root = std::fs::File::open(path)?;
    // The first call starts to write the pages that were changed through mmap. The second waits
    // for those, and for all that the mount itself holds back.
    nix::unistd::syncfs(&root)?;
    root.sync_all()
}

/// A sync that is under way.
pub(crate) struct Sync {
    process: Child,
    deadline: Instant,
}

impl Sync {
    pub(crate) fn start(path: &Path) -> anyhow::Result<Self> {
        let mut command = own_command()?;
        command.args(["--cluster", "/", "sync-mount"]).arg(path).current_dir("/");
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        // In a group of its own, so that Ctrl-C does not reach it.
        let process = command.process_group(0).spawn().context("cannot start to sync")?;
        Ok(Self { process, deadline: Instant::now() + PATIENCE })
    }

    /// Waits, and lets the thread serve the mount meanwhile.
    pub(crate) async fn finish(mut self, host: &Host) -> anyhow::Result<()> {
        loop {
            match self.outcome() {
                Some(outcome) => return outcome,
                None => host.sleep(POLL_PAUSE).await,
            }
        }
    }

    pub(super) fn wait(mut self) -> anyhow::Result<()> {
        loop {
            match self.outcome() {
                Some(outcome) => return outcome,
                None => std::thread::sleep(POLL_PAUSE),
            }
        }
    }

    fn outcome(&mut self) -> Option<anyhow::Result<()>> {
        let cause = match self.process.try_wait() {
            Ok(None) if Instant::now() < self.deadline => return None,
            Ok(None) => "it did not answer in time".into(),
            Ok(Some(status)) if status.success() => return Some(Ok(())),
            Ok(Some(status)) => self.last_words().unwrap_or_else(|| status.to_string()),
            Err(error) => error.to_string(),
        };
        Some(Err(anyhow!("the sync failed ({cause}), so changes may not be durable")))
    }

    fn last_words(&mut self) -> Option<String> {
        let said = io::read_to_string(self.process.stderr.take()?).ok()?;
        Some(said.trim_end().strip_prefix(ERROR_PREFIX)?.to_owned())
    }
}

impl Drop for Sync {
    fn drop(&mut self) {
        // It may be unable to end before the mount does, so it is not waited for.
        let _ = self.process.kill();
    }
}

/// Syncs this host's mounts of the live tree.
pub(crate) fn all_of_main(home: &Home) -> anyhow::Result<()> {
    let mut syncs = Vec::new();
    for record in
        registry::list(home)?.into_iter().filter(|it| it.tree.is_none() && it.is_mounted())
    {
        if record.process()?.is_some() {
            syncs.push((Sync::start(&record.path)?, record.path));
        }
    }
    syncs.into_iter().try_for_each(|(sync, path)| sync.wait().with_context(|| format!("{path:?}")))
}
