//! Asks the kernel for a device's size and alignment.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;

use crate::BLOCK_BYTES;

nix::ioctl_read_bad!(logical_sector_bytes, libc::BLKSSZGET, libc::c_int);
nix::ioctl_read!(device_bytes, 0x12, 114, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    pub bytes: u64,
    /// The least that O_DIRECT can read or write; 0 if the file has no direct I/O.
    pub sector_bytes: u32,
}

impl Geometry {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if !metadata.file_type().is_block_device() {
            return Ok(Self { bytes: metadata.len(), sector_bytes: direct_alignment(file)? });
        }
        let (mut bytes, mut sector_bytes) = (0, 0);
        // SAFETY: BLKGETSIZE64 writes one u64, and the descriptor is open.
        unsafe { device_bytes(file.as_raw_fd(), &raw mut bytes) }?;
        // SAFETY: BLKSSZGET writes one int, and the descriptor is open.
        unsafe { logical_sector_bytes(file.as_raw_fd(), &raw mut sector_bytes) }?;
        Ok(Self { bytes, sector_bytes: sector_bytes.unsigned_abs() })
    }

    /// Whole blocks; a shorter tail goes unused.
    pub fn blocks(self) -> u64 {
        self.bytes / BLOCK_BYTES as u64
    }
}

fn direct_alignment(file: &File) -> io::Result<u32> {
    // SAFETY: `statx` is plain data, for which all zeros is valid.
    let mut status: libc::statx = unsafe { std::mem::zeroed() };
    // SAFETY: the path is a valid C string, `status` is writable, and the descriptor is open.
    nix::Error::result(unsafe {
        libc::statx(
            file.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            libc::STATX_DIOALIGN,
            &raw mut status,
        )
    })?;
    // A file system that does not say is content with whole blocks.
    let told = status.stx_mask & libc::STATX_DIOALIGN != 0;
    Ok(if told { status.stx_dio_offset_align } else { BLOCK_BYTES as u32 })
}
