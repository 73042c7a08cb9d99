//! Wakes a thread from another thread or from a signal handler.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::rc::Rc;

use crate::Ring;

/// Once rung, it keeps ringing for every listener until it is silenced.
pub struct Bell {
    listener: UnixStream,
    ringer: UnixStream,
}

impl Bell {
    pub fn new() -> io::Result<Self> {
        let (listener, ringer) = UnixStream::pair()?;
        listener.set_nonblocking(true)?;
        ringer.set_nonblocking(true)?;
        Ok(Self { listener, ringer })
    }

    pub fn ring(&self) {
        // The only failure is a full socket, and then the bell is ringing already.
        let _ = (&self.ringer).write(&[0]);
    }

    /// A socket that rings the bell when it is written to.
    pub fn ringer(&self) -> io::Result<UnixStream> {
        self.ringer.try_clone()
    }

    pub fn listen(&self, ring: &Ring) -> io::Result<Ear> {
        Ok(Ear { ring: ring.clone(), fd: Rc::new(self.listener.try_clone()?.into()) })
    }

    pub fn silence(&self) {
        while (&self.listener).read(&mut [0; 64]).is_ok_and(|count| count > 0) {}
    }
}

/// Hears a [`Bell`] on one thread.
pub struct Ear {
    ring: Ring,
    fd: Rc<OwnedFd>,
}

impl Ear {
    pub async fn rung(&self) -> io::Result<()> {
        self.ring.readable(&self.fd).await
    }
}
