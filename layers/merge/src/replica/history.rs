//! All the versions that one inode has ever had.

use std::collections::BTreeMap;

use bytes::Bytes;
use plait_model::{InodeId, Kind, Mark};

use crate::{Link, Version, concurrent};

pub(super) type Histories = BTreeMap<InodeId, History>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct History {
    pub versions: BTreeMap<Mark, Version>,
    /// By the mark of their [`Content`](crate::Content).
    pub tokens: BTreeMap<Mark, Bytes>,
}

impl History {
    pub(super) fn insert(&mut self, version: Version) {
        self.versions.insert(version.mark, version);
    }

    pub(super) fn join(&mut self, other: &Self) {
        for (&mark, version) in &other.versions {
            self.versions.entry(mark).or_insert_with(|| version.clone());
        }
        self.tokens.extend(other.tokens.clone());
    }

    pub(super) fn register(&self) -> Vec<Version> {
        self.register_within(|_| true)
    }

    /// The register of a side that had only these versions.
    pub(super) fn register_within(&self, has: impl Fn(&Version) -> bool) -> Vec<Version> {
        concurrent(self.versions.values().filter(|version| has(version)).cloned().collect())
    }

    pub(super) fn is_directory(&self) -> bool {
        self.versions.values().any(|version| version.kind == Kind::Directory)
    }

    pub(super) fn has_had(&self, link: &Link) -> bool {
        self.versions.values().flat_map(|version| &version.links).any(|own| own.is(link))
    }

    pub(super) fn is_copy_of(&self, source: InodeId) -> bool {
        self.versions.values().any(|version| version.source == Some(source))
    }
}
