//! Answers the resolver's questions from the two [sides](Sides).

use futures_util::future::try_join4;
use plait_merge::{Children, Query, Registers, Version, concurrent};
use plait_model::{FsError, InodeId, Label, Mark, Place, decode, keys};

use super::scratch::Topic;
use super::sides::Sides;

impl Registers for Sides<'_> {
    fn versions(&self, id: InodeId) -> Query<'_, Vec<Version>> {
        Box::pin(async move {
            let mut versions = self.in_main(id).await?;
            if let Some(mut own) = self.offered(id).await? {
                // What the branch has left alone may be older than its base says, and a side with an earlier base has seen it then.
                for other in &versions {
                    own.attributes =
                        own.attributes.since(&other.attributes, |mark| !self.is_new(mark));
                }
                versions.push(own);
            }
            Ok(concurrent(versions))
        })
    }

    fn claimants<'s>(&'s self, place: &'s Place) -> Query<'s, Vec<InodeId>> {
        let find = async {
            let parent = self.copied_from(place.parent).await?.unwrap_or(place.parent);
            let (own, hash) =
                (Place { parent, ..place.clone() }, self.stage.main.reader.bucket_of(place).0);
            self.both(parent).await?;
            let (main, branch, base, (mut resolved, _)) = try_join4(
                self.stage.entry(place),
                self.branch.entry(&own),
                self.base.entry(&own),
                self.residues.within(place.parent, hash, hash + 1),
            )
            .await?;
            resolved.extend(main.map(|entry| entry.inode));
            self.widen(resolved, branch.into_iter().chain(base).map(|entry| entry.inode).collect())
                .await
        };
        Box::pin(self.claimants.or_find(place.clone(), find))
    }

    fn children(&self, directory: InodeId, from: u64) -> Query<'_, Children> {
        Box::pin(async move {
            let own = self.copied_from(directory).await?.unwrap_or(directory);
            let (main, branch, base, resolved) = try_join4(
                self.stage.children(directory, from),
                self.branch.children(own, from),
                self.base.children(own, from),
                self.residues.within(directory, from, u64::MAX),
            )
            .await?;
            let rest = [main.1, branch.1, base.1, resolved.1].into_iter().flatten().min();
            Ok(Children {
                inodes: self
                    .widen([main.0, resolved.0].concat(), [branch.0, base.0].concat())
                    .await?,
                rest,
            })
        })
    }

    fn same_bytes(&self, id: InodeId, contents: [Mark; 2]) -> Query<'_, bool> {
        Box::pin(async move {
            match (self.holder(id, contents[0]).await?, self.holder(id, contents[1]).await?) {
                (Some(one), Some(other)) if one.1.inode().file().is_ok() => {
                    plait_versions::same_bytes(
                        [&one, &other].map(|(album, file)| (&album.reader, &file.found)),
                    )
                    .await
                }
                _ => Ok(false),
            }
        })
    }

    fn reserve(&self, id: InodeId, source: InodeId) -> Query<'_, bool> {
        Box::pin(async move {
            if self.family_of(id).await? == Some(source) {
                return Ok(true);
            }
            let is_used = self.stage.any_inode(id).await?.is_some()
                || self.both(id).await?.iter().any(Option::is_some);
            Ok(!is_used && self.take_id(id, source, false).await?)
        })
    }

    fn origin(&self, mark: Mark) -> Query<'_, Label> {
        let find = async move {
            let stored = self.stage.server().records.group.get(keys::author(mark.author)).await?;
            let own = self
                .tree
                .name
                .as_ref()
                .filter(|_| mark.author == self.tree.id)
                .map(|name| name.label.clone());
            Ok(own.or(stored.as_deref().map(decode).transpose()?).unwrap_or_else(Label::main))
        };
        Box::pin(self.origins.or_find(mark.author, find))
    }
}

impl Sides<'_> {
    /// With the inodes whose residues show them, and with the copies of those in a fork.
    async fn widen(
        &self,
        in_main: Vec<InodeId>,
        in_branch: Vec<InodeId>,
    ) -> Result<Vec<InodeId>, FsError> {
        let mut all = Vec::new();
        for id in in_main {
            all.push(self.family_of(id).await?.unwrap_or(id));
        }
        for id in in_branch {
            all.extend(self.copy_of(id).await?.into_iter().chain([id]));
        }
        all.sort();
        all.dedup();
        Ok(all)
    }

    /// Keeps an ID for a conflict copy, or for the copy in a fork. False if another has it.
    pub(super) async fn take_id(
        &self,
        id: InodeId,
        source: InodeId,
        is_fork: bool,
    ) -> Result<bool, FsError> {
        let (scratch, key) = (&self.stage.scratch, Topic::Copy.key(&[id.0]));
        let taken = scratch.get::<(InodeId, bool)>(key.clone()).await?;
        if taken.is_none() {
            scratch.put(key, &(source, is_fork));
        }
        Ok(taken.is_none_or(|taken| taken == (source, is_fork)))
    }
}
