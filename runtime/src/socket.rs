//! TCP on the thread's ring.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;

use bytes::{Buf, Bytes};
use nix::sys::socket::{
    self, AddressFamily, Shutdown, SockFlag, SockType, SockaddrStorage, sockopt,
};

use crate::{Buffer, Listener, Pending, Ring, Stream};

/// A connected TCP socket.
pub struct Socket {
    ring: Ring,
    fd: Rc<OwnedFd>,
}

impl Socket {
    /// Serves `fd` on `ring` from now on.
    pub fn adopt(ring: &Ring, fd: OwnedFd) -> io::Result<Self> {
        socket::setsockopt(&fd, sockopt::TcpNoDelay, &true)?;
        Ok(Self { ring: ring.clone(), fd: Rc::new(fd) })
    }

    /// A second descriptor of the socket, for another thread to adopt.
    pub fn duplicate(&self) -> io::Result<OwnedFd> {
        self.fd.try_clone()
    }

    /// The other end's address, unless the connection has ended.
    pub fn peer(&self) -> Option<SocketAddr> {
        plain(socket::getpeername(self.fd.as_raw_fd()))
    }

    pub(crate) async fn connect(ring: &Ring, address: SocketAddr) -> io::Result<Self> {
        let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let this = Self::adopt(ring, socket::socket(family, SockType::Stream, flags, None)?)?;
        match socket::connect(this.fd.as_raw_fd(), &SockaddrStorage::from(address)) {
            Ok(()) | Err(nix::Error::EINPROGRESS) => ring.ready(&this.fd, libc::POLLOUT).await?,
            Err(errno) => return Err(errno.into()),
        }
        match socket::getsockopt(&this.fd, sockopt::SocketError)? {
            0 => Ok(this),
            errno => Err(io::Error::from_raw_os_error(errno)),
        }
    }
}

impl Stream for Socket {
    fn receive(
        &self,
        buffer: Buffer,
        range: Range<usize>,
    ) -> Pending<'_, io::Result<(Buffer, usize)>> {
        Box::pin(self.ring.receive(&self.fd, buffer, range))
    }

    fn send(&self, mut parts: Vec<Bytes>) -> Pending<'_, io::Result<()>> {
        Box::pin(async move {
            while !parts.is_empty() {
                let mut sent;
                (parts, sent) = self.ring.send(&self.fd, parts).await?;
                parts.retain_mut(|part| {
                    let taken = sent.min(part.len());
                    part.advance(taken);
                    sent -= taken;
                    !part.is_empty()
                });
            }
            Ok(())
        })
    }

    fn shut_down(&self) {
        // This fails only if the connection has ended already.
        let _ = socket::shutdown(self.fd.as_raw_fd(), Shutdown::Both);
    }

    fn is_local(&self) -> bool {
        let own = plain(socket::getsockname(self.fd.as_raw_fd()));
        let ends = own.zip(self.peer()).map(|(own, peer)| (own.ip(), peer.ip()));
        ends.is_some_and(|(own, peer)| peer.is_loopback() || peer == own)
    }
}

/// An IPv4 address stays one on an IPv6 socket.
fn plain(address: nix::Result<SockaddrStorage>) -> Option<SocketAddr> {
    let address = address.ok()?;
    let v4 = address.as_sockaddr_in().map(|&address| address.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| (v6.ip().to_canonical(), v6.port()).into()))
}

/// A listening TCP socket.
pub struct SocketListener {
    ring: Ring,
    fd: Rc<OwnedFd>,
}

impl SocketListener {
    pub fn adopt(ring: &Ring, listener: TcpListener) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        Ok(Self { ring: ring.clone(), fd: Rc::new(listener.into()) })
    }

    pub async fn accept_socket(&self) -> io::Result<Socket> {
        // An accept on the ring could complete after its caller has gone, and leak the socket.
        loop {
            match socket::accept4(&self.fd, SockFlag::SOCK_CLOEXEC) {
                Err(nix::Error::EAGAIN) => self.ring.readable(&self.fd).await?,
                accepted => return Socket::adopt(&self.ring, accepted?),
            }
        }
    }
}

impl Listener for SocketListener {
    fn accept(&self) -> Pending<'_, io::Result<Rc<dyn Stream>>> {
        Box::pin(async { Ok(Rc::new(self.accept_socket().await?) as _) })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{Placement, run};

    #[test]
    fn more_than_the_kernel_buffers_arrives_whole_and_in_order() {
        run(Placement::Anywhere, async |host, ring| {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let sender = host.connect(listener.local_addr().unwrap()).await.unwrap();
            let receiver = SocketListener::adopt(&ring, listener).unwrap().accept().await.unwrap();
            assert!(sender.is_local() && receiver.is_local());
            let abandoned = receiver.receive(Buffer::recycled(1), 0..1);
            assert!(host.within(Duration::from_millis(1), abandoned).await.is_none());
            host.sleep(Duration::from_millis(1)).await;

            let parts: Vec<_> = (0..3000).map(|n| Bytes::from(vec![n as u8; 5000])).collect();
            let expected = parts.concat();
            host.spawn(async move { sender.send(parts).await.unwrap() });
            let (mut buffer, mut filled) = (Buffer::recycled(expected.len()), 0);
            while filled < expected.len() {
                let count;
                (buffer, count) = receiver.receive(buffer, filled..expected.len()).await.unwrap();
                assert_ne!(count, 0);
                filled += count;
            }
            assert!(buffer[..] == expected);
        })
        .unwrap();
    }
}
