//! The sleeping tasks of one thread, in the order they are due.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Instant;

#[derive(Default)]
pub(crate) struct Timers {
    due: RefCell<BTreeMap<(Instant, u64), Waker>>,
    issued: Cell<u64>,
}

/// One deadline. Dropping it takes it off the list.
pub(crate) struct Timer<'a> {
    timers: &'a Timers,
    key: (Instant, u64),
}

impl Timers {
    pub(crate) fn timer(&self, deadline: Instant) -> Timer<'_> {
        Timer { timers: self, key: (deadline, self.issued.replace(self.issued.get() + 1)) }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.due.borrow().first_key_value().map(|((deadline, _), _)| *deadline)
    }

    pub(crate) fn wake_due(&self, now: Instant) {
        while self.next_deadline().is_some_and(|deadline| deadline <= now) {
            let first = self.due.borrow_mut().pop_first();
            first.into_iter().for_each(|(_, waker)| waker.wake());
        }
    }
}

impl Timer<'_> {
    pub(crate) fn arm(&self, waker: &Waker) {
        self.timers.due.borrow_mut().insert(self.key, waker.clone());
    }
}

impl Drop for Timer<'_> {
    fn drop(&mut self) {
        self.timers.due.borrow_mut().remove(&self.key);
    }
}
