//! Direct I/O on a disk, by the cheapest way that the ring and the disk allow.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;

use bytes::Bytes;
use io_uring::opcode;
use io_uring::squeue::{Entry, Flags};
use io_uring::types::{Fd, FsyncFlags};

use super::queues::{Lane, Operation};
use super::{Ring, length};
use crate::Buffer;

/// A file that was opened with O_DIRECT, on one thread's ring.
pub struct DirectFile {
    ring: Ring,
    fd: Rc<OwnedFd>,
    /// Its number in each lane's table of registered files.
    numbers: [Option<u32>; 2],
    polling: Cell<Polling>,
}

/// Only reads find out whether a disk can be polled, since a write must not be tried twice.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Polling {
    Off,
    Untried,
    On,
}

impl DirectFile {
    pub fn new(ring: &Ring, fd: OwnedFd) -> Self {
        let queues = &mut *ring.0.borrow_mut();
        let numbers = [
            queues.main.register_file(&fd),
            queues.polled.as_mut().and_then(|polled| polled.register_file(&fd)),
        ];
        let polling = if queues.polled.is_some() { Polling::Untried } else { Polling::Off };
        Self { ring: ring.clone(), fd: Rc::new(fd), numbers, polling: Cell::new(polling) }
    }

    /// Whether the reads so far have shown that completions can be polled for.
    fn is_polled(&self) -> bool {
        self.polling.get() == Polling::On
    }

    /// Reads into `buffer[range]` from `offset`.
    pub async fn read_at(
        &self,
        mut buffer: Buffer,
        range: Range<usize>,
        offset: u64,
    ) -> io::Result<(Buffer, usize)> {
        loop {
            let lane = if self.polling.get() == Polling::Off { Lane::Main } else { Lane::Polled };
            let target = &mut buffer[range.clone()];
            let (fd, start, bytes) = (self.target(lane), target.as_mut_ptr(), length(target));
            let entry = if self.is_registered(lane, target) {
                opcode::ReadFixed::new(fd, start, bytes, 0).offset(offset).build()
            } else {
                opcode::Read::new(fd, start, bytes).offset(offset).build()
            };
            let outcome;
            // SAFETY: the entry points into `buffer`, whose memory is on the heap.
            (outcome, buffer) = unsafe { self.start(lane, entry, buffer) }.await;
            match (outcome, lane, self.polling.get()) {
                (Err(_), Lane::Polled, Polling::Untried | Polling::Off) => {
                    self.polling.set(Polling::Off);
                }
                (Ok(count), Lane::Polled, Polling::Untried) => {
                    self.polling.set(Polling::On);
                    self.ring.0.borrow_mut().polls_a_disk = true;
                    return Ok((buffer, count));
                }
                (outcome, ..) => return Ok((buffer, outcome?)),
            }
        }
    }

    /// Writes at `offset`. With `durable`, the write is on stable media when this returns.
    pub async fn write_at(&self, data: Bytes, offset: u64, durable: bool) -> io::Result<usize> {
        let lane = if self.is_polled() { Lane::Polled } else { Lane::Main };
        let (fd, start, bytes) = (self.target(lane), data.as_ptr(), length(&data));
        let flags = if durable { libc::RWF_DSYNC } else { 0 };
        let entry = if self.is_registered(lane, &data) {
            opcode::WriteFixed::new(fd, start, bytes, 0).offset(offset).rw_flags(flags).build()
        } else {
            opcode::Write::new(fd, start, bytes).offset(offset).rw_flags(flags).build()
        };
        // SAFETY: the entry points into `data`, whose memory is on the heap or static.
        unsafe { self.start(lane, entry, data) }.await.0
    }

    /// Puts every completed write on stable media.
    pub async fn sync_data(&self) -> io::Result<()> {
        let sync = opcode::Fsync::new(self.target(Lane::Main)).flags(FsyncFlags::DATASYNC);
        // SAFETY: the entry points at no memory.
        unsafe { self.start(Lane::Main, sync.build(), ()) }.await.0.map(drop)
    }

    /// The registered number if there is one, which [`start`](Self::start) then flags as such.
    fn target(&self, lane: Lane) -> Fd {
        Fd(self.numbers[lane as usize].map_or_else(|| self.fd.as_raw_fd(), u32::cast_signed))
    }

    fn is_registered(&self, lane: Lane, bytes: &[u8]) -> bool {
        self.ring.0.borrow_mut().lane(lane).arena.is_some_and(|arena| arena.holds(bytes))
    }

    /// # Safety
    ///
    /// As for [`Operation::start`], with this file's [`target`](Self::target) in `entry`.
    unsafe fn start<T>(&self, lane: Lane, entry: Entry, memory: T) -> Operation<'_, T> {
        let flags = self.numbers[lane as usize].map_or(Flags::empty(), |_| Flags::FIXED_FILE);
        // SAFETY: the caller's promise.
        unsafe { Operation::start(&self.ring.0, lane, entry.flags(flags), &self.fd, memory) }
    }
}
