//! A condition variable for the tasks of one thread.

use std::cell::RefCell;
use std::future::poll_fn;
use std::task::{Poll, Waker};

use slab::Slab;

/// Wakes the tasks that wait for some state to change.
#[derive(Default)]
pub struct Signal {
    waiters: RefCell<Slab<Waker>>,
}

impl Signal {
    /// Has every waiter look at its condition again.
    pub fn notify(&self) {
        for (_, waker) in self.waiters.borrow().iter() {
            waker.wake_by_ref();
        }
    }

    /// Waits until `holds` does. No other task runs between that check and the caller's next line.
    pub async fn until(&self, mut holds: impl FnMut() -> bool) {
        self.wait_for(|| holds().then_some(())).await;
    }

    /// Waits until `attempt` yields something.
    pub async fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        let mut place = Place { signal: self, key: None };
        poll_fn(|context| {
            if let Some(value) = attempt() {
                return Poll::Ready(value);
            }
            let mut waiters = self.waiters.borrow_mut();
            match place.key {
                Some(key) => waiters[key].clone_from(context.waker()),
                None => place.key = Some(waiters.insert(context.waker().clone())),
            }
            Poll::Pending
        })
        .await
    }
}

/// A waiter's place in the list, given up however the wait ends.
struct Place<'a> {
    signal: &'a Signal,
    key: Option<usize>,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.signal.waiters.borrow_mut().remove(key);
        }
    }
}
