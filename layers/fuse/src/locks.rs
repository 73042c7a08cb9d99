//! The requests about `flock`, POSIX and OFD locks.

use bytes::Bytes;
use plait_client::{Lock, LockClass, LockMode, LockOwner};

use crate::abi;
use crate::files::Files;
use crate::interrupts::Call;
use crate::translate::{Errno, bytes_of};

const MODES: [(i32, LockMode); 3] = [
    (libc::F_UNLCK, LockMode::Unlocked),
    (libc::F_RDLCK, LockMode::Shared),
    (libc::F_WRLCK, LockMode::Exclusive),
];

fn lock_of(request: &abi::LockIn) -> Result<Lock, Errno> {
    let abi::FileLock { first, last, kind, pid } = request.lock;
    let (_, mode) =
        MODES.into_iter().find(|&(known, _)| known == kind).ok_or(Errno(libc::EINVAL))?;
    let class =
        if request.lock_flags & abi::LOCK_FLOCK == 0 { LockClass::Range } else { LockClass::Flock };
    Ok(Lock { owner: LockOwner(request.owner), class, mode, first, last, pid })
}

pub(crate) async fn test(files: &Files, request: abi::LockIn) -> Result<Bytes, Errno> {
    let found = files.get(request.handle)?.file.test_lock(lock_of(&request)?).await?;
    let Some(Lock { mode, first, last, pid, .. }) = found else {
        return Ok(bytes_of(abi::FileLock { kind: libc::F_UNLCK, ..request.lock }));
    };
    let kind = if mode == LockMode::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
    Ok(bytes_of(abi::FileLock { first, last: last.min(i64::MAX as u64), kind, pid }))
}

/// With a call to be interrupted, it waits.
pub(crate) async fn set(
    files: &Files,
    request: abi::LockIn,
    call: Option<&Call>,
) -> Result<Bytes, Errno> {
    let (open, lock) = (files.get(request.handle)?, lock_of(&request)?);
    if lock.mode != LockMode::Unlocked {
        open.lockers.borrow_mut().insert((lock.owner, lock.class));
    }
    match call {
        Some(call) => open.file.lock(lock, call.interrupted()).await?,
        None => open.file.try_lock(lock).await?,
    }
    Ok(Bytes::new())
}
