//! The loopback ports that a cluster listens on.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::Context;

/// A killed server's socket lasts until the kernel has torn its ring down.
const RELEASE_WAIT: Duration = Duration::from_secs(1);

pub(super) fn any_free() -> anyhow::Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .context("cannot listen on 127.0.0.1; bring the loopback interface up")?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

/// Listens at `address`, or moves it if something else has taken that port.
pub(super) fn reclaim(address: &mut SocketAddr) -> anyhow::Result<TcpListener> {
    let deadline = Instant::now() + RELEASE_WAIT;
    while address.ip().is_loopback() && Instant::now() < deadline {
        match TcpListener::bind(*address) {
            Ok(listener) => return Ok(listener),
            Err(_) => std::thread::sleep(Duration::from_millis(10)),
        }
    }
    let listener;
    (listener, *address) = any_free()?;
    Ok(listener)
}
