//! The versions behind what a merge has resolved, kept for as long as a branch may come that is
//! concurrent with them. With these, that branch meets the sides themselves and not their outcome,
//! so the order of merges makes no difference.
//!
//! Main's users know nothing of this. Once one has changed what a resolution rests on, the residue
//! is *void*, and what it has shown counts as ordinary files.

use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use plait_merge::{Memo, Version};
use plait_model::{
    FsError, InodeId, Mark, Place, Refusal, SEQUENCER, TreeId, TreeKind, decode, encode, keys,
};
use plait_netproto::node::Generation;
use plait_netproto::node::limits::ITEMS_MAX;
use plait_versions::{Pages, history};
use serde::{Deserialize, Serialize};

use super::Stage;
use crate::reaper;
use crate::server::Namespace;

const VERSIONS: u8 = b'Y';
const PLACES: u8 = b'Z';
const PART_BYTES: usize = 1400;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Residue {
    pub versions: Vec<Version>,
    /// What main has of it, each with the contents that it stands for.
    pub shown: Vec<(InodeId, Vec<Mark>)>,
    pub united_with: Option<InodeId>,
    /// What it rests on, each with the generation since which it has.
    pub basis: Vec<(Support, Generation)>,
    /// Whether a branch made the inode and main has never shown it, so that no tree can have it.
    pub is_unborn: bool,
    #[serde(skip)]
    pub parts: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Support {
    Inode(InodeId),
    /// A name that a copy stands for, and that no user has given to anything since.
    Name(Place),
}

/// Those of main. Only the sequencer changes them, so they stay as they are during a plan.
pub(super) struct Residues<'a> {
    stage: &'a Stage<'a>,
    pub are_none: bool,
    known: Memo<InodeId, Option<Rc<Residue>>>,
}

impl<'a> Residues<'a> {
    pub(super) async fn open(stage: &'a Stage<'a>) -> Result<Self, FsError> {
        let (from, to) = keys::starting_with(&[VERSIONS]);
        Ok(Self {
            stage,
            known: Memo::default(),
            are_none: stage.server().records.group.scan(from, to, 1).await?.is_empty(),
        })
    }

    pub(super) async fn get(&self, id: InodeId) -> Result<Option<Rc<Residue>>, FsError> {
        if self.are_none { Ok(None) } else { self.known.or_find(id, self.read(id)).await }
    }

    async fn read(&self, id: InodeId) -> Result<Option<Rc<Residue>>, FsError> {
        let bounds = keys::starting_with(&keys::compose(VERSIONS, &[id.0]));
        let records = Pages::raw(&self.stage.server().records.group, bounds).all().await?;
        let parts = records.iter().map(|(_, value)| Ok(history::unstamp(value)?.1));
        let parts = parts.collect::<Result<Vec<_>, FsError>>()?;
        let residue =
            (!parts.is_empty()).then(|| decode::<Residue>(&parts.concat())).transpose()?;
        Ok(residue.map(|residue| Rc::new(Residue { parts: parts.len() as u64, ..residue })))
    }

    /// The inodes whose versions may have a name in a directory, by the hashes of the names from
    /// `from` up to `to`. With the hash from which there may be more.
    pub(super) async fn within(
        &self,
        parent: InodeId,
        from: u64,
        to: u64,
    ) -> Result<(Vec<InodeId>, Option<u64>), FsError> {
        if self.are_none {
            return Ok(Default::default());
        }
        let [first, end] = [from, to].map(|hash| keys::compose(PLACES, &[parent.0, hash]));
        let page = self.stage.server().records.group.scan(first, end, ITEMS_MAX as u32).await?;
        let rest = page
            .get(ITEMS_MAX - 1)
            .and_then(|(last, _)| keys::word(last, 1))
            .map(|last| last.max(from + 1));
        Ok((page.iter().filter_map(|(key, _)| keys::word(key, 2)).map(InodeId).collect(), rest))
    }

    pub(super) fn replace(&self, id: InodeId, old: Option<&Residue>, new: Option<&Residue>) {
        let (stage, now) = (self.stage, self.stage.mark().generation);
        let bytes = new.map(encode).unwrap_or_default();
        let mut parts = bytes.chunks(PART_BYTES).map(|part| history::stamp(now, part));
        for number in 0..old.map_or(0, |old| old.parts).max(parts.len() as u64) {
            stage.put_raw(SEQUENCER, keys::compose(VERSIONS, &[id.0, number]), parts.next());
        }
        let places = new.iter().flat_map(|new| &new.versions).flat_map(Version::places);
        for place in places.collect::<BTreeSet<_>>() {
            let key = keys::compose(
                PLACES,
                &[place.parent.0, stage.main.reader.bucket_of(place).0, id.0],
            );
            stage.put_raw(SEQUENCER, key, Some(history::stamp(now, &[])));
        }
    }
}

/// The base of the oldest branch that can still be merged, if need be but for one.
pub(crate) fn oldest_branch(main: &Namespace, except: Option<TreeId>) -> Option<Generation> {
    let branches =
        main.trees.select(|tree| tree.is_listed() && tree.kind() == Some(TreeKind::Branch));
    branches.iter().filter(|branch| Some(branch.id) != except).map(|branch| branch.base).min()
}

/// Removes the residues, delete markers among them, that every branch has seen.
pub(crate) async fn forget_resolutions(main: &Namespace) -> Result<(), Refusal> {
    let oldest = oldest_branch(main, None);
    let is_seen = |value: &Bytes| {
        history::unstamp(value).is_ok_and(|(made, _)| oldest.is_none_or(|base| made <= base))
    };
    for kind in [VERSIONS, PLACES] {
        reaper::clear(main, keys::starting_with(&[kind]), is_seen).await?;
    }
    Ok(())
}
