//! A block device or image file, held exclusively and opened with O_DIRECT.

use std::fs::{File, TryLockError};
use std::io;

use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use plait_runtime::{ALIGNMENT_BYTES, Buffer, DirectFile, Pending, Ring};

use crate::{Access, BLOCK_BYTES, BlockAddr, Disk, DiskError, Durability, Geometry, Run};

/// A killed process holds its devices until the kernel has finished the I/O that it had started.
const RELEASE_WAIT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub enum DeviceError {
    #[error("cannot use {path:?} ({cause}); check the path and its permissions")]
    Io { path: PathBuf, cause: io::Error },
    #[error("{0:?} is neither a block device nor a regular file; name a disk or an image file")]
    NotADevice(PathBuf),
    #[error("{0:?} is mounted or in use by another program; stop that, or choose another device")]
    InUse(PathBuf),
    #[error("the file system of {0:?} cannot do O_DIRECT; choose a folder on ext4, XFS or Btrfs")]
    NoDirectIo(PathBuf),
    #[error("{path:?} has sectors of {sector_bytes} bytes; choose a device with 512 or 4096")]
    SectorSize { path: PathBuf, sector_bytes: u32 },
    #[error(
        "{path:?} has room for {} MiB but the image needs {} MiB; free some space or choose a \
         smaller --size",
        available_bytes >> 20, needed_bytes.div_ceil(1 << 20)
    )]
    NoRoom { path: PathBuf, needed_bytes: u64, available_bytes: u64 },
}

impl DeviceError {
    pub(crate) fn at(path: &Path, cause: impl Into<io::Error>) -> Self {
        Self::Io { path: path.into(), cause: cause.into() }
    }

    /// For a failed open with O_DIRECT.
    pub(crate) fn opening(path: &Path, cause: io::Error) -> Self {
        match cause.raw_os_error() {
            Some(libc::EINVAL) => Self::NoDirectIo(path.into()),
            Some(libc::EBUSY) => Self::InUse(path.into()),
            _ => Self::at(path, cause),
        }
    }
}

/// An open device. Any thread may [`attach`](Self::attach) it to its ring.
#[derive(Debug)]
pub struct Device {
    pub(crate) file: Arc<File>,
    path: PathBuf,
    geometry: Geometry,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Reading,
    Writing,
}

impl Device {
    pub fn open(path: &Path) -> Result<Self, DeviceError> {
        Self::open_for(path, Use::Writing)
    }

    /// As exclusive as [`open`](Self::open), but the kernel refuses every write.
    pub fn open_read_only(path: &Path) -> Result<Self, DeviceError> {
        Self::open_for(path, Use::Reading)
    }

    fn open_for(path: &Path, purpose: Use) -> Result<Self, DeviceError> {
        let deadline = Instant::now() + RELEASE_WAIT;
        loop {
            match Self::try_open(path, purpose) {
                Err(DeviceError::InUse(_)) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                outcome => return outcome,
            }
        }
    }

    fn try_open(path: &Path, purpose: Use) -> Result<Self, DeviceError> {
        let metadata = path.metadata().map_err(|cause| DeviceError::at(path, cause))?;
        let is_block_device = metadata.file_type().is_block_device();
        if !is_block_device && !metadata.is_file() {
            return Err(DeviceError::NotADevice(path.into()));
        }
        // O_EXCL keeps out mounts, LVM and RAID. For a file only the lock below can be had.
        let flags = libc::O_DIRECT | if is_block_device { libc::O_EXCL } else { 0 };
        let file = File::options()
            .read(true)
            .write(purpose == Use::Writing)
            .custom_flags(flags)
            .open(path);
        let file = file.map_err(|cause| DeviceError::opening(path, cause))?;
        if is_block_device {
            return Self::new(file, path);
        }
        match file.try_lock() {
            Ok(()) if !backs_loop_device(&metadata) => Self::new(file, path),
            Ok(()) | Err(TryLockError::WouldBlock) => Err(DeviceError::InUse(path.into())),
            Err(TryLockError::Error(cause)) => Err(DeviceError::at(path, cause)),
        }
    }

    pub(crate) fn new(file: File, path: &Path) -> Result<Self, DeviceError> {
        let geometry = Geometry::of(&file).map_err(|cause| DeviceError::at(path, cause))?;
        match geometry.sector_bytes {
            0 => Err(DeviceError::NoDirectIo(path.into())),
            sector_bytes if !BLOCK_BYTES.is_multiple_of(sector_bytes as usize) => {
                Err(DeviceError::SectorSize { path: path.into(), sector_bytes })
            }
            _ => Ok(Self { file: Arc::new(file), path: path.into(), geometry }),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    pub fn is_image(&self) -> bool {
        self.file.metadata().is_ok_and(|metadata| metadata.is_file())
    }

    /// The device as a disk on the calling thread's ring.
    pub fn attach(&self, ring: &Ring) -> Result<Rc<dyn Disk>, DeviceError> {
        let file = self.file.try_clone().map_err(|cause| DeviceError::at(&self.path, cause))?;
        Ok(Rc::new(RingDisk {
            ring: ring.clone(),
            direct: DirectFile::new(ring, file.into()),
            file: Arc::clone(&self.file),
            blocks: self.geometry.blocks(),
        }))
    }
}

/// A loop device takes no lock on its file, so the file has to be looked for among them.
fn backs_loop_device(file: &std::fs::Metadata) -> bool {
    let devices = std::fs::read_dir("/sys/block").into_iter().flatten().flatten();
    devices
        .filter_map(|device| std::fs::read_to_string(device.path().join("loop/backing_file")).ok())
        .filter_map(|backing| std::fs::metadata(backing.trim_end_matches('\n')).ok())
        .any(|backing| (backing.dev(), backing.ino()) == (file.dev(), file.ino()))
}

struct RingDisk {
    ring: Ring,
    direct: DirectFile,
    file: Arc<File>,
    blocks: u64,
}

impl Disk for RingDisk {
    fn blocks(&self) -> u64 {
        self.blocks
    }

    fn read(&self, run: Run) -> Pending<'_, Result<Buffer, DiskError>> {
        Box::pin(async move {
            let access = Access::Read(run.start);
            let (mut buffer, mut filled) = (Buffer::recycled(run.bytes()), 0);
            while filled < run.bytes() {
                let offset = run.start.byte_offset() + filled as u64;
                match self.direct.read_at(buffer, filled..run.bytes(), offset).await {
                    Ok((_, 0)) => return Err(DiskError::io(access)),
                    Ok((returned, count)) => (buffer, filled) = (returned, filled + count),
                    Err(cause) => return Err(DiskError::new(access, &cause)),
                }
            }
            Ok(buffer)
        })
    }

    fn write(
        &self,
        at: BlockAddr,
        mut data: Bytes,
        durability: Durability,
    ) -> Pending<'_, Result<(), DiskError>> {
        assert!(data.len().is_multiple_of(BLOCK_BYTES), "a disk takes whole blocks");
        assert!(
            at.0 + (data.len() / BLOCK_BYTES) as u64 <= self.blocks,
            "a write ends inside the disk"
        );
        if !data.as_ptr().addr().is_multiple_of(ALIGNMENT_BYTES) {
            data = Buffer::padded(&data, data.len()).freeze();
        }
        Box::pin(async move {
            let (access, end) = (Access::Write(at), at.byte_offset() + data.len() as u64);
            while !data.is_empty() {
                let (offset, durable) =
                    (end - data.len() as u64, durability == Durability::Flushed);
                match self.direct.write_at(data.clone(), offset, durable).await {
                    Ok(0) => return Err(DiskError::io(access)),
                    Ok(count) => data.advance(count),
                    Err(cause) => return Err(DiskError::new(access, &cause)),
                }
            }
            Ok(())
        })
    }

    fn flush(&self) -> Pending<'_, Result<(), DiskError>> {
        Box::pin(async {
            self.direct.sync_data().await.map_err(|cause| DiskError::new(Access::Flush, &cause))
        })
    }

    fn discard(&self, run: Run) -> Pending<'_, Result<(), DiskError>> {
        assert!(run.end().0 <= self.blocks, "a discard ends inside the disk");
        let file = Arc::clone(&self.file);
        // Before Linux 6.12 the ring cannot discard.
        Box::pin(async move {
            let outcome = self.ring.offload(move || crate::discard::discard(&file, run)).await;
            outcome.map_err(|cause| DiskError::new(Access::Discard(run.start), &cause))
        })
    }
}

#[cfg(test)]
mod tests {
    use plait_runtime::Placement;

    use super::*;
    use crate::create_image;

    #[test]
    fn an_image_keeps_blocks_written_from_unaligned_memory() {
        let folder = tempfile::tempdir_in("/var/tmp").unwrap();
        let device = create_image(&folder.path().join("image"), 1 << 20).unwrap();
        plait_runtime::run(Placement::Anywhere, async |_, ring| {
            let disk = device.attach(&ring).unwrap();
            let data = Bytes::from(vec![9; 2 * BLOCK_BYTES + 1]).slice(1..);
            disk.write(BlockAddr(254), data.clone(), Durability::Flushed).await.unwrap();
            assert!(disk.read(Run { start: BlockAddr(254), blocks: 2 }).await.unwrap()[..] == data);
            assert!(disk.read(Run::single(BlockAddr(256))).await.is_err());
        })
        .unwrap();
    }

    #[test]
    fn a_device_has_one_holder() {
        let folder = tempfile::tempdir_in("/var/tmp").unwrap();
        let path = folder.path().join("image");
        let first = create_image(&path, 1 << 20).unwrap();
        assert!(matches!(Device::try_open(&path, Use::Writing), Err(DeviceError::InUse(_))));
        drop(first);
        Device::try_open(&path, Use::Writing).unwrap();
    }
}
