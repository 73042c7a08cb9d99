//! Streams in memory that delay, split and lose what they carry.
//!
//! As with TCP, a stream never skips or repeats bytes: once it has lost some, it loses all that
//! follow. A message is repeated when its reply is lost and its sender tries a new connection.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};

use super::Life;
use crate::{Buffer, Host, Listener, Pending, Signal, Stream};

/// A sender waits while this much is unread, as it would on a full socket.
const WINDOW_BYTES: usize = 256 << 10;
const DELAY_MICROS_MAX: u64 = 100;

#[derive(Default)]
pub(super) struct Network {
    ports: RefCell<BTreeMap<SocketAddr, Weak<Port>>>,
    wires: RefCell<Vec<Weak<Wire>>>,
    pub sends: Rc<Sends>,
    pub breaks: Rc<Breaks>,
}

/// The pairs of hosts that cannot reach each other.
#[derive(Default)]
pub(super) struct Breaks {
    pairs: RefCell<BTreeSet<[IpAddr; 2]>>,
    mended: Signal,
}

impl Breaks {
    pub(super) fn sever(&self, one: IpAddr, other: IpAddr) {
        self.pairs.borrow_mut().extend([[one, other], [other, one]]);
    }

    pub(super) fn mend(&self) {
        self.pairs.take();
        self.mended.notify();
    }

    async fn passage(&self, hosts: [IpAddr; 2]) {
        self.mended.until(|| !self.pairs.borrow().contains(&hosts)).await;
    }
}

/// Counts the sends that have begun.
#[derive(Default)]
pub(super) struct Sends {
    pub count: Cell<u64>,
    pub bytes: Cell<u64>,
    pub begun: Signal,
}

impl Network {
    pub(super) fn listen(
        &self,
        address: SocketAddr,
        host: Host,
        owner: Rc<Life>,
    ) -> Rc<dyn Listener> {
        let port =
            Rc::new(Port { host, owner, backlog: RefCell::default(), arrived: Signal::default() });
        self.ports.borrow_mut().insert(address, Rc::downgrade(&port));
        port
    }

    pub(super) async fn connect(
        &self,
        from: IpAddr,
        address: SocketAddr,
    ) -> io::Result<Rc<dyn Stream>> {
        let hosts = [from, address.ip()];
        self.breaks.passage(hosts).await;
        let port = self.ports.borrow().get(&address).and_then(Weak::upgrade);
        let port =
            port.filter(|port| !port.owner.killed.get()).ok_or(io::ErrorKind::ConnectionRefused)?;
        let wire = Rc::new(Wire { sends: Rc::clone(&self.sends), ..Wire::default() });
        self.wires.borrow_mut().push(Rc::downgrade(&wire));
        let end = |side| {
            Rc::new(End {
                host: port.host.clone(),
                wire: Rc::clone(&wire),
                side,
                hosts,
                breaks: Rc::clone(&self.breaks),
            })
        };
        port.backlog.borrow_mut().push_back(port.owner.own(end(1)));
        port.arrived.notify();
        Ok(end(0))
    }

    /// Makes one direction of one connection deliver nothing until `end`, or lose all from now on.
    pub(super) fn disturb(&self, random: u64, end: Option<Instant>) {
        let mut wires = self.wires.borrow_mut();
        wires.retain(|wire| wire.upgrade().is_some_and(|wire| !wire.closed.get()));
        let chosen = wires.get((random / 2) as usize % wires.len().max(1)).and_then(Weak::upgrade);
        let (Some(wire), side) = (chosen, (random % 2) as usize) else { return };
        match end {
            Some(_) => wire.stalled_until[side].set(end),
            None => wire.lossy[side].set(true),
        }
    }

    pub(super) fn cut_all(&self) {
        for wire in self.wires.take().iter().filter_map(Weak::upgrade) {
            wire.unread.iter().for_each(|queue| queue.borrow_mut().clear());
            wire.close();
        }
    }
}

struct Port {
    host: Host,
    owner: Rc<Life>,
    backlog: RefCell<VecDeque<Rc<dyn Stream>>>,
    arrived: Signal,
}

impl Listener for Port {
    fn accept(&self) -> Pending<'_, io::Result<Rc<dyn Stream>>> {
        Box::pin(self.arrived.wait_for(|| self.backlog.borrow_mut().pop_front().map(Ok)))
    }
}

#[derive(Default)]
struct Wire {
    /// What each side has yet to receive.
    unread: [RefCell<VecDeque<Bytes>>; 2],
    /// For what each side sends.
    stalled_until: [Cell<Option<Instant>>; 2],
    lossy: [Cell<bool>; 2],
    sends: Rc<Sends>,
    closed: Cell<bool>,
    closers: [Cell<bool>; 2],
    changed: Signal,
}

impl Wire {
    fn close(&self) {
        self.closed.set(true);
        self.changed.notify();
    }
}

struct End {
    host: Host,
    wire: Rc<Wire>,
    side: usize,
    hosts: [IpAddr; 2],
    breaks: Rc<Breaks>,
}

impl Stream for End {
    fn receive(
        &self,
        mut buffer: Buffer,
        range: Range<usize>,
    ) -> Pending<'_, io::Result<(Buffer, usize)>> {
        Box::pin(async move {
            let (wire, unread) = (&self.wire, &self.wire.unread[self.side]);
            wire.changed.until(|| wire.closed.get() || !unread.borrow().is_empty()).await;
            // What this end has closed itself, it knows of at once.
            let closed_here = wire.changed.until(|| wire.closers[self.side].get());
            futures_lite::future::or(self.breaks.passage(self.hosts), closed_here).await;
            let mut unread = unread.borrow_mut();
            let Some(first) = unread.front_mut() else { return Ok((buffer, 0)) };
            let mut count = first.len().min(range.len());
            if self.host.random_u64().is_multiple_of(4) {
                count = 1 + self.host.random_u64() as usize % count;
            }
            first.copy_to_slice(&mut buffer[range][..count]);
            unread.pop_front_if(|first| first.is_empty());
            wire.changed.notify();
            Ok((buffer, count))
        })
    }

    fn send(&self, parts: Vec<Bytes>) -> Pending<'_, io::Result<()>> {
        Box::pin(async move {
            let (wire, unread) = (&self.wire, &self.wire.unread[1 - self.side]);
            wire.sends.count.update(|count| count + 1);
            wire.sends
                .bytes
                .update(|bytes| bytes + parts.iter().map(|part| part.len() as u64).sum::<u64>());
            wire.sends.begun.notify();
            let stall = wire.stalled_until[self.side].get().map(|end| end - self.host.now());
            let delay = Duration::from_micros(1 + self.host.random_u64() % DELAY_MICROS_MAX);
            self.host.sleep(stall.unwrap_or_default() + delay).await;
            if wire.lossy[self.side].get() && !wire.closed.get() {
                return Ok(());
            }
            let has_room = || unread.borrow().iter().map(Bytes::len).sum::<usize>() < WINDOW_BYTES;
            let pieces = parts
                .iter()
                .flat_map(|part| part.chunks(WINDOW_BYTES).map(|piece| part.slice_ref(piece)));
            for part in pieces {
                wire.changed.until(|| wire.closed.get() || has_room()).await;
                if wire.closed.get() {
                    return Err(io::ErrorKind::BrokenPipe.into());
                }
                unread.borrow_mut().push_back(part);
                wire.changed.notify();
            }
            Ok(())
        })
    }

    fn shut_down(&self) {
        self.wire.closers[self.side].set(true);
        self.wire.close();
    }

    /// TLS draws on the machine's own randomness, which no seed replays.
    fn is_local(&self) -> bool {
        true
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.wire.close();
    }
}
