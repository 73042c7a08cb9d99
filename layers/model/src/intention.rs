//! Work that a partition has begun and will finish, whatever crashes.

use plait_netproto::ClientId;
use plait_netproto::node::{IntentionId, Op};
use serde::{Deserialize, Serialize};

use crate::{Era, InodeId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Intention {
    /// Forget this client's replies once it has gone.
    Session(ClientId, Era),
    /// Trim the file if its writer goes without saying that all it wrote is within the size.
    Write(InodeId),
    /// Remove what the file's stripes hold past its size.
    Trim(InodeId),
    /// The inode has no name: remove it and its stripes once nobody has it open.
    Remove(InodeId),
}

impl Intention {
    /// Sessions sort first, so that a pass over the intentions ends them before it looks at what
    /// they held.
    pub fn id(self) -> IntentionId {
        let (kind, subject) = match self {
            Self::Session(client, _) => (0, client.0),
            Self::Write(inode) => (1, inode.0),
            Self::Trim(inode) => (2, inode.0),
            Self::Remove(inode) => (3, inode.0),
        };
        IntentionId(kind << 64 | u128::from(subject))
    }

    pub fn open(self) -> Op {
        Op::OpenIntention(plait_netproto::node::Intention {
            id: self.id(),
            plan: crate::encode(&self),
        })
    }

    pub fn close(self) -> Op {
        Op::CloseIntention(self.id())
    }
}
