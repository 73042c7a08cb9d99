//! Tells a device that blocks are no longer needed.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;

use nix::fcntl::{FallocateFlags, fallocate};

use crate::Run;

nix::ioctl_write_ptr_bad!(discard_range, nix::request_code_none!(0x12, 119), [u64; 2]);

/// Blocks until the device has taken note. An image gives the space back to its file system.
pub(crate) fn discard(file: &File, run: Run) -> io::Result<()> {
    let range = [run.start.byte_offset(), run.bytes() as u64];
    if file.metadata()?.file_type().is_block_device() {
        // SAFETY: BLKDISCARD reads two u64s, and the descriptor is open.
        unsafe { discard_range(file.as_raw_fd(), &raw const range) }?;
    } else {
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(file, punch, range[0].cast_signed(), range[1].cast_signed())?;
    }
    Ok(())
}
