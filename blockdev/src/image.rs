//! Making image files, with all of their space set aside.

use std::fs::File;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, lseek};

use crate::{BLOCK_BYTES, BlockAddr, Device, DeviceError, Run};

/// Checks that `folder` can hold an image of `bytes`, and leaves nothing in it.
pub fn check_image_folder(folder: &Path, bytes: u64) -> Result<(), DeviceError> {
    let probe = folder.join(format!(".plait-probe-{}", std::process::id()));
    let file = create_direct(&probe);
    // A file system without O_DIRECT makes the file before it refuses the flag.
    let _ = std::fs::remove_file(&probe);
    Device::new(file.map_err(|cause| DeviceError::opening(folder, cause))?, folder)?;
    check_room(folder, bytes)
}

/// Makes a new image that only its owner can read.
pub fn create_image(path: &Path, bytes: u64) -> Result<Device, DeviceError> {
    let file = create_direct(path).map_err(|cause| DeviceError::opening(path, cause))?;
    file.lock().and_then(|()| file.set_len(bytes)).map_err(|cause| DeviceError::at(path, cause))?;
    let device = Device::new(file, path)?;
    device.reserve_space()?;
    // Or a power cut could take the name, and with it all that is acknowledged from now on.
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    File::open(folder.unwrap_or(Path::new(".")))
        .and_then(|folder| folder.sync_all())
        .map_err(|cause| DeviceError::at(path, cause))?;
    Ok(device)
}

fn create_direct(path: &Path) -> std::io::Result<File> {
    File::options()
        .read(true)
        .write(true)
        .create_new(true)
        .mode(0o600)
        .custom_flags(libc::O_DIRECT)
        .open(path)
}

fn check_room(path: &Path, needed_bytes: u64) -> Result<(), DeviceError> {
    let usage = statvfs(path).map_err(|errno| DeviceError::at(path, errno))?;
    let available_bytes = usage.blocks_available().saturating_mul(usage.fragment_size());
    if available_bytes < needed_bytes {
        return Err(DeviceError::NoRoom { path: path.into(), needed_bytes, available_bytes });
    }
    Ok(())
}

impl Device {
    /// The parts that may hold anything but zeros: all of it, save the holes of an image.
    pub fn written_runs(&self) -> Vec<Run> {
        const RUNS_MAX: usize = 1 << 16;
        let (total, block) = (self.geometry().blocks(), BLOCK_BYTES as u64);
        let seek = |from: u64, whence| {
            lseek(&*self.file, (from * block).cast_signed(), whence).map(i64::unsigned_abs)
        };
        let (mut runs, mut next) = (Vec::new(), 0);
        while next < total {
            let start = match seek(next, Whence::SeekData) {
                Err(nix::Error::ENXIO) => break,
                found => found.map_or(next, |offset| (offset / block).min(total)),
            };
            let hole = seek(start, Whence::SeekHole).ok().filter(|_| runs.len() < RUNS_MAX);
            next = hole.map_or(total, |offset| offset.div_ceil(block).max(start + 1).min(total));
            runs.push(Run { start: BlockAddr(start), blocks: next - start });
        }
        runs
    }

    /// Checks that the holes of an image can be filled.
    pub fn check_room(&self) -> Result<(), DeviceError> {
        let metadata = self.file.metadata().map_err(|cause| DeviceError::at(self.path(), cause))?;
        if !metadata.is_file() {
            return Ok(());
        }
        check_room(self.path(), metadata.len().saturating_sub(metadata.blocks() * 512))
    }

    /// Fills the holes of an image, so that no later write finds its file system full.
    pub fn reserve_space(&self) -> Result<(), DeviceError> {
        self.check_room()?;
        let failed = |cause| DeviceError::at(self.path(), cause);
        if !self.file.metadata().map_err(failed)?.is_file() {
            return Ok(());
        }
        match fallocate(
            &*self.file,
            FallocateFlags::empty(),
            0,
            self.geometry().bytes.cast_signed(),
        ) {
            Ok(()) | Err(nix::Error::EOPNOTSUPP) => self.file.sync_all().map_err(failed),
            Err(errno) => Err(failed(errno.into())),
        }
    }
}
