//! Loads any mounted directory, through ordinary system calls.

mod data;
mod names;
mod tree;

use std::path::Path;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::row::Unit;
use crate::{BenchError, Plan, Row};

/// How many threads the rows that end in `_16` have.
const CROWD: usize = 16;

type Family = (&'static [&'static str], fn(&mut Run<'_>, &Path) -> Result<(), BenchError>);

/// Within a family each row leaves what the next one needs.
const FAMILIES: [Family; 8] = [
    (&data::ROWS, data::one_file),
    (&[data::MANY_FILES_ROW], data::many_files),
    (&[names::SYNCED_ROWS[0]], |run, folder| names::synced(run, folder, names::SYNCED_ROWS[0], 1)),
    (&[names::SYNCED_ROWS[1]], |run, folder| {
        names::synced(run, folder, names::SYNCED_ROWS[1], CROWD)
    }),
    (&names::LONE_ROWS, |run, folder| names::empty(run, folder, names::LONE_ROWS, 1)),
    (&names::CROWD_ROWS, |run, folder| names::empty(run, folder, names::CROWD_ROWS, CROWD)),
    (&[names::MKDIR_ROW], names::directories),
    (&tree::ROWS, tree::run),
];

/// Runs the plan in a scratch folder within `directory`, until it is done or `stop` is set.
pub fn run(
    directory: &Path,
    plan: &Plan,
    stop: &AtomicBool,
    mut report: impl FnMut(&Row) -> std::io::Result<()>,
) -> Result<(), BenchError> {
    plan.check_rows(&FAMILIES.map(|(rows, _)| rows).concat())?;
    let scratch = tempfile::Builder::new().prefix("plait-bench.").tempdir_in(directory)?;
    let mut run = Run { plan, stop, report: &mut report };
    for (rows, family) in FAMILIES {
        if rows.iter().any(|row| plan.wants(row)) {
            let folder = scratch.path().join(rows[0]);
            std::fs::create_dir(&folder)?;
            family(&mut run, &folder)?;
        }
    }
    Ok(scratch.close()?)
}

struct Run<'a> {
    plan: &'a Plan,
    stop: &'a AtomicBool,
    report: &'a mut dyn FnMut(&Row) -> std::io::Result<()>,
}

impl Run<'_> {
    /// Each thread performs up to its count of operations, for up to `time`. Returns how many each
    /// has done. `perform` gets the thread's number and the operation's.
    fn measure(
        &mut self,
        (name, unit): (&'static str, Unit),
        counts: &[u64],
        time: Duration,
        perform: impl Fn(usize, u64) -> Result<(), BenchError> + Sync,
    ) -> Result<Vec<u64>, BenchError> {
        let (stop, gate) = (self.stop, Barrier::new(counts.len()));
        let work = |thread: usize| {
            let mut row = Row::start(name, unit);
            gate.wait();
            row.restart();
            while row.operations() < counts[thread] && row.elapsed() < time {
                if stop.load(Ordering::Relaxed) {
                    return Err(BenchError::Interrupted);
                }
                let began = Instant::now();
                perform(thread, row.operations())?;
                row.record(began);
            }
            Ok(row)
        };
        let rows: Result<Vec<_>, _> = std::thread::scope(|scope| {
            let threads = Vec::from_iter((0..counts.len()).map(|it| scope.spawn(move || work(it))));
            let join = |thread: std::thread::ScopedJoinHandle<'_, _>| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            };
            threads.into_iter().map(join).collect()
        });
        let rows = rows?;
        let done = rows.iter().map(Row::operations).collect();
        if let Some(row) = rows.into_iter().reduce(Row::merge).filter(|_| self.plan.wants(name)) {
            (self.report)(&row)?;
        }
        Ok(done)
    }

    /// For the plan's time, in operations a second.
    fn time(
        &mut self,
        name: &'static str,
        counts: &[u64],
        perform: impl Fn(usize, u64) -> Result<(), BenchError> + Sync,
    ) -> Result<Vec<u64>, BenchError> {
        self.measure((name, Unit::Operations), counts, self.plan.row_time, perform)
    }
}
