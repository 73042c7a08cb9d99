//! The inodes that a client knows, within a bound. It has a lease on each that it keeps.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use hashlink::LruCache;
use plait_model::{Inode, InodeId, LEASES_MAX, Level, PartitionId};
use plait_runtime::Signal;

use crate::node::{Node, Revision};
use crate::recall;
use crate::shared::Shared;

/// What a node costs beside its extras.
const NODE_BYTES: usize = size_of::<Node>() + 128;
/// The rest of a client's leases are for those that cannot be dropped just then.
const NODES_MAX: usize = LEASES_MAX * 9 / 10;
/// How long a pin outlasts its last use, so that what has just been found can still be opened.
const LINGER: Duration = Duration::from_secs(1);
const EVICTION_TRIES: usize = 8;

pub(crate) struct Cache {
    nodes: RefCell<LruCache<InodeId, Rc<Node>>>,
    bytes: Cell<usize>,
    bytes_max: usize,
    partitions: usize,
    revisions: Cell<u64>,
    /// Those that may have lost their last user.
    idle: RefCell<BTreeSet<InodeId>>,
    lingering: RefCell<BTreeSet<InodeId>>,
    idled: Signal,
    pub open_files: Cell<usize>,
}

impl Cache {
    pub(crate) fn new(bytes_max: usize, partitions: usize) -> Self {
        let (bytes, idle, lingering, idled, open_files) = Default::default();
        Self {
            nodes: RefCell::new(LruCache::new_unbounded()),
            bytes,
            bytes_max,
            partitions,
            revisions: Cell::new(0),
            idle,
            lingering,
            idled,
            open_files,
        }
    }

    pub(crate) fn find(&self, id: InodeId) -> Option<Rc<Node>> {
        self.nodes.borrow_mut().get(&id).cloned()
    }

    pub(crate) fn node(&self, id: InodeId) -> Rc<Node> {
        self.find(id).unwrap_or_else(|| {
            let node = Rc::new(Node::new(id, id.home(self.partitions)));
            self.nodes.borrow_mut().insert(id, Rc::clone(&node));
            self.set_inode(&node, None);
            self.review(id);
            node
        })
    }

    pub(crate) fn set_inode(&self, node: &Node, inode: Option<Inode>) {
        let weight = NODE_BYTES + inode.as_ref().map_or(0, |inode| inode.extras.0.len());
        self.bytes.update(|bytes| bytes + weight - node.weight.replace(weight));
        node.inode.replace(inode);
        self.revisions.update(|count| count + 1);
        node.revision.set(Revision(self.revisions.get()));
    }

    pub(crate) fn all_on(&self, partition: PartitionId) -> Vec<Rc<Node>> {
        let nodes = self.nodes.borrow();
        nodes
            .iter()
            .map(|(_, node)| node)
            .filter(|node| node.partition.get() == partition)
            .cloned()
            .collect()
    }

    /// Whether no call has any node.
    pub(crate) fn is_unused(&self) -> bool {
        self.nodes.borrow().iter().all(|(_, node)| Rc::strong_count(node) == 1)
    }

    /// For a lane, whose leases end with their tree.
    pub(crate) fn clear(&self) {
        self.nodes.borrow_mut().clear();
        self.bytes.set(0);
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes.get() > self.bytes_max || self.nodes.borrow().len() > NODES_MAX
    }

    pub(crate) fn has_room_for_a_lease(&self) -> bool {
        self.nodes.borrow().len() < LEASES_MAX
    }

    /// Has the node looked at soon, and dropped if there is no use for it.
    pub(crate) fn review(&self, id: InodeId) {
        self.idle.borrow_mut().insert(id);
        self.idled.notify();
    }

    pub(crate) async fn tend(&self, shared: &Shared) {
        let mut due = shared.host.now();
        loop {
            let idled = self.idled.until(|| !self.idle.borrow().is_empty());
            if self.lingering.borrow().is_empty() {
                idled.await;
            } else {
                shared.host.within(due - shared.host.now(), idled).await;
            }
            if shared.host.now() >= due {
                due = shared.host.now() + LINGER / 4;
                self.idle.borrow_mut().append(&mut self.lingering.borrow_mut());
            }
            self.drop_unused(shared);
        }
    }

    pub(crate) fn drop_unused(&self, shared: &Shared) {
        let now = shared.host.now();
        for id in self.idle.take() {
            let Some(node) = self.nodes.borrow().peek(&id).cloned() else { continue };
            let is_nameless = node.inode.borrow().as_ref().is_some_and(|inode| inode.is_orphan(id));
            if is_needed(shared, &node)
                || shared.profile.caches
                    && node.level() >= Level::Shared
                    && !is_nameless
                    && !node.users.orphaned.get()
            {
                continue;
            }
            let lingers =
                shared.profile.caches && node.level() > Level::None && !node.users.orphaned.get();
            if is_shared(&node)
                || lingers && node.users.last_used.get().is_some_and(|used| now < used + LINGER)
            {
                self.lingering.borrow_mut().insert(id);
            } else {
                self.remove(shared, &node);
            }
        }
        self.trim(shared);
    }

    /// Drops the least recently used of those that can go.
    fn trim(&self, shared: &Shared) {
        let mut tries = EVICTION_TRIES;
        // With some room to spare, so that the cache is not taken for full.
        let is_tight = || {
            self.bytes.get() > self.bytes_max / 8 * 7
                || self.nodes.borrow().len() > NODES_MAX / 8 * 7
        };
        while is_tight() && tries > 0 {
            let Some(oldest) = self.nodes.borrow().iter().next().map(|(_, node)| Rc::clone(node))
            else {
                return;
            };
            if is_shared(&oldest)
                || is_needed(shared, &oldest)
                || oldest.exposure.has_promises(shared.host.now())
            {
                self.find(oldest.id);
                tries -= 1;
            } else {
                self.remove(shared, &oldest);
            }
        }
    }

    fn remove(&self, shared: &Shared, node: &Rc<Node>) {
        self.nodes.borrow_mut().remove(&node.id);
        self.bytes.update(|bytes| bytes - node.weight.get());
        if node.level() > Level::None {
            recall::release(shared, node, Level::None);
        }
    }
}

/// Whether some call has the node, beside the cache and the caller. So there is never a second one.
fn is_shared(node: &Rc<Node>) -> bool {
    Rc::strong_count(node) > 2
}

/// Whatever ends one of these has the node reviewed.
fn is_needed(shared: &Shared, node: &Node) -> bool {
    node.users.opens.get() > 0
        || shared.backlog.is_dirty(node)
        || node.saving.owes_end.get()
        || !node.locking.held.borrow().0.is_empty()
        || node.users.orphaned.get() && node.exposure.references.get() > 0
}
