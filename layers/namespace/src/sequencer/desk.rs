//! The orders of transactions, in the order of their arrival.
//!
//! They wait in memory only. Each takes effect by a decree that is stored with its outcome, so
//! after a restart its client either finds that or gives it again.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use plait_model::{Order, Terms, Tree, TreeId};
use plait_netproto::ClientId;
use plait_runtime::Signal;

use crate::server::Namespace;

#[derive(Default)]
pub(super) struct Desk {
    queue: RefCell<VecDeque<Rc<Petition>>>,
    /// Until then no lock is given, for a merge or a restore is waiting for all to have gone.
    pub yields_until: Cell<Option<Instant>>,
    /// Until then the partitions are left to plain writers.
    pub rests_until: Cell<Option<Instant>>,
    pub changed: Signal,
}

pub(super) struct Petition {
    pub client: ClientId,
    pub number: u64,
    pub order: Order,
    /// A commit that is not to share a stage.
    pub goes_alone: Cell<bool>,
    /// A commit that waits for this transaction to give up its locks.
    pub barred_by: Cell<Option<TreeId>>,
}

impl Petition {
    fn is_barred(&self, main: &Namespace) -> bool {
        let holder = self.barred_by.get();
        holder.is_some() && main.trees.enclosures().iter().any(|one| Some(one.tree) == holder)
    }
}

impl Desk {
    pub(super) fn takes(order: &Order) -> bool {
        matches!(order, Order::Begin(_) | Order::Commit(..) | Order::Abort)
    }

    pub(super) fn has(&self, client: ClientId) -> bool {
        self.queue.borrow().iter().any(|petition| petition.client == client)
    }

    /// Does nothing while the client has an order here.
    pub(super) fn file(&self, client: ClientId, number: u64, order: &Order) {
        if !self.has(client) {
            let (order, (goes_alone, barred_by)) = (order.clone(), Default::default());
            let petition = Petition { client, number, order, goes_alone, barred_by };
            self.queue.borrow_mut().push_back(Rc::new(petition));
            self.changed.notify();
        }
    }

    /// Keeps only some.
    pub(super) fn retain(&self, keeps: impl Fn(&Petition) -> bool) {
        self.queue.borrow_mut().retain(|petition| keeps(petition));
        self.changed.notify();
    }

    /// Those that need not wait for a lock, oldest first. Locks are given all at once, and in the
    /// order in which they were asked for, so no two transactions wait for each other.
    pub(super) fn ready(&self, main: &Namespace) -> Vec<Rc<Petition>> {
        let (queue, holders) = (self.queue.borrow(), main.trees.lock_holders());
        // Or a line of waiters could keep a commit barred for ever.
        let is_owed_a_chance = |petition: &Rc<Petition>| {
            petition.barred_by.get().is_some() && !petition.is_barred(main)
        };
        let present =
            || queue.iter().filter(|petition| !main.sessions.borrow().is_absent(petition.client));
        let gives_locks =
            !present().any(is_owed_a_chance) && self.yields_until.get() < Some(main.host.now());
        let (mut ready, mut earlier) = (Vec::new(), Vec::new());
        for petition in present() {
            let is_ready = match &petition.order {
                Order::Begin(Terms { locks, .. }) if !locks.is_empty() => {
                    let others = holders.iter().filter(|holder| !holder.is_of(petition.client));
                    let mut rivals = others.filter_map(Tree::locks).chain(earlier.iter().copied());
                    let is_free = gives_locks && !rivals.any(|rival| rival.overlap(locks));
                    earlier.push(locks);
                    is_free
                }
                _ => !petition.is_barred(main),
            };
            ready.extend(is_ready.then(|| Rc::clone(petition)));
        }
        ready
    }
}
