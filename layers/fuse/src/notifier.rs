//! Has the kernel drop what it has cached of an inode, through the [invalidator](crate::invalidator).

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::rc::{Rc, Weak};

use futures_channel::oneshot;
use nix::sys::socket::{MsgFlags, recv};
use plait_client::{Downstream, InodeId};
use plait_runtime::{Host, Pending, Ring, Signal};
use zerocopy::{FromBytes, IntoBytes};

use crate::abi;
use crate::invalidator::{Order, Report};
use crate::mount::clone_device;
use crate::translate::ROOT_NODE;

/// Each takes a thread. Their orders and reports also fit the socket, so no write to it blocks.
const ORDERS_MAX: usize = 64;
/// As the offset, this leaves the pages alone.
const NO_PAGES: i64 = -1;

/// Makes the command for a process that calls [`run_invalidator`](crate::run_invalidator).
pub type Launcher = fn() -> io::Result<Command>;

/// The invalidator is started when it is first needed, and ends when this is dropped.
pub(crate) struct Notifier {
    host: Host,
    ring: Ring,
    device: Rc<OwnedFd>,
    launcher: Launcher,
    current: RefCell<Option<Rc<Invalidator>>>,
}

struct Invalidator {
    socket: UnixStream,
    issued: Cell<u64>,
    callers: RefCell<BTreeMap<u64, oneshot::Sender<i64>>>,
    reported: Signal,
    has_ended: Cell<bool>,
}

/// What the client has, which must not keep the device open.
pub(crate) struct Kernel {
    pub notifier: Weak<Notifier>,
    /// What the mount has at its top.
    pub root: InodeId,
}

impl Notifier {
    pub(crate) fn new(host: &Host, ring: &Ring, device: &Rc<OwnedFd>, launcher: Launcher) -> Self {
        Self {
            host: host.clone(),
            ring: ring.clone(),
            device: Rc::clone(device),
            launcher,
            current: RefCell::default(),
        }
    }

    fn invalidator(&self) -> io::Result<Rc<Invalidator>> {
        if let Some(running) =
            self.current.borrow().as_ref().filter(|current| !current.has_ended.get())
        {
            return Ok(Rc::clone(running));
        }
        let (socket, theirs) = UnixStream::pair()?;
        let (watched, mut command) = (Rc::new(socket.try_clone()?.into()), (self.launcher)()?);
        let process = command
            .stdin(OwnedFd::from(theirs))
            .stdout(clone_device(&self.device)?)
            .process_group(0)
            .spawn()?;
        let (issued, callers, reported, has_ended) = Default::default();
        let invalidator = Rc::new(Invalidator { socket, issued, callers, reported, has_ended });
        self.host.spawn(Rc::clone(&invalidator).listen(self.ring.clone(), watched, process));
        self.current.replace(Some(Rc::clone(&invalidator)));
        Ok(invalidator)
    }
}

impl Drop for Notifier {
    fn drop(&mut self) {
        if let Some(invalidator) = self.current.take() {
            // If this fails, it has ended already.
            let _ = invalidator.socket.shutdown(Shutdown::Both);
        }
    }
}

impl Invalidator {
    async fn order(&self, what: abi::InvalidateInode) -> io::Result<()> {
        self.reported.until(|| self.callers.borrow().len() < ORDERS_MAX).await;
        let (ticket, (caller, report)) =
            (self.issued.replace(self.issued.get() + 1), oneshot::channel());
        (&self.socket)
            .write_all(Order { ticket, what }.as_bytes())
            .inspect_err(|_| self.has_ended.set(true))?;
        self.callers.borrow_mut().insert(ticket, caller);
        match report.await.map_err(|_| io::ErrorKind::BrokenPipe)? {
            0 => Ok(()),
            error => Err(io::Error::from_raw_os_error(error as i32)),
        }
    }

    /// Each report is written whole, and so arrives whole.
    async fn listen(self: Rc<Self>, ring: Ring, watched: Rc<OwnedFd>, mut process: Child) {
        let mut buffer = [0; ORDERS_MAX * size_of::<Report>()];
        while ring.readable(&watched).await.is_ok() {
            let length = match recv(self.socket.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT) {
                Err(nix::Error::EAGAIN | nix::Error::EINTR) => continue,
                Ok(0) | Err(_) => break,
                Ok(length) => length,
            };
            for report in buffer[..length]
                .chunks(size_of::<Report>())
                .filter_map(|bytes| Report::read_from_bytes(bytes).ok())
            {
                // Its caller may have given up.
                let _ = self
                    .callers
                    .borrow_mut()
                    .remove(&report.ticket)
                    .map(|caller| caller.send(report.error));
            }
            self.reported.notify();
        }
        self.has_ended.set(true);
        self.callers.take();
        self.reported.notify();
        // One that cannot be reaped yet is left to whoever inherits it.
        let _ = process.try_wait();
    }
}

impl Kernel {
    async fn invalidate(&self, id: InodeId, offset: i64) -> io::Result<()> {
        let node = if id == self.root { ROOT_NODE } else { id.0 };
        let attempt = async || {
            let Some(invalidator) = self.notifier.upgrade().map(|notifier| notifier.invalidator())
            else {
                return Ok(());
            };
            invalidator?.order(abi::InvalidateInode { node, offset, length: 0 }).await
        };
        match attempt().await {
            // Somebody has killed it.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => attempt().await,
            outcome => outcome,
        }
    }
}

impl Downstream for Kernel {
    fn drop_attributes(&self, id: InodeId) -> Pending<'_, bool> {
        Box::pin(async move { self.invalidate(id, NO_PAGES).await.is_ok() })
    }

    fn drop_pages(&self, id: InodeId) -> Pending<'_, ()> {
        Box::pin(async move {
            match self.invalidate(id, 0).await {
                Err(error)
                    if !matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV)) =>
                {
                    tracing::error!(%error, "the kernel may have kept outdated pages of {id}");
                }
                _ => {}
            }
        })
    }
}
