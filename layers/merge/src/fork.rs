//! The split style's rule for a directory that sides have left in different places, each having
//! moved it or changed something below it: it stays in all of them, each with its side's contents.
//!
//! One place keeps the inodes. For each other, the side's versions are *refiled* under derived IDs,
//! before anything is resolved. Those IDs depend only on the place, so sides that agree on it meet
//! again in the copy.

use plait_model::{InodeId, Place};

use crate::{Link, Version, naming};

/// One copy of a directory and all below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Scope(u64);

impl Scope {
    pub fn of(directory: InodeId, place: &Place) -> Self {
        Self(plait_model::fingerprint(&(directory, place)))
    }

    /// What an inode is called in this copy. Take the first salt that no other source has.
    pub fn id(self, source: InodeId, salt: u32) -> InodeId {
        naming::copy_id(source, self.0, salt)
    }
}

/// What takes the place of a version.
pub struct Refiled {
    /// For the inode's own register.
    pub original: Option<Version>,
    /// For its copy's.
    pub copy: Option<Version>,
}

/// An inode as the sides had it in common, if it had a name in the directory then.
pub struct Past {
    /// Those that lay there.
    pub links: Vec<Link>,
    pub has_others: bool,
}

/// `inside` gives a link's place in the copy, if its parent is part of that.
///
/// | In the past it lay | The original                                  | The copy                     |
/// |--------------------|-----------------------------------------------|------------------------------|
/// | outside or nowhere | is this version, with new parents             | is not needed                |
/// | inside alone       | is left to the other sides                    | is this, wherever it lies now |
/// | on both sides      | has the names outside, and its old ones inside | has the names inside         |
pub fn refile(
    id: InodeId,
    version: &Version,
    past: Option<&Past>,
    inside: impl Fn(&Link) -> Option<Place>,
) -> Refiled {
    let moved = |link: &Link| Some(Link { previous: None, ..link.shifted_to(inside(link)?) });
    let with = |links| Version { links, ..version.clone() };
    let all =
        || version.links.iter().map(|link| moved(link).unwrap_or_else(|| link.clone())).collect();
    let Some(past) = past else { return Refiled { original: Some(with(all())), copy: None } };
    if !past.has_others {
        return Refiled { original: None, copy: Some(Version { source: Some(id), ..with(all()) }) };
    }
    let within: Vec<_> = version.links.iter().filter_map(moved).collect();
    let outside = version.links.iter().filter(|link| !version.is_removed && inside(link).is_none());
    let original = with(outside.chain(&past.links).cloned().collect());
    let copy = Version {
        source: Some(id),
        is_removed: version.is_removed || within.is_empty(),
        ..with(within)
    };
    Refiled { original: Some(Version { is_removed: false, ..original }), copy: Some(copy) }
}
