//! What a stage relies on in main. It lands only if all of that is still as it was.

use bytes::Bytes;
use plait_model::{
    Body, Bucket, BucketId, FileState, Inode, InodeId, Lineage, Timestamp, fingerprint, keys,
};
use plait_netproto::node::Generation;
use serde::{Deserialize, Serialize};

/// What a claim's key starts with, within its stage.
pub(crate) const CLAIMS: u8 = b'Q';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aspect {
    /// An inode. Names may come and go in a directory meanwhile. Every other claim comes with this.
    Read,
    /// The stage has a record for it.
    Written,
    /// All the names in a directory.
    Listed,
    /// Those that have one hash.
    Bucket(BucketId),
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Claim {
    fingerprint: u64,
    /// The entries and subdirectories in main that a staged directory's counts start from.
    pub counts: [u64; 2],
    pub is_orphan: bool,
}

impl Aspect {
    pub(crate) fn key(self, id: InodeId) -> Bytes {
        let (aspect, part) = match self {
            Self::Read => (0, 0),
            Self::Written => (1, 0),
            Self::Listed => (2, 0),
            Self::Bucket(bucket) => (3, bucket.0),
        };
        keys::compose(CLAIMS, &[id.0, aspect, part])
    }

    pub(crate) fn parse(key: &[u8]) -> Option<(InodeId, Self)> {
        let aspect = match keys::word(key, 1)? {
            0 => Self::Read,
            1 => Self::Written,
            2 => Self::Listed,
            _ => Self::Bucket(BucketId(keys::word(key, 2)?)),
        };
        Some((InodeId(keys::word(key, 0)?), aspect))
    }
}

impl Claim {
    pub(crate) fn on_bucket(bucket: &Bucket) -> Self {
        Self { fingerprint: fingerprint(bucket), ..Self::default() }
    }

    pub(crate) fn on_inode(id: InodeId, inode: Option<&Inode>, aspect: Aspect) -> Self {
        let Some(mut inode) = inode.cloned() else { return Self::default() };
        let (is_orphan, mut counts) = (inode.is_orphan(id), [0; 2]);
        match &mut inode.body {
            Body::File(file) => {
                *file = FileState { stirred: Generation::default(), ..file.at_rest() }
            }
            Body::Directory(directory) if aspect != Aspect::Listed => {
                counts =
                    [&mut directory.entries, &mut directory.subdirectories].map(std::mem::take);
                (inode.modified, inode.changed) = <(Timestamp, Timestamp)>::default();
                inode.lineage = Lineage::default();
            }
            _ => {}
        }
        Self { fingerprint: fingerprint(&inode), counts, is_orphan }
    }

    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}
