//! The operations in flight, and the kernel queues that they travel through.
//!
//! The kernel uses an operation's memory and descriptor until it posts the completion. So each
//! operation owns them, and one that is dropped early leaves them here until then.

use std::any::Any;
use std::cell::RefCell;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use slab::Slab;

use super::uring::Uring;

/// Tags a cancellation, whose own completion means nothing.
const UNTRACKED: u64 = u64::MAX;

/// Which of a thread's two rings an operation takes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lane {
    Main,
    /// Takes only direct reads and writes, and completes them only when it is asked to.
    Polled,
}

pub(super) struct Queues {
    pub main: Uring,
    pub polled: Option<Uring>,
    pub polls_a_disk: bool,
    polled_in_flight: usize,
    watch: Option<Watch>,
    slots: Slab<Slot>,
    /// Counts operations, so that a late cancellation cannot hit a slot's next occupant.
    issued: u32,
}

/// Tries a descriptor without blocking, and says whether it had anything.
pub(super) type Probe = Rc<dyn Fn() -> bool>;

/// A wait for a descriptor that the kernel is told of only once the thread has to sleep.
struct Watch {
    probe: Probe,
    entry: squeue::Entry,
}

enum Slot {
    Waiting(Option<Waker>),
    Done(i32),
    Abandoned { _resources: Box<dyn Any> },
}

impl Queues {
    pub(super) fn new(main: Uring, polled: Option<Uring>) -> Self {
        Self {
            main,
            polled,
            polls_a_disk: false,
            polled_in_flight: 0,
            watch: None,
            slots: Slab::new(),
            issued: 0,
        }
    }

    pub(super) fn lane(&mut self, lane: Lane) -> &mut Uring {
        match lane {
            Lane::Main => &mut self.main,
            Lane::Polled => self.polled.as_mut().expect("only a ring that exists is chosen"),
        }
    }

    /// Submits what is queued, waits up to `patience` for a completion, and counts those it found.
    pub(super) fn turn(&mut self, mut patience: Option<Duration>) -> usize {
        let mut count = 0;
        if self.polled_in_flight > 0 {
            self.lane(Lane::Polled).ask();
            count = self.reap(Lane::Polled);
            self.polled_in_flight -= count;
            // No interrupt would end a sleep.
            patience = Some(Duration::ZERO);
        }
        if patience != Some(Duration::ZERO) {
            self.submit_watch();
        }
        self.main.enter(patience);
        count + self.reap(Lane::Main)
    }

    fn submit_watch(&mut self) {
        if let Some(watch) = self.watch.take() {
            // SAFETY: a poll refers to no memory, and its operation holds the descriptor.
            unsafe { self.main.push(&watch.entry) };
        }
    }

    pub(super) fn probe(&mut self) -> bool {
        let Some(watch) = self.watch.take_if(|watch| (watch.probe)()) else { return false };
        complete(&mut self.slots, watch.entry.get_user_data(), 0);
        true
    }

    fn reap(&mut self, lane: Lane) -> usize {
        let uring = match (lane, &mut self.polled) {
            (Lane::Polled, Some(polled)) => polled,
            _ => &mut self.main,
        };
        let mut count = 0;
        for completion in uring.completions().filter(|entry| entry.user_data() != UNTRACKED) {
            count += 1;
            complete(&mut self.slots, completion.user_data(), completion.result());
        }
        count
    }

    fn new_tag(&mut self) -> u64 {
        self.issued = self.issued.wrapping_add(1);
        u64::from(self.issued) << 32 | self.slots.insert(Slot::Waiting(None)) as u64
    }
}

fn complete(slots: &mut Slab<Slot>, tag: u64, result: i32) {
    match std::mem::replace(&mut slots[slot_of(tag)], Slot::Done(result)) {
        Slot::Waiting(waker) => waker.into_iter().for_each(Waker::wake),
        Slot::Abandoned { .. } => drop(slots.remove(slot_of(tag))),
        Slot::Done(_) => unreachable!("an operation completes once"),
    }
}

impl Drop for Queues {
    fn drop(&mut self) {
        // Only abandoned operations are left, and those that could last are being cancelled.
        while !self.slots.is_empty() {
            self.turn(None);
        }
    }
}

fn slot_of(tag: u64) -> usize {
    tag as u32 as usize
}

/// Yields the count that the kernel returned, and the memory that the operation was lent.
pub(super) struct Operation<'a, T: 'static> {
    queues: &'a RefCell<Queues>,
    tag: u64,
    resources: Option<(Rc<OwnedFd>, T)>,
}

impl<'a, T> Operation<'a, T> {
    /// # Safety
    ///
    /// `entry` may use no file but that of `fd`, and no memory but what `memory` keeps at a fixed
    /// address while it is moved.
    pub(super) unsafe fn start(
        queues: &'a RefCell<Queues>,
        lane: Lane,
        entry: squeue::Entry,
        fd: &Rc<OwnedFd>,
        memory: T,
    ) -> Self {
        let state = &mut *queues.borrow_mut();
        state.polled_in_flight += usize::from(lane == Lane::Polled);
        let tag = state.new_tag();
        // SAFETY: the operation holds `fd` and `memory` until the completion, or the slot does.
        unsafe { state.lane(lane).push(&entry.user_data(tag)) };
        Self { queues, tag, resources: Some((Rc::clone(fd), memory)) }
    }
}

impl<'a> Operation<'a, ()> {
    /// Only the latest of these is probed.
    pub(super) fn watch(queues: &'a RefCell<Queues>, fd: &Rc<OwnedFd>, probe: Probe) -> Self {
        let state = &mut *queues.borrow_mut();
        let tag = state.new_tag();
        let poll = opcode::PollAdd::new(Fd(fd.as_raw_fd()), libc::POLLIN as u32);
        state.submit_watch();
        state.watch = Some(Watch { probe, entry: poll.build().user_data(tag) });
        Self { queues, tag, resources: Some((Rc::clone(fd), ())) }
    }
}

impl<T: Unpin> Future for Operation<'_, T> {
    type Output = (io::Result<usize>, T);

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut queues = self.queues.borrow_mut();
        let slot = slot_of(self.tag);
        let Slot::Done(result) = queues.slots[slot] else {
            queues.slots[slot] = Slot::Waiting(Some(context.waker().clone()));
            return Poll::Pending;
        };
        queues.slots.remove(slot);
        let (_, memory) = self.resources.take().expect("an operation is awaited once");
        let count = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
        Poll::Ready((count, memory))
    }
}

impl<T> Drop for Operation<'_, T> {
    fn drop(&mut self) {
        let Some(resources) = self.resources.take() else { return };
        let mut queues = self.queues.borrow_mut();
        let slot = slot_of(self.tag);
        let unsent = queues.watch.take_if(|watch| watch.entry.get_user_data() == self.tag);
        if unsent.is_some() || matches!(queues.slots[slot], Slot::Done(_)) {
            queues.slots.remove(slot);
            return;
        }
        queues.slots[slot] = Slot::Abandoned { _resources: Box::new(resources) };
        // This finds nothing to cancel if the operation is a polled one, which ends by itself.
        let cancel = opcode::AsyncCancel::new(self.tag).build().user_data(UNTRACKED);
        // SAFETY: a cancellation refers to no memory and no descriptor.
        unsafe { queues.main.push(&cancel) };
    }
}
