//! All that a client knows of one inode.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use plait_model::{
    Birth, FsError, Inode, InodeId, LeaseSerial, Level, Locks, PartitionId, Release, Sequence,
};
use plait_runtime::{Signal, Turns};

use crate::bracket::Brackets;
use crate::downstream::Exposure;
use crate::names::Tenure;
use crate::overwrites::Unseen;
use crate::shifts::Shifts;
use crate::stripes::BlockMap;

pub(crate) struct Node {
    pub id: InodeId,
    /// Where it is if we have a lease, and otherwise where to start asking.
    pub partition: Cell<PartitionId>,
    pub lease: Cell<Lease>,
    /// With our deferred changes. `None` if it is not known, or not covered by the lease.
    pub inode: RefCell<Option<Inode>>,
    /// New each time that `inode` is set.
    pub revision: Cell<Revision>,
    pub brackets: Brackets,
    /// Of a directory's cached names.
    pub tenure: Cell<Tenure>,
    pub shifts: Shifts,
    pub users: Users,
    pub saving: Saving,
    pub locking: Locking,
    pub block_map: BlockMap,
    pub exposure: Exposure,
    pub changed: Signal,
    /// What the cache has counted for it.
    pub weight: Cell<usize>,
}

/// One state of one cached inode. A client has no two alike.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Revision(pub u64);

#[derive(Clone, Copy, Default)]
pub(crate) struct Lease {
    pub level: Level,
    pub serial: LeaseSerial,
    pub alone: bool,
    pub contended_until: Option<Instant>,
    /// What the server wants us to go down to.
    pub recalled: Option<Level>,
    /// The recall lets no new user in.
    pub yielding: bool,
    /// Its pin is being claimed at another partition.
    pub migrating: bool,
}

#[derive(Default)]
pub(crate) struct Users {
    pub opens: Cell<u32>,
    /// Calls that rely on the lease, and that a recall waits for.
    pub holders: Cell<u32>,
    /// Calls that are asking for each level.
    pub claimants: [Cell<u32>; 4],
    /// Edits are made one at a time.
    pub turn: Turns,
    pub last_used: Cell<Option<Instant>>,
    /// Whether this client has changed it since it last gave any of the lease back.
    pub has_changed: Cell<bool>,
    /// This client has taken its last name.
    pub orphaned: Cell<bool>,
    /// That was answered early, and the inode's partition may not know yet.
    pub unsettled: Cell<bool>,
}

#[derive(Default)]
pub(crate) struct Saving {
    /// The deferred change that created it, and the last that touched it.
    pub born: Cell<Sequence>,
    pub last: Cell<Sequence>,
    /// Whether the server has, or will have, us down as the file's writer.
    pub writing: Cell<bool>,
    /// Whether it has yet to hear that a write has failed, because it could not be reached.
    pub owes_end: Cell<bool>,
    /// Whether a punch or a clone is changing its stripes, and will end that write itself.
    pub direct: Cell<bool>,
    /// Counts the times that it may have shrunk.
    pub shrinks: Cell<u32>,
    /// Whether we have had to guess how many blocks it has.
    pub guessed: Cell<bool>,
    pub unseen: Unseen,
    /// How often changes or locks have been lost, and why the last were.
    pub losses: Cell<u32>,
    pub loss: RefCell<Option<FsError>>,
}

#[derive(Default)]
pub(crate) struct Locking {
    pub held: RefCell<Locks>,
    pub turn: Turns,
    /// Counts the reasons for a waiter to try again.
    pub chances: Cell<u32>,
    pub losses: Cell<u32>,
}

impl Node {
    pub(crate) fn new(id: InodeId, home: PartitionId) -> Self {
        let (lease, inode, tenure, users, saving, locking, block_map, exposure, changed, weight) =
            Default::default();
        Self {
            id,
            partition: Cell::new(home),
            lease,
            inode,
            revision: Cell::default(),
            brackets: Brackets::default(),
            tenure,
            shifts: Shifts::default(),
            users,
            saving,
            locking,
            block_map,
            exposure,
            changed,
            weight,
        }
    }

    pub(crate) fn level(&self) -> Level {
        self.lease.get().level
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.users.opens.get() > 0 || !self.locking.held.borrow().0.is_empty()
    }

    pub(crate) fn update_lease(&self, change: impl FnOnce(&mut Lease)) {
        let mut lease = self.lease.get();
        change(&mut lease);
        self.lease.set(lease);
        self.changed.notify();
    }

    /// What tells the server how much of the lease we have.
    pub(crate) fn release(&self) -> Release {
        Release { inode: self.id, serial: self.lease.get().serial, level: self.level() }
    }

    /// Forgets the inode and, of a directory, its names. The lease stays.
    pub(crate) fn make_stale(&self) {
        self.inode.take();
        self.tenure.take();
        self.brackets.disturb();
        self.saving.guessed.set(false);
    }

    pub(crate) fn set_head(&self, head: Birth) {
        if let Some(Ok(file)) = self.inode.borrow_mut().as_mut().map(Inode::file_mut) {
            file.head = head;
        }
    }

    pub(crate) fn fail_open_files(&self, error: &FsError) {
        self.saving.losses.update(|count| count + 1);
        self.saving.loss.replace(Some(error.clone()));
    }

    pub(crate) fn give_chance(&self) {
        self.locking.chances.update(|count| count.wrapping_add(1));
        self.changed.notify();
    }
}
