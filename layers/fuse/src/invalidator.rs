//! The process that has the kernel drop a mount's cached attributes and pages.
//!
//! Dropping pages waits, unkillably, for requests that only the mount can answer. A thread that
//! waited so would keep its process's device open after the rest had died, and nothing would ever
//! end those requests. So this process has a clone of the device. When the mount's process goes, the
//! requests that it had read end with it, and this one fails the others until its own waits are over.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicUsize, Ordering};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::abi;
use crate::channel::reply;
use crate::inbox::REQUEST_BYTES_MAX;
use crate::translate::Errno;

const POLL_MILLISECONDS: u8 = 5;

#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Order {
    pub ticket: u64,
    pub what: abi::InvalidateInode,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(crate) struct Report {
    pub ticket: u64,
    /// 0, or an error number.
    pub error: i64,
}

/// The whole life of the process that [`serve`](crate::serve) starts. Orders come on its standard
/// input, which is a socket, and its standard output is the device.
pub fn run_invalidator() -> io::Result<()> {
    // It has to outlast the mount, whatever ends that.
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]
        .into_iter()
        .collect::<SigSet>()
        .thread_block()?;
    let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    let device = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let (socket, device, running) = (&socket, &device, &AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let mut order = Order::default();
        while { socket }.read_exact(order.as_mut_bytes()).is_ok() {
            let report = move |outcome: io::Result<()>| {
                let error =
                    outcome.err().map_or(0, |error| error.raw_os_error().unwrap_or(libc::EIO));
                // If this fails, the mount has gone.
                let _ = { socket }
                    .write_all(Report { ticket: order.ticket, error: error.into() }.as_bytes());
                running.fetch_sub(1, Ordering::SeqCst);
            };
            running.fetch_add(1, Ordering::SeqCst);
            if let Err(error) = std::thread::Builder::new()
                .spawn_scoped(scope, move || report(invalidate(device, order)))
            {
                report(Err(error));
            }
        }
        let mut buffer = vec![0; REQUEST_BYTES_MAX];
        while running.load(Ordering::SeqCst) > 0 {
            refuse_next(device, &mut buffer);
        }
    });
    Ok(())
}

fn invalidate(mut device: &File, order: Order) -> io::Result<()> {
    let len = (size_of::<abi::OutHeader>() + size_of_val(&order.what)) as u32;
    let header = abi::OutHeader { len, error: abi::NOTIFY_INVALIDATE_INODE, unique: 0 };
    device.write(&[header.as_bytes(), order.what.as_bytes()].concat()).map(drop)
}

fn refuse_next(mut device: &File, buffer: &mut [u8]) {
    // Whatever this says, the read does not block.
    let _ = poll(&mut [PollFd::new(device.as_fd(), PollFlags::POLLIN)], POLL_MILLISECONDS);
    if let Ok(length) = device.read(buffer)
        && let Ok((header, _)) = abi::InHeader::read_from_prefix(&buffer[..length])
        && ![abi::opcode::FORGET, abi::opcode::BATCH_FORGET, abi::opcode::INTERRUPT]
            .contains(&header.opcode)
    {
        reply(device, header.unique, Err(Errno(libc::ENOTCONN)));
    }
}
