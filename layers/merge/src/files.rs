//! What becomes of an inode other than a directory, before its names meet those of others.
//!
//! | Its versions                       | follow                         | split                         |
//! |------------------------------------|--------------------------------|-------------------------------|
//! | differ in attributes alone         | one file, or none if removed   | the same                      |
//! | differ in names                    | one file, with the names left  | the same                      |
//! | have different names and bytes     | the new bytes under the new names | each as it is; the new bytes tagged |
//! | have each written                  | one has the names, the rest are tagged | all are tagged        |
//! | removed it, and renamed or wrote it | it stays                      | it stays, tagged              |

use plait_model::{ConflictKind, Mark, TransactionId};

use crate::attributes::{self, Attributes};
use crate::version::{distinct, rank, surviving_links};
use crate::{Content, Link, Note, Version};

/// One file that is to be shown. The first of an inode's keeps its ID.
pub(crate) struct Draft {
    pub content: Content,
    /// Contents with the same bytes, which it stands for too.
    pub twins: Vec<Mark>,
    /// The resolver puts them in the order of their places.
    pub links: Vec<Link>,
    pub attributes: Attributes,
    /// If it must not have the names that its links give: its own side, and the one that it met.
    pub tag: Option<[Mark; 2]>,
}

#[derive(Default)]
pub(crate) struct Fate {
    pub drafts: Vec<Draft>,
    pub notes: Vec<Note>,
}

impl Draft {
    fn new(content: Content, links: Vec<Link>, attributes: Attributes) -> Self {
        Self { content, twins: Vec::new(), links, attributes, tag: None }
    }
}

/// Whether nobody has written over these bytes.
fn is_latest(version: &Version, living: &[&Version]) -> bool {
    !living.iter().any(|other| other.saw(version.content.mark) && !version.saw(other.content.mark))
}

/// One version for each of the contents that nobody has written over, the preferred one first.
pub(crate) fn writers(versions: &[Version]) -> Vec<&Version> {
    let living: Vec<_> = versions.iter().filter(|version| !version.is_removed).collect();
    let mut writers: Vec<_> =
        living.iter().copied().filter(|one| is_latest(one, &living)).collect();
    writers.sort_by_key(|writer| rank(writer.content.mark));
    writers.dedup_by_key(|writer| writer.content.mark);
    writers
}

/// `twins` are the pairs of [`writers`]' contents that have the same bytes.
pub(crate) fn follow(versions: &[Version], twins: &[[Mark; 2]]) -> Fate {
    let (all, mut notes): (Vec<_>, _) = (versions.iter().collect(), Vec::new());
    let (markers, living): (Vec<&Version>, Vec<_>) =
        versions.iter().partition(|one| one.is_removed);
    let (mut links, mut writers) = (surviving_links(&all), writers(versions));
    let is_unwanted =
        |writer: &&Version| markers.iter().any(|marker| marker.saw(writer.content.mark));
    if links.is_empty() {
        // Bytes keep a name unless somebody who had seen them has taken that name away.
        let names_for = |content: Mark| {
            let holders = living.iter().filter(move |holder| holder.content.mark == content);
            let is_dropped = move |link: &&Link| {
                versions.iter().any(|other| other.has_dropped(link) && other.saw(content))
            };
            holders.flat_map(|holder| &holder.links).filter(move |link| !is_dropped(link))
        };
        writers.retain(|writer| names_for(writer.content.mark).next().is_some());
        links = distinct(writers.iter().flat_map(|writer| names_for(writer.content.mark)));
    } else if !writers.iter().all(is_unwanted) {
        writers.retain(|writer| !is_unwanted(writer));
    }
    let Some(winner) = writers.first() else { return gone(&markers, &living) };
    let remover =
        all.iter().find(|one| one.is_removed || links.iter().any(|link| one.has_dropped(link)));
    if let Some(remover) = remover {
        let keeper = living.iter().find(|one| one.has_news_for(remover)).unwrap_or(winner);
        notes.push(Note::new(ConflictKind::Kept, [keeper.mark, remover.mark]));
    }

    let (attributes, mut drafts) = (attributes::merge(&living, &mut notes), Vec::<Draft>::new());
    for writer in &writers {
        let own = writer.content.mark;
        match drafts.iter_mut().find(|draft| twins.contains(&[draft.content.mark, own])) {
            Some(draft) => draft.twins.push(own),
            None if own == winner.content.mark => {
                drafts.push(Draft::new(writer.content, links.clone(), attributes.clone()))
            }
            None => {
                drafts[0].attributes = attributes.modified_as(winner);
                let beside = links.iter().min_by_key(|link| (rank(link.mark), &link.place.name));
                let links = beside.map(|link| link_of_copy(own, link)).into_iter().collect();
                let copy = Draft::new(writer.content, links, attributes.modified_as(writer));
                drafts.push(Draft { tag: Some([own, winner.content.mark]), ..copy });
            }
        }
    }
    Fate { drafts, notes }
}

/// It is the same link whichever name the copy is put beside. Otherwise two sides that had each
/// made the copy ordinary could each seem to have taken away the other's name for it.
fn link_of_copy(content: Mark, beside: &Link) -> Link {
    let place = beside.place.clone();
    Link { id: TransactionId(0), mark: content, place, shifts: 0, previous: None }
}

pub(crate) fn split(versions: &[Version]) -> Fate {
    let (markers, living): (Vec<&Version>, Vec<_>) =
        versions.iter().partition(|one| one.is_removed);
    let active = active(versions);
    let mut sides: Vec<Vec<&Version>> = Vec::new();
    for &version in &active {
        match sides.iter_mut().find(|side| side[0].content.mark == version.content.mark) {
            Some(side) => side.push(version),
            None => sides.push(vec![version]),
        }
    }
    let mut notes = Vec::new();
    if sides.is_empty() {
        return gone(&markers, &living);
    }
    let attributes = attributes::merge(&living, &mut notes);
    let draft = |side: &Vec<&Version>| {
        let (first, links) = (side[0], surviving_links(side));
        let rivals = || {
            active.iter().filter(|other| other.content.mark != first.content.mark).chain(&markers)
        };
        let unaware = rivals().find(|other| !other.saw(first.content.mark));
        let tag = match (unaware, markers.first()) {
            (Some(other), _) => Some([first.content.mark, other.mark]),
            (None, Some(marker)) => Some([first.mark, marker.mark]),
            (None, None) => None,
        };
        let attributes =
            if sides.len() > 1 { attributes.modified_as(first) } else { attributes.clone() };
        // Each of them has taken away the name that the other kept, and one without having seen
        // these bytes.
        let links = if links.is_empty() && unaware.is_some() { first.links.clone() } else { links };
        (!links.is_empty()).then(|| Draft { tag, ..Draft::new(first.content, links, attributes) })
    };
    Fate { drafts: sides.iter().filter_map(draft).collect(), notes }
}

/// The living versions, less those that add nothing but attributes to another.
pub(crate) fn active(versions: &[Version]) -> Vec<&Version> {
    let is_idle = |one: &Version| {
        let leads = |other: &Version| other.is_removed || other.has_news_for(one);
        versions
            .iter()
            .any(|other| other.mark != one.mark && !one.has_news_for(other) && leads(other))
    };
    versions.iter().filter(|one| !one.is_removed && !is_idle(one)).collect()
}

/// For an inode that nothing keeps.
pub(crate) fn gone(markers: &[&Version], living: &[&Version]) -> Fate {
    let lost = |marker: &&Version| {
        let of = |version: &&Version| {
            let moved = version.links.iter().map(|link| link.mark).find(|&mark| !marker.saw(mark));
            moved.or_else(|| version.attributes.unseen_by(marker))
        };
        Some(Note::new(ConflictKind::Removed, [marker.mark, living.iter().find_map(of)?]))
    };
    Fate { drafts: Vec::new(), notes: markers.iter().find_map(lost).into_iter().collect() }
}
