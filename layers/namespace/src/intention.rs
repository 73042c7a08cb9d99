//! Work that a partition has begun and will finish, whatever crashes.

use plait_cluster::Mirror;
use plait_model::{Era, FsError, InodeId, Profile, TreeId, decode, encode};
use plait_netproto::ClientId;
use plait_netproto::node::{self, IntentionId, Op};
use serde::{Deserialize, Serialize};

use crate::errands::Errand;
use crate::sequencer::Mandate;

const PAGE: u32 = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Intention {
    /// Wait for this client after a restart, and forget its replies once it has gone.
    Session(ClientId, Era, Profile),
    Errand(Errand),
    /// The inode has a writer, is being trimmed, or has no name.
    Tidy(TreeId, InodeId),
    /// On partition 0, the order that is being carried out.
    Order(Mandate),
}

/// The kinds of intention.
#[derive(Clone, Copy)]
pub(crate) enum Topic {
    Session,
    Errand,
    Tidy(TreeId),
    Order,
}

impl Topic {
    pub(crate) fn id(self, subject: u64) -> IntentionId {
        let kind = match self {
            Self::Session => 1,
            Self::Errand => 2,
            Self::Tidy(tree) => tree.0 << 8 | 3,
            Self::Order => 4,
        };
        IntentionId(u128::from(kind) << 64 | u128::from(subject))
    }

    pub(crate) fn close(self, subject: u64) -> Op {
        Op::CloseIntention(self.id(subject))
    }

    pub(crate) async fn is_open(self, group: &Mirror, subject: u64) -> Result<bool, FsError> {
        let id = self.id(subject);
        Ok(group
            .intentions(Some(IntentionId(id.0 - 1)), 1)
            .await?
            .iter()
            .any(|found| found.id == id))
    }

    /// Shows `visit` each open intention of this kind.
    pub(crate) async fn for_each(
        self,
        group: &Mirror,
        mut visit: impl AsyncFnMut(Intention),
    ) -> Result<(), FsError> {
        let mut after = IntentionId(self.id(0).0 - 1);
        loop {
            let mut page = group.intentions(Some(after), PAGE).await?;
            page.retain(|found| found.id <= self.id(u64::MAX));
            for found in &page {
                visit(decode(&found.plan)?).await;
            }
            match page.get(PAGE as usize - 1) {
                Some(last) => after = last.id,
                None => return Ok(()),
            }
        }
    }
}

impl Intention {
    /// Opens it, or replaces its plan.
    pub(crate) fn open(&self) -> Op {
        let id = match self {
            Self::Session(client, ..) => Topic::Session.id(client.0),
            Self::Errand(errand) => Topic::Errand.id(errand.id.0),
            Self::Tidy(tree, inode) => Topic::Tidy(*tree).id(inode.0),
            Self::Order(_) => Topic::Order.id(0),
        };
        Op::OpenIntention(node::Intention { id, plan: encode(self) })
    }
}
