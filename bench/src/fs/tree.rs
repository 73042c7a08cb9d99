//! The rows that write, walk and remove what looks like a source tree, as `tar`, `find` and `rm` do.
//! Each operation is one directory with its files.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::time::SystemTime;

use super::Run;
use crate::BenchError;

pub(super) const ROWS: [&str; 3] = ["tree_write", "tree_walk", "tree_remove"];
const DIRECTORIES_MAX: u64 = 100;
/// Of the files in each directory.
const KIBIBYTES: [usize; 15] = [0, 1, 1, 2, 3, 4, 6, 8, 10, 14, 20, 30, 45, 70, 200];
/// What `tar` writes at a time.
const WRITE_BYTES: usize = 10 << 10;

pub(super) fn run(run: &mut Run<'_>, folder: &Path) -> Result<(), BenchError> {
    let [write, walk, remove] = ROWS;
    let bytes = (KIBIBYTES.iter().sum::<usize>() << 10) as u64;
    let directory = |number: u64| folder.join(format!("{}/{number}", number / 10));
    let count = DIRECTORIES_MAX.min(run.plan.data_bytes / bytes);
    let made = run.time(write, &[count], |_, number| Ok(fill(&directory(number))?))?;
    run.time(walk, &made, |_, number| {
        let sizes = fs::read_dir(directory(number))?.map(|entry| Ok(entry?.metadata()?.len()));
        match sizes.sum::<std::io::Result<u64>>()? {
            found if found == bytes => Ok(()),
            _ => Err(BenchError::WrongData(format!("the listing of directory {number}"))),
        }
    })?;
    run.time(remove, &made, |_, number| Ok(fs::remove_dir_all(directory(number))?)).map(drop)
}

fn fill(directory: &Path) -> std::io::Result<()> {
    fs::create_dir_all(directory)?;
    for (number, kibibytes) in KIBIBYTES.into_iter().enumerate() {
        let mut file = File::create_new(directory.join(format!("{number}.c")))?;
        vec![1; kibibytes << 10].chunks(WRITE_BYTES).try_for_each(|part| file.write_all(part))?;
        file.set_modified(SystemTime::UNIX_EPOCH)?;
    }
    Ok(())
}
