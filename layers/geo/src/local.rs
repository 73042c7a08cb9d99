//! The replicator's dealings with its own cluster: orders, and the trees that it has in use.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use plait_client::Agent;
use plait_cluster::Groups;
use plait_merge::Clock;
use plait_model::keys::{self, Table};
use plait_model::{
    FsError, InodeId, PartitionId, SEQUENCER, Stored, Tree, TreeError, TreeId, decode, encode,
};
use plait_runtime::{Pending, Signal, Turn, Turns};
use plait_sites::{Books, Call, Job, Ledger, Order, Position, Reply, Sequel, Verdict};
use plait_versions::{Reader, View};

use crate::protocol::FILES_MAX;

/// Keeps a tree for as long as it lives.
pub(crate) type Pin = Rc<Tree>;

pub(crate) struct Local {
    pub agent: Agent,
    pub books: Books,
    ledger: RefCell<Ledger>,
    trees: RefCell<Vec<Tree>>,
    pins: RefCell<Vec<Weak<Tree>>>,
    turns: Turns,
    /// An order may be under way that will give up trees, and change the ledger.
    is_in_doubt: Cell<bool>,
    changed: Rc<Signal>,
}

/// Main at one moment, with as much of the log as matches it.
pub(crate) struct Seal {
    pub pin: Pin,
    pub position: Position,
    pub clock: Clock,
    pub files: Reader,
}

/// While it lives no order is under way, so the records hold still.
pub(crate) struct Floor<'a> {
    local: &'a Local,
    _turn: Turn<'a>,
}

impl Seal {
    /// Some of the inodes that a partition has, and where the next page is from.
    pub(crate) async fn inodes(
        &self,
        at: PartitionId,
        from: InodeId,
    ) -> Result<(Vec<InodeId>, Option<(PartitionId, InodeId)>), FsError> {
        let records = self
            .files
            .shelf(at)?
            .scan((keys::inode(from), Table::Inodes.bounds().1), FILES_MAX as u32)
            .await?;
        let is_here = |record: &[u8]| !matches!(decode(record), Ok(Stored::Forward(_)));
        let id = |key: &[u8]| keys::parse(key).map(|(id, _)| id);
        let rest = records
            .get(FILES_MAX - 1)
            .and_then(|(last, _)| Some((at, InodeId(id(last)?.0.checked_add(1)?))));
        let next = self
            .files
            .groups
            .map()
            .partition_ids()
            .find(|&other| other > at)
            .map(|next| (next, InodeId(0)));
        Ok((
            records
                .iter()
                .filter(|(_, record)| is_here(record))
                .filter_map(|(key, _)| id(key))
                .collect(),
            rest.or(next),
        ))
    }
}

impl Local {
    pub(crate) fn new(agent: Agent, changed: &Rc<Signal>) -> Self {
        let (books, (ledger, trees, pins, turns)) =
            (Books::new(agent.groups()), Default::default());
        Self {
            agent,
            books,
            ledger,
            trees,
            pins,
            turns,
            is_in_doubt: Cell::new(true),
            changed: Rc::clone(changed),
        }
    }

    pub(crate) fn groups(&self) -> &Groups {
        self.agent.groups()
    }

    /// As the last order has left it.
    pub(crate) fn ledger(&self) -> Ledger {
        self.ledger.borrow().clone()
    }

    pub(crate) fn clock(&self) -> Clock {
        self.ledger.borrow().clock.clone()
    }

    pub(crate) fn call(&self, at: PartitionId, call: Call) -> Pending<'_, Result<Reply, FsError>> {
        Box::pin(async move { decode(&self.agent.call(at, encode(&call)).await?) })
    }

    pub(crate) async fn list_trees(&self) -> Result<Vec<Tree>, FsError> {
        match self.call(SEQUENCER, Call::Trees).await? {
            Reply::Trees(trees) => Ok(trees),
            _ => Err(FsError::Invalid),
        }
    }

    /// What is read of a tree counts only if that is still there afterwards.
    pub(crate) async fn require_pinned(&self, pin: &Tree) -> Result<(), FsError> {
        let is_there = self.list_trees().await?.iter().any(|tree| tree.id == pin.id);
        if is_there { Ok(()) } else { Err(TreeError::Busy.into()) }
    }

    pub(crate) fn pin(&self, tree: Tree) -> Pin {
        let pin = Rc::new(tree);
        self.pins.borrow_mut().retain(|pin| pin.strong_count() > 0);
        self.pins.borrow_mut().push(Rc::downgrade(&pin));
        pin
    }

    fn pinned(&self) -> Vec<TreeId> {
        let mut pinned: Vec<_> =
            self.pins.borrow().iter().filter_map(Weak::upgrade).map(|it| it.id).collect();
        pinned.sort();
        pinned.dedup();
        pinned
    }

    pub(crate) fn base(&self) -> Option<Tree> {
        self.trees.borrow().iter().find(|tree| Some(tree.id) == self.ledger.borrow().base).cloned()
    }

    /// Whether all that the records have can be offered.
    pub(crate) fn is_sealed(&self) -> bool {
        let ledger = self.ledger.borrow();
        self.base().is_some()
            && ledger.offered.as_ref().is_some_and(|(at, _)| *at == ledger.position)
    }

    /// Whether an order would give up a tree.
    pub(crate) fn has_idle_trees(&self) -> bool {
        let (pinned, base) = (self.pinned(), self.ledger.borrow().base);
        self.trees.borrow().iter().any(|tree| Some(tree.id) != base && !pinned.contains(&tree.id))
    }

    pub(crate) fn floor(&self) -> Pending<'_, Result<Floor<'_>, FsError>> {
        Box::pin(async move {
            let floor = Floor { local: self, _turn: self.turns.take().await };
            if self.is_in_doubt.get() {
                floor.order(Job::Nothing).await?;
            }
            Ok(floor)
        })
    }
}

impl Floor<'_> {
    pub(crate) fn order(&self, job: Job) -> Pending<'_, Result<Verdict, FsError>> {
        Box::pin(async move {
            let local = self.local;
            let changes_main = matches!(job, Job::Capture(_, Sequel::Absorb(_) | Sequel::Review));
            local.is_in_doubt.set(true);
            let outcome =
                local.agent.order(changes_main, encode(&Order { keep: local.pinned(), job })).await;
            if !matches!(outcome, Err(FsError::Evicted | FsError::Unavailable | FsError::Io(_))) {
                let (ledger, trees) = (local.books.ledger().await?, local.list_trees().await?);
                (*local.ledger.borrow_mut(), *local.trees.borrow_mut()) = (ledger, trees);
                local.is_in_doubt.set(false);
                local.changed.notify();
            }
            decode(&outcome?)
        })
    }

    /// That of the last capture.
    pub(crate) fn seal(&self) -> Result<Seal, FsError> {
        let local = self.local;
        let (base, (position, clock)) =
            local.base().zip(local.ledger().offered).ok_or(TreeError::Busy)?;
        let files = Reader::new(local.groups(), View::at(base.base));
        Ok(Seal { pin: local.pin(base), position, clock, files })
    }

    pub(crate) fn pin(&self, id: TreeId) -> Result<Pin, FsError> {
        let tree = self.local.trees.borrow().iter().find(|tree| tree.id == id).cloned();
        Ok(self.local.pin(tree.ok_or(TreeError::Busy)?))
    }
}
