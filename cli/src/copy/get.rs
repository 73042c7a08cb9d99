//! Copying out of the cluster.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use futures_util::{StreamExt, stream};
use plait_client::{Attributes, Client, InodeId, Kind, TreeName};

use super::{
    CHUNK_BYTES, FILES_IN_FLIGHT, KEPT_MODE_BITS, Tally, ends_in_slash, is_hole,
    is_standard_stream, name_within,
};
use crate::args::Copy;
use crate::home::Home;
use crate::{ls, online};

pub(crate) fn get(home: &Home, copy: &Copy, tree: Option<&TreeName>) -> anyhow::Result<()> {
    let (tally, destination) = (Tally::new(), &copy.destination);
    if copy.sources.len() > 1 && !destination.is_dir() && !is_standard_stream(destination) {
        bail!("{destination:?} is not a directory; name one that is");
    }
    online::with_client_by(home, &copy.credential, tree, async |client| {
        for source in &copy.sources {
            tally.note(
                source,
                Get { client, tally: &tally }.top(source, destination, copy.recursive).await,
            );
        }
        Ok(())
    })?;
    tally.finish()
}

struct Get<'a> {
    client: &'a Client,
    tally: &'a Tally,
}

/// What is left to do for a directory.
enum Task {
    Fill(PathBuf, Attributes, PathBuf),
    Finish(Attributes, PathBuf),
}

impl Get<'_> {
    /// What the user names as the destination is followed if it is a link.
    async fn top(&self, source: &Path, destination: &Path, recursive: bool) -> anyhow::Result<()> {
        let found = online::resolve(self.client, source).await?;
        ensure!(
            recursive || found.kind != Kind::Directory,
            "it is a directory; pass -r to copy it"
        );
        if is_standard_stream(destination) {
            return self.stream(&found, io::stdout()).await;
        }
        let target = match (fs::metadata(destination), name_within(source)) {
            (Ok(existing), Some(name)) if existing.is_dir() => destination.join(name),
            (Ok(existing), _) if existing.is_dir() || existing.is_file() => {
                destination.canonicalize()?
            }
            // A device or a pipe is written to, not replaced.
            (Ok(_), _) => {
                return self
                    .stream(&found, fs::File::options().write(true).open(destination)?)
                    .await;
            }
            (Err(_), _) if ends_in_slash(destination) && found.kind != Kind::Directory => {
                bail!("{destination:?} is not a directory")
            }
            (Err(_), _) => std::path::absolute(destination)?,
        };
        let folder = target.parent().unwrap_or(&target);
        ensure!(folder.is_dir(), "there is no folder {folder:?} to copy it into");
        if found.kind != Kind::Directory {
            return self.leaf(&found, &target).await;
        }
        // A directory gets its mode and time after all that lies below it.
        let mut pending = vec![Task::Fill(source.to_owned(), found, target)];
        while let Some(task) = pending.pop() {
            match task {
                Task::Fill(source, found, target) => {
                    pending.extend(
                        self.tally
                            .note(&source, self.directory(&source, found, target).await)
                            .into_iter()
                            .flatten(),
                    );
                }
                Task::Finish(found, target) => {
                    self.tally.note(
                        &target,
                        fs::File::open(&target)
                            .and_then(|copy| keep(&found, &copy))
                            .map_err(Into::into),
                    );
                }
            }
        }
        Ok(())
    }

    async fn leaf(&self, found: &Attributes, target: &Path) -> anyhow::Result<()> {
        let (mut temporary, folder) = (tempfile::Builder::new(), target.parent().unwrap_or(target));
        temporary.prefix(".plait-get-");
        match found.kind {
            Kind::File => {
                let copy = temporary.tempfile_in(folder)?;
                let write = |offset, chunk: &[u8]| {
                    if is_hole(chunk) { Ok(()) } else { copy.as_file().write_all_at(chunk, offset) }
                };
                copy.as_file().set_len(self.read(found.id, write).await?)?;
                keep(found, copy.as_file())?;
                copy.persist(target)?;
            }
            Kind::Symlink => {
                let link = self.client.read_link(found.id).await?;
                temporary
                    .make_in(folder, |path| {
                        std::os::unix::fs::symlink(OsStr::from_bytes(&link), path)
                    })?
                    .persist(target)?;
            }
            _ => bail!("it is a device, pipe or socket; copy it through the mount"),
        }
        Ok(())
    }

    /// Copies a directory with its files, and returns what is left to do, last first.
    async fn directory(
        &self,
        source: &Path,
        found: Attributes,
        target: PathBuf,
    ) -> anyhow::Result<Vec<Task>> {
        let (entries, mut tasks) = (ls::entries(self.client, found.id).await?, Vec::new());
        // A link that is in the way is not followed: it could lead anywhere.
        if !target.symlink_metadata().is_ok_and(|existing| existing.is_dir()) {
            DirBuilder::new().mode(0o700).create(&target)?;
            tasks.push(Task::Finish(found, target.clone()));
        }
        let entries = entries.into_iter().map(|(name, found)| {
            let name = OsStr::from_bytes(name.as_bytes());
            (source.join(name), found, target.join(name))
        });
        let (folders, others): (Vec<_>, Vec<_>) =
            entries.partition(|(_, found, _)| found.kind == Kind::Directory);
        let copy = async |(source, found, target): (PathBuf, Attributes, PathBuf)| {
            self.tally.note(&source, self.leaf(&found, &target).await);
        };
        stream::iter(others).for_each_concurrent(FILES_IN_FLIGHT, copy).await;
        tasks.extend(
            folders.into_iter().map(|(source, found, target)| Task::Fill(source, found, target)),
        );
        Ok(tasks)
    }

    async fn stream(&self, found: &Attributes, mut sink: impl Write) -> anyhow::Result<()> {
        ensure!(
            found.kind == Kind::File,
            "it is not a regular file, and symbolic links are not followed"
        );
        self.read(found.id, |_, chunk| sink.write_all(chunk)).await?;
        Ok(sink.flush()?)
    }

    /// Hands each chunk and its offset to `take`, and returns the file's size.
    async fn read(
        &self,
        id: InodeId,
        mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> anyhow::Result<u64> {
        let (file, mut offset) = (self.client.open(id).await?, 0);
        loop {
            let chunk = file.read_at(offset, CHUNK_BYTES).await?;
            take(offset, &chunk)?;
            offset += chunk.len() as u64;
            self.tally.progress.inc(chunk.len() as u64);
            if chunk.len() < CHUNK_BYTES {
                file.close().await?;
                return Ok(offset);
            }
        }
    }
}

fn keep(found: &Attributes, copy: &fs::File) -> io::Result<()> {
    found.modified.to_system_time().map_or(Ok(()), |time| copy.set_modified(time))?;
    copy.set_permissions(Permissions::from_mode(found.mode.bits() & KEPT_MODE_BITS))
}
