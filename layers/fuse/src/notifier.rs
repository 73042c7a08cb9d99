//! Has the kernel drop what it has cached of an inode.
//!
//! That can wait for requests which we have yet to answer, so each is done on a thread of its own.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::{Rc, Weak};

use async_lock::Semaphore;
use plait_client::{Downstream, InodeId};
use plait_runtime::{Pending, Ring};
use zerocopy::IntoBytes;

use crate::abi;

const THREADS_MAX: usize = 32;
/// As the offset, this leaves the pages alone.
const NO_PAGES: i64 = -1;

pub(crate) struct Notifier {
    ring: Ring,
    device: Weak<OwnedFd>,
    threads: Semaphore,
}

impl Notifier {
    pub(crate) fn new(ring: &Ring, device: &Rc<OwnedFd>) -> Self {
        Self {
            ring: ring.clone(),
            device: Rc::downgrade(device),
            threads: Semaphore::new(THREADS_MAX),
        }
    }

    async fn invalidate(&self, id: InodeId, offset: i64) -> io::Result<()> {
        let _thread = self.threads.acquire().await;
        let Some(device) = self.device.upgrade().map(|device| device.try_clone()).transpose()?
        else {
            return Ok(());
        };
        let body = abi::InvalidateInode { node: id.0, offset, length: 0 };
        let len = (size_of::<abi::OutHeader>() + size_of_val(&body)) as u32;
        let header = abi::OutHeader { len, error: abi::NOTIFY_INVALIDATE_INODE, unique: 0 };
        let message = [header.as_bytes(), body.as_bytes()].concat();
        self.ring.offload(move || Ok(nix::unistd::write(device, &message).map(drop)?)).await
    }
}

impl Downstream for Notifier {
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
