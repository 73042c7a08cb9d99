//! One kernel ring: setting it up, registering with it, and entering it.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{Ordering, fence};
use std::time::Duration;

use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{CompletionQueue, EnterFlags, IoUring, squeue};

use crate::buffer::Arena;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
const FILES_MAX: u32 = 256;
/// How long the kernel's submission thread spins with nothing to do.
const SUBMITTER_IDLE_MILLIS: u32 = 2;

/// How work passes between the thread and the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// The thread submits and completes everything itself, whenever it enters the ring.
    Deferred,
    SubmissionPolling,
    CompletionPolling,
}

pub(super) struct Uring {
    uring: IoUring,
    pub mode: Mode,
    /// How many files are registered, if there is a table for them.
    pub files: Option<u32>,
    /// Registered as buffer 0.
    pub arena: Option<Arena>,
}

impl Uring {
    pub(super) fn new(mode: Mode) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETIONS).setup_single_issuer();
        match mode {
            Mode::Deferred => builder.setup_defer_taskrun().setup_taskrun_flag(),
            Mode::SubmissionPolling => builder.setup_sqpoll(SUBMITTER_IDLE_MILLIS),
            Mode::CompletionPolling => builder.setup_defer_taskrun().setup_iopoll(),
        };
        Ok(Self { uring: builder.build(SUBMISSIONS)?, mode, files: None, arena: None })
    }

    pub(super) fn make_file_table(&mut self) -> io::Result<()> {
        self.uring.submitter().register_files_sparse(FILES_MAX)?;
        self.files = Some(0);
        Ok(())
    }

    /// The file's number in the table, if there is room. It stays there as long as the ring does.
    pub(super) fn register_file(&mut self, fd: &OwnedFd) -> Option<u32> {
        let number = self.files.filter(|&count| count < FILES_MAX)?;
        self.uring.submitter().register_files_update(number, &[fd.as_raw_fd()]).ok()?;
        self.files.replace(number + 1)
    }

    pub(super) fn register_arena(&mut self, arena: Arena) -> io::Result<()> {
        let vector = libc::iovec {
            iov_base: std::ptr::with_exposed_provenance_mut(arena.start),
            iov_len: arena.bytes,
        };
        // SAFETY: an arena's memory is never freed.
        unsafe { self.uring.submitter().register_buffers(&[vector]) }?;
        self.arena = Some(arena);
        Ok(())
    }

    /// # Safety
    ///
    /// All that `entry` refers to must stay valid until its completion is reaped.
    pub(super) unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise.
        while unsafe { self.uring.submission().push(entry) }.is_err() {
            self.ask();
        }
    }

    pub(super) fn completions(&mut self) -> CompletionQueue<'_> {
        self.uring.completion()
    }

    /// Submits what is queued, and waits up to `patience` for a completion.
    pub(super) fn enter(&mut self, patience: Option<Duration>) {
        match patience {
            Some(Duration::ZERO) if self.needs_asking() => self.ask(),
            Some(Duration::ZERO) => {}
            Some(limit) => {
                let limit = Timespec::from(limit);
                let arguments = SubmitArgs::new().timespec(&limit);
                check(self.uring.submitter().submit_with_args(1, &arguments));
            }
            None => check(self.uring.submit_and_wait(1)),
        }
    }

    fn needs_asking(&mut self) -> bool {
        let queue = self.uring.submission();
        if self.mode == Mode::SubmissionPolling {
            // Or we could miss that the kernel's thread fell asleep before it saw our entries.
            fence(Ordering::SeqCst);
            return !queue.is_empty() && queue.need_wakeup() || queue.cq_overflow();
        }
        !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
    }

    /// Submits what is queued and has the kernel post what is complete, without waiting.
    pub(super) fn ask(&mut self) {
        let count = self.uring.submission().len() as u32;
        let mut flags = EnterFlags::GETEVENTS;
        flags.set(EnterFlags::SQ_WAKEUP, self.mode == Mode::SubmissionPolling);
        let submitter = self.uring.submitter();
        // SAFETY: no argument is passed, and `push` vouched for the queued entries.
        check(unsafe { submitter.enter::<libc::sigset_t>(count, 0, flags.bits(), None) });
    }
}

fn check(entered: io::Result<usize>) {
    if let Err(error) = entered {
        let passing = [libc::EINTR, libc::ETIME, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
        assert!(passing.contains(&error.raw_os_error().unwrap_or(0)), "io_uring_enter: {error}");
    }
}
