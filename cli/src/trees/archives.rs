//! `plait snapshot export` and `plait snapshot import`.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use bytes::Bytes;
use indicatif::ProgressBar;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::linkat;
use plait_client::{ArchiveError, FsError, Imported, Label, Sink, Source, TreeError};
use plait_runtime::{Pending, Placement, Ring};

use crate::home::Home;
use crate::online::{self, Session};
use crate::terminal;
use crate::token::Credential;

/// A tape takes each write as one block, and gives it back only to a read that has room for it.
const BLOCK_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 2 << 20;

/// A file, a pipe or a device. It is used from other threads, since it may block for any time.
struct Medium<'a> {
    ring: &'a Ring,
    file: Arc<File>,
    is_device: bool,
    progress: ProgressBar,
}

impl<'a> Medium<'a> {
    fn new(ring: &'a Ring, file: &Arc<File>, verb: &str) -> io::Result<Self> {
        let kind = file.metadata()?.file_type();
        let progress =
            terminal::progress(&format!("{verb} {{binary_bytes}} ({{binary_bytes_per_sec}})"));
        Ok(Self {
            ring,
            file: Arc::clone(file),
            is_device: kind.is_block_device() || kind.is_char_device(),
            progress,
        })
    }
}

impl Sink for Medium<'_> {
    fn write(&mut self, bytes: Bytes) -> Pending<'_, io::Result<()>> {
        self.progress.inc(bytes.len() as u64);
        let file = Arc::clone(&self.file);
        let write =
            move || bytes.chunks(BLOCK_BYTES).try_for_each(|block| (&*file).write_all(block));
        Box::pin(self.ring.offload(write))
    }
}

impl Source for Medium<'_> {
    fn read(&mut self) -> Pending<'_, io::Result<Bytes>> {
        let file = Arc::clone(&self.file);
        // A device is not read further than it must be: a tape would move past its next archive.
        let (is_device, mut bytes) = (self.is_device, Vec::with_capacity(READ_BYTES));
        let read = move || {
            if is_device {
                bytes.resize(READ_BYTES, 0);
                let length = (&*file).read(&mut bytes)?;
                bytes.truncate(length);
            } else {
                (&*file).take(READ_BYTES as u64).read_to_end(&mut bytes)?;
            }
            Ok(Bytes::from(bytes))
        };
        Box::pin(async {
            self.ring.offload(read).await.inspect(|bytes| self.progress.inc(bytes.len() as u64))
        })
    }

    fn is_padded(&self) -> bool {
        self.is_device
    }
}

pub(super) fn export(
    home: &Home,
    name: Label,
    since: Option<Label>,
    path: &Path,
) -> anyhow::Result<()> {
    let (task, made) = (format!("cannot export snapshot {name}"), Cell::new(Made::Nothing));
    let work = async |session: &Session<'_>| {
        let file = Arc::new(create(path, &made)?);
        let mut medium = Medium::new(session.ring, &file, "Wrote")?;
        session.client.export(name, since, &mut medium).await.map_err(explain)?;
        let (made, path) = (made.get(), path.to_owned());
        Ok(session.ring.offload(move || finish(&file, made, &path)).await?)
    };
    let outcome = online::with_session(home, &Credential::default(), None, work, async |_| ());
    if outcome.is_err() && made.get() == Made::Named {
        // What a write-once medium keeps of it is refused by every import.
        drop(std::fs::remove_file(path));
    }
    outcome.context(task)
}

/// The file that an export has made.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Made {
    Nothing,
    /// It goes with this process, however that ends.
    Nameless,
    /// Its file system has no other kind.
    Named,
}

fn finish(file: &File, made: Made, path: &Path) -> io::Result<()> {
    sync(file)?;
    if made == Made::Nameless {
        let own = format!("/proc/self/fd/{}", file.as_raw_fd());
        linkat(AT_FDCWD, own.as_str(), AT_FDCWD, path, AtFlags::AT_SYMLINK_FOLLOW)?;
        sync(file)?;
    }
    if made == Made::Nothing { Ok(()) } else { sync(&File::open(folder_of(path))?) }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."))
}

/// Overwrites no file, and no disk that has anything on it.
fn create(path: &Path, made: &Cell<Made>) -> anyhow::Result<File> {
    let mut options = File::options();
    let opened = match path.metadata().map(|found| found.file_type()) {
        _ if path == "-" => io::stdout().as_fd().try_clone_to_owned().map(File::from),
        Ok(kind) if kind.is_char_device() || kind.is_fifo() => options.write(true).open(path),
        Ok(kind) if kind.is_block_device() => {
            let disk = options.read(true).write(true).custom_flags(libc::O_EXCL).open(path);
            let (disk, mut start) =
                (disk.with_context(|| format!("cannot open {path:?}"))?, vec![0; READ_BYTES]);
            disk.read_at(&mut start, 0)?;
            ensure!(
                start.iter().all(|&byte| byte == 0),
                "{path:?} is not blank; redirect the output to it to overwrite it"
            );
            Ok(disk)
        }
        Ok(_) => bail!("{path:?} exists already; choose another path"),
        // It has every user's files in it.
        Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_symlink() => {
            options.write(true).mode(0o600);
            let nameless = options.clone().custom_flags(libc::O_TMPFILE).open(folder_of(path));
            nameless
                .inspect(|_| made.set(Made::Nameless))
                .or_else(|_| options.create_new(true).open(path).inspect(|_| made.set(Made::Named)))
        }
        Err(error) => Err(error),
    };
    let file = opened.with_context(|| format!("cannot open {path:?}"))?;
    ensure!(
        !file.is_terminal(),
        "an archive is not for a terminal; name a file, or redirect the output"
    );
    Ok(file)
}

/// A pipe or a tape has no such thing.
fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        outcome => outcome,
    }
}

fn open(path: &Path) -> anyhow::Result<Arc<File>> {
    let opened = if path == "-" {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        File::open(path)
    };
    let file = opened.with_context(|| format!("cannot open {path:?}"))?;
    ensure!(
        !file.is_terminal(),
        "an archive cannot come from a terminal; name a file, or redirect the input"
    );
    Ok(Arc::new(file))
}

pub(super) fn import(home: &Home, path: &Path, name: Option<Label>) -> anyhow::Result<()> {
    let file = open(path)?;
    let work = async |session: &Session<'_>| {
        session
            .client
            .import(&mut Medium::new(session.ring, &file, "Read")?, name)
            .await
            .map_err(explain)
    };
    let imported = online::with_session(home, &Credential::default(), None, work, async |_| ());
    Ok(writeln!(
        io::stdout(),
        "{}",
        imported.with_context(|| format!("cannot import {path:?}"))?.name
    )?)
}

pub(super) fn check(path: &Path) -> anyhow::Result<()> {
    let file = open(path)?;
    let checked = plait_runtime::run(Placement::Anywhere, async |_, ring| {
        plait_client::check_archive(&mut Medium::new(&ring, &file, "Read")?).await
    })?;
    let Imported { name, base, .. } = checked.with_context(|| format!("cannot import {path:?}"))?;
    let extent = base.map_or("whole".into(), |base| format!("as the change from {base}"));
    Ok(writeln!(io::stdout(), "The archive is sound. It has snapshot {name}, {extent}.")?)
}

fn explain(error: ArchiveError) -> anyhow::Error {
    match error {
        ArchiveError::Cluster(error @ FsError::Tree(TreeError::Repeated(_))) => {
            anyhow!("{error}; give it another with --name")
        }
        ArchiveError::Cluster(error) => super::explain(error),
        // Unlike a listing's reader, an archive's must not leave early unnoticed.
        error => anyhow!("{error}"),
    }
}
