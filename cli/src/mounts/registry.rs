//! The records in which mounts make themselves known: `run/mount-N.jsonl`.
//!
//! A mount's process holds a lock on its record for as long as it lives, so a pid is never taken
//! from a stale file. It appends a line at each phase, and the last whole line counts. A record
//! that outlives its process stands for a dead mount, and stays until that has been cleared.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::unistd::Pid;
use plait_client::{Seat, TreeName};
use serde::{Deserialize, Serialize};

use super::point;
use crate::home::{Home, Phase};
use crate::lock;
use crate::roles::{Job, Role};

/// The mount that `up` supervises.
pub(crate) const SUPERVISED: Job = Job { role: Role::Mount, index: 0 };

#[derive(Serialize, Deserialize)]
struct Line {
    path: PathBuf,
    tree: Option<TreeName>,
    pid: u32,
    phase: Phase,
}

/// This process's own record. While it has one it must not [`list`], which would release the lock.
pub(crate) struct Claim {
    pub job: Job,
    file: File,
    location: PathBuf,
    line: Line,
}

/// Another process's record. It stays readable after that process has removed it.
pub(crate) struct Record {
    pub job: Job,
    pub path: PathBuf,
    /// What it shows, if that is not main.
    pub tree: Option<TreeName>,
    /// As the mount table has it.
    pub pid: u32,
    file: File,
    location: PathBuf,
}

impl Claim {
    /// Records that this process is going to mount at `path`, as the first of `jobs` that is free.
    pub(crate) fn new(
        home: &Home,
        path: &Path,
        tree: Option<TreeName>,
        jobs: impl IntoIterator<Item = Job>,
    ) -> anyhow::Result<Self> {
        let (_turn, mut taken) = (take_turn(home)?, Vec::new());
        for record in list(home)? {
            let is_alive = record.process()?.is_some();
            if is_alive && record.path == path {
                bail!(
                    "the cluster is mounted at {path:?} already; use that, or choose another path"
                );
            } else if is_alive || record.path != path && record.is_mounted() {
                taken.push(record.job);
            } else {
                record.remove()?;
            }
        }
        let job = jobs.into_iter().find(|job| !taken.contains(job));
        let job = job.context("the cluster has as many mounts as it can have on this host; remove one with `plait umount`")?;
        let location = location(home, job);
        let file = File::create(&location).with_context(|| format!("cannot write {location:?}"))?;
        if !lock::try_lock(&file).with_context(|| format!("cannot lock {location:?}"))? {
            bail!("another process has locked {location:?}; run `plait down` and `plait up`");
        }
        let line =
            Line { path: path.into(), tree, pid: std::process::id(), phase: Phase::Starting };
        let claim = Self { job, file, location, line };
        match claim.append() {
            // The supervisor knows its own mount, which has to start on a full disk too.
            Err(error) if job == SUPERVISED => tracing::warn!("{error:#}"),
            appended => appended?,
        }
        Ok(claim)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.line.path
    }

    pub(crate) fn tree(&self) -> Option<&TreeName> {
        self.line.tree.as_ref()
    }

    pub(crate) fn seat(&self) -> Seat {
        lock::seat_of(&self.location)
    }

    pub(crate) fn has_started(&self) -> bool {
        self.line.phase != Phase::Starting
    }

    pub(crate) fn enter(&mut self, phase: Phase) {
        self.line.phase = phase;
        if let Err(error) = self.append() {
            tracing::warn!("{error:#}");
        }
    }

    /// Tells those who wait for this process how its mount has ended.
    pub(crate) fn finish(mut self, failure: Option<String>) {
        // A mount that never started has lost nothing.
        self.enter(Phase::Stopped(failure.filter(|_| self.has_started())));
        if !point::pids_at(self.path()).contains(&self.line.pid) {
            // The next claim removes it if this fails.
            let _ = std::fs::remove_file(&self.location);
        }
        // The lock is to go only with the process.
        std::mem::forget(self.file);
    }

    fn append(&self) -> anyhow::Result<()> {
        let line = serde_json::to_string(&self.line)? + "\n";
        (&self.file)
            .write_all(line.as_bytes())
            .with_context(|| format!("cannot write {:?}", self.location))
    }
}

impl Record {
    /// The mount's process, while it lives.
    pub(crate) fn process(&self) -> anyhow::Result<Option<Pid>> {
        lock::holder_of(&self.file)
            .with_context(|| format!("cannot test the lock {:?}", self.location))
    }

    pub(crate) fn phase(&self) -> Phase {
        last_line(&self.file).map(|line| line.phase).unwrap_or_default()
    }

    /// Whether its mount, alive or dead, is the one that shows at its path.
    pub(crate) fn is_mounted(&self) -> bool {
        point::pids_at(&self.path).first() == Some(&self.pid)
    }

    /// Clears away the mount and the record of a process that has ended.
    pub(crate) fn clear(&self, home: &Home) -> anyhow::Result<()> {
        point::clear_if_dead(&self.path)?;
        let _turn = take_turn(home)?;
        self.remove()
    }

    fn remove(&self) -> anyhow::Result<()> {
        // Once it has been removed, its name may be another mount's.
        if self.file.metadata()?.nlink() == 0 {
            return Ok(());
        }
        std::fs::remove_file(&self.location)
            .with_context(|| format!("cannot remove {:?}", self.location))
    }
}

/// The records of the mounts, alive or dead, in the order of their numbers.
pub(crate) fn list(home: &Home) -> anyhow::Result<Vec<Record>> {
    let mut records = Vec::new();
    for job in [SUPERVISED].into_iter().chain(further_jobs()) {
        let location = location(home, job);
        let file = match File::open(&location) {
            Err(error) if lock::is_absent(&error) => continue,
            file => file.with_context(|| lock::refusal(home))?,
        };
        if let Some(Line { path, tree, pid, .. }) = last_line(&file) {
            records.push(Record { job, path, tree, pid, file, location });
        }
    }
    Ok(records)
}

/// What a mount that `plait mount` makes can be called.
pub(crate) fn further_jobs() -> impl Iterator<Item = Job> {
    (1..=u8::MAX).map(|index| Job { role: Role::Mount, index })
}

fn location(home: &Home, job: Job) -> PathBuf {
    home.run_folder().join(format!("{job}.jsonl"))
}

fn last_line(mut file: &File) -> Option<Line> {
    let mut bytes = Vec::new();
    file.rewind().and_then(|()| file.read_to_end(&mut bytes)).ok()?;
    bytes.rsplit(|&byte| byte == b'\n').find_map(|line| serde_json::from_slice(line).ok())
}

/// Until this is dropped, no other process makes a record or removes a dead one.
fn take_turn(home: &Home) -> anyhow::Result<File> {
    let take = || -> io::Result<File> {
        let folder = File::open(home.run_folder())?;
        folder.lock()?;
        Ok(folder)
    };
    take().with_context(|| lock::refusal(home))
}
