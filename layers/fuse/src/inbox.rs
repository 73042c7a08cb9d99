//! Takes requests from `/dev/fuse`, with as few system calls as it can.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;

use bytes::Bytes;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use plait_runtime::{Buffer, Ring};

use crate::dispatch::WRITE_BYTES_MAX;

/// The largest write and its headers.
pub(crate) const REQUEST_BYTES_MAX: usize = WRITE_BYTES_MAX + 4096;
/// A request up to this size is copied out of the read buffer. A larger one takes the buffer.
const COPIED_BYTES_MAX: usize = 256 << 10;
/// After so many requests in a row, the client's own tasks get their turn.
const BURST_MAX: u32 = 16;
/// A lone program has sent no request just after a reply. Every so often we look for one anyway.
const GUESS_PERIOD: u32 = 8;

pub(crate) struct Inbox {
    device: Rc<OwnedFd>,
    buffer: RefCell<Buffer>,
    /// What the last read has brought, until it is taken.
    arrived: RefCell<Option<nix::Result<Bytes>>>,
    taken: Cell<u32>,
    /// Whether the last request was there before we waited for it.
    is_queueing: Cell<bool>,
}

impl Inbox {
    pub(crate) fn new(device: &Rc<OwnedFd>) -> io::Result<Rc<Self>> {
        fcntl(device, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let buffer = RefCell::new(Buffer::recycled(REQUEST_BYTES_MAX));
        let (arrived, taken, is_queueing) = Default::default();
        Ok(Rc::new(Self { device: Rc::clone(device), buffer, arrived, taken, is_queueing }))
    }

    /// `None` once it has been unmounted.
    pub(crate) async fn next(self: &Rc<Self>, ring: &Ring) -> io::Result<Option<Bytes>> {
        let count = self.taken.replace(self.taken.get().wrapping_add(1));
        if !count.is_multiple_of(BURST_MAX) && (self.is_queueing.get() || count % GUESS_PERIOD == 1)
        {
            self.is_queueing.set(self.read());
        }
        loop {
            match self.arrived.take() {
                Some(Ok(request)) => return Ok(Some(request)),
                Some(Err(nix::Error::ENODEV | nix::Error::ECONNABORTED)) => return Ok(None),
                Some(Err(errno)) => return Err(errno.into()),
                None => {}
            }
            let this = Rc::clone(self);
            ring.watch(&self.device, Rc::new(move || this.read())).await?;
            self.read();
        }
    }

    /// Whether any request has yet to be taken.
    pub(crate) fn has_requests(&self) -> bool {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::POLLIN)];
        self.arrived.borrow().is_some() || poll(&mut device, PollTimeout::ZERO) != Ok(0)
    }

    /// False if there is nothing to take.
    fn read(&self) -> bool {
        let (mut arrived, mut buffer) = (self.arrived.borrow_mut(), self.buffer.borrow_mut());
        if arrived.is_none() {
            *arrived = match nix::unistd::read(&self.device, &mut buffer) {
                Ok(length) if length <= COPIED_BYTES_MAX => {
                    Some(Ok(Bytes::copy_from_slice(&buffer[..length])))
                }
                Ok(length) => {
                    let full = std::mem::replace(&mut *buffer, Buffer::recycled(REQUEST_BYTES_MAX));
                    Some(Ok(full.freeze().slice(..length)))
                }
                Err(nix::Error::EAGAIN | nix::Error::EINTR | nix::Error::ENOENT) => None,
                Err(errno) => Some(Err(errno)),
            };
        }
        arrived.is_some()
    }
}
