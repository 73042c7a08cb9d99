//! In the split style, parts a directory that two sites have left in different places.
//!
//! The older name keeps the inodes, and the side that has moved the directory gets copies. Each
//! site has only its own side's past, so whichever first has both sides makes the fork, as ordinary
//! changes to the registers:
//!
//! - The mover's versions of all that both sides knew there are *refiled* under derived IDs. They
//!   keep their marks, so two sites that fork at once make the same copies.
//! - Where the mover has changed an original, the other side's version is put back over that.
//! - What only the mover has there goes along into the copy.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use plait_merge::{Clock, Link, Query, Version, standing_link};
use plait_model::{FsError, InodeId, Mark, Place, fingerprint};
use plait_netproto::node::Scanned;
use plait_sites::{Meeting, Offered, Register, Scope, Verdict, WIDENED_MAX};
use serde::{Deserialize, Serialize};

use super::absorb::{Arrival, Halt};
use crate::plan::scratch::{Topic, word};
use crate::plan::work::{Task, Work};

/// In one offer. Of any further directory, the preferred move stands.
const FORKS_MAX: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
enum Side {
    Own,
    Theirs,
}

impl Side {
    fn other(self) -> Self {
        if self == Self::Own { Self::Theirs } else { Self::Own }
    }

    fn clock(self, meeting: &Meeting) -> &Clock {
        if self == Self::Own { &meeting.own } else { &meeting.theirs }
    }
}

/// A directory that forks.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Parting {
    directory: InodeId,
    mover: Side,
    /// Tells the copies that this move makes from all others.
    reason: u64,
    /// The mover's change, and the other side's.
    sides: [Mark; 2],
}

impl Parting {
    pub(super) fn of(
        directory: InodeId,
        [own, theirs]: [&Register; 2],
        meeting: &Meeting,
    ) -> Option<Self> {
        if !own.is_directory() {
            return None;
        }
        let links = [standing_link(&own.versions)?, standing_link(&theirs.versions)?];
        let touch = |register: &Register, other: &Clock| {
            let touches = |version: &&Version| {
                let mut marks =
                    version.links.iter().map(|link| link.mark).chain([version.content.mark]);
                !other.covers(version.mark)
                    && (version.is_removed || marks.any(|mark| !other.covers(mark)))
            };
            register.versions.iter().find(touches).map(|version| version.mark)
        };
        let marks = [touch(own, &meeting.theirs)?, touch(theirs, &meeting.own)?];
        let (mover, register, link, sides) = match links[0].mark > links[1].mark {
            true => (Side::Own, own, &links[0], marks),
            false => (Side::Theirs, theirs, &links[1], [marks[1], marks[0]]),
        };
        let is_apart = !links[0].is(&links[1]) && links[0].place != links[1].place;
        let reason = fingerprint(&(directory, link.id, link.mark));
        (is_apart && register.living().next().is_some()).then_some(Self {
            directory,
            mover,
            reason,
            sides,
        })
    }

    fn copy_of(&self, id: InodeId) -> InodeId {
        plait_merge::copy_id(id, self.reason, 0)
    }
}

pub(super) struct Forks<'a>(&'a Arrival<'a>);

impl<'a> Forks<'a> {
    pub(super) async fn carry_out(
        arrival: &'a Arrival<'a>,
        mut partings: Vec<Parting>,
    ) -> Result<(), Halt> {
        if partings.is_empty() {
            return Ok(());
        }
        partings.truncate(FORKS_MAX);
        let (this, joined, stage) = (Self(arrival), arrival.joined, arrival.joined.clerk.stage);
        if let Scope::Below(sent) = &arrival.heading.scope
            && partings.iter().any(|parting| !sent.contains(&parting.directory))
        {
            let all: Vec<_> = partings.iter().map(|parting| parting.directory).collect();
            return Err(Halt::Verdict(if all.len() > WIDENED_MAX {
                Verdict::NeedsAll
            } else {
                Verdict::Widen(all)
            }));
        }
        let index = async |page: Vec<(InodeId, Offered)>| {
            page.iter().for_each(|(id, offered)| {
                joined.index(Topic::OfferedPlace, *id, &offered.register)
            });
            stage.scratch.make_room().await
        };
        arrival.inbox.for_pages(arrival.heading.offer, index).await?;

        // An outer fork settles all that lies in it.
        let mut by_depth = Vec::new();
        for parting in partings {
            let depth = stage.main.ancestry(parting.directory).await.map_or(0, |above| above.len());
            by_depth.push((depth, parting));
        }
        by_depth.sort_by_key(|&(depth, _)| depth);
        let worker = |task| -> Query<'_, _> {
            match task {
                Task::Copies(directory, from) => Box::pin(this.enrol_children(directory, from)),
                _ => unreachable!("nothing else is put on this list"),
            }
        };
        let work = Work::new(stage, &worker);
        for (_, parting) in by_depth {
            if this.enrol(parting.directory, &parting).await? {
                work.run(vec![Task::Copies(parting.directory, 0)]).await?;
            }
        }
        let part = async |page: Scanned| {
            try_join_all(
                page.iter().map(async |(key, _)| Box::pin(this.part(InodeId(word(key, 0)?))).await),
            )
            .await?;
            stage.scratch.make_room().await
        };
        Ok(stage.scratch.for_pages(Topic::Forked, part).await?)
    }

    /// As one side had it before they met.
    async fn register(&self, side: Side, id: InodeId) -> Result<Option<Register>, FsError> {
        let Arrival { joined, inbox, heading, meeting, .. } = self.0;
        let own = joined.clerk.record(id).await?.map(|record| record.register.clone());
        Ok(match side {
            Side::Own => own,
            Side::Theirs => inbox
                .register(heading.offer, id)
                .await?
                .or(own.filter(|own| meeting.theirs.includes(&own.changes))),
        })
    }

    async fn fork_of(&self, id: InodeId) -> Result<Option<Parting>, FsError> {
        self.0.joined.clerk.stage.scratch.get(Topic::Forked.key(&[id.0])).await
    }

    /// False if it lies in a fork already.
    async fn enrol(&self, id: InodeId, parting: &Parting) -> Result<bool, FsError> {
        let is_new = self.fork_of(id).await?.is_none();
        if is_new {
            self.0.joined.clerk.stage.scratch.put(Topic::Forked.key(&[id.0]), parting);
        }
        Ok(is_new)
    }

    /// A page of what either side has in a directory, and where the next is from.
    async fn children(
        &self,
        directory: InodeId,
        from: u64,
    ) -> Result<(Vec<InodeId>, Option<u64>), FsError> {
        let mut page = self.0.joined.own_children(directory, from).await?;
        if from == 0 {
            page.inodes.extend(self.0.joined.indexed(Topic::OfferedPlace, &[directory.0]).await?);
        }
        page.inodes.sort();
        page.inodes.dedup();
        Ok((page.inodes, page.rest))
    }

    /// Those that lay in the directory as the sides parted: one side has the name, and both knew it.
    async fn enrol_children(&self, directory: InodeId, from: u64) -> Result<Vec<Task>, FsError> {
        let (parting, meeting) =
            (self.fork_of(directory).await?.ok_or(FsError::Stale)?, &self.0.meeting);
        let (children, rest) = self.children(directory, from).await?;
        let mut next = Vec::from_iter(rest.map(|from| Task::Copies(directory, from)));
        for id in children {
            let (Some(moved), Some(stayed)) = (
                self.register(parting.mover, id).await?,
                self.register(parting.mover.other(), id).await?,
            ) else {
                continue;
            };
            let links = || moved.living().chain(stayed.living()).flat_map(|version| &version.links);
            // An earlier fork for this move has taken the inode itself into the copy.
            let has_gone_along = |link: &Link| {
                links()
                    .any(|other| other.is(link) && other.place.parent == parting.copy_of(directory))
            };
            let is_shared = |link: &Link| {
                link.place.parent == directory
                    && meeting.own.covers(link.mark)
                    && meeting.theirs.covers(link.mark)
                    && !has_gone_along(link)
            };
            if links().any(is_shared) && self.enrol(id, &parting).await? && moved.is_directory() {
                next.push(Task::Copies(id, 0));
            }
        }
        Ok(next)
    }

    /// The copies of those directories that the mover's versions have names in.
    async fn copied_parents(
        &self,
        register: &Register,
        mover: Side,
    ) -> Result<BTreeMap<InodeId, InodeId>, FsError> {
        let mut copies = BTreeMap::new();
        for parent in register
            .versions
            .iter()
            .flat_map(|version| &version.links)
            .map(|link| link.place.parent)
        {
            let fork = self.fork_of(parent).await?.filter(|fork| fork.mover == mover);
            copies.extend(fork.map(|fork| (parent, fork.copy_of(parent))));
        }
        Ok(copies)
    }

    async fn add(
        &self,
        id: InodeId,
        register: Register,
        original: Option<InodeId>,
    ) -> Result<(), FsError> {
        let known = self.0.joined.register(id).await?;
        let joined = known.clone().map_or(register.clone(), |known| known.join(&register));
        if known.is_none_or(|known| known.versions != joined.versions) {
            self.0.set(id, joined.with([], self.0.meeting.mark), original);
        }
        Ok(())
    }

    async fn part(&self, id: InodeId) -> Result<(), FsError> {
        let (parting, meeting) = (self.fork_of(id).await?.ok_or(FsError::Stale)?, &self.0.meeting);
        let (Some(moved), Some(stayed)) = (
            self.register(parting.mover, id).await?,
            self.register(parting.mover.other(), id).await?,
        ) else {
            return Ok(());
        };
        let copies = self.copied_parents(&moved, parting.mover).await?;
        // A file that has a name outside too stays linked to that, with the changes of both sides.
        let mut has_others = false;
        for link in
            stayed.living().flat_map(|version| &version.links).filter(|_| !moved.is_directory())
        {
            has_others |= parting.mover.clock(meeting).covers(link.mark)
                && self.fork_of(link.place.parent).await?.is_none();
        }
        let copy = |version: &Version| {
            let mut copy = Version { source: Some(id), ..refiled(version, &copies) };
            copy.links
                .retain(|link| !has_others || copies.values().any(|&it| it == link.place.parent));
            Version { is_removed: copy.is_removed || copy.links.is_empty(), ..copy }
        };
        let register = Register::new(
            moved.versions.iter().map(copy).collect(),
            moved.nature.clone(),
            moved.owner,
            meeting.mark,
        );
        let fork = (id == parting.directory).then_some(parting.sides);
        self.add(parting.copy_of(id), Register { fork, ..register }, Some(id)).await?;

        let is_changed =
            moved.versions.iter().any(|it| !parting.mover.other().clock(meeting).covers(it.mark));
        if is_changed && !has_others && (stayed.versions.len() == 1 || stayed.is_directory()) {
            let version = self.put_back(id == parting.directory, &stayed);
            self.add(id, stayed.with([version], meeting.mark), None).await?;
        }
        if moved.is_directory() { self.take_along(id, parting.mover).await } else { Ok(()) }
    }

    /// The version of the side that has stayed, as one that has seen the mover's.
    fn put_back(&self, is_top: bool, stayed: &Register) -> Version {
        let Meeting { own, theirs, mark, .. } = &self.0.meeting;
        let mut version = stayed.living().next().unwrap_or(&stayed.versions[0]).clone();
        (version.mark, version.seen) = (*mark, own.clone());
        version.seen.join(theirs);
        if stayed.is_directory() {
            version.links = standing_link(&stayed.versions).into_iter().collect();
        }
        // So that the mover's later changes, if it has not heard of the fork, part again.
        if is_top {
            version.content.mark = *mark;
        }
        version
    }

    async fn take_along(&self, directory: InodeId, mover: Side) -> Result<(), FsError> {
        let mut next = Some(0);
        while let Some(from) = next {
            let children;
            (children, next) = self.children(directory, from).await?;
            for id in children {
                let Some(mut moved) = self.register(mover, id).await? else { continue };
                if self.fork_of(id).await?.is_none() && moved.living().next().is_some() {
                    let copies = self.copied_parents(&moved, mover).await?;
                    let is_inside = |it: &&Version| {
                        it.links.iter().any(|link| copies.contains_key(&link.place.parent))
                    };
                    let versions: Vec<_> = moved
                        .versions
                        .iter()
                        .filter(is_inside)
                        .map(|it| refiled(it, &copies))
                        .collect();
                    moved.versions = plait_merge::concurrent([moved.versions, versions].concat());
                    self.add(id, moved, None).await?;
                }
            }
        }
        Ok(())
    }
}

fn refiled(version: &Version, copies: &BTreeMap<InodeId, InodeId>) -> Version {
    let link = |link: &Link| match copies.get(&link.place.parent) {
        Some(&parent) => {
            Link { previous: None, ..link.shifted_to(Place { parent, ..link.place.clone() }) }
        }
        None => link.clone(),
    };
    Version { links: version.links.iter().map(link).collect(), ..version.clone() }
}
