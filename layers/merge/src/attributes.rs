//! Attributes merge one by one, and never make a copy.
//!
//! | Concurrent changes to   | Leave                                               |
//! |-------------------------|-----------------------------------------------------|
//! | a mode bit              | it clear                                            |
//! | the owner, or the group | the greatest, and no setuid or setgid               |
//! | an extended attribute   | the greatest value; a value rather than its removal |
//! | a time                  | the latest                                          |

use std::array;
use std::collections::BTreeMap;

use bytes::Bytes;
use plait_model::{ConflictKind, FsError, Inode, Mark, Mode, Owner, Timestamp, Xattrs};
use serde::{Deserialize, Serialize};

use crate::version::rank;
use crate::{Note, Version};

const MODE_BITS: usize = 12;

/// The attributes' values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Traits {
    pub mode: Mode,
    pub owner: Owner,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub xattrs: Xattrs,
}

impl Traits {
    pub fn of(inode: &Inode) -> Result<Self, FsError> {
        let Inode { mode, owner, accessed, modified, changed, .. } = *inode;
        Ok(Self { mode, owner, accessed, modified, changed, xattrs: inode.xattrs_beyond_mode()? })
    }

    /// Fails with [`FsError::NoSpace`] if the extended attributes are too many for one inode.
    pub fn apply_to(self, inode: &mut Inode) -> Result<(), FsError> {
        (inode.owner, inode.accessed, inode.modified, inode.changed) =
            (self.owner, self.accessed, self.modified, self.changed);
        inode.set_mode_and_xattrs(self.mode, self.xattrs)
    }
}

/// The values, each with the change that set it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attributes {
    /// Inverted, so that here too the greater value stands.
    denied: [Set<bool>; MODE_BITS],
    /// The user and the group.
    owner: [Set<u32>; 2],
    /// Accessed, modified and changed.
    times: [Set<Timestamp>; 3],
    xattrs: BTreeMap<Bytes, Xattr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Xattr {
    set: Set<Bytes>,
    /// Since when it has had any value. A side that has seen this and lacks it has removed it.
    added: Mark,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Set<T> {
    value: T,
    mark: Mark,
}

impl Attributes {
    pub fn new(traits: &Traits, mark: Mark) -> Self {
        let xattr = |(name, value): (&Bytes, &Bytes)| {
            (name.clone(), Xattr { set: Set { value: value.clone(), mark }, added: mark })
        };
        Self {
            denied: array::from_fn(|bit| Set { value: traits.mode.bits() >> bit & 1 == 0, mark }),
            owner: [traits.owner.user, traits.owner.group].map(|value| Set { value, mark }),
            times: [traits.accessed, traits.modified, traits.changed]
                .map(|value| Set { value, mark }),
            xattrs: traits.xattrs.iter().map(xattr).collect(),
        }
    }

    /// Dates back to `earlier` each value that it has too, if `may_be_older` allows it.
    pub fn since(mut self, earlier: &Self, may_be_older: impl Fn(Mark) -> bool) -> Self {
        fn date<T: PartialEq>(own: &mut Set<T>, earlier: &Set<T>, may: &impl Fn(Mark) -> bool) {
            if own.value == earlier.value && may(own.mark) {
                own.mark = earlier.mark;
            }
        }
        let may = &may_be_older;
        self.denied.iter_mut().zip(&earlier.denied).for_each(|(own, old)| date(own, old, may));
        self.owner.iter_mut().zip(&earlier.owner).for_each(|(own, old)| date(own, old, may));
        self.times.iter_mut().zip(&earlier.times).for_each(|(own, old)| date(own, old, may));
        for (name, own) in &mut self.xattrs {
            let Some(old) = earlier.xattrs.get(name) else { continue };
            date(&mut own.set, &old.set, may);
            if may(own.added) {
                own.added = old.added;
            }
        }
        self
    }

    pub fn traits(&self) -> Traits {
        let bits = (0..).zip(&self.denied).map(|(bit, denied)| u32::from(!denied.value) << bit);
        Traits {
            mode: bits.sum::<u32>().into(),
            owner: Owner { user: self.owner[0].value, group: self.owner[1].value },
            accessed: self.times[0].value,
            modified: self.times[1].value,
            changed: self.times[2].value,
            xattrs: self
                .xattrs
                .iter()
                .map(|(name, xattr)| (name.clone(), xattr.set.value.clone()))
                .collect(),
        }
    }

    /// A change other than to a time that `other` has not seen.
    pub(crate) fn unseen_by(&self, other: &Version) -> Option<Mark> {
        let (bits, owner) =
            (self.denied.iter().map(|set| set.mark), self.owner.iter().map(|set| set.mark));
        bits.chain(owner)
            .chain(self.xattrs.values().map(|xattr| xattr.set.mark))
            .find(|&mark| !other.saw(mark))
    }

    /// For one of several versions of a file's contents.
    pub(crate) fn modified_as(&self, version: &Version) -> Self {
        let mut own = self.clone();
        own.times[1] = version.attributes.times[1].clone();
        own
    }

    /// Takes in a directory that was made apart. With nothing in common to go by, the mode and
    /// the owner stay as they are. Returns what has been set aside.
    pub(crate) fn unite(&mut self, other: &Self) -> Option<ConflictKind> {
        let (own, theirs) = (self.traits(), other.traits());
        for (time, other) in self.times.iter_mut().zip(&other.times) {
            *time = other.clone().max(time.clone());
        }
        let mut clashes = own.mode != theirs.mode;
        for (name, xattr) in &other.xattrs {
            let kept = self.xattrs.entry(name.clone()).or_insert(xattr.clone());
            clashes |= kept.set.value != xattr.set.value;
        }
        (own.owner != theirs.owner)
            .then_some(ConflictKind::Owner)
            .or(clashes.then_some(ConflictKind::Attribute))
    }
}

/// Of one version at least.
pub(crate) fn merge(versions: &[&Version], notes: &mut Vec<Note>) -> Attributes {
    if let [only] = versions {
        return only.attributes.clone();
    }
    let (mut owners, mut others, mut times) = (None, None, None);
    let mut merged = versions[0].attributes.clone();
    for (bit, set) in merged.denied.iter_mut().enumerate() {
        settle(set, versions, &mut others, |all| &all.denied[bit]);
    }
    for (index, set) in merged.owner.iter_mut().enumerate() {
        settle(set, versions, &mut owners, |all| &all.owner[index]);
    }
    for (index, set) in merged.times.iter_mut().enumerate() {
        settle(set, versions, &mut times, |all| &all.times[index]);
    }
    let names = versions.iter().flat_map(|version| version.attributes.xattrs.keys());
    let xattr = |name: &Bytes| Some((name.clone(), choose_xattr(versions, &mut others, name)?));
    merged.xattrs = names.filter_map(xattr).collect();

    // No file comes to run as somebody whom no side has let it run as.
    for (index, bit) in [Mode::SETUID, Mode::SETGID].into_iter().enumerate() {
        let bit = bit.trailing_zeros() as usize;
        let has_allowed = |version: &&Version| {
            let own = &version.attributes;
            !own.denied[bit].value && own.owner[index].value == merged.owner[index].value
        };
        if !merged.denied[bit].value && (owners.is_some() || !versions.iter().any(has_allowed)) {
            others = others.or(owners
                .is_none()
                .then_some([merged.owner[index].mark, merged.denied[bit].mark]));
            merged.denied[bit].value = true;
        }
    }
    notes.extend(owners.map(|sides| Note::new(ConflictKind::Owner, sides)));
    notes.extend(others.map(|sides| Note::new(ConflictKind::Attribute, sides)));
    merged
}

fn settle<T: Clone + Ord>(
    merged: &mut Set<T>,
    versions: &[&Version],
    clash: &mut Option<[Mark; 2]>,
    field: impl Fn(&Attributes) -> &Set<T>,
) {
    if let Some(chosen) = choose(versions, clash, |all| Some(field(all))) {
        *merged = chosen;
    }
}

fn choose_xattr(
    versions: &[&Version],
    clash: &mut Option<[Mark; 2]>,
    name: &Bytes,
) -> Option<Xattr> {
    let set = choose(versions, clash, |all| Some(&all.xattrs.get(name)?.set))?;
    let mut offers = versions.iter().filter_map(|version| version.attributes.xattrs.get(name));
    let chosen = offers.find(|xattr| xattr.set == set)?;
    let has_removed =
        |one: &&&Version| one.saw(chosen.added) && !one.attributes.xattrs.contains_key(name);
    *clash = clash.or(versions.iter().find(has_removed).map(|remover| [set.mark, remover.mark]));
    Some(chosen.clone())
}

/// The greatest of the values that no other side has replaced or removed.
fn choose<T: Clone + Ord>(
    versions: &[&Version],
    clash: &mut Option<[Mark; 2]>,
    field: impl Fn(&Attributes) -> Option<&Set<T>>,
) -> Option<Set<T>> {
    let offers = || versions.iter().map(|version| (version, field(&version.attributes)));
    let mut standing = Vec::new();
    for (holder, set) in offers() {
        let Some(set) = set else { continue };
        let replaces = |(other, theirs): (&&Version, Option<&Set<T>>)| {
            other.saw(set.mark) && theirs.is_none_or(|theirs| !holder.saw(theirs.mark))
        };
        standing.extend((!offers().any(replaces)).then_some(set));
    }
    let chosen = *standing.iter().max_by_key(|set| (&set.value, rank(set.mark)))?;
    if let Some(loser) = standing.iter().find(|set| set.value != chosen.value) {
        clash.get_or_insert([chosen.mark, loser.mark]);
    }
    Some(chosen.clone())
}
