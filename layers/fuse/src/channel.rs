//! Reads requests from `/dev/fuse`, gives each a task, and writes the replies.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, OwnedFd};
use std::rc::Rc;
use std::sync::Arc;

use async_lock::Semaphore;
use bytes::Bytes;
use futures_lite::future::or;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use plait_client::Client;
use plait_runtime::{Buffer, Host, Ring};
use zerocopy::IntoBytes;

use crate::abi::{self, opcode};
use crate::dispatch::{Dispatcher, WRITE_BYTES_MAX};
use crate::interrupts::Interrupts;
use crate::notifier::{Kernel, Launcher, Notifier};
use crate::translate::{Arguments, Errno};
use crate::writeback::{Class, Writeback};

/// With this many large writes under way, further requests wait in the kernel. Each small one has a
/// thread that waits for it. Those are not limited, for one may have to end another.
const WRITES_MAX: usize = 256;
const SMALL_BYTES_MAX: usize = 68 << 10;
/// The largest write and its headers.
pub(crate) const REQUEST_BYTES_MAX: usize = WRITE_BYTES_MAX + 4096;
/// A request up to this size is copied out of the read buffer. A larger one takes the buffer.
const COPIED_BYTES_MAX: usize = 256 << 10;

/// Serves the descriptor that [`mount`](crate::mount) returned, until it is unmounted.
pub async fn serve(
    host: &Host,
    ring: &Ring,
    device: OwnedFd,
    client: Client,
    launcher: Launcher,
) -> io::Result<()> {
    fcntl(&device, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    let device = Rc::new(device);
    let notifier = Rc::new(Notifier::new(host, ring, &device, launcher));
    client.set_downstream(Box::new(Kernel {
        notifier: Rc::downgrade(&notifier),
        root: client.root(),
    }));
    let dispatcher = Rc::new(Dispatcher::new(client));
    let (writeback, interrupts) = (Rc::new(Writeback::default()), Rc::new(Interrupts::default()));
    let places = Arc::new(Semaphore::new(WRITES_MAX));
    let mut buffer = Buffer::recycled(REQUEST_BYTES_MAX);
    loop {
        let place = places.acquire_arc().await;
        let request = match nix::unistd::read(&device, &mut buffer) {
            Ok(length) if length <= COPIED_BYTES_MAX => Bytes::copy_from_slice(&buffer[..length]),
            Ok(length) => std::mem::replace(&mut buffer, Buffer::recycled(REQUEST_BYTES_MAX))
                .freeze()
                .slice(..length),
            Err(nix::Error::EAGAIN) => {
                ring.readable(&device).await?;
                continue;
            }
            Err(nix::Error::EINTR | nix::Error::ENOENT) => continue,
            Err(nix::Error::ENODEV | nix::Error::ECONNABORTED) => return Ok(()),
            Err(errno) => return Err(errno.into()),
        };
        let mut arguments = Arguments(request);
        let header: abi::InHeader =
            arguments.next().map_err(|_| io::Error::other("a FUSE request has no header"))?;
        if header.opcode == opcode::INTERRUPT {
            interrupts.note(arguments.next().unwrap_or(0));
            continue;
        } else if dispatcher.note(&header, &mut arguments) {
            continue;
        }
        let (place, call) =
            ((arguments.0.len() > SMALL_BYTES_MAX).then_some(place), interrupts.begin(&header));
        let class = writeback.begin(&header, &arguments.0);
        let (own_host, device) = (host.clone(), Rc::clone(&device));
        let (dispatcher, writeback) = (Rc::clone(&dispatcher), Rc::clone(&writeback));
        host.spawn(async move {
            let answer = async {
                if class == Class::Barrier {
                    let drained = writeback.drain(&own_host, &device).await;
                    return dispatcher.sync_all().await.and(drained).map(|()| Bytes::new());
                }
                dispatcher.answer(&call, &header, arguments).await
            };
            let outcome = or(answer, call.given_up(&own_host)).await;
            writeback.end(class, outcome.as_ref().err().copied());
            reply(&device, header.unique, outcome);
            drop(place);
        });
    }
}

pub(crate) fn reply(device: &impl AsFd, unique: u64, outcome: Result<Bytes, Errno>) {
    let (error, body) =
        outcome.map_or_else(|Errno(errno)| (-errno, Bytes::new()), |body| (0, body));
    let header =
        abi::OutHeader { len: (size_of::<abi::OutHeader>() + body.len()) as u32, error, unique };
    match nix::sys::uio::writev(device, &[IoSlice::new(header.as_bytes()), IoSlice::new(&body)]) {
        // The request is gone, with its mount.
        Ok(_) | Err(nix::Error::ENOENT | nix::Error::ENODEV) => {}
        Err(errno) => tracing::error!(%errno, "the kernel refused a reply"),
    }
}
