//! Tells a blank disk from one that holds somebody's data.

use std::fmt;

use crate::{BLOCK_BYTES, BlockAddr, Disk, DiskError, Run};

/// A disk with up to this much that may have been written, 8 GiB, is read in full.
const READ_IN_FULL_BLOCKS_MAX: u64 = 2 << 20;
/// Of a larger one, this much is read at each end, where formats keep their labels.
const CHUNK_BLOCKS: u64 = 1024;
/// And between the ends, this many evenly spread blocks.
const SAMPLES: u64 = 4096;
/// Every signature lies within these.
const SIGNATURE_BLOCKS: u64 = 17;

const RAID_MAGIC: &[u8] = b"\xfc\x4e\x2b\xa9";
const RAID_MEMBER: &str = "a RAID member";

/// Magic numbers and their byte offsets. Containers come before what they may contain.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, RAID_MAGIC, RAID_MEMBER),
    (4096, RAID_MAGIC, RAID_MEMBER),
    (0, b"LUKS\xba\xbe", "an encrypted LUKS volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (0, b"XFSB", "an XFS file system"),
    (0x1_0040, b"_BHRfS_M", "a Btrfs file system"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (4086, b"SWAPSPACE2", "a swap area"),
    (16_374, b"SWAPSPACE2", "a swap area"),
    (65_526, b"SWAPSPACE2", "a swap area"),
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

/// The format whose signature `disk` starts with, if we know it.
pub async fn signature(disk: &dyn Disk) -> Result<Option<Contents>, DiskError> {
    let head =
        disk.read(Run { start: BlockAddr(0), blocks: SIGNATURE_BLOCKS.min(disk.blocks()) }).await?;
    let found = |offset: usize, magic: &[u8]| head.get(offset..offset + magic.len()) == Some(magic);
    let known = SIGNATURES.iter().find(|(offset, magic, _)| found(*offset, magic));
    Ok(known.map(|(.., name)| Contents::Known(name)))
}

/// Whether `disk` ends in a RAID superblock of version 0.90 or 1.0. A mirror of those versions
/// starts like the file system that it holds.
async fn ends_as_raid_member(disk: &dyn Disk) -> Result<bool, DiskError> {
    let places = [(disk.blocks() / 16 * 16).checked_sub(16), disk.blocks().checked_sub(2)];
    for addr in places.into_iter().flatten().map(BlockAddr) {
        if disk.read(Run::single(addr)).await?.starts_with(RAID_MAGIC) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Finds out what `disk` holds, given that it is zeros outside `written`.
pub async fn survey(disk: &dyn Disk, written: Vec<Run>) -> Result<Contents, DiskError> {
    if ends_as_raid_member(disk).await? {
        return Ok(Contents::Known(RAID_MEMBER));
    }
    if let Some(known) = signature(disk).await? {
        return Ok(known);
    }
    let total = disk.blocks();
    let runs = if written.iter().map(|run| run.blocks).sum::<u64>() <= READ_IN_FULL_BLOCKS_MAX {
        written
    } else {
        let ends = [0, total - CHUNK_BLOCKS]
            .map(|start| Run { start: BlockAddr(start), blocks: CHUNK_BLOCKS });
        let samples =
            (0..total).step_by((total / SAMPLES) as usize).map(BlockAddr).map(Run::single);
        ends.into_iter().chain(samples).collect()
    };
    for run in runs {
        if !is_blank(disk, run).await? {
            return Ok(Contents::Unknown);
        }
    }
    Ok(Contents::Blank)
}

/// Whether `run` holds only zeros.
pub async fn is_blank(disk: &dyn Disk, run: Run) -> Result<bool, DiskError> {
    for chunk in run.chunks(CHUNK_BLOCKS) {
        if disk.read(chunk).await?.chunks(BLOCK_BYTES).any(|block| block != [0; BLOCK_BYTES]) {
            return Ok(false);
        }
    }
    Ok(true)
}
