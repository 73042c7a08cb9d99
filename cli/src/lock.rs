//! The lock that a cluster's supervisor holds for as long as it lives. Mounts and gateways hold
//! the like.
//!
//! It is a POSIX record lock, because one can ask who holds that without taking it. So its holder
//! must not ask: closing any descriptor of the file would release it.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::Pid;
use plait_client::Seat;

use crate::home::Home;

const DEATH_WAIT: Duration = Duration::from_secs(30);

pub(crate) struct SupervisorLock {
    _file: File,
}

pub(crate) fn path(home: &Home) -> PathBuf {
    home.run_folder().join("supervisor.lock")
}

fn whole_file() -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as _,
        l_whence: libc::SEEK_SET as _,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}

/// `None` if another process has it.
pub(crate) fn acquire(home: &Home) -> anyhow::Result<Option<SupervisorLock>> {
    let path = path(home);
    let file =
        File::options().create(true).append(true).open(&path).with_context(|| refusal(home))?;
    let is_ours = try_lock(&file).with_context(|| format!("cannot lock {path:?}"))?;
    Ok(is_ours.then_some(SupervisorLock { _file: file }))
}

/// False if another process has it.
pub(crate) fn try_lock(file: &File) -> nix::Result<bool> {
    match fcntl(file, FcntlArg::F_SETLK(&whole_file())) {
        Err(nix::Error::EAGAIN | nix::Error::EACCES) => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// The supervisor, if the cluster is up.
pub(crate) fn holder(home: &Home) -> anyhow::Result<Option<Pid>> {
    let file = match File::open(path(home)) {
        Err(error) if is_absent(&error) => return Ok(None),
        file => file.with_context(|| refusal(home))?,
    };
    holder_of(&file).with_context(|| format!("cannot test the lock {:?}", path(home)))
}

/// As [`holder`], once a supervisor that has been killed has let go. On a busy host that can come a
/// good while after `kill` has returned.
pub(crate) fn living_holder(home: &Home) -> anyhow::Result<Option<Pid>> {
    let deadline = Instant::now() + DEATH_WAIT;
    loop {
        match holder(home)? {
            Some(pid) if is_dying(pid) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(5));
            }
            // It may have ended between the two looks.
            Some(_) => return holder(home),
            None => return Ok(None),
        }
    }
}

fn is_dying(pid: Pid) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let pending = status.lines().find_map(|line| line.strip_prefix("ShdPnd:"));
    let pending = pending.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
    pending.is_some_and(|mask| mask >> (libc::SIGKILL - 1) & 1 == 1)
}

pub(crate) fn holder_of(file: &File) -> nix::Result<Option<Pid>> {
    let mut lock = whole_file();
    fcntl(file, FcntlArg::F_GETLK(&mut lock))?;
    Ok((i32::from(lock.l_type) != libc::F_UNLCK).then(|| Pid::from_raw(lock.l_pid)))
}

/// For the holder of the lock on this file, which proves that no other living process has the seat.
pub(crate) fn seat_of(locked: &Path) -> Seat {
    let mut hasher = DefaultHasher::new();
    let host =
        ["/etc/machine-id", "/proc/sys/kernel/hostname"].map(|file| std::fs::read(file).ok());
    let folder = locked.parent().and_then(|folder| folder.metadata().ok());
    (host, folder.map(|folder| (folder.dev(), folder.ino())), locked).hash(&mut hasher);
    Seat(hasher.finish())
}

pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

pub(crate) fn refusal(home: &Home) -> String {
    format!("cannot use the cluster in {:?}; run this as its owner", home.path())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_dying_from_the_moment_that_it_is_killed() {
        let mut child = std::process::Command::new("sleep").arg("60").spawn().unwrap();
        let pid = Pid::from_raw(child.id().cast_signed());
        let before = is_dying(pid);
        child.kill().unwrap();
        let after = is_dying(pid);
        child.wait().unwrap();
        assert_eq!((before, after), (false, true));
    }
}
