//! What all sites come to agree on for one inode, and how two of them do.

use plait_merge::{Clock, Content, Succession, Version, concurrent};
use plait_model::{FILE_BYTES_MAX, InodeId, Kind, Mark, NewKind, Origin, Timestamp, TreeId};
use plait_netproto::node::Generation;
use serde::{Deserialize, Serialize};

use crate::IDS_MAX;

const VERSIONS_MAX: usize = 4 * IDS_MAX;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Register {
    /// As [`concurrent`] leaves them.
    pub versions: Vec<Version>,
    pub nature: NewKind,
    /// The site that has made the inode.
    pub owner: Origin,
    /// The change sets that have begun the register, in order. Sites can each make the same copy.
    pub born: Vec<Mark>,
    /// Those that have changed it. A site that has seen them all need not be sent it.
    pub changes: Clock,
    /// Contents up to this generation are repairs, and share no block with what a site has.
    pub repaired: Generation,
    /// If it is the top of a fork's copy, the sides that have parted.
    pub fork: Option<[Mark; 2]>,
}

/// Two sites' states, as one of them takes in the other's.
pub struct Meeting {
    pub own: Clock,
    pub theirs: Clock,
    /// For whatever this site has to add.
    pub mark: Mark,
    /// Whether the other site has sent every register that it has.
    pub is_whole: bool,
}

impl Register {
    pub fn new(versions: Vec<Version>, nature: NewKind, owner: Origin, mark: Mark) -> Self {
        let (versions, changes) = (concurrent(versions), Clock::at(mark.site, mark.generation));
        let (repaired, fork) = Default::default();
        Self { versions, nature, owner, born: vec![mark], changes, repaired, fork }
    }

    pub fn is_directory(&self) -> bool {
        self.nature == NewKind::Directory
    }

    pub fn living(&self) -> impl Iterator<Item = &Version> {
        self.versions.iter().filter(|version| !version.is_removed)
    }

    /// The bytes that a site has to hold, in order, since any may come to be shown.
    pub fn contents(&self) -> Vec<Content> {
        let files = self.living().filter(|version| version.kind == Kind::File);
        let mut all: Vec<_> = files.map(|file| file.content).filter(|it| it.size > 0).collect();
        all.sort_by_key(|content| content.mark);
        all.dedup_by_key(|content| content.mark);
        all
    }

    /// Neither order, grouping nor repetition can affect this.
    pub fn join(mut self, other: &Self) -> Self {
        self.versions = concurrent([self.versions, other.versions.clone()].concat());
        self.born.extend(&other.born);
        self.born.sort();
        self.born.dedup_by_key(|mark| mark.site);
        self.changes.join(&other.changes);
        self.owner = self.owner.min(other.owner);
        self.repaired = self.repaired.max(other.repaired);
        self.fork = self.fork.max(other.fork);
        self
    }

    /// With further versions, as part of a change set.
    pub fn with(mut self, versions: impl IntoIterator<Item = Version>, mark: Mark) -> Self {
        self.versions.extend(versions);
        self.versions = concurrent(self.versions);
        self.changes.join(&Clock::at(mark.site, mark.generation));
        self
    }

    fn was_known_to(&self, clock: &Clock) -> bool {
        self.born.iter().any(|&mark| clock.covers(mark))
    }

    /// What is wrong with one that has come from another site, whose clock has to cover it.
    pub fn flaw(&self, id: InodeId, clock: &Clock) -> Option<&'static str> {
        let (mode, owner) = (0.into(), plait_model::Owner { user: 0, group: 0 });
        let Ok(blank) = self.nature.blank(id, mode, owner, Timestamp::default()) else {
            return Some("has a link target that cannot be");
        };
        let (kind, is_root) = (blank.body.kind(), id == InodeId::ROOT);
        let is_known = |mark: Mark| mark.author == TreeId::MAIN && clock.covers(mark);
        let flaw = |version: &Version| {
            let (traits, names) = (version.attributes.traits(), version.links.len());
            let marks = version.links.iter().map(|link| link.mark);
            let times = [traits.accessed, traits.modified, traits.changed];
            let has_its_names = match kind {
                _ if is_root => kind == Kind::Directory && names == 0 && !version.is_removed,
                Kind::Directory => names == 1,
                _ => names > 0 || version.is_removed,
            };
            if version.kind != kind {
                Some("has versions of different kinds")
            } else if !has_its_names || version.places().any(|place| place.parent == id) {
                Some("has names that it cannot have")
            } else if !version.seen.is_sound(IDS_MAX)
                || !clock.includes(&version.seen)
                || !marks.chain([version.mark, version.content.mark]).all(is_known)
            {
                Some("has a version that its sender has not seen")
            } else if version.content.size > FILE_BYTES_MAX
                || times.iter().any(|time| time.checked().is_err())
                || traits.apply_to(&mut blank.clone()).is_err()
            {
                Some("has attributes that it cannot have")
            } else {
                None
            }
        };
        if id.0 == 0 || !(1..=VERSIONS_MAX).contains(&self.versions.len()) {
            Some("has no version, or too many")
        } else if self.born.len() > IDS_MAX
            || !self.changes.is_sound(IDS_MAX)
            || !clock.includes(&self.changes)
        {
            Some("has a change that its sender has not seen")
        } else if concurrent(self.versions.clone()) != self.versions {
            Some("has versions that are out of order")
        } else {
            self.versions.iter().find_map(flaw)
        }
    }
}

impl Meeting {
    /// This site's new register for an inode, unless it stays as it is.
    ///
    /// | This site has | The other has sent | Then                                                   |
    /// |---------------|--------------------|--------------------------------------------------------|
    /// | nothing, ever | a register         | it is taken                                            |
    /// | forgotten it  | one with no news   | nothing, unless the other has sent all                 |
    /// | forgotten it  | one with news      | it is taken, and the delete marker is made again       |
    /// | a register    | all, but not that  | the other's marker is made again, if it has known it   |
    /// | a register    | a register         | they are joined; what the other should have had is sent again |
    pub fn join(&self, own: Option<&Register>, theirs: Option<&Register>) -> Option<Register> {
        let joined = match (own, theirs) {
            (None, Some(theirs)) if !theirs.was_known_to(&self.own) => theirs.clone(),
            (None, Some(theirs)) if self.is_whole || !self.own.includes(&theirs.changes) => {
                self.removed(theirs, &self.own)
            }
            (Some(own), None)
                if own.was_known_to(&self.theirs) && own.living().next().is_some() =>
            {
                self.removed(own, &self.theirs)
            }
            (None, _) | (_, None) => return None,
            (Some(own), Some(theirs)) => {
                let joined = own.clone().join(theirs);
                let is_owed =
                    joined.versions != theirs.versions && self.theirs.includes(&own.changes);
                if is_owed { joined.with([], self.mark) } else { joined }
            }
        };
        (Some(&joined) != own).then_some(joined)
    }

    /// Stands in for a delete marker that a side with this clock has forgotten, and replaces that
    /// wherever it is still known.
    fn removed(&self, register: &Register, seen: &Clock) -> Register {
        let marker =
            Succession { mark: self.mark, seen: seen.clone() }.marker(None, &register.versions);
        register.clone().with(marker, self.mark)
    }
}
