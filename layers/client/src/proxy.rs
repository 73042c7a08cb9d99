//! What a gateway needs of a client beyond its public calls.

use plait_model::{
    AttributeChanges, Attributes, Change, Changed, Cookie, Edit, FsError, Inode, InodeId, Level,
    Listing, Place, Request, Tag, Target, TreeId, Work,
};

use crate::session::{expect_answer, failure};
use crate::{Client, changes, contents, leases, listings, queries};

/// A client that acts for others, who keep no session with it.
#[doc(hidden)]
pub struct Proxy(pub Client);

impl Proxy {
    pub fn tree(&self) -> TreeId {
        self.0.shared().tree_id()
    }

    /// Goes up whenever changes that had not been synced may have been lost.
    pub fn losses(&self) -> u64 {
        self.0.shared().losses.count.get()
    }

    pub async fn inode(&self, id: InodeId) -> Result<Inode, FsError> {
        let shared = self.0.shared();
        queries::inode(shared, &shared.cache.node(id), Level::Shared).await
    }

    /// As [`inode`](Self::inode), if that takes no request.
    pub fn known_attributes(&self, id: InodeId) -> Option<Attributes> {
        let shared = self.0.shared();
        let node = shared.cache.find(id).filter(|it| leases::covers(shared, it, Level::Shared))?;
        node.inode.borrow().as_ref().map(|inode| inode.attributes(id))
    }

    pub async fn find(&self, place: &Place) -> Result<Option<Target>, FsError> {
        Ok(queries::find(self.0.shared(), place).await?.map(|(target, _)| target))
    }

    /// The names of an inode that has just been read, and so has no unsaved ones elsewhere.
    pub async fn places(&self, id: InodeId) -> Result<Vec<Place>, FsError> {
        queries::places(self.0.shared(), id).await
    }

    /// As [`Client::list`], for a caller that will read each entry's inode.
    pub async fn list_fully(
        &self,
        directory: InodeId,
        after: Cookie,
        limit: u32,
    ) -> Result<Listing, FsError> {
        listings::list(self.0.shared(), directory, after, limit, Level::Shared).await
    }

    /// Makes a change durably, unless any client has made one with this tag.
    pub async fn change(&self, tag: Tag, change: Change) -> Result<Option<Attributes>, FsError> {
        // The verifier has told of any loss, and a flood of them must not bar all renames for good.
        drop(self.0.shared().losses.report_any());
        changes::change_with(self.0.shared(), change, Some(tag)).await
    }

    /// `None` if no change with this tag and this [subject](Change::subject) has been made.
    pub async fn deed(&self, tag: Tag, subject: InodeId) -> Result<Option<Changed>, FsError> {
        let shared = self.0.shared();
        let subject = shared.cache.node(subject);
        let answer =
            shared.session(subject.partition.get())?.call(shared, Request::Deed(tag)).await;
        expect_answer!(answer.map_err(failure)?, Deed)
    }

    /// Makes the changes that `plan` comes up with for the inode as it is at that moment, unless any
    /// client has saved changes with this tag.
    pub async fn set_attributes<E: From<FsError>>(
        &self,
        tag: Tag,
        id: InodeId,
        plan: impl Fn(&Inode) -> Result<AttributeChanges, E>,
    ) -> Result<(), E> {
        let shared = self.0.shared();
        let node = shared.cache.node(id);
        if self.deed(tag, id).await?.is_some() {
            return Ok(());
        }
        loop {
            let changes = plan(&self.inode(id).await?)?;
            if changes == AttributeChanges::default() {
                return Ok(());
            }
            let still_holds = || match node.inode.borrow().as_ref().map(&plan) {
                Some(Ok(again)) if again == changes => Ok(()),
                _ => Err(FsError::Interrupted),
            };
            match contents::edit(shared, &node, &still_holds, Edit::Attributes(changes)).await {
                Err(FsError::Interrupted) => leases::settle(shared, &node).await,
                outcome => break outcome.map(drop)?,
            }
        }
        shared.backlog.push(shared, Work::Deed(tag), shared.now(), vec![node], None, None);
        Ok(())
    }
}
