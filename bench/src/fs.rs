//! Loads any mounted directory from one thread, through ordinary system calls.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use plait_runtime::Buffer;

use crate::pattern::{BLOCK_BYTES, MIB_BLOCKS, Pattern};
use crate::row::Unit;
use crate::{BenchError, Plan, Row};

const DATA_ROWS: [&str; 4] = ["seq_write", "seq_read", "rand_read_4k", "rand_write_fsync_4k"];
const NAME_ROWS: [&str; 5] = ["create_fsync_4k", "create", "stat", "rename", "unlink"];
const FILES_MAX: u64 = 16_000;

/// Runs the plan in a scratch folder within `directory`, until it is done or `stop` is set.
pub fn run(
    directory: &Path,
    plan: &Plan,
    stop: &AtomicBool,
    report: impl FnMut(&Row) -> std::io::Result<()>,
) -> Result<(), BenchError> {
    plan.check_rows(&[&DATA_ROWS[..], &NAME_ROWS].concat())?;
    let scratch = tempfile::Builder::new().prefix("plait-bench.").tempdir_in(directory)?;
    let mut run = Run { plan, stop, report };
    // Within a family each row leaves what the next one needs.
    if DATA_ROWS.iter().any(|row| plan.wants(row)) {
        run.data_rows(&scratch.path().join("data"))?;
    }
    if NAME_ROWS.iter().any(|row| plan.wants(row)) {
        run.name_rows(scratch.path())?;
    }
    Ok(scratch.close()?)
}

struct Run<'a, R> {
    plan: &'a Plan,
    stop: &'a AtomicBool,
    report: R,
}

impl<R: FnMut(&Row) -> std::io::Result<()>> Run<'_, R> {
    /// Performs up to `count` operations, for up to `time`, and says how many it did.
    fn measure(
        &mut self,
        name: &'static str,
        unit: Unit,
        count: u64,
        time: Duration,
        mut perform: impl FnMut(u64) -> Result<(), BenchError>,
    ) -> Result<u64, BenchError> {
        let mut row = Row::start(name, unit);
        while row.operations() < count && row.elapsed() < time {
            if self.stop.load(Ordering::Relaxed) {
                return Err(BenchError::Interrupted);
            }
            let began = Instant::now();
            perform(row.operations())?;
            row.record(began);
        }
        if self.plan.wants(name) {
            (self.report)(&row)?;
        }
        Ok(row.operations())
    }

    fn data_rows(&mut self, path: &Path) -> Result<(), BenchError> {
        let [seq_write, seq_read, rand_read, rand_write] = DATA_ROWS;
        let (pattern, time) = (Pattern::new(self.plan.data_bytes), self.plan.row_time);
        let mebibytes = pattern.blocks() / MIB_BLOCKS;
        let offset = |block: u64| block * BLOCK_BYTES as u64;
        let read = |file: &File, first: u64, blocks: u64| {
            let mut data = Buffer::recycled(blocks as usize * BLOCK_BYTES);
            file.read_exact_at(&mut data, offset(first))?;
            pattern.check(first, blocks, &data)
        };

        let file = File::create_new(path)?;
        self.measure(seq_write, Unit::Mebibytes, mebibytes, Duration::MAX, |number| {
            file.write_all_at(&pattern.next(number * MIB_BLOCKS, MIB_BLOCKS), number << 20)?;
            Ok(if number + 1 == mebibytes { file.sync_all() } else { Ok(()) }?)
        })?;
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
            .map_err(std::io::Error::from)?;
        self.measure(seq_read, Unit::Mebibytes, mebibytes, time, |number| {
            read(&file, number * MIB_BLOCKS, MIB_BLOCKS)
        })?;
        let direct = File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?;
        self.measure(rand_read, Unit::Operations, u64::MAX, time, |_| {
            read(&direct, fastrand::u64(..pattern.blocks()), 1)
        })?;
        self.measure(rand_write, Unit::Operations, u64::MAX, time, |_| {
            let block = fastrand::u64(..pattern.blocks());
            file.write_all_at(&pattern.next(block, 1), offset(block))?;
            Ok(file.sync_all()?)
        })?;
        Ok(fs::remove_file(path)?)
    }

    fn name_rows(&mut self, folder: &Path) -> Result<(), BenchError> {
        let [create_fsync, create, stat, rename, unlink] = NAME_ROWS;
        let (path, time) = (
            |prefix: &str, number: u64| folder.join(format!("{prefix}.{number}")),
            self.plan.row_time,
        );
        self.measure(create_fsync, Unit::Operations, FILES_MAX, time, |number| {
            let mut file = File::create_new(path("synced", number))?;
            file.write_all(&[1; BLOCK_BYTES])?;
            Ok(file.sync_all()?)
        })?;
        let made = self.measure(create, Unit::Operations, FILES_MAX, time, |number| {
            Ok(File::create_new(path("old", number)).map(drop)?)
        })?;
        self.measure(stat, Unit::Operations, made, time, |number| {
            Ok(fs::metadata(path("old", number)).map(drop)?)
        })?;
        let moved = self.measure(rename, Unit::Operations, made, time, |number| {
            Ok(fs::rename(path("old", number), path("new", number))?)
        })?;
        self.measure(unlink, Unit::Operations, moved, time, |number| {
            Ok(fs::remove_file(path("new", number))?)
        })
        .map(drop)
    }
}
