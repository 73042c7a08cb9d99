//! Resolves each register that has changed, and all that those bear on.
//!
//! Where an outcome is new, so may be that of whoever else wants its names, of all that rests on
//! it, and of all in a directory that goes or becomes part of another. Parents are always looked at,
//! up to the root, for any of them may have to come back or to give way in a cycle.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use plait_merge::{Note, Registers, Resolution, Resolver, Version};
use plait_model::{ConflictKind, FsError, InodeId, PartitionId, Place, TreeId, fingerprint};
use plait_runtime::Pending;
use plait_sites::{Register, Showing, Sight};

use super::joined::Joined;
use super::targets::Targets;
use crate::plan::work::Task;

pub(super) struct Settler<'a> {
    joined: &'a Joined<'a>,
    resolver: Resolver<'a>,
    pub has_conflicts: Cell<bool>,
    pub serials: RefCell<BTreeMap<PartitionId, u64>>,
}

impl<'a> Settler<'a> {
    pub(super) fn new(joined: &'a Joined<'a>, resolver: Resolver<'a>) -> Self {
        Self { joined, resolver, has_conflicts: Cell::default(), serials: RefCell::default() }
    }

    pub(super) fn perform(&self, task: Task) -> Pending<'_, Result<Vec<Task>, FsError>> {
        Box::pin(async move {
            match task {
                Task::Inode(id) => match self.joined.register(id).await? {
                    Some(register) => self.settle(id, register).await,
                    None => {
                        let family = self.joined.clerk.family_of(id).await?;
                        Ok(family.map(|(family, _)| Task::Inode(family)).into_iter().collect())
                    }
                },
                Task::Children(directory, from) => {
                    let page = self.joined.children(directory, from).await?;
                    let rest = page.rest.map(|from| Task::Children(directory, from));
                    Ok(page.inodes.into_iter().map(Task::Inode).chain(rest).collect())
                }
                _ => unreachable!("nothing else is put on this list"),
            }
        })
    }

    async fn settle(&self, id: InodeId, register: Register) -> Result<Vec<Task>, FsError> {
        let (clerk, resolution) = (self.joined.clerk, self.resolver.resolve(id).await?);
        let record = clerk.record(id).await?;
        let before = record.as_ref().map(|record| record.showing(id)).unwrap_or_default();
        let after = Box::pin(self.show(id, &register, &before, resolution)).await?;

        let old_versions = record.iter().flat_map(|record| &record.register.versions);
        let links = before.sights.iter().chain(&after.sights).flat_map(|sight| &sight.shown.links);
        let places = register.versions.iter().chain(old_versions).flat_map(Version::places);
        let places: BTreeSet<Place> =
            places.chain(links.map(|link| &link.place)).cloned().collect();
        let mut next: Vec<_> = places.iter().map(|place| place.parent).collect();
        if record.as_ref().is_some_and(|record| record.register == register) && before == after {
            return Ok(next.into_iter().map(Task::Inode).collect());
        }
        for place in &places {
            next.extend(self.resolver.rivals(place).await?);
        }
        next.extend(before.basis.iter().chain(&after.basis));
        next.extend(clerk.dependents(id).await?);
        next.extend(register.versions.iter().filter_map(|version| version.source));
        let has_strays = register.is_directory()
            && record.is_some()
            && (before.united_with != after.united_with
                || !before.sights.is_empty() && after.sights.is_empty());
        if record.is_none() && id.origin() == Some(clerk.charter.own) {
            let mut serials = self.serials.borrow_mut();
            let highest = serials.entry(clerk.stage.server().groups.map().home_of(id)).or_default();
            *highest = id.serial().max(*highest);
        }
        clerk.write(id, record.as_deref(), register, after).await?;
        Ok(next
            .into_iter()
            .map(Task::Inode)
            .chain(has_strays.then_some(Task::Children(id, 0)))
            .collect())
    }

    /// Has main show a resolution in the place of the last.
    async fn show(
        &self,
        id: InodeId,
        register: &Register,
        before: &Showing,
        resolution: Resolution,
    ) -> Result<Showing, FsError> {
        let Resolution { shown, united_with, mut basis, notes } = resolution;
        let contents = shown.iter().map(|shown| shown.content.mark).collect();
        let (stage, targets) = (
            self.joined.clerk.stage,
            Targets { joined: self.joined, id, register, before, contents },
        );
        let copies = before.sights.iter().map(|sight| sight.shown.id).filter(|&copy| copy != id);
        for gone in copies.chain([id]).filter(|&own| shown.iter().all(|shown| shown.id != own)) {
            // A copy that has got a register of its own is settled by that.
            if gone == id || self.joined.register(gone).await?.is_none() {
                stage.set(gone, None).await?;
            }
        }
        let mut sights = Vec::new();
        for shown in shown {
            sights.push(Sight { local: targets.show(&shown).await?, shown });
        }
        basis.sort();
        basis.dedup();
        let kept = targets.keep_others(&sights).await?;
        let fork = register
            .fork
            .filter(|_| !sights.is_empty())
            .map(|sides| Note::new(ConflictKind::Fork, sides));
        let listed =
            self.list(id, register, before, notes.into_iter().chain(fork).collect()).await?;
        Ok(Showing { sights, united_with, basis, kept, listed })
    }

    /// Lists the conflicts that have not been listed before.
    async fn list(
        &self,
        id: InodeId,
        register: &Register,
        before: &Showing,
        notes: Vec<Note>,
    ) -> Result<Vec<u64>, FsError> {
        let (stage, mut listed) = (self.joined.clerk.stage, Vec::new());
        // Under the owned policy, a name's owner always has the last word.
        let is_owned = stage.server().groups.map().is_owned();
        for note in notes.iter().filter(|note| note.copy.is_some() || !is_owned) {
            let own = fingerprint(&(note.kind, note.sides.map(|mark| mark.site), &note.copy));
            if !before.listed.contains(&own) && !listed.contains(&own) {
                let origins = [
                    self.joined.origin(note.sides[0]).await?,
                    self.joined.origin(note.sides[1]).await?,
                ];
                stage.list_conflict((id, &register.versions), note, origins, TreeId::ELSEWHERE);
                self.has_conflicts.set(true);
            }
            listed.push(own);
        }
        Ok(listed)
    }
}
