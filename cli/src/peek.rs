//! Reads the label of a device that a node may be holding. A label does not change meanwhile.

use std::fs::File;
use std::future::ready;
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use bytes::Bytes;
use nix::libc::{EIO, EROFS, O_DIRECT};
use plait_blockdev::{
    Access, BLOCK_BYTES, BlockAddr, DeviceError, Disk, DiskError, Durability, Run,
};
use plait_node::Label;
use plait_runtime::{Buffer, Pending};

/// `None` if it has none that can be read.
pub(crate) fn label(path: &Path) -> Result<Option<Label>, DeviceError> {
    let open = || {
        // The page cache may be behind the node's writes.
        let mut file = File::options().read(true).custom_flags(O_DIRECT).open(path)?;
        let blocks = file.seek(SeekFrom::End(0))? / BLOCK_BYTES as u64;
        Ok(Unlocked { file, blocks })
    };
    let disk = open().map_err(|cause| DeviceError::Io { path: path.into(), cause })?;
    Ok(futures_lite::future::block_on(Label::read(&disk)).ok())
}

struct Unlocked {
    file: File,
    blocks: u64,
}

impl Disk for Unlocked {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, run: Run) -> Pending<'_, Result<Buffer, DiskError>> {
        let (mut buffer, access) = (Buffer::zeroed(run.bytes()), Access::Read(run.start));
        Box::pin(ready(match self.file.read_exact_at(&mut buffer, run.start.byte_offset()) {
            Ok(()) => Ok(buffer),
            Err(cause) => Err(DiskError { access, errno: cause.raw_os_error().unwrap_or(EIO) }),
        }))
    }

    fn write(&self, at: BlockAddr, _: Bytes, _: Durability) -> Pending<'_, Result<(), DiskError>> {
        refuse(Access::Write(at))
    }

    fn flush(&self) -> Pending<'_, Result<(), DiskError>> {
        refuse(Access::Flush)
    }

    fn discard(&self, run: Run) -> Pending<'_, Result<(), DiskError>> {
        refuse(Access::Discard(run.start))
    }
}

fn refuse(access: Access) -> Pending<'static, Result<(), DiskError>> {
    Box::pin(ready(Err(DiskError { access, errno: EROFS })))
}
