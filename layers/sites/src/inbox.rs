//! What another site has sent, until it is applied: a tree's overlay with registers and files in it.
//!
//! The tree pins a generation of main, so a file there shares the stripes that it has in common
//! with main's. It outlasts restarts, and a transfer goes on from the files that are whole.

use plait_cluster::Groups;
use plait_merge::Clock;
use plait_model::{FsError, InodeId, Mark, PartitionId, Tree, fingerprint};
use plait_versions::{Reader, Shelf, View};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::parts::{self, Scan};
use crate::{Holder, Register, keys};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OfferId(pub u64);

/// What a site is sent beside the registers that it has not seen.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// All that lies in these directories.
    Below(Vec<InodeId>),
    All,
}

/// Comes last, and says what the registers add up to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Heading {
    pub offer: OfferId,
    /// The sender's.
    pub clock: Clock,
    pub scope: Scope,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offered {
    /// One of an earlier offer counts for nothing.
    pub offer: OfferId,
    pub register: Register,
    /// Where the sender has the contents.
    pub holders: Vec<Holder>,
}

pub struct Inbox {
    pub files: Reader,
    shelf: Shelf,
}

impl Inbox {
    pub fn new(groups: &Groups, tree: &Tree) -> Result<Self, FsError> {
        let files = Reader::new(groups, View::of(tree).bare());
        Ok(Self { shelf: files.shelf(PartitionId(0))?, files })
    }

    /// The files that one of an inode's contents may be in. One that is whole has that mark on its
    /// bytes.
    pub fn slots(id: InodeId, content: Mark) -> [InodeId; 2] {
        [id, id.derived(fingerprint(&("slot", id, content)))]
    }

    async fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>, FsError> {
        let part = async |number| self.shelf.get(parts::key(key, number)).await;
        parts::gather(part(0).await?, &part).await
    }

    pub async fn heading(&self) -> Result<Option<Heading>, FsError> {
        self.get(&keys::heading()).await
    }

    pub async fn register(&self, offer: OfferId, id: InodeId) -> Result<Option<Register>, FsError> {
        let found = self.get::<Offered>(&keys::of(keys::OFFERED, id)).await?;
        Ok(found.filter(|found| found.offer == offer).map(|found| found.register))
    }

    /// Shows `visit` the registers of one offer.
    pub async fn for_pages<E: From<FsError>>(
        &self,
        offer: OfferId,
        mut visit: impl AsyncFnMut(Vec<(InodeId, Offered)>) -> Result<(), E>,
    ) -> Result<(), E> {
        let bounds = plait_model::keys::starting_with(&[keys::OFFERED]);
        let mut scan = Scan::<Offered>::new(self.shelf.pages(bounds));
        while let Some(page) = scan.next().await? {
            let own = page.into_iter().filter(|(_, offered)| offered.offer == offer);
            let own = own.map(|(key, offered)| Ok((keys::inode_in(&key, 0)?, offered)));
            visit(own.collect::<Result<_, FsError>>()?).await?;
        }
        Ok(())
    }
}
