//! A lock for the tasks of one thread, which get it in the order in which they asked.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::task::{Poll, Waker};

#[derive(Default)]
pub struct Turns {
    /// The first has its turn.
    queue: RefCell<BTreeMap<u64, Option<Waker>>>,
    issued: Cell<u64>,
}

/// Lasts until it is dropped.
pub struct Turn<'a> {
    turns: &'a Turns,
    number: u64,
}

impl Turns {
    pub async fn take(&self) -> Turn<'_> {
        let turn = Turn { turns: self, number: self.issued.replace(self.issued.get() + 1) };
        poll_fn(|context| {
            let mut queue = self.queue.borrow_mut();
            let is_first = queue.first_key_value().is_none_or(|(&first, _)| first == turn.number);
            queue.insert(turn.number, (!is_first).then(|| context.waker().clone()));
            if is_first { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
        turn
    }

    /// Whether nobody has a turn or waits for one.
    pub fn is_idle(&self) -> bool {
        self.queue.borrow().is_empty()
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut queue = self.turns.queue.borrow_mut();
        queue.remove(&self.number);
        if let Some(waker) = queue.first_entry().and_then(|mut first| first.get_mut().take()) {
            waker.wake();
        }
    }
}
