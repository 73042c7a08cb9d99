//! The thread's io_uring.
//!
//! The kernel uses an operation's memory and descriptor until it posts the completion. So each
//! operation owns them, and one that is dropped early leaves them with the ring until then.

use std::any::Any;
use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use io_uring::types::{Fd, FsyncFlags, SubmitArgs, Timespec};
use io_uring::{IoUring, opcode, squeue};
use slab::Slab;

use crate::Buffer;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
/// Tags a cancellation, whose own completion means nothing.
const UNTRACKED: u64 = u64::MAX;

/// A handle to the calling thread's ring.
#[derive(Clone)]
pub struct Ring(Rc<RefCell<Queues>>);

struct Queues {
    uring: IoUring,
    slots: Slab<Slot>,
    /// Counts operations, so that a late cancellation cannot hit a slot's next occupant.
    issued: u32,
}

enum Slot {
    Waiting(Option<Waker>),
    Done(i32),
    Abandoned { _resources: Box<dyn Any> },
}

impl Ring {
    pub(crate) fn new() -> io::Result<Self> {
        let uring = IoUring::builder()
            .setup_cqsize(COMPLETIONS)
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(SUBMISSIONS)?;
        Ok(Self(Rc::new(RefCell::new(Queues { uring, slots: Slab::new(), issued: 0 }))))
    }

    /// Submits what is queued, waits up to `patience` for a completion, and counts those it found.
    pub(crate) fn turn(&self, patience: Option<Duration>) -> usize {
        let mut queues = self.0.borrow_mut();
        queues.enter(patience);
        queues.reap()
    }

    /// Reads into `buffer[range]` from `offset`.
    pub async fn read_at(
        &self,
        fd: &Rc<OwnedFd>,
        mut buffer: Buffer,
        range: Range<usize>,
        offset: u64,
    ) -> io::Result<(Buffer, usize)> {
        let target = &mut buffer[range];
        let read = opcode::Read::new(raw(fd), target.as_mut_ptr(), length(target)).offset(offset);
        // SAFETY: the entry points into `buffer`, whose memory is on the heap.
        let (count, buffer) = unsafe { self.start(read.build(), fd, buffer) }.await?;
        Ok((buffer, count))
    }

    /// Writes at `offset`. With `durable`, the write is on stable media when this returns.
    pub async fn write_at(
        &self,
        fd: &Rc<OwnedFd>,
        data: Bytes,
        offset: u64,
        durable: bool,
    ) -> io::Result<usize> {
        let write = opcode::Write::new(raw(fd), data.as_ptr(), length(&data))
            .offset(offset)
            .rw_flags(if durable { libc::RWF_DSYNC } else { 0 });
        // SAFETY: the entry points into `data`, whose memory is on the heap or static.
        Ok(unsafe { self.start(write.build(), fd, data) }.await?.0)
    }

    /// Puts every completed write on stable media.
    pub async fn sync_data(&self, fd: &Rc<OwnedFd>) -> io::Result<()> {
        let sync = opcode::Fsync::new(raw(fd)).flags(FsyncFlags::DATASYNC);
        // SAFETY: the entry points at no memory.
        unsafe { self.start(sync.build(), fd, ()) }.await.map(drop)
    }

    /// Waits until reading `fd` would not block.
    pub async fn readable(&self, fd: &Rc<OwnedFd>) -> io::Result<()> {
        self.ready(fd, libc::POLLIN).await
    }

    pub(crate) async fn ready(&self, fd: &Rc<OwnedFd>, events: i16) -> io::Result<()> {
        let poll = opcode::PollAdd::new(raw(fd), events as u32);
        // SAFETY: the entry points at no memory.
        unsafe { self.start(poll.build(), fd, ()) }.await.map(drop)
    }

    pub(crate) async fn receive(
        &self,
        fd: &Rc<OwnedFd>,
        mut buffer: Buffer,
        range: Range<usize>,
    ) -> io::Result<(Buffer, usize)> {
        let target = &mut buffer[range];
        let receive = opcode::Recv::new(raw(fd), target.as_mut_ptr(), length(target));
        // SAFETY: the entry points into `buffer`, whose memory is on the heap.
        let (count, buffer) = unsafe { self.start(receive.build(), fd, buffer) }.await?;
        Ok((buffer, count))
    }

    /// Sends a prefix of `parts`, and hands them back with its length.
    pub(crate) async fn send(
        &self,
        fd: &Rc<OwnedFd>,
        parts: Vec<Bytes>,
    ) -> io::Result<(Vec<Bytes>, usize)> {
        let mut vectors: Vec<_> = parts
            .iter()
            .take(libc::UIO_MAXIOV as usize)
            .map(|part| libc::iovec {
                iov_base: part.as_ptr().cast_mut().cast(),
                iov_len: part.len(),
            })
            .collect();
        // SAFETY: all zeros is a valid `msghdr`: no address and no control data.
        let mut header: Vec<libc::msghdr> = vec![unsafe { std::mem::zeroed() }];
        header[0].msg_iov = vectors.as_mut_ptr();
        header[0].msg_iovlen = vectors.len() as _;
        let send = opcode::SendMsg::new(raw(fd), header.as_ptr()).flags(libc::MSG_NOSIGNAL as u32);
        // SAFETY: the entry points at `header`, that at `vectors`, and those into `parts`, all on
        // the heap.
        let sent = unsafe { self.start(send.build(), fd, (parts, vectors, header)) };
        let (count, (parts, ..)) = sent.await?;
        Ok((parts, count))
    }

    /// # Safety
    ///
    /// `entry` may use no descriptor but `fd`, and no memory but what `memory` keeps at a fixed
    /// address while it is moved.
    unsafe fn start<T: 'static>(
        &self,
        entry: squeue::Entry,
        fd: &Rc<OwnedFd>,
        memory: T,
    ) -> Operation<'_, T> {
        let mut queues = self.0.borrow_mut();
        queues.issued = queues.issued.wrapping_add(1);
        let tag = u64::from(queues.issued) << 32 | queues.slots.insert(Slot::Waiting(None)) as u64;
        // SAFETY: the operation holds `fd` and `memory` until the completion, or the slot does.
        unsafe { queues.push(&entry.user_data(tag)) };
        Operation { ring: self, tag, resources: Some((Rc::clone(fd), memory)) }
    }
}

fn raw(fd: &OwnedFd) -> Fd {
    Fd(fd.as_raw_fd())
}

/// A longer slice is served in part, which every caller allows for.
fn length(bytes: &[u8]) -> u32 {
    u32::try_from(bytes.len()).unwrap_or(u32::MAX)
}

fn slot_of(tag: u64) -> usize {
    tag as u32 as usize
}

impl Queues {
    /// # Safety
    ///
    /// All that `entry` refers to must stay valid until its completion is reaped.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise.
        while unsafe { self.uring.submission().push(entry) }.is_err() {
            self.enter(Some(Duration::ZERO));
        }
    }

    fn enter(&mut self, patience: Option<Duration>) {
        let outcome = match patience {
            Some(Duration::ZERO) => {
                let queue = self.uring.submission();
                let (count, work) = (queue.len() as u32, queue.taskrun() || queue.cq_overflow());
                drop(queue);
                if count == 0 && !work {
                    return;
                }
                let flags = io_uring::EnterFlags::GETEVENTS.bits();
                // SAFETY: no argument is passed, and `push` vouched for the queued entries.
                unsafe { self.uring.submitter().enter::<libc::sigset_t>(count, 0, flags, None) }
            }
            Some(limit) => {
                let limit = Timespec::from(limit);
                self.uring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&limit))
            }
            None => self.uring.submit_and_wait(1),
        };
        if let Err(error) = outcome {
            let passing = [libc::EINTR, libc::ETIME, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
            assert!(
                passing.contains(&error.raw_os_error().unwrap_or(0)),
                "io_uring_enter: {error}"
            );
        }
    }

    fn reap(&mut self) -> usize {
        let mut count = 0;
        for completion in self.uring.completion().filter(|entry| entry.user_data() != UNTRACKED) {
            count += 1;
            let slot = slot_of(completion.user_data());
            match std::mem::replace(&mut self.slots[slot], Slot::Done(completion.result())) {
                Slot::Waiting(waker) => waker.into_iter().for_each(Waker::wake),
                Slot::Abandoned { .. } => drop(self.slots.remove(slot)),
                Slot::Done(_) => unreachable!("an operation completes once"),
            }
        }
        count
    }
}

impl Drop for Queues {
    fn drop(&mut self) {
        // Only abandoned operations are left, each with its cancellation queued.
        while !self.slots.is_empty() {
            self.enter(None);
            self.reap();
        }
    }
}

struct Operation<'a, T: 'static> {
    ring: &'a Ring,
    tag: u64,
    resources: Option<(Rc<OwnedFd>, T)>,
}

impl<T: Unpin> Future for Operation<'_, T> {
    type Output = io::Result<(usize, T)>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let mut queues = self.ring.0.borrow_mut();
        let slot = slot_of(self.tag);
        let Slot::Done(result) = queues.slots[slot] else {
            queues.slots[slot] = Slot::Waiting(Some(context.waker().clone()));
            return Poll::Pending;
        };
        queues.slots.remove(slot);
        let (_, memory) = self.resources.take().expect("an operation is awaited once");
        Poll::Ready(match usize::try_from(result) {
            Ok(count) => Ok((count, memory)),
            Err(_) => Err(io::Error::from_raw_os_error(-result)),
        })
    }
}

impl<T> Drop for Operation<'_, T> {
    fn drop(&mut self) {
        let Some(resources) = self.resources.take() else { return };
        let mut queues = self.ring.0.borrow_mut();
        let slot = slot_of(self.tag);
        if matches!(queues.slots[slot], Slot::Done(_)) {
            queues.slots.remove(slot);
            return;
        }
        queues.slots[slot] = Slot::Abandoned { _resources: Box::new(resources) };
        // SAFETY: a cancellation refers to no memory and no descriptor.
        unsafe { queues.push(&opcode::AsyncCancel::new(self.tag).build().user_data(UNTRACKED)) };
    }
}
