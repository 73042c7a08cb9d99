//! Reads that compare each block with the checksum that its pointer holds.

use plait_blockdev::{BLOCK_BYTES, BlockAddr, BlockPtr, Disk, Run};
use plait_runtime::{Buffer, Checksum};

use crate::ShardError;
use crate::faults::Fault;

pub(crate) async fn read_block(disk: &dyn Disk, ptr: BlockPtr) -> Result<Buffer, ShardError> {
    read_run(disk, Run::single(ptr.addr), &[ptr.checksum]).await
}

pub(crate) async fn read_run(
    disk: &dyn Disk,
    run: Run,
    checksums: &[Checksum],
) -> Result<Buffer, ShardError> {
    let buffer = disk.read(run).await?;
    let damaged = mismatches(run, &buffer, checksums).next();
    match damaged {
        Some(addr) if !Fault::SkippedChecksum.is_planted() => Err(ShardError::Damaged(addr)),
        _ => Ok(buffer),
    }
}

/// The blocks of `run` that are damaged or unreadable.
pub(crate) async fn bad_blocks(
    disk: &dyn Disk,
    run: Run,
    checksums: &[Checksum],
) -> Vec<BlockAddr> {
    if let Ok(buffer) = disk.read(run).await {
        return mismatches(run, &buffer, checksums).collect();
    }
    // The device does not say which block it failed on.
    let mut bad = Vec::new();
    for (addr, &checksum) in run.addrs().zip(checksums) {
        bad.extend(read_block(disk, BlockPtr { addr, checksum }).await.err().map(|_| addr));
    }
    bad
}

fn mismatches(run: Run, data: &[u8], checksums: &[Checksum]) -> impl Iterator<Item = BlockAddr> {
    assert_eq!(checksums.len() as u64, run.blocks);
    let blocks = run.addrs().zip(data.chunks(BLOCK_BYTES).zip(checksums));
    blocks.filter(|(_, (block, checksum))| Checksum::of(block) != **checksum).map(|(addr, _)| addr)
}
