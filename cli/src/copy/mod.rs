//! `plait put` and `plait get`, which follow `cp`.
//!
//! Each file is written under a temporary name and then renamed, so a failed copy leaves what it
//! was to replace. Permissions and modification times are kept, and the copy is its maker's.

mod get;
mod put;

use std::cell::Cell;
use std::path::Path;

use anyhow::ensure;
use indicatif::ProgressBar;

pub(crate) use get::get;
pub(crate) use put::put;

use crate::terminal::{self, ERROR_PREFIX};

const CHUNK_BYTES: usize = 4 << 20;
const FILES_IN_FLIGHT: usize = 16;
/// The owner is not kept, so setuid and setgid must not be.
const KEPT_MODE_BITS: u32 = 0o1777;

/// A copy goes on past a file that fails, and fails itself at the end.
struct Tally {
    progress: ProgressBar,
    failures: Cell<u64>,
}

impl Tally {
    fn new() -> Self {
        Self {
            progress: terminal::progress("Copied {binary_bytes} ({binary_bytes_per_sec})"),
            failures: Cell::new(0),
        }
    }

    fn note<T>(&self, path: &Path, outcome: anyhow::Result<T>) -> Option<T> {
        let complain = |error: &anyhow::Error| {
            self.failures.update(|count| count + 1);
            self.progress.suspend(|| {
                terminal::say(format_args!("{ERROR_PREFIX}cannot copy {path:?}: {error:#}"))
            });
        };
        outcome.inspect_err(complain).ok()
    }

    fn finish(&self) -> anyhow::Result<()> {
        self.progress.finish_and_clear();
        ensure!(self.failures.get() == 0, "the copy is incomplete: {} failed", self.failures.get());
        Ok(())
    }
}

fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn ends_in_slash(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().ends_with(b"/")
}

/// The name that a source takes inside a directory. `a/.` and `/` have none: their contents go in.
fn name_within(source: &Path) -> Option<&std::ffi::OsStr> {
    source.file_name().filter(|_| !source.as_os_str().as_encoded_bytes().ends_with(b"/."))
}

fn is_hole(chunk: &[u8]) -> bool {
    chunk.iter().all(|&byte| byte == 0)
}
