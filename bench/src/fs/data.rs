//! The rows that read and write large files.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use plait_runtime::Buffer;

use super::{CROWD, Run};
use crate::BenchError;
use crate::pattern::{BLOCK_BYTES, MIB_BLOCKS, Pattern};
use crate::row::Unit;

pub(super) const ROWS: [&str; 5] =
    ["seq_write", "seq_read", "rand_read_4k", "rand_read_4k_16", "rand_write_fsync_4k"];
pub(super) const MANY_FILES_ROW: &str = "rand_write_fsync_4k_16";
/// Of each of those files.
const BLOCKS_MAX: u64 = 16 * MIB_BLOCKS;

fn offset(block: u64) -> u64 {
    block * BLOCK_BYTES as u64
}

fn read(file: &File, pattern: &Pattern, first: u64, blocks: u64) -> Result<(), BenchError> {
    let mut data = Buffer::recycled(blocks as usize * BLOCK_BYTES);
    file.read_exact_at(&mut data, offset(first))?;
    pattern.check(first, blocks, &data)
}

fn overwrite(file: &File, pattern: &Pattern) -> Result<(), BenchError> {
    let block = fastrand::u64(..pattern.blocks());
    file.write_all_at(&pattern.next(block, 1), offset(block))?;
    Ok(file.sync_all()?)
}

pub(super) fn one_file(run: &mut Run<'_>, folder: &Path) -> Result<(), BenchError> {
    let [seq_write, seq_read, rand_read, crowd_read, rand_write] = ROWS;
    let (path, pattern) = (folder.join("data"), Pattern::new(run.plan.data_bytes));
    let (file, mebibytes) = (File::create_new(&path)?, pattern.blocks() / MIB_BLOCKS);
    run.measure((seq_write, Unit::Mebibytes), &[mebibytes], Duration::MAX, |_, number| {
        file.write_all_at(&pattern.next(number * MIB_BLOCKS, MIB_BLOCKS), number << 20)?;
        Ok(if number + 1 == mebibytes { file.sync_all() } else { Ok(()) }?)
    })?;
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
        .map_err(std::io::Error::from)?;
    if run.plan.wants(seq_read) {
        run.measure((seq_read, Unit::Mebibytes), &[mebibytes], run.plan.row_time, |_, number| {
            read(&file, &pattern, number * MIB_BLOCKS, MIB_BLOCKS)
        })?;
    }
    for (row, threads) in [(rand_read, 1), (crowd_read, CROWD)] {
        if run.plan.wants(row) {
            let direct = File::options().read(true).custom_flags(libc::O_DIRECT).open(&path)?;
            run.time(row, &vec![u64::MAX; threads], |_, _| {
                read(&direct, &pattern, fastrand::u64(..pattern.blocks()), 1)
            })?;
        }
    }
    if run.plan.wants(rand_write) {
        run.time(rand_write, &[u64::MAX], |_, _| overwrite(&file, &pattern))?;
    }
    Ok(fs::remove_file(path)?)
}

/// A file for each thread, since the kernel lets only one at a time sync a file.
pub(super) fn many_files(run: &mut Run<'_>, folder: &Path) -> Result<(), BenchError> {
    let blocks = BLOCKS_MAX.min(run.plan.data_bytes / (CROWD * BLOCK_BYTES) as u64);
    let fill = |thread: usize| {
        let file = File::create_new(folder.join(thread.to_string()))?;
        let pattern = Pattern::of_blocks(blocks);
        file.write_all_at(&pattern.next(0, blocks), 0)?;
        file.sync_all().map(|()| (file, pattern))
    };
    let files = (0..CROWD).map(fill).collect::<Result<Vec<_>, _>>()?;
    run.time(MANY_FILES_ROW, &[u64::MAX; CROWD], |thread, _| {
        overwrite(&files[thread].0, &files[thread].1)
    })?;
    drop(files);
    Ok(fs::remove_dir_all(folder)?)
}
