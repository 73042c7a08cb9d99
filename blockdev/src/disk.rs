//! What every disk, real or simulated, can do.

use std::{fmt, io};

use bytes::Bytes;
use plait_runtime::{Buffer, Pending};

use crate::{BlockAddr, Run};

/// One thread's way to a disk. Calls in flight together may take effect in any order.
pub trait Disk {
    fn blocks(&self) -> u64;

    fn read(&self, run: Run) -> Pending<'_, Result<Buffer, DiskError>>;

    /// Writes whole blocks. `data` is copied first unless it is aligned as a [`Buffer`] is.
    fn write(
        &self,
        at: BlockAddr,
        data: Bytes,
        durability: Durability,
    ) -> Pending<'_, Result<(), DiskError>>;

    /// Makes durable every write that completed before this call.
    fn flush(&self) -> Pending<'_, Result<(), DiskError>>;

    /// Gives up what these blocks hold. Until they are written again they may read as anything.
    fn discard(&self, run: Run) -> Pending<'_, Result<(), DiskError>>;
}

/// What a completed write promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// This write, though no other, survives a power cut.
    Flushed,
    /// Reads see it, but until the next flush a power cut may keep any of its sectors or none.
    Cached,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read(BlockAddr),
    Write(BlockAddr),
    Flush,
    Discard(BlockAddr),
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read(at) => write!(f, "read {at}"),
            Self::Write(at) => write!(f, "write {at}"),
            Self::Flush => write!(f, "flush"),
            Self::Discard(at) => write!(f, "discard {at}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the device failed to {access}: {}", io::Error::from_raw_os_error(*errno))]
pub struct DiskError {
    pub access: Access,
    pub errno: i32,
}

impl DiskError {
    /// Whether the device has no such call at all.
    pub fn is_unsupported(self) -> bool {
        self.errno == libc::EOPNOTSUPP
    }

    pub(crate) fn new(access: Access, cause: &io::Error) -> Self {
        Self { access, errno: cause.raw_os_error().unwrap_or(libc::EIO) }
    }

    pub(crate) fn io(access: Access) -> Self {
        Self { access, errno: libc::EIO }
    }
}
