//! Knows when the kernel has finished writing back pages that were changed through mmap.
//!
//! `syncfs` on a FUSE mount queues those writes and does not wait for them. The kernel holds a
//! queued write back only while it has `BACKGROUND_MAX` background requests out, and releases the
//! next within our reply to one. So with fewer out and nothing to read, none is left.

use std::cell::Cell;
use std::time::Duration;

use plait_runtime::Host;
use zerocopy::FromBytes;

use crate::abi::{self, opcode};
use crate::dispatch::BACKGROUND_MAX;
use crate::inbox::Inbox;
use crate::translate::{Errno, ROOT_NODE};

const POLL_PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Class {
    PageWrite,
    /// It may take one of the kernel's places for background requests.
    Background,
    /// `fsync` of the mount's root.
    Barrier,
    Other,
}

#[derive(Default)]
pub(crate) struct Writeback {
    page_writes: Cell<u16>,
    background: Cell<u16>,
    /// Of a page write since the last barrier.
    failure: Cell<Option<Errno>>,
}

impl Writeback {
    /// Counts a request that has just been read.
    pub(crate) fn begin(&self, header: &abi::InHeader, arguments: &[u8]) -> Class {
        let is_of_pages = || {
            abi::TransferIn::read_from_prefix(arguments)
                .is_ok_and(|(write, _)| write.transfer_flags & abi::WRITE_FROM_CACHE != 0)
        };
        let class = match header.opcode {
            opcode::WRITE if is_of_pages() => Class::PageWrite,
            opcode::READ | opcode::RELEASE | opcode::RELEASEDIR => Class::Background,
            opcode::FSYNCDIR if header.node == ROOT_NODE => Class::Barrier,
            _ => Class::Other,
        };
        self.counter(class).inspect(|counter| counter.update(|count| count + 1));
        class
    }

    /// To be called with no wait between it and the reply.
    pub(crate) fn end(&self, class: Class, failure: Option<Errno>) {
        self.counter(class).inspect(|counter| counter.update(|count| count - 1));
        if class == Class::PageWrite && failure.is_some() {
            self.failure.set(failure);
        }
    }

    fn counter(&self, class: Class) -> Option<&Cell<u16>> {
        match class {
            Class::PageWrite => Some(&self.page_writes),
            Class::Background => Some(&self.background),
            Class::Barrier | Class::Other => None,
        }
    }

    /// Waits until every page write that the kernel has queued is done, and says if one failed.
    pub(crate) async fn drain(&self, host: &Host, inbox: &Inbox) -> Result<(), Errno> {
        while self.page_writes.get() > 0
            || self.background.get() >= BACKGROUND_MAX
            || inbox.has_requests()
        {
            host.sleep(POLL_PAUSE).await;
        }
        self.failure.take().map_or(Ok(()), Err)
    }
}
