//! The clients that the server knows, and the files that they have open.
//!
//! Only that a session exists is durable. After a restart each client says again what it has open,
//! and until it has, or its time is up, it may have anything open.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use plait_model::{Era, FsError, HANDLES_MAX, Handle, InodeId};
use plait_netproto::ClientId;

/// How long a client may be without a connection before it is forgotten.
pub(crate) const GRACE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Sessions {
    sessions: BTreeMap<ClientId, Session>,
    /// How many handles each open inode has.
    open: BTreeMap<InodeId, usize>,
    /// Open inodes whose removal waits for their last close.
    awaited: BTreeSet<InodeId>,
    /// Clients from before the restart that have not attached since.
    unheard: BTreeSet<ClientId>,
}

struct Session {
    era: Era,
    absent_since: Option<Instant>,
    handles: BTreeMap<Handle, InodeId>,
}

impl Sessions {
    pub(crate) fn recall(&mut self, client: ClientId, era: Era, now: Instant) {
        self.sessions
            .insert(client, Session { era, absent_since: Some(now), handles: BTreeMap::new() });
        self.unheard.insert(client);
    }

    /// Returns the session's era, which is `fresh` if the client was not known.
    pub(crate) fn attach(
        &mut self,
        client: ClientId,
        handles: &[(Handle, InodeId)],
        fresh: Era,
    ) -> Result<Era, FsError> {
        let era = self.end(client).unwrap_or(fresh);
        self.sessions.insert(client, Session { era, absent_since: None, handles: BTreeMap::new() });
        handles.iter().try_for_each(|&(handle, inode)| self.open(client, handle, inode))?;
        Ok(era)
    }

    pub(crate) fn disconnect(&mut self, client: ClientId, now: Instant) {
        if let Some(session) = self.sessions.get_mut(&client) {
            session.absent_since.get_or_insert(now);
        }
    }

    pub(crate) fn end(&mut self, client: ClientId) -> Option<Era> {
        self.unheard.remove(&client);
        let session = self.sessions.remove(&client)?;
        for inode in session.handles.into_values() {
            self.release(inode);
        }
        Some(session.era)
    }

    pub(crate) fn is_known(&self, client: ClientId) -> bool {
        self.sessions.contains_key(&client)
    }

    pub(crate) fn is_attached(&self, client: ClientId) -> bool {
        self.sessions.get(&client).is_some_and(|session| session.absent_since.is_none())
    }

    /// Whether the client is unknown, or has been away for too long.
    pub(crate) fn has_lapsed(&self, client: ClientId, now: Instant) -> bool {
        self.sessions
            .get(&client)
            .is_none_or(|session| session.absent_since.is_some_and(|since| now - since >= GRACE))
    }

    /// Whether a client that is away may be keeping a removed file alive.
    pub(crate) fn absentees_may_hold_files(&self) -> bool {
        let holds =
            |session: &Session| session.handles.values().any(|inode| self.awaited.contains(inode));
        !self.unheard.is_empty()
            || self
                .sessions
                .values()
                .any(|session| session.absent_since.is_some() && holds(session))
    }

    pub(crate) fn open(
        &mut self,
        client: ClientId,
        handle: Handle,
        inode: InodeId,
    ) -> Result<(), FsError> {
        let handles = &mut self.sessions.get_mut(&client).ok_or(FsError::Stale)?.handles;
        if handles.len() >= HANDLES_MAX && !handles.contains_key(&handle) {
            return Err(FsError::TooManyOpen);
        }
        let replaced = handles.insert(handle, inode);
        *self.open.entry(inode).or_default() += 1;
        if let Some(inode) = replaced {
            self.release(inode);
        }
        Ok(())
    }

    /// True if an inode's removal was waiting for this.
    pub(crate) fn close(&mut self, client: ClientId, handle: Handle) -> bool {
        let inode =
            self.sessions.get_mut(&client).and_then(|session| session.handles.remove(&handle));
        inode.is_some_and(|inode| self.release(inode))
    }

    fn release(&mut self, inode: InodeId) -> bool {
        let count = self.open.get_mut(&inode).expect("every handle is counted");
        *count -= 1;
        *count == 0 && self.open.remove(&inode).is_some() && self.awaited.remove(&inode)
    }

    /// Whether an inode that has no name must stay for now.
    pub(crate) fn must_keep(&mut self, inode: InodeId) -> bool {
        let is_open = self.open.contains_key(&inode);
        if is_open {
            self.awaited.insert(inode);
        }
        is_open || !self.unheard.is_empty()
    }
}
