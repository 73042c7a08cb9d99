//! Tells a blank disk from one that holds somebody's data.

use std::fmt;

use crate::{BlockAddr, Disk, DiskError, Run};

/// Formats keep their labels near one end, so this much of each end is read in full.
const END_BLOCKS: u64 = 1024;
/// Between the ends, this many evenly spread blocks are read.
const SAMPLES: u64 = 1024;

/// Magic numbers and their byte offsets. Containers come before what they may contain.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (4096, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (0, b"LUKS\xba\xbe", "an encrypted LUKS volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (0, b"XFSB", "an XFS file system"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (4086, b"SWAPSPACE2", "a swap area"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (82, b"FAT32   ", "a FAT file system"),
    (54, b"FAT1", "a FAT file system"),
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (510, b"\x55\xaa", "a partition table"),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    /// Zeros wherever we looked.
    Blank,
    Known(&'static str),
    Unknown,
}

impl fmt::Display for Contents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Blank => "nothing",
            Self::Known(name) => name,
            Self::Unknown => "data of an unknown kind",
        })
    }
}

/// Finds out what `disk` holds.
pub async fn survey(disk: &dyn Disk) -> Result<Contents, DiskError> {
    let total = disk.blocks();
    let blocks = END_BLOCKS.min(total);
    let head = disk.read(Run { start: BlockAddr(0), blocks }).await?;
    let found = |offset: usize, magic: &[u8]| head.get(offset..offset + magic.len()) == Some(magic);
    if let Some((.., name)) = SIGNATURES.iter().find(|(offset, magic, _)| found(*offset, magic)) {
        return Ok(Contents::Known(name));
    }
    let ends = [0, total - blocks].map(|start| Run { start: BlockAddr(start), blocks });
    let samples =
        (0..total).step_by((total / SAMPLES).max(1) as usize).map(BlockAddr).map(Run::single);
    for run in ends.into_iter().chain(samples) {
        if disk.read(run).await?.iter().any(|&byte| byte != 0) {
            return Ok(Contents::Unknown);
        }
    }
    Ok(Contents::Blank)
}
