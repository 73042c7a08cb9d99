//! Resolves each inode that a branch has changed, and all that those bear on.
//!
//! Wherever the outcome for an inode differs from main, its parents and whoever else wants its old
//! or new names are resolved too, and so is all in a directory that goes. What is never reached
//! stays where it is, under a parent that stays and a name that nobody wants.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures_util::future::try_join_all;
use plait_merge::{Link, Memo, Note, Registers, Resolution, Resolver, Shown, Version};
use plait_model::{
    Body, ConflictKind, FsError, Inode, InodeId, Kind, Lineage, Mark, MergeStyle, Place, Pointer,
    Printable, SEQUENCER, Tree, TreeError, keys,
};
use plait_runtime::Pending;
use plait_versions::View;

use super::forks::Fork;
use super::portrait::{Album, Portrait};
use super::residue::{Residue, Support, oldest_branch};
use super::scratch::{Topic, word};
use super::sides::Sides;
use super::stage::{Contents, Target};
use super::work::{Task, Work};
use super::{Planning, Stage};

/// So that a residue stays small. A change to any further inode goes unnoticed by it.
const SUPPORTS_MAX: usize = 256;
/// Of a path in an error, which has to fit a record.
const SHOWN_BYTES_MAX: usize = 256;
const PLACES_AT_ONCE: usize = 16;

struct Merge<'a> {
    stage: &'a Stage<'a>,
    sides: &'a Sides<'a>,
    resolver: Resolver<'a>,
    /// Whether another branch may yet meet what this one brings, or other residues rely on it.
    keeps_residues: bool,
    footings: Memo<InodeId, Rc<Footing>>,
}

/// What an inode is shown as, and what that rests on.
struct Footing {
    shown: Vec<InodeId>,
    basis: Vec<InodeId>,
}

pub(crate) fn merge<'a>(stage: &'a Stage<'a>, branch: &'a Tree) -> Planning<'a> {
    Box::pin(async move {
        tracing::info!(step = %"stage", "sequencing");
        let (sides, style) =
            (Sides::open(stage, branch).await?, stage.server().groups.map().merge_style);
        let keeps_residues =
            !sides.residues.are_none || oldest_branch(stage.server(), Some(branch.id)).is_some();
        let merge = Merge {
            stage,
            sides: &sides,
            resolver: Resolver::new(style, &sides),
            keeps_residues,
            footings: Memo::default(),
        };
        let worker = |task| merge.perform(task);
        let work = Work::new(stage, &worker);
        if style == MergeStyle::Split {
            sides.find_forks().await?;
            merge.resolve_forks(&work).await?;
        }
        work.run_on_changes([View::at(branch.base), View::of(branch)]).await?;
        stage.put(SEQUENCER, keys::author(branch.id), &sides.origin(sides.mark).await?);
        Ok(())
    })
}

impl Merge<'_> {
    fn perform(&self, task: Task) -> Pending<'_, Result<Vec<Task>, FsError>> {
        Box::pin(async move {
            match task {
                Task::Inode(id) => match self.sides.family_of(id).await? {
                    Some(family) => Ok(vec![Task::Inode(family)]),
                    None => self.resolve(id).await,
                },
                Task::Children(directory, from) => {
                    let page = self.sides.children(directory, from).await?;
                    let rest = page.rest.map(|from| Task::Children(directory, from));
                    Ok(page.inodes.into_iter().map(Task::Inode).chain(rest).collect())
                }
                _ => unreachable!("nothing else is put on this list"),
            }
        })
    }

    async fn resolve_forks(&self, work: &Work<'_>) -> Result<(), FsError> {
        let sides = self.sides;
        let note = async |Fork { own, copy, original, rival }| {
            let (id, note) = match sides.branch.get(own).await? {
                Some(_) => (copy, Note::new(ConflictKind::Fork, [sides.mark, rival])),
                None => (original, Note::new(ConflictKind::Kept, [rival, sides.mark])),
            };
            self.note(id, &self.resolver.versions(id).await?, &note).await
        };
        sides.for_each_fork(note).await?;
        self.stage
            .scratch
            .for_pages(Topic::Copy, async |page| {
                let copies = page.iter().map(|(key, _)| Ok(Task::Inode(InodeId(word(key, 0)?))));
                work.run(copies.collect::<Result<_, FsError>>()?).await
            })
            .await
    }

    async fn resolve(&self, id: InodeId) -> Result<Vec<Task>, FsError> {
        let (versions, standing) =
            (self.resolver.versions(id).await?, self.sides.standing(id).await?);
        // A conflict copy that this very merge makes has no register.
        if versions.is_empty() {
            return Ok(Vec::new());
        }
        let (resolution, residue) = (self.resolver.resolve(id).await?, standing.residue());
        let has_news = versions.iter().any(|version| version.mark == self.sides.mark);

        let mut outcomes = BTreeMap::from([(id, None)]);
        outcomes.extend(
            residue.iter().flat_map(|residue| &residue.shown).map(|&(earlier, _)| (earlier, None)),
        );
        outcomes.extend(resolution.shown.iter().map(|shown| (shown.id, Some(shown))));
        let mut places: Vec<Place> = versions.iter().flat_map(Version::places).cloned().collect();
        let (was_shown, mut is_changed) = (self.stage.inode(id).await?.is_some(), false);
        for (own, shown) in outcomes {
            places
                .extend(self.stage.inode(own).await?.iter().flat_map(|old| old.places()).cloned());
            places
                .extend(shown.iter().flat_map(|shown| &shown.links).map(|link| link.place.clone()));
            let target = match shown {
                Some(shown) => Some(self.target(id, &versions, shown).await?),
                None => None,
            };
            is_changed |= self.stage.set(own, target).await?;
        }
        for note in &resolution.notes {
            if note.sides.contains(&self.sides.mark) || note.copy.is_some() && is_changed {
                self.note(id, &versions, note).await?;
            }
        }
        let mut kept = self.residue(&versions, &resolution, residue).await?;
        if let Some(kept) = kept.as_mut().filter(|kept| kept.shown.is_empty() && !id.is_derived()) {
            kept.is_unborn = match &standing.stored {
                Some(earlier) => earlier.is_unborn,
                None => self.sides.both(id).await?[0]
                    .as_ref()
                    .is_some_and(|own| own.inode().lineage.born > self.sides.tree.base),
            };
        }
        self.sides.residues.replace(id, standing.stored.as_deref(), kept.as_ref());
        self.stage.deliver_full().await?;

        places.sort();
        places.dedup();
        let mut next: Vec<_> = places.iter().map(|place| place.parent).collect();
        let has_moved_in =
            resolution.united_with != residue.and_then(|residue| residue.united_with);
        if has_news || is_changed || has_moved_in {
            for places in places.chunks(PLACES_AT_ONCE) {
                next.extend(
                    try_join_all(places.iter().map(|place| self.sides.claimants(place)))
                        .await?
                        .concat(),
                );
            }
            next.extend(&resolution.basis);
        }
        let is_shown = resolution.shown.iter().any(|shown| shown.id == id);
        let has_strays =
            versions[0].kind == Kind::Directory && (was_shown && !is_shown || has_moved_in);
        Ok(next
            .into_iter()
            .map(Task::Inode)
            .chain(has_strays.then_some(Task::Children(id, 0)))
            .collect())
    }

    async fn target(
        &self,
        family: InodeId,
        versions: &[Version],
        shown: &Shown,
    ) -> Result<Target<'_>, FsError> {
        let (old, holder) = (
            self.stage.inode(shown.id).await?,
            self.sides.holder(family, shown.content.mark).await?,
        );
        let traits = shown.attributes.traits();
        let mut inode = match &holder {
            Some((_, holder)) => holder.inode().clone(),
            None if shown.kind == Kind::Directory => {
                Inode::new(Body::directory_in(family), traits.mode, traits.owner, traits.changed)
            }
            None => return Err(FsError::Io(format!("no side has the contents of {family}"))),
        };
        match traits.apply_to(&mut inode) {
            Err(FsError::NoSpace) => {
                let mut path = b"/".to_vec();
                if let Some(place) = old.iter().flat_map(|old| old.places()).next() {
                    path = self.stage.main.reader.path(place).await?.unwrap_or(path);
                }
                let tail = &path[path.len().saturating_sub(SHOWN_BYTES_MAX)..];
                return Err(TreeError::AttributesTooLarge(Printable(tail).to_string()).into());
            }
            outcome => outcome?,
        }
        let is_in_place = |(album, holder): &(&Album, Rc<Portrait>)| {
            std::ptr::eq(*album, &self.stage.main) && holder.found.id == shown.id
        };
        let contents = holder.filter(|holder| shown.kind == Kind::File && !is_in_place(holder));
        let before = old.as_ref().map(|old| old.inode().lineage);
        let witnessed = self.sides.is_changed(shown.id).await?.then_some(self.sides.tree.base);
        let latest = versions
            .iter()
            .map(|version| version.mark)
            .chain(before.map(|before| before.edited))
            .max();
        inode.lineage = Lineage {
            born: before.map_or(inode.lineage.born, |before| before.born),
            displaced: before.map(|before| before.displaced).unwrap_or_default(),
            edited: latest.unwrap_or(self.sides.mark),
            content: match (before.filter(|_| shown.kind == Kind::File), &contents) {
                // A branch that has seen these bytes in another inode has not seen them in this one.
                (Some(_), Some(_)) => {
                    Mark { generation: self.sides.mark.generation, ..shown.content.mark }
                }
                // Likewise a write of the bytes that it had already.
                (Some(before), None) => before.content.max(shown.content.mark),
                (None, _) => shown.content.mark,
            },
            witnessed: before.map(|before| before.witnessed).max(witnessed).unwrap_or_default(),
            source: shown.source,
        };
        let pointer = |link: &Link| {
            (link.id, Pointer { place: link.place.clone(), mark: link.mark, shifts: link.shifts })
        };
        Ok(Target {
            inode,
            names: shown.links.iter().map(pointer).collect(),
            contents: contents.map(|(album, file)| Contents::Of(album, file)),
        })
    }

    /// `None` if main's inode says it all.
    async fn residue(
        &self,
        versions: &[Version],
        resolution: &Resolution,
        earlier: Option<&Residue>,
    ) -> Result<Option<Residue>, FsError> {
        let is_plain = match (versions, &resolution.shown[..]) {
            ([only], [shown]) => !only.is_removed && only.links == shown.links,
            _ => false,
        };
        if is_plain || !self.keeps_residues {
            return Ok(None);
        }
        let inodes = resolution
            .shown
            .iter()
            .map(|shown| shown.id)
            .chain(self.supports(&resolution.basis).await?);
        let copies = resolution.notes.iter().filter_map(|note| note.copy.as_ref());
        let names = copies.map(|(_, place, wanted)| {
            Support::Name(Place { parent: place.parent, name: wanted.clone() })
        });
        let mut basis: BTreeMap<_, _> = inodes
            .map(Support::Inode)
            .chain(names)
            .map(|support| (support, self.sides.mark.generation))
            .collect();
        for (support, since) in earlier.iter().flat_map(|earlier| &earlier.basis) {
            basis.entry(support.clone()).and_modify(|own| *own = *since);
        }
        let contents = |shown: &Shown| {
            (shown.id, shown.twins.iter().copied().chain([shown.content.mark]).collect())
        };
        let shown = resolution.shown.iter().map(contents).collect();
        let (versions, basis) = (versions.to_vec(), basis.into_iter().collect());
        Ok(Some(Residue {
            versions,
            shown,
            united_with: resolution.united_with,
            basis,
            ..Residue::default()
        }))
    }

    /// The visible inodes that a basis comes to, with all that those rest on in turn.
    async fn supports(&self, basis: &[InodeId]) -> Result<Vec<InodeId>, FsError> {
        let (mut seen, mut pending, mut visible) = (BTreeSet::new(), basis.to_vec(), Vec::new());
        while let Some(id) = pending.pop().filter(|_| seen.len() < SUPPORTS_MAX) {
            if seen.insert(id) {
                let find = async {
                    let resolution = self.resolver.resolve(id).await?;
                    let shown = resolution.shown.iter().map(|shown| shown.id).collect();
                    Ok(Rc::new(Footing { shown, basis: resolution.basis }))
                };
                let Footing { shown, basis } = &*self.footings.or_find(id, find).await?;
                visible.extend(shown);
                pending.extend(basis);
            }
        }
        Ok(visible)
    }

    async fn note(&self, id: InodeId, versions: &[Version], note: &Note) -> Result<(), FsError> {
        let origins =
            [self.sides.origin(note.sides[0]).await?, self.sides.origin(note.sides[1]).await?];
        self.stage.list_conflict((id, versions), note, origins, self.sides.tree.id);
        Ok(())
    }
}
