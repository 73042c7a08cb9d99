//! Signals to programs whose calls are waiting.
//!
//! A wait for a lock ends at once, as on a local disk. Programs do not expect `EINTR` of any other
//! call, so those end only if they go on waiting, and not for a signal that is merely a notice or a stop.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use plait_runtime::{Host, Signal};

use crate::abi;
use crate::translate::Errno;

const GRACE: Duration = Duration::from_secs(1);
const NOTICES: [i32; 11] = [
    libc::SIGCHLD,
    libc::SIGCONT,
    libc::SIGSTOP,
    libc::SIGTSTP,
    libc::SIGTTIN,
    libc::SIGTTOU,
    libc::SIGURG,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGWINCH,
    libc::SIGIO,
];

#[derive(Default)]
pub(crate) struct Interrupts {
    /// Whether each request that is under way has been interrupted.
    calls: RefCell<BTreeMap<u64, bool>>,
    noted: Signal,
}

pub(crate) struct Call {
    interrupts: Rc<Interrupts>,
    unique: u64,
    thread: u32,
}

impl Interrupts {
    pub(crate) fn begin(self: &Rc<Self>, header: &abi::InHeader) -> Call {
        self.calls.borrow_mut().insert(header.unique, false);
        Call { interrupts: Rc::clone(self), unique: header.unique, thread: header.pid }
    }

    pub(crate) fn note(&self, unique: u64) {
        self.calls.borrow_mut().entry(unique).and_modify(|interrupted| *interrupted = true);
        self.noted.notify();
    }
}

impl Call {
    pub(crate) async fn interrupted(&self) {
        self.interrupts.noted.until(|| self.interrupts.calls.borrow()[&self.unique]).await;
    }

    pub(crate) async fn given_up(&self, host: &Host) -> Result<Bytes, Errno> {
        self.interrupted().await;
        // The kernel tells of only the first signal.
        loop {
            host.sleep(GRACE).await;
            let notices: u64 = NOTICES.iter().map(|signal| 1 << (signal - 1)).sum();
            if pending_signals(self.thread).is_none_or(|pending| pending & !notices != 0) {
                return Err(Errno(libc::EINTR));
            }
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.interrupts.calls.borrow_mut().remove(&self.unique);
    }
}

/// A bit for each signal that awaits the thread and is not blocked.
fn pending_signals(thread: u32) -> Option<u64> {
    let status = std::fs::read(format!("/proc/{thread}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let mask = |field| {
        u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix(field))?.trim(), 16)
            .ok()
    };
    Some((mask("SigPnd:")? | mask("ShdPnd:")?) & !mask("SigBlk:")?)
}
