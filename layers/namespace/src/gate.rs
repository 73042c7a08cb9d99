//! What has to wait, or is refused, while a generation is sealed or a merge lands.
//!
//! | While                   | This waits                                                          |
//! |-------------------------|---------------------------------------------------------------------|
//! | main is *calm*          | new errands                                                         |
//! | an inode is *guarded*   | changes to it                                                       |
//! | main is frozen          | new errands and all changes, deferred ones too                      |
//! | a stage is held         | new errands; all use of what it writes; changes to what it has read |
//! | a branch is paused      | changes to it                                                       |
//! | a path is locked        | [changes below it](crate::enclosure)                                |
//!
//! Deferred changes pass all but a freeze, since their leases are being recalled. Calm and guards
//! only help the sequencer to get its way, so they need not outlast a restart.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use plait_model::{Denial, FlushId, InodeId, Level, TreeId, TreeState, keys};
use serde::{Deserialize, Serialize};

use crate::claims::Aspect;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Gate {
    #[default]
    Open,
    Frozen,
    Held(TreeId),
    /// Main shows this stage, whose records are being moved into place.
    Landing(TreeId),
}

#[derive(Default)]
pub(crate) struct Latch {
    pub is_calm: Cell<bool>,
    pub guarded: RefCell<Guarded>,
    /// Whether an inode may have been kept only because a stage is held.
    pub has_spared: Cell<bool>,
    pub last_flush: Cell<FlushId>,
    /// When a client has last asked to change main.
    last_change: Cell<Option<Instant>>,
}

/// What has spoilt a merge by changing under it, and has to wait for the next try.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Guarded {
    Inodes(BTreeSet<InodeId>),
    All,
}

impl Default for Guarded {
    fn default() -> Self {
        Self::Inodes(BTreeSet::new())
    }
}

impl Guarded {
    /// A stage is planned again if main has changed what it relies on. After this many such tries
    /// with just those inodes guarded, all of main waits.
    const GENTLE_TRIES: u32 = 3;
    pub(crate) const TRIES_MAX: u32 = 6;
    pub(crate) const INODES_MAX: usize = 1024;

    /// For the try after this one.
    pub(crate) fn widen(&mut self, tries: u32, changed: BTreeSet<InodeId>) {
        match self {
            Self::Inodes(inodes)
                if tries < Self::GENTLE_TRIES
                    && inodes.len() + changed.len() <= Self::INODES_MAX =>
            {
                inodes.extend(changed)
            }
            _ => *self = Self::All,
        }
    }

    pub(crate) fn has(&self, id: InodeId) -> bool {
        match self {
            Self::Inodes(inodes) => inodes.contains(&id),
            Self::All => true,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        matches!(self, Self::Inodes(inodes) if inodes.is_empty())
    }
}

pub(crate) fn held_stage(namespace: &Namespace) -> Option<TreeId> {
    match namespace.rounds.header().gate {
        Gate::Held(stage) if namespace.tree == TreeId::MAIN => Some(stage),
        _ => None,
    }
}

pub(crate) fn admit_errand(txn: &Txn<'_>) -> Result<(), Setback> {
    let namespace = txn.namespace;
    let is_shut = namespace.latch.is_calm.get()
        || matches!(txn.changes.header.gate, Gate::Frozen | Gate::Held(_));
    if is_shut && namespace.tree == TreeId::MAIN { Err(Setback::Wait) } else { Ok(()) }
}

pub(crate) fn admit_change(txn: &Txn<'_>, id: InodeId) -> Result<(), Setback> {
    let namespace = txn.namespace;
    let is_deferred = match txn.actor {
        Actor::Server | Actor::ErrandOf(_) => return Ok(()),
        Actor::Client(_) => false,
        Actor::Deferring(_) => true,
    };
    if namespace.tree == TreeId::MAIN {
        namespace.latch.last_change.set(Some(namespace.host.now()));
    }
    let must_wait = match (namespace.own_view, namespace.state()) {
        (None, _) if txn.changes.header.gate == Gate::Frozen => true,
        (None, _) => {
            !is_deferred
                && (namespace.latch.guarded.borrow().has(id) || txn.claimed.borrow().contains(&id))
        }
        (Some(_), _) if namespace.trees.is_snapshot(namespace.tree) => {
            return Err(Denial::Snapshot.into());
        }
        (Some(_), TreeState::Open) => false,
        (Some(_), TreeState::Paused) => !is_deferred,
        (Some(_), _) => return Err(Denial::Ended.into()),
    };
    if must_wait { Err(Setback::Wait) } else { Ok(()) }
}

pub(crate) async fn admit_visit(txn: &Txn<'_>, id: InodeId, exists: bool) -> Result<(), Setback> {
    let (Some(stage), Actor::Client(client)) = (held_stage(txn.namespace), txn.actor) else {
        return Ok(());
    };
    let has = async |aspect: Aspect| {
        Ok::<_, Setback>(txn.raw(keys::in_tree(stage, &aspect.key(id))).await?.is_some())
    };
    // Another partition may already show a name of an inode that the stage brings.
    if !exists {
        return Err(Setback::Wait);
    }
    if Box::pin(has(Aspect::Read)).await? {
        txn.claimed.borrow_mut().push(id);
        // A holder may have a call to finish before it can release.
        let is_holder = txn.namespace.leases.borrow().level(id, client) >= Level::Shared;
        if !is_holder && Box::pin(has(Aspect::Written)).await? {
            return Err(Setback::Wait);
        }
    }
    Ok(())
}

/// Whether clients are changing main on this partition just now.
pub(crate) fn has_writers(main: &Namespace) -> bool {
    const MEMORY: Duration = Duration::from_millis(100);
    main.latch.last_change.get().is_some_and(|last| main.host.now() < last + MEMORY)
}
