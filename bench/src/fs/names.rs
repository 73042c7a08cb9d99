//! The rows that make, find, rename and remove small files and directories.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use super::Run;
use crate::BenchError;
use crate::pattern::BLOCK_BYTES;

pub(super) const SYNCED_ROWS: [&str; 2] = ["create_fsync_4k", "create_fsync_4k_16"];
pub(super) const LONE_ROWS: [&str; 4] = ["create", "stat", "rename", "unlink"];
pub(super) const CROWD_ROWS: [&str; 4] = ["create_16", "stat_16", "rename_16", "unlink_16"];
pub(super) const MKDIR_ROW: &str = "mkdir_2";
const FILES_MAX: u64 = 16_000;
const DIRECTORIES_MAX: u64 = 10_000;

/// Each thread has a directory.
pub(super) fn synced(
    run: &mut Run<'_>,
    folder: &Path,
    row: &'static str,
    threads: usize,
) -> Result<(), BenchError> {
    (0..threads).try_for_each(|thread| fs::create_dir(folder.join(thread.to_string())))?;
    let count = FILES_MAX.min(run.plan.data_bytes / BLOCK_BYTES as u64) / threads as u64;
    run.time(row, &vec![count; threads], |thread, number| {
        let mut file = File::create_new(folder.join(format!("{thread}/{number}")))?;
        file.write_all(&[1; BLOCK_BYTES])?;
        Ok(file.sync_all()?)
    })
    .map(drop)
}

/// All threads share a directory.
pub(super) fn empty(
    run: &mut Run<'_>,
    folder: &Path,
    [create, stat, rename, unlink]: [&'static str; 4],
    threads: usize,
) -> Result<(), BenchError> {
    let path = |prefix, thread, number| folder.join(format!("{prefix}.{thread}.{number}"));
    let made = run.time(create, &vec![FILES_MAX / threads as u64; threads], |thread, number| {
        Ok(File::create_new(path("old", thread, number)).map(drop)?)
    })?;
    run.time(stat, &made, |thread, number| {
        Ok(fs::metadata(path("old", thread, number)).map(drop)?)
    })?;
    let moved = run.time(rename, &made, |thread, number| {
        Ok(fs::rename(path("old", thread, number), path("new", thread, number))?)
    })?;
    run.time(unlink, &moved, |thread, number| Ok(fs::remove_file(path("new", thread, number))?))
        .map(drop)
}

pub(super) fn directories(run: &mut Run<'_>, folder: &Path) -> Result<(), BenchError> {
    run.time(MKDIR_ROW, &[DIRECTORIES_MAX / 2; 2], |thread, number| {
        Ok(fs::create_dir(folder.join(format!("{thread}.{number}")))?)
    })
    .map(drop)
}
