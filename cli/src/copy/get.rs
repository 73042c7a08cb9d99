//! Copying out of the cluster.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use futures_util::{StreamExt, stream};
use plait_client::{Attributes, Client, InodeId, Kind};

use super::{
    CHUNK_BYTES, FILES_IN_FLIGHT, KEPT_MODE_BITS, Tally, ends_in_slash, is_hole,
    is_standard_stream, name_within,
};
use crate::args::Copy;
use crate::home::Home;
use crate::{ls, online};

pub(crate) fn get(home: &Home, copy: &Copy) -> anyhow::Result<()> {
    let (tally, destination) = (Tally::new(), &copy.destination);
    if copy.sources.len() > 1 && !destination.is_dir() && !is_standard_stream(destination) {
        bail!("{destination:?} is not a directory; name one that is");
    }
    online::with_client(home, async |client| {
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

impl Get<'_> {
    /// What the user names as the destination is followed if it is a link.
    async fn top(&self, source: &Path, destination: &Path, recursive: bool) -> anyhow::Result<()> {
        let found = self.client.resolve(source.as_os_str().as_bytes()).await?;
        ensure!(
            recursive || found.kind != Kind::Directory,
            "it is a directory; pass -r to copy it"
        );
        if is_standard_stream(destination) {
            return self.stream(found.id, io::stdout()).await;
        }
        let target = match (fs::metadata(destination), name_within(source)) {
            (Ok(existing), Some(name)) if existing.is_dir() => destination.join(name),
            (Ok(existing), _) if existing.is_dir() || existing.is_file() => {
                destination.canonicalize()?
            }
            // A device or a pipe is written to, not replaced.
            (Ok(_), _) => {
                return self
                    .stream(found.id, fs::File::options().write(true).open(destination)?)
                    .await;
            }
            (Err(_), _) if ends_in_slash(destination) && found.kind != Kind::Directory => {
                bail!("{destination:?} is not a directory")
            }
            (Err(_), _) => std::path::absolute(destination)?,
        };
        self.entry(source, &found, &target).await
    }

    async fn entry(&self, source: &Path, found: &Attributes, target: &Path) -> anyhow::Result<()> {
        let (mut temporary, folder) = (tempfile::Builder::new(), target.parent().unwrap_or(target));
        temporary.prefix(".plait-get-");
        match found.kind {
            Kind::Directory => self.directory(source, found, target).await?,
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

    async fn directory(
        &self,
        source: &Path,
        found: &Attributes,
        target: &Path,
    ) -> anyhow::Result<()> {
        let entries = ls::entries(self.client, found.id).await?;
        // A link that is in the way is not followed: it could lead anywhere.
        let is_new = !target.symlink_metadata().is_ok_and(|existing| existing.is_dir());
        if is_new {
            DirBuilder::new().mode(0o700).create(target)?;
        }
        let entries = entries
            .into_iter()
            .map(|(name, found)| (PathBuf::from(OsStr::from_bytes(name.as_bytes())), found));
        let (folders, others): (Vec<_>, Vec<_>) =
            entries.partition(|(_, found)| found.kind == Kind::Directory);
        let copy = async |(name, found): (PathBuf, Attributes)| {
            let source = source.join(&name);
            self.tally
                .note(&source, Box::pin(self.entry(&source, &found, &target.join(name))).await);
        };
        stream::iter(others).for_each_concurrent(FILES_IN_FLIGHT, &copy).await;
        stream::iter(folders).for_each(&copy).await;
        if is_new {
            keep(found, &fs::File::open(target)?)?;
        }
        Ok(())
    }

    async fn stream(&self, id: InodeId, mut sink: impl Write) -> anyhow::Result<()> {
        self.read(id, |_, chunk| sink.write_all(chunk)).await?;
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
