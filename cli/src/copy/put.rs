//! Copying into the cluster.

use std::cell::RefCell;
use std::fs::{self, Metadata};
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, bail, ensure};
use futures_util::{StreamExt, stream};
use nix::unistd::{getegid, geteuid};
use plait_client::{
    AttributeChanges, Client, File, FsError, InodeId, Kind, Name, NewKind, NewNode, Owner, Place,
    RenameMode, SetTime, Timestamp, TreeName,
};
use plait_runtime::Ring;

use super::{
    CHUNK_BYTES, FILES_IN_FLIGHT, KEPT_MODE_BITS, Tally, ends_in_slash, is_hole,
    is_standard_stream, name_within,
};
use crate::args::Copy;
use crate::home::Home;
use crate::online::{self, Session};

pub(crate) fn put(home: &Home, copy: &Copy, tree: Option<&TreeName>) -> anyhow::Result<()> {
    let (tally, temporaries) = (Tally::new(), RefCell::default());
    let own_folder = fs::metadata(home.path()).ok().map(|folder| (folder.dev(), folder.ino()));
    let owner = Owner { user: geteuid().as_raw(), group: getegid().as_raw() };
    let work = async |&Session { client, ring, .. }: &Session<'_>| {
        Put { client, ring, tally: &tally, temporaries: &temporaries, own_folder, owner }
            .all(copy)
            .await
    };
    online::with_session(home, &copy.credential, tree, work, async |session| {
        for place in temporaries.take() {
            // It may never have been made.
            let _ = session.client.unlink(place).await;
        }
    })?;
    tally.finish()
}

struct Put<'a> {
    client: &'a Client,
    ring: &'a Ring,
    tally: &'a Tally,
    /// The unfinished files, to be removed if the copy is interrupted.
    temporaries: &'a RefCell<Vec<Place>>,
    own_folder: Option<(u64, u64)>,
    owner: Owner,
}

/// Where a source goes.
enum Target {
    At(Place),
    /// Its contents go into this directory.
    Into(InodeId),
    /// Likewise, and the directory was made for it.
    New(InodeId),
}

impl Put<'_> {
    async fn all(&self, copy: &Copy) -> anyhow::Result<()> {
        let destination = &copy.destination;
        let failed = || format!("cannot copy to {destination:?}");
        let directory = match online::resolve(self.client, destination).await {
            Ok(found) => Some(found.id).filter(|_| found.kind == Kind::Directory),
            Err(error) if error.downcast_ref() == Some(&FsError::NotFound) => None,
            Err(error) => return Err(error).with_context(failed),
        };
        for source in &copy.sources {
            let target =
                match (directory, name_within(source).filter(|_| !is_standard_stream(source))) {
                    (Some(parent), Some(name)) => {
                        Target::At(Place { parent, name: Name::new(name.as_bytes())? })
                    }
                    (Some(directory), None) => Target::Into(directory),
                    (None, _)
                        if copy.sources.len() > 1
                            || ends_in_slash(destination) && !source.is_dir() =>
                    {
                        bail!("{destination:?} is not a directory in the cluster; name one that is")
                    }
                    (None, _) => Target::At(self.place_of(destination).await.with_context(failed)?),
                };
            self.tally.note(source, self.top(source, target, copy.recursive).await);
        }
        Ok(())
    }

    async fn place_of(&self, path: &Path) -> Result<Place, FsError> {
        let parent = self
            .client
            .resolve(path.parent().ok_or(FsError::Invalid)?.as_os_str().as_bytes())
            .await?
            .id;
        Ok(Place { parent, name: Name::new(path.file_name().ok_or(FsError::Invalid)?.as_bytes())? })
    }

    /// What the user names is followed if it is a link, and read whatever it is.
    async fn top(&self, source: &Path, target: Target, recursive: bool) -> anyhow::Result<()> {
        let metadata = (!is_standard_stream(source)).then(|| fs::metadata(source)).transpose()?;
        match (metadata, target) {
            (Some(metadata), target) if metadata.is_dir() => {
                ensure!(recursive, "it is a directory; pass -r to copy it");
                self.tree(source, metadata, target).await;
                Ok(())
            }
            (_, Target::Into(_) | Target::New(_)) => {
                bail!("it has no name; give one in the destination")
            }
            (Some(metadata), Target::At(place)) => {
                self.file(
                    fs::File::open(source)?,
                    Some(&metadata).filter(|found| found.is_file()),
                    place,
                )
                .await
            }
            (None, Target::At(place)) => {
                self.file(io::stdin().as_fd().try_clone_to_owned()?.into(), None, place).await
            }
        }
    }

    async fn tree(&self, source: &Path, metadata: Metadata, target: Target) {
        let (mut pending, mut top) = (vec![(source.to_owned(), metadata, target)], None);
        while let Some((path, metadata, target)) = pending.pop() {
            let subdirectories = self.directory(&path, &metadata, target, &mut top).await;
            pending.extend(self.tally.note(&path, subdirectories).into_iter().flatten());
        }
    }

    /// Copies a directory with its files, and makes its subdirectories for the caller to fill.
    /// `top` is the first directory that was copied into.
    async fn directory(
        &self,
        source: &Path,
        metadata: &Metadata,
        target: Target,
        top: &mut Option<InodeId>,
    ) -> anyhow::Result<Vec<(PathBuf, Metadata, Target)>> {
        ensure!(
            self.own_folder != Some((metadata.dev(), metadata.ino())),
            "it is this cluster's own folder"
        );
        let paths: Vec<_> =
            fs::read_dir(source)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?;
        let target = match target {
            Target::At(place) => self.make_directory(place).await?,
            made => made,
        };
        let (Target::Into(parent) | Target::New(parent)) = target else {
            unreachable!("it has just been made")
        };
        let top = *top.get_or_insert(parent);

        let subdirectories = RefCell::new(Vec::new());
        let copy = async |path: &PathBuf| {
            let (metadata, name) = (
                path.symlink_metadata()?,
                Name::new(path.file_name().unwrap_or_default().as_bytes())?,
            );
            if !metadata.is_dir() {
                return self.leaf(path, &metadata, Place { parent, name }).await;
            }
            // Through the mount, the copy may lie within its own source.
            ensure!(top == InodeId::ROOT || metadata.ino() != top.0, "it is the copy itself");
            let target = self.make_directory(Place { parent, name }).await?;
            subdirectories.borrow_mut().push((path.clone(), metadata, target));
            Ok(())
        };
        stream::iter(&paths)
            .for_each_concurrent(FILES_IN_FLIGHT, async |path| {
                self.tally.note(path, copy(path).await);
            })
            .await;
        if matches!(target, Target::New(_)) {
            self.client.set_attributes(parent, kept(metadata)).await?;
        }
        Ok(subdirectories.into_inner())
    }

    async fn make_directory(&self, place: Place) -> Result<Target, FsError> {
        match self
            .client
            .create(place.clone(), NewNode::new(NewKind::Directory, 0o700.into(), self.owner))
            .await
        {
            Err(FsError::Exists) => {
                let found = self.client.lookup(place).await?;
                if found.kind == Kind::Directory {
                    Ok(Target::Into(found.id))
                } else {
                    Err(FsError::NotDirectory)
                }
            }
            made => Ok(Target::New(made?.id)),
        }
    }

    async fn leaf(&self, path: &Path, metadata: &Metadata, place: Place) -> anyhow::Result<()> {
        if metadata.is_file() {
            self.file(fs::File::open(path)?, Some(metadata), place).await
        } else if metadata.is_symlink() {
            let kind = NewKind::Symlink(path.read_link()?.into_os_string().into_vec().into());
            let link = NewNode::new(kind, 0o777.into(), self.owner);
            self.replace(place, async |temporary| {
                Ok(self.client.create(temporary, link).await.map(drop)?)
            })
            .await
        } else {
            bail!("it is a device, pipe or socket; copy it through the mount")
        }
    }

    async fn file(
        &self,
        source: fs::File,
        metadata: Option<&Metadata>,
        place: Place,
    ) -> anyhow::Result<()> {
        self.replace(place, async |temporary| {
            let node = NewNode::new(NewKind::File, 0o600.into(), self.owner);
            let file = self.client.open(self.client.create(temporary, node).await?.id).await?;
            let size = self.fill(&file, source, metadata.is_none()).await?;
            let changes = metadata
                .map_or(AttributeChanges { mode: Some(0o644.into()), ..Default::default() }, kept);
            self.client
                .set_attributes(file.id(), AttributeChanges { size: Some(size), ..changes })
                .await?;
            Ok(file.close().await?)
        })
        .await
    }

    async fn fill(&self, file: &File, source: fs::File, may_block: bool) -> anyhow::Result<u64> {
        let mut offset = 0;
        loop {
            let mut chunk = Vec::new();
            if may_block {
                self.read_stream(&source, &mut chunk).await?;
            } else {
                (&source).take(CHUNK_BYTES as u64).read_to_end(&mut chunk)?;
            }
            let length = chunk.len() as u64;

            if is_hole(&chunk) {
                // Nothing else in this loop would let an interruption in.
                futures_lite::future::yield_now().await;
            } else {
                file.write_at(offset, chunk.into()).await?;
            }
            offset += length;
            self.tally.progress.inc(length);
            if length < CHUNK_BYTES as u64 {
                return Ok(offset);
            }
        }
    }

    /// Reads a chunk from a pipe or a terminal, and lets other tasks run while that is silent.
    async fn read_stream(&self, mut source: &fs::File, chunk: &mut Vec<u8>) -> io::Result<()> {
        let (fd, mut filled) = (Rc::new(source.try_clone()?.into()), 0);
        chunk.resize(CHUNK_BYTES, 0);
        while filled < CHUNK_BYTES {
            self.ring.readable(&fd).await?;
            match source.read(&mut chunk[filled..])? {
                0 => break,
                count => filled += count,
            }
        }
        chunk.truncate(filled);
        Ok(())
    }

    /// Has `make` create something under a temporary name, and then gives it its real one.
    async fn replace(
        &self,
        place: Place,
        make: impl AsyncFnOnce(Place) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let temporary = Place {
            parent: place.parent,
            name: Name::new(format!(".plait-put-{}", uuid::Uuid::new_v4().simple()))?,
        };
        self.temporaries.borrow_mut().push(temporary.clone());
        let outcome = async {
            make(temporary.clone()).await?;
            Ok(self.client.rename(temporary.clone(), place, RenameMode::Replace).await?)
        };
        let outcome: anyhow::Result<()> = outcome.await;
        if outcome.is_err() {
            // It may never have been made.
            let _ = self.client.unlink(temporary.clone()).await;
        }
        self.temporaries.borrow_mut().retain(|other| *other != temporary);
        outcome
    }
}

fn kept(metadata: &Metadata) -> AttributeChanges {
    let modified = Timestamp { seconds: metadata.mtime(), nanos: metadata.mtime_nsec() as u32 };
    AttributeChanges {
        mode: Some((metadata.mode() & KEPT_MODE_BITS).into()),
        modified: Some(SetTime::To(modified)),
        ..Default::default()
    }
}
