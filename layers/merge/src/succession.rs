//! The version that a user's change gives an inode. What has not changed keeps its marks.

use plait_model::{InodeId, Kind, Mark, Place, TransactionId};

use crate::{Attributes, Clock, Content, Link, Shown, Traits, Version};

/// A change set that is being made, on top of all that its side has seen.
pub struct Succession {
    pub mark: Mark,
    pub seen: Clock,
}

/// An inode as a user has left it.
pub struct Left<'a> {
    pub id: InodeId,
    pub kind: Kind,
    pub places: Vec<&'a Place>,
    pub traits: &'a Traits,
    pub size: u64,
    /// Whether its content is not what was shown.
    pub is_written: bool,
}

impl Succession {
    pub fn version(&self, old: Option<&Shown>, left: &Left<'_>) -> Version {
        let (mark, old_links) = (self.mark, old.map_or(&[][..], |old| &old.links));
        let kept: std::collections::BTreeMap<_, _> =
            old_links.iter().map(|link| (&link.place, link)).collect();
        let link = |&place: &&Place| {
            let previous = old_links.first().filter(|_| left.kind == Kind::Directory);
            kept.get(place).copied().cloned().unwrap_or_else(|| Link {
                id: TransactionId(plait_model::fingerprint(&(left.id, place))),
                mark,
                place: place.clone(),
                shifts: 0,
                previous: previous.map(|link| link.place.clone()),
            })
        };
        let content = old.filter(|_| !left.is_written).map(|old| old.content);
        let attributes = Attributes::new(left.traits, mark);
        Version {
            mark,
            seen: self.seen.clone(),
            kind: left.kind,
            is_removed: false,
            links: left.places.iter().map(link).collect(),
            content: content.unwrap_or(Content { mark, size: left.size }),
            attributes: match old {
                Some(old) => attributes.since(&old.attributes, |_| true),
                None => attributes,
            },
            source: old.and_then(|old| old.source),
        }
    }

    /// A delete marker for the inode as it was shown or, if it was not, as its register had it.
    pub fn marker(&self, old: Option<&Shown>, register: &[Version]) -> Option<Version> {
        let (mark, seen) = (self.mark, self.seen.clone());
        let Some(old) = old.cloned() else {
            let last = register.iter().min_by_key(|one| (one.is_removed, one.links.is_empty()))?;
            return Some(Version { mark, seen, is_removed: true, ..last.clone() });
        };
        let Shown { kind, links, content, attributes, source, .. } = old;
        Some(Version { mark, seen, kind, is_removed: true, links, content, attributes, source })
    }
}
