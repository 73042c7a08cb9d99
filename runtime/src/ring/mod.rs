//! The thread's io_uring.

mod file;
mod queues;
mod uring;

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use io_uring::types::Fd;
use io_uring::{opcode, squeue};

pub use file::DirectFile;
use queues::{Lane, Operation, Queues};

use uring::{Mode, Uring};

use crate::buffer::Arena;
use crate::{Buffer, Tuning};

/// A handle to the calling thread's ring.
#[derive(Clone)]
pub struct Ring(Rc<RefCell<Queues>>);

impl Ring {
    /// Tries each facility that `wanted` asks for. Only the plainest ring is a must.
    pub(crate) fn new(wanted: Tuning) -> io::Result<Self> {
        let attempt = |wanted: bool, mode| wanted.then(|| Uring::new(mode).ok()).flatten();
        let mut main = attempt(wanted.submission_polling, Mode::SubmissionPolling)
            .map_or_else(|| Uring::new(Mode::Deferred), Ok)?;
        let mut polled = attempt(wanted.completion_polling, Mode::CompletionPolling);
        let arena = wanted.registered_buffers.then(Arena::of_this_thread);
        for uring in polled.iter_mut().chain([&mut main]) {
            // What was refused shows in `granted`.
            if wanted.registered_files {
                let _ = uring.make_file_table();
            }
            if let Some(arena) = arena {
                let _ = uring.register_arena(arena);
            }
        }
        Ok(Self(Rc::new(RefCell::new(Queues::new(main, polled)))))
    }

    /// The part of `wanted` that the kernel has allowed.
    pub fn granted(&self, wanted: Tuning) -> Tuning {
        let queues = self.0.borrow();
        let for_disks = queues.polled.as_ref().unwrap_or(&queues.main);
        Tuning {
            registered_files: for_disks.files.is_some(),
            registered_buffers: for_disks.arena.is_some(),
            submission_polling: queues.main.mode == Mode::SubmissionPolling,
            completion_polling: queues.polled.is_some(),
            ..wanted
        }
    }

    /// Whether any disk has shown that its completions can be polled for.
    pub fn polls_a_disk(&self) -> bool {
        self.0.borrow().polls_a_disk
    }

    /// Submits what is queued, waits up to `patience` for a completion, and counts those it found.
    pub(crate) fn turn(&self, patience: Option<Duration>) -> usize {
        self.0.borrow_mut().turn(patience)
    }

    /// Runs a call that the ring has no operation for on a thread of its own, and waits for it.
    pub async fn offload<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let (ended, running) = io::pipe()?;
        let thread = std::thread::Builder::new().spawn(move || {
            let _running = running;
            call()
        })?;
        // If this wait fails the join blocks, for the caller counts on the call having ended.
        let _ = self.readable(&Rc::new(ended.into())).await;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Waits until reading `fd` would not block.
    pub async fn readable(&self, fd: &Rc<OwnedFd>) -> io::Result<()> {
        self.ready(fd, libc::POLLIN).await
    }

    /// For the one descriptor that keeps a thread busiest: waits until `probe` has read something
    /// from it, or it is readable. The kernel is asked to tell of that only once the thread has to
    /// sleep, which spares both ends a wake-up. `probe` must not block, or use the ring.
    pub async fn watch(&self, fd: &Rc<OwnedFd>, probe: Rc<dyn Fn() -> bool>) -> io::Result<()> {
        Operation::watch(&self.0, fd, probe).await.0.map(drop)
    }

    /// Whether that has ended a [`watch`](Self::watch).
    pub(crate) fn probe(&self) -> bool {
        self.0.borrow_mut().probe()
    }

    pub(crate) async fn ready(&self, fd: &Rc<OwnedFd>, events: i16) -> io::Result<()> {
        let poll = opcode::PollAdd::new(raw(fd), events as u32);
        // SAFETY: the entry points at no memory.
        unsafe { self.perform(poll.build(), fd, ()) }.await.map(drop)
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
        let (count, buffer) = unsafe { self.perform(receive.build(), fd, buffer) }.await?;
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
        let sent = unsafe { self.perform(send.build(), fd, (parts, vectors, header)) };
        let (count, (parts, ..)) = sent.await?;
        Ok((parts, count))
    }

    /// # Safety
    ///
    /// As for [`Operation::start`].
    async unsafe fn perform<T: Unpin + 'static>(
        &self,
        entry: squeue::Entry,
        fd: &Rc<OwnedFd>,
        memory: T,
    ) -> io::Result<(usize, T)> {
        // SAFETY: the caller's promise.
        let (count, memory) =
            unsafe { Operation::start(&self.0, Lane::Main, entry, fd, memory) }.await;
        Ok((count?, memory))
    }
}

fn raw(fd: &OwnedFd) -> Fd {
    Fd(fd.as_raw_fd())
}

/// A longer slice is served in part, which every caller allows for.
fn length(bytes: &[u8]) -> u32 {
    u32::try_from(bytes.len()).unwrap_or(u32::MAX)
}
