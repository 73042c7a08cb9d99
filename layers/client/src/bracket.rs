//! Tells what has happened to an inode in the course of one call.

use std::cell::Cell;
use std::rc::Rc;

use plait_model::{Attributes, FsError, InodeId, Level};

use crate::node::Node;
use crate::{Client, leases, queries};

#[derive(Default)]
pub(crate) struct Brackets {
    open: Cell<u32>,
    /// Counts the times that another call, or another client, may have begun to change the inode.
    disturbances: Cell<u32>,
}

impl Brackets {
    pub(crate) fn disturb(&self) {
        self.disturbances.update(|count| count.wrapping_add(1));
    }
}

/// Around a change to one inode.
#[doc(hidden)]
pub struct Bracket<'a> {
    client: &'a Client,
    node: Rc<Node>,
    before: Option<Attributes>,
    disturbances: u32,
    losses: u32,
}

impl<'a> Bracket<'a> {
    pub fn open(client: &'a Client, id: InodeId) -> Self {
        let node = client.shared().cache.node(id);
        let Brackets { open, disturbances } = &node.brackets;
        let before = client.known_attributes(id).filter(|_| open.get() == 0);
        open.update(|count| count + 1);
        node.brackets.disturb();
        let (disturbances, losses) = (disturbances.get(), node.saving.losses.get());
        Self { client, node, before, disturbances, losses }
    }

    /// Makes the inode's changes durable. Fails if any have been lost since this was opened.
    pub async fn save(&self) -> Result<(), FsError> {
        let saving = &self.node.saving;
        self.client.shared().backlog.save(saving.last.get()).await;
        let loss = saving.loss.borrow().clone().filter(|_| saving.losses.get() != self.losses);
        let Some(loss) = loss else { return Ok(()) };
        // So that the inode's next sync is not blamed for it.
        drop(self.client.shared().losses.report(self.node.id));
        Err(loss)
    }

    /// The attributes before and after. The first are given only if nothing else can have come between.
    pub async fn close(self) -> (Option<Attributes>, Option<Attributes>) {
        let (shared, node) = (self.client.shared(), &self.node);
        let after = queries::inode(shared, node, Level::Shared).await.ok();
        let is_alone = node.brackets.disturbances.get() == self.disturbances
            && leases::covers(shared, node, Level::Shared);
        (self.before.filter(|_| is_alone), after.map(|inode| inode.attributes(node.id)))
    }
}

impl Drop for Bracket<'_> {
    fn drop(&mut self) {
        self.node.brackets.open.update(|count| count - 1);
    }
}
