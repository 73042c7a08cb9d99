//! Carries out the split style's [forks](crate::fork), on a copy of the state that is resolved and
//! then thrown away.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;

use plait_model::{ConflictKind, InodeId, Place};

use super::history::{Histories, History};
use crate::faults::Fault;
use crate::version::{distinct, rank};
use crate::{Link, Note, Past, Refiled, Scope, Version, files, refile};

/// A fork can copy a directory that has yet to fork, so there is a bound on the inodes that forks
/// touch, for each version of the state. Beyond it, the preferred move stands.
const TOUCHES_PER_VERSION_MAX: usize = 16;

type RegisterMap = BTreeMap<InodeId, Vec<Version>>;

pub(super) struct Fork {
    pub note: (InodeId, Note),
    /// The inodes that it has copied or refiled, and their copies.
    pub members: Vec<InodeId>,
}

/// Outer directories go first, since their forks settle most of the differences below them.
pub(super) fn unfold(histories: &mut Cow<'_, Histories>) -> Vec<Fork> {
    let versions: usize = histories.values().map(|history| history.versions.len()).sum();
    let (mut forks, mut touches) = (Vec::new(), 0);
    while touches < versions * TOUCHES_PER_VERSION_MAX {
        let directories = histories.iter().filter(|(_, history)| history.is_directory());
        let registers: RegisterMap = directories.map(|(&id, all)| (id, all.register())).collect();
        let parent = |id: &InodeId| Some(registers.get(id)?.first()?.links.first()?.place.parent);
        let depth = |id| successors(Some(id), parent).take(registers.len()).count();
        let partings = registers.iter().filter_map(|(&id, own)| Parting::of(histories, id, own));
        let Some(parting) = partings.min_by_key(|parting| depth(parting.directory)) else { break };
        let fork = parting.fork(histories.to_mut());
        touches += fork.members.len();
        forks.push(fork);
    }
    forks
}

/// A place that is to get a copy of a directory.
struct Parting {
    directory: InodeId,
    scope: Scope,
    /// The directory's concurrent versions there and elsewhere, the preferred one first.
    here: Vec<Version>,
    elsewhere: Vec<Version>,
    /// All its versions at that place, with those that are idle or have been replaced.
    cut: Vec<Version>,
}

impl Parting {
    fn of(histories: &Histories, directory: InodeId, register: &[Version]) -> Option<Self> {
        let active = files::active(register);
        if register.len() < 2 || active.is_empty() {
            return None;
        }
        // A link that a resolution has shifted has not been moved by anybody.
        let links = distinct(register.iter().flat_map(|version| &version.links));
        let place = |version: &Version| {
            let own = version.links.first()?;
            Some(links.iter().find(|link| link.is(own)).unwrap_or(own).place.clone())
        };
        let markers = register.iter().filter(|version| version.is_removed);
        let mut sides: Vec<_> =
            active.into_iter().chain(markers).filter_map(|one| Some((place(one)?, one))).collect();
        // A place whose copy has become ordinary goes on with that copy.
        let has_copy = |place: &Place| {
            let copy = histories.get(&Scope::of(directory, place).id(directory, 0));
            copy.is_some_and(|copy| copy.is_copy_of(directory))
        };
        sides.sort_by_key(|(place, version)| (has_copy(place), rank(version.mark)));
        let parted = &sides.iter().find(|(place, _)| *place != sides[0].0)?.0;
        let sides_where = |is_here: bool| {
            let chosen = sides.iter().filter(|(place, _)| (place == parted) == is_here);
            chosen.map(|&(_, version)| version.clone()).collect()
        };
        let all = histories[&directory].versions.values();
        Some(Self {
            directory,
            scope: Scope::of(directory, parted),
            here: sides_where(true),
            elsewhere: sides_where(false),
            cut: all.filter(|version| place(version).as_ref() == Some(parted)).cloned().collect(),
        })
    }

    /// Whether the copy is made with this version in mind. A later change of attributes leaves no
    /// trace on the directory, and belongs to the side that it has come after.
    fn has(&self, version: &Version) -> bool {
        let follows = |sides: &[Version]| sides.iter().any(|side| version.saw(side.mark));
        self.cut.iter().any(|side| side.saw(version.mark))
            || follows(&self.here) && !follows(&self.elsewhere)
    }

    fn is_shared(&self, version: &Version) -> bool {
        self.elsewhere.iter().any(|side| side.saw(version.mark))
    }

    fn fork(&self, histories: &mut Histories) -> Fork {
        let within = |has: &dyn Fn(&Version) -> bool| -> RegisterMap {
            histories.iter().map(|(&id, history)| (id, history.register_within(has))).collect()
        };
        let now = within(&|version| self.has(version));
        let past = within(&|version| self.has(version) && self.is_shared(version));
        let copies = self.copies(histories, &past);
        let subtree = subtree(copies.keys().copied().collect(), &now, |_, _| true);
        let in_copy = |link: &Link| {
            let parent = *copies.get(&link.place.parent).unwrap_or(&link.place.parent);
            Place { parent, name: link.place.name.clone() }
        };
        let inside = |link: &Link| subtree.contains(&link.place.parent).then(|| in_copy(link));

        let mut members = Vec::new();
        for &id in &subtree {
            let (links, others): (Vec<_>, Vec<_>) =
                distinct(past[&id].iter().flat_map(|version| &version.links))
                    .into_iter()
                    .partition(|link| copies.contains_key(&link.place.parent));
            // An earlier fork at this place may have given a name outside to the copy.
            let copy = copies.get(&id).and_then(|copy| histories.get(copy));
            let is_own = |link: &Link| !copy.is_some_and(|copy| copy.has_had(link));
            let has_others = others.iter().any(is_own) && !histories[&id].is_directory();
            let past = copies.contains_key(&id).then_some(Past { links, has_others });
            let refile = |version: &Version| refile(id, version, past.as_ref(), inside);
            let copied = self.take_side(histories.entry(id).or_default(), &now[&id], refile);
            members.push(id);
            if let Some(&copy) = copies.get(&id)
                && (copied.is_directory() || !Fault::EmptyFork.is_planted())
            {
                histories.entry(copy).or_default().join(&copied);
                members.push(copy);
            }
        }
        let is_gone = self.here.iter().all(|version| version.is_removed);
        let noted = if is_gone { self.directory } else { copies[&self.directory] };
        let sides = [self.here[0].mark, self.elsewhere[0].mark];
        Fork { note: (noted, Note::new(ConflictKind::Fork, sides)), members }
    }

    /// Replaces the versions that only this side has seen with what `register`, the last of the
    /// side's, leaves to the original. Returns what goes to the copy.
    fn take_side(
        &self,
        history: &mut History,
        register: &[Version],
        refile: impl Fn(&Version) -> Refiled,
    ) -> History {
        history.versions.retain(|_, version| !self.has(version) || self.is_shared(version));
        let mut copied = History::default();
        for version in register {
            let Refiled { original, copy } = refile(version);
            if let Some(original) = original.filter(|_| !self.is_shared(version)) {
                history.insert(original);
            }
            if let Some(copy) = copy {
                let token = history.tokens.get(&copy.content.mark);
                copied.tokens.extend(token.map(|token| (copy.content.mark, token.clone())));
                copied.insert(copy);
            }
        }
        copied
    }

    /// The copy's ID for each inode that lay in the directory when the sides parted.
    fn copies(&self, histories: &Histories, past: &RegisterMap) -> BTreeMap<InodeId, InodeId> {
        let copy = |id| self.copy_id(histories, id);
        // An earlier fork at this place may have taken the inode itself into the copy.
        let has_stayed = |id, link: &Link| {
            let mut links = histories[&id].versions.values().flat_map(|version| &version.links);
            let parent = copy(link.place.parent);
            !links.any(|other| other.is(link) && other.place.parent == parent)
        };
        subtree(vec![self.directory], past, has_stayed)
            .into_iter()
            .map(|id| (id, copy(id)))
            .collect()
    }

    /// The copy of an earlier fork at this place is used again, unless somebody has known it and
    /// the side's version as two inodes: in one register, the later would replace the earlier.
    fn copy_id(&self, histories: &Histories, source: InodeId) -> InodeId {
        let own = || histories.get(&source).into_iter().flat_map(|all| all.versions.values());
        let is_apart = |theirs: &Version| {
            self.has(theirs)
                || own().any(|own| theirs.saw(own.mark) && self.has(own) && !self.is_shared(own))
        };
        let fits =
            |copy: &History| copy.is_copy_of(source) && !copy.versions.values().any(is_apart);
        let mut salt = 0;
        while !histories.get(&self.scope.id(source, salt)).is_none_or(fits) {
            salt += 1;
        }
        self.scope.id(source, salt)
    }
}

/// These and all that some version has below them, delete markers included.
fn subtree(
    mut left: Vec<InodeId>,
    registers: &RegisterMap,
    counts: impl Fn(InodeId, &Link) -> bool,
) -> BTreeSet<InodeId> {
    let mut children = BTreeMap::<_, Vec<_>>::new();
    for (&id, register) in registers {
        for link in register.iter().flat_map(|version| &version.links) {
            children.entry(link.place.parent).or_default().push((id, link));
        }
    }
    let mut subtree = BTreeSet::new();
    while let Some(id) = left.pop() {
        subtree.insert(id);
        let below = children.remove(&id).into_iter().flatten();
        left.extend(below.filter(|&(child, link)| counts(child, link)).map(|(child, _)| child));
    }
    subtree
}
