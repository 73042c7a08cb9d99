//! Where each directory goes, whether it stays, and which become one.
//!
//! 1. Of concurrent moves the preferred one stands. Where moves close a cycle, the least preferred
//!    of them is undone. Cycles share no directory, so the order in which they are found makes no
//!    difference. If no move is left to undo, the directory is *stranded*: it goes to the root,
//!    under a conflict copy's name.
//! 2. A directory that some side has removed stays only if something lives in it. In the split
//!    style it also stays if a side has changed what is below it.
//! 3. Directories that come to the same path are one *folder*, which has the ID of one of them.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::rc::Rc;

use plait_model::{FsError, InodeId, Kind, Mark, MergeStyle, Place};

use crate::faults::Fault;
use crate::resolver::Resolver;
use crate::version::{distinct, rank, surviving_links};
use crate::{Link, Version, files, naming};

/// Where a directory is, by the ID of the parent that its side knew.
#[derive(Clone)]
pub(crate) struct Seat {
    pub link: Link,
    /// The move that stands, and one that has been set aside for it.
    pub overruled: Option<[Mark; 2]>,
    /// The directories of the cycles that it has been taken out of and of those that led to them,
    /// and whatever has kept it from a name in the root.
    pub cycle: Vec<InodeId>,
    is_stranded: bool,
}

/// Why a directory stays.
#[derive(Clone, Copy)]
pub(crate) struct Keeper {
    /// The change for whose sake it does.
    pub mark: Mark,
    /// Something that lives in it, if it would be gone otherwise.
    pub child: Option<InodeId>,
}

/// The directories at one path. The first gives the folder its ID.
pub(crate) type Folder = Rc<[InodeId]>;

impl Seat {
    fn of(versions: &[Version]) -> Option<Self> {
        let living: Vec<_> = versions.iter().filter(|version| !version.is_removed).collect();
        let mut links = surviving_links(&living);
        let overruled = links.iter().find(|other| other.place != links[0].place);
        let overruled = overruled.map(|other| [links[0].mark, other.mark]);
        if links.is_empty() {
            links = distinct(versions.iter().flat_map(|version| &version.links));
        }
        let link = links.into_iter().next()?;
        Some(Self { link, overruled, cycle: Vec::new(), is_stranded: false })
    }
}

/// The name that a directory's versions give it, before any cycle is broken.
pub fn standing_link(versions: &[Version]) -> Option<Link> {
    Seat::of(versions).map(|seat| seat.link)
}

impl Resolver<'_> {
    /// `None` for the root, and for a directory of which nothing is known.
    pub(crate) async fn seat(&self, id: InodeId) -> Result<Option<Seat>, FsError> {
        // The way up so far, and how far along it each is. One that a retreat has cut off is kept.
        let (mut way, mut depths, mut seats) = (Vec::new(), BTreeMap::new(), BTreeMap::new());
        let mut at = id;
        while self.seats.get(&at).is_none() {
            if let Some(&depth) = depths.get(&at) {
                let loser = depth + self.break_cycle(&way[depth..], &mut seats).await?;
                at = way[loser];
                for cut in way.drain(loser..) {
                    depths.remove(&cut);
                }
            }
            if let Entry::Vacant(vacant) = seats.entry(at) {
                let Some(seat) = Seat::of(&self.versions(at).await?) else { break };
                vacant.insert(seat);
            }
            depths.insert(at, way.len());
            way.push(at);
            at = seats[&at].link.place.parent;
        }
        // A retreat that was remembered would hide its cycle from the next walk that comes to it.
        if seats.values().all(|seat| seat.cycle.is_empty()) {
            way.iter().rev().for_each(|on_way| self.seats.insert(*on_way, seats[on_way].clone()));
        }
        Ok(seats.remove(&id).or_else(|| self.seats.get(&id)))
    }

    /// Returns which of the cycle has had to retreat.
    async fn break_cycle(
        &self,
        cycle: &[InodeId],
        seats: &mut BTreeMap<InodeId, Seat>,
    ) -> Result<usize, FsError> {
        let mut moves = Vec::new();
        for id in cycle {
            let (link, versions) = (&seats[id].link, self.versions(*id).await?);
            let mover = versions.iter().find(|one| one.links.iter().any(|own| own.is(link)));
            moves.push((link.clone(), mover.cloned()));
        }
        let is_aware = |mover: &Option<Version>, link: &Link| {
            mover.as_ref().is_some_and(|mover| mover.saw(link.mark))
        };
        let rival = |(link, mover): &(Link, Option<Version>)| {
            let mut rivals = moves
                .iter()
                .filter(|(other, theirs)| !is_aware(mover, other) && !is_aware(theirs, link));
            rivals.next().map(|(other, _)| other.mark)
        };
        let weakness = |&index: &usize| {
            let link = &moves[index].0;
            (link.previous.is_some(), rival(&moves[index]).is_some(), rank(link.mark), cycle[index])
        };
        let loser = (0..cycle.len()).max_by_key(weakness).unwrap_or_default();
        let winner = rival(&moves[loser]).unwrap_or(moves[(loser + 1) % cycle.len()].0.mark);
        let causes: Vec<_> =
            cycle.iter().flat_map(|id| seats[id].cycle.iter().chain([id])).copied().collect();
        if let Some(seat) = seats.get_mut(&cycle[loser]) {
            seat.overruled = Some([winner, seat.link.mark]);
            seat.cycle = causes;
            seat.cycle.sort();
            seat.cycle.dedup();
            let place = match seat.link.previous.take() {
                Some(previous) => previous,
                None => self.strand(cycle[loser], seat).await?,
            };
            seat.link = seat.link.shifted_to(place);
        }
        Ok(loser)
    }

    /// No version has this place, so no crowd would find the directory there: it has to be alone.
    async fn strand(&self, id: InodeId, seat: &mut Seat) -> Result<Place, FsError> {
        seat.is_stranded = true;
        let (origin, mut salt) = (self.registers.origin(seat.link.mark).await?, 0);
        loop {
            let name = naming::conflict_name(&seat.link.place.name, &origin, id.0, salt)?;
            let (place, known) = (Place { parent: InodeId::ROOT, name }, seat.cycle.len());
            for other in self.registers.claimants(&place).await? {
                let versions = self.versions(other).await?;
                let has_it = versions.iter().flat_map(Version::places).any(|own| *own == place);
                seat.cycle.extend(has_it.then_some(other));
            }
            if seat.cycle.len() == known {
                return Ok(place);
            }
            salt += 1;
        }
    }

    /// The delete marker that takes the directory away, unless something lives in it.
    pub(crate) fn remover<'v>(&self, versions: &'v [Version]) -> Option<&'v Version> {
        let is_updated = || self.style == MergeStyle::Split && !files::active(versions).is_empty();
        versions.iter().find(|version| version.is_removed).filter(|_| !is_updated())
    }

    /// `None` if the directory is gone.
    pub(crate) async fn keeper(&self, id: InodeId) -> Result<Option<Keeper>, FsError> {
        // Each directory on the way down, with the children that are left and where they go on.
        let mut way: Vec<(InodeId, Vec<InodeId>, Option<u64>)> = Vec::new();
        let mut next = Some(id);
        let mut keeper = loop {
            if let Some(directory) = next.take() {
                let versions = self.versions(directory).await?;
                let own = versions.iter().find(|version| !version.is_removed);
                let own = own.filter(|_| self.remover(&versions).is_none());
                let own = own.map(|own| Some(Keeper { mark: own.mark, child: None }));
                match own.or_else(|| self.keepers.get(&directory)) {
                    Some(Some(keeper)) if way.is_empty() => break Some(keeper),
                    Some(Some(keeper)) => break Some(Keeper { child: Some(directory), ..keeper }),
                    Some(None) => {}
                    None if Fault::NoRevival.is_planted() => {}
                    None => way.push((directory, Vec::new(), Some(0))),
                }
            }
            let Some((parent, children, rest)) = way.last_mut() else { break None };
            match (children.pop(), *rest) {
                (Some(child), _) if self.is_directory(child).await? => {
                    next = self
                        .seat(child)
                        .await?
                        .filter(|seat| seat.link.place.parent == *parent)
                        .map(|_| child);
                }
                (Some(child), _) => {
                    let fate = self.fate(child).await?;
                    let is_here = |link: &Link| link.place.parent == *parent;
                    if let Some(draft) =
                        fate.drafts.iter().find(|draft| draft.links.iter().any(is_here))
                    {
                        let marks =
                            draft.links.iter().filter(|link| is_here(link)).map(|link| link.mark);
                        let mark = marks.fold(draft.content.mark, Mark::max);
                        break Some(Keeper { mark, child: Some(child) });
                    }
                }
                (None, Some(from)) => {
                    let page = self.registers.children(*parent, from).await?;
                    (*children, *rest) = (page.inodes, page.rest);
                }
                (None, None) => {
                    self.keepers.insert(*parent, None);
                    way.pop();
                }
            }
        };
        for (directory, ..) in way.into_iter().rev() {
            self.keepers.insert(directory, keeper);
            if directory != id {
                keeper = keeper.map(|keeper| Keeper { child: Some(directory), ..keeper });
            }
        }
        Ok(keeper)
    }

    pub(crate) async fn is_directory(&self, id: InodeId) -> Result<bool, FsError> {
        Ok(self.versions(id).await?.first().is_some_and(|version| version.kind == Kind::Directory))
    }

    /// For a directory that stays.
    pub(crate) async fn folder(&self, id: InodeId) -> Result<Folder, FsError> {
        let (mut way, mut at) = (Vec::new(), id);
        let mut folder = loop {
            if let Some(folder) = self.folders.get(&at) {
                break folder;
            }
            let Some(seat) = self.seat(at).await? else {
                if at == InodeId::ROOT {
                    break Folder::from([at]);
                }
                return Err(FsError::Io(format!("{at} is a parent, but has no version")));
            };
            if seat.is_stranded {
                break Folder::from([at]);
            }
            way.push((at, seat.link.place.name));
            at = seat.link.place.parent;
        };
        for (below, name) in way.into_iter().rev() {
            folder = self.crowd(&folder, &name).await?.directories;
            if !folder.contains(&below) {
                return Err(FsError::Io(format!("{below} is not among those that claim its name")));
            }
            self.folders.insert(below, Rc::clone(&folder));
        }
        Ok(folder)
    }
}
