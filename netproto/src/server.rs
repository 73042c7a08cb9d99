//! The server's end of the connections to one endpoint.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use futures_lite::future::zip;
use plait_runtime::{Host, Signal, Stream};

use crate::frame::{FrameError, FrameReader};
use crate::outbox::Outbox;
use crate::{ClientId, Message};

/// Clients of one endpoint. One more is closed at once.
const CLIENTS_MAX: usize = 4096;
/// A connection is not read while its requests and unsent replies weigh this much.
const WEIGHT_MAX: usize = 16 << 20;
/// What any request weighs besides its bytes; it keeps their number under 1,024.
const WEIGHT_MIN: usize = 16 << 10;

pub trait Service: 'static {
    type Request: Message;
    type Reply: Message;

    /// About the most bytes that the reply to `request` can have.
    fn reply_bytes(request: &Self::Request) -> usize;

    /// Serves one request. Those of one connection start in order and run side by side.
    fn handle(&self, client: ClientId, request: Self::Request)
    -> impl Future<Output = Self::Reply>;

    /// The client's connection has ended and its last request has been served.
    fn disconnected(&self, _client: ClientId) {}
}

pub struct Server<S> {
    host: Host,
    service: Rc<S>,
    peers: RefCell<BTreeMap<ClientId, Rc<Peer>>>,
}

struct Peer {
    outbox: Outbox,
    weight: Cell<usize>,
    running: Cell<usize>,
    finished: Cell<bool>,
    changed: Signal,
}

impl<S: Service> Server<S> {
    pub fn new(host: &Host, service: Rc<S>) -> Rc<Self> {
        Rc::new(Self { host: host.clone(), service, peers: RefCell::default() })
    }

    /// Serves a stream that has passed the [`Gate`](crate::Gate).
    pub fn adopt(self: &Rc<Self>, stream: Rc<dyn Stream>, client: ClientId) {
        let mut peers = self.peers.borrow_mut();
        if peers.len() >= CLIENTS_MAX && !peers.contains_key(&client) {
            return tracing::warn!("refused a client: {CLIENTS_MAX} are connected");
        }
        let peer = Rc::new(Peer {
            outbox: Outbox::new(stream),
            weight: Cell::new(0),
            running: Cell::new(0),
            finished: Cell::new(false),
            changed: Signal::default(),
        });
        let earlier = peers.insert(client, Rc::clone(&peer));
        self.host.spawn(Rc::clone(self).serve(client, peer, earlier));
    }

    async fn serve(self: Rc<Self>, client: ClientId, peer: Rc<Peer>, earlier: Option<Rc<Peer>>) {
        // A request from the client's last connection must not land after its resent twin.
        if let Some(earlier) = earlier {
            earlier.outbox.close();
            earlier.changed.until(|| earlier.finished.get()).await;
        }
        let sent = |weight| {
            peer.weight.set(peer.weight.get() - weight);
            peer.changed.notify();
        };
        let send = async {
            peer.outbox.drain(sent).await;
            peer.changed.notify();
        };
        zip(send, self.receive(client, &peer)).await;
        peer.changed.until(|| peer.running.get() == 0).await;
        self.service.disconnected(client);
        peer.finished.set(true);
        peer.changed.notify();
        let mut peers = self.peers.borrow_mut();
        if peers.get(&client).is_some_and(|current| Rc::ptr_eq(current, &peer)) {
            peers.remove(&client);
        }
    }

    async fn receive(&self, client: ClientId, peer: &Rc<Peer>) {
        let mut reader = FrameReader::new(peer.outbox.stream());
        loop {
            peer.changed.until(|| peer.outbox.is_closed() || peer.weight.get() < WEIGHT_MAX).await;
            if peer.outbox.is_closed() {
                return;
            }
            let frame = match reader.next::<S::Request>().await {
                Ok(frame) => frame,
                Err(FrameError::Closed | FrameError::Io(_)) => return peer.outbox.close(),
                Err(error) => {
                    tracing::warn!(%error, "closing a connection");
                    return peer.outbox.close();
                }
            };
            let weight = WEIGHT_MIN + frame.bytes + S::reply_bytes(&frame.message);
            peer.weight.set(peer.weight.get() + weight);
            peer.running.set(peer.running.get() + 1);
            let (service, peer) = (Rc::clone(&self.service), Rc::clone(peer));
            self.host.spawn(async move {
                let reply = service.handle(client, frame.message).await;
                peer.outbox.push(frame.id, reply, weight);
                peer.running.set(peer.running.get() - 1);
                if peer.outbox.is_closed() {
                    peer.changed.notify();
                }
            });
        }
    }
}
