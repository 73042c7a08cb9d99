//! The server's end of the connections to one endpoint.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::{or, pending, ready, zip};
use plait_runtime::{Host, Signal, Stream};

use crate::budget::{REQUEST_WEIGHT, Scale};
use crate::frame::{Frame, FrameError, FrameReader};
use crate::outbox::Outbox;
use crate::{Admitted, Bearer, ClientId, Message};

/// Clients of one endpoint. One more is closed at once.
const CLIENTS_MAX: usize = 4096;
/// While memory is short, a connection that has held up one transfer for this long is closed.
const STALL_MAX: Duration = Duration::from_secs(1);
/// A larger frame is weighed before it is read.
const SMALL_FRAME_BYTES_MAX: usize = 32 << 10;

pub trait Service: 'static {
    type Request: Message;
    type Reply: Message;

    /// Whether a request is dropped where it stands when its connection ends. If not, it runs to
    /// its end, and the client's next connection waits for that.
    const DROPS_ABANDONED: bool = false;

    /// About the most bytes that it takes to work out the reply to `request`, and to hold it.
    fn reply_bytes(request: &Self::Request) -> usize;

    /// Serves one request of a client that has the cluster's key. Those of one connection start in
    /// order and run side by side.
    fn handle(&self, client: ClientId, request: Self::Request)
    -> impl Future<Output = Self::Reply>;

    /// Serves one request of a client that has only a token, which has not expired. `None` closes
    /// the connection, so a service is shut to tokens unless it says what they may do.
    fn handle_bearer(
        &self,
        _bearer: &Bearer,
        _request: Self::Request,
    ) -> impl Future<Output = Option<Self::Reply>> {
        ready(None)
    }

    /// The client's connection has ended and its last request has been served.
    fn disconnected(&self, _client: ClientId) {}
}

pub struct Server<S> {
    host: Host,
    service: Rc<S>,
    peers: RefCell<BTreeMap<ClientId, Rc<Peer>>>,
    scale: Scale,
    evicting: Cell<bool>,
}

struct Peer {
    bearer: Option<Bearer>,
    outbox: Outbox,
    scale: Scale,
    /// The number of the large frame that is on its way in, if one is.
    receiving: Cell<Option<u64>>,
    running: Cell<usize>,
    finished: Cell<bool>,
    changed: Signal,
}

impl<S: Service> Server<S> {
    pub fn new(host: &Host, service: Rc<S>) -> Rc<Self> {
        let (peers, scale, evicting) = Default::default();
        Rc::new(Self { host: host.clone(), service, peers, scale, evicting })
    }

    /// Serves a stream that has passed the [`Gate`](crate::Gate).
    pub fn adopt(self: &Rc<Self>, stream: Admitted<impl Stream + 'static>, client: ClientId) {
        let (stream, bearer) = stream.open();
        let mut peers = self.peers.borrow_mut();
        if peers.len() >= CLIENTS_MAX && !peers.contains_key(&client) {
            return tracing::warn!("refused a client: {CLIENTS_MAX} are connected");
        }
        let peer = Rc::new(Peer {
            bearer,
            outbox: Outbox::new(stream),
            scale: Scale::default(),
            receiving: Cell::new(None),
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
            peer.scale.subtract(weight);
            self.scale.subtract(weight);
        };
        let send = async {
            peer.outbox.drain(sent).await;
            peer.scale.lighter.notify();
            self.scale.lighter.notify();
        };
        zip(send, self.receive(client, &peer)).await;
        peer.changed.until(|| peer.running.get() == 0).await;
        sent(peer.scale.weight());
        self.service.disconnected(client);
        peer.finished.set(true);
        peer.changed.notify();
        let mut peers = self.peers.borrow_mut();
        if peers.get(&client).is_some_and(|current| Rc::ptr_eq(current, &peer)) {
            peers.remove(&client);
        }
    }

    async fn receive(self: &Rc<Self>, client: ClientId, peer: &Rc<Peer>) {
        let mut reader = FrameReader::new(peer.outbox.stream());
        for number in 0.. {
            let (frame, weight) = match self.next_request(peer, &mut reader, number).await {
                Ok(request) => request,
                Err(FrameError::Closed | FrameError::Io(_)) => return peer.outbox.close(),
                Err(error) => {
                    tracing::warn!(%error, "closing a connection");
                    return peer.outbox.close();
                }
            };
            let has_expired =
                |bearer: &Bearer| bearer.pass.expires.has_passed(self.host.wall_clock());
            if peer.bearer.as_ref().is_some_and(has_expired) {
                // The client connects again, and is told why.
                return peer.outbox.close();
            }
            peer.running.set(peer.running.get() + 1);
            let (service, peer) = (Rc::clone(&self.service), Rc::clone(peer));
            self.host.spawn(async move {
                let abandoned = async {
                    if S::DROPS_ABANDONED { peer.outbox.closed().await } else { pending().await }
                };
                let answer = async {
                    let reply = match &peer.bearer {
                        None => Some(service.handle(client, frame.message).await),
                        // Boxed, or every request would carry the room for both.
                        Some(bearer) => {
                            Box::pin(service.handle_bearer(bearer, frame.message)).await
                        }
                    };
                    match reply {
                        Some(reply) => peer.outbox.push(frame.id, reply, weight),
                        None => peer.outbox.close(),
                    }
                };
                or(abandoned, answer).await;
                peer.running.set(peer.running.get() - 1);
                if peer.outbox.is_closed() {
                    peer.changed.notify();
                }
            });
        }
    }

    /// Reads a request once there is room for it, and says what it weighs.
    async fn next_request(
        self: &Rc<Self>,
        peer: &Peer,
        reader: &mut FrameReader<'_>,
        number: u64,
    ) -> Result<(Frame<S::Request>, usize), FrameError> {
        let scale = &peer.scale;
        scale.lighter.until(|| peer.outbox.is_closed() || scale.connection_has_room()).await;
        let header = reader.header().await?;
        let (frame_bytes, is_large) =
            (header.frame_bytes(), header.frame_bytes() > SMALL_FRAME_BYTES_MAX);
        let mut weighed = 0;
        if is_large {
            self.make_room(peer, REQUEST_WEIGHT + frame_bytes).await?;
            weighed = self.weigh(peer, frame_bytes);
            peer.receiving.set(Some(number));
        }
        let frame: Frame<S::Request> = reader.rest(header).await?;
        peer.receiving.set(None);
        let weight = REQUEST_WEIGHT + frame_bytes + S::reply_bytes(&frame.message);
        // A request that holds memory already never waits for more, so none waits for another.
        if !is_large {
            self.make_room(peer, weight).await?;
        }
        self.weigh(peer, weight - weighed);
        Ok((frame, weight))
    }

    fn weigh(&self, peer: &Peer, weight: usize) -> usize {
        peer.scale.add(weight);
        self.scale.add(weight);
        weight
    }

    async fn make_room(self: &Rc<Self>, peer: &Peer, weight: usize) -> Result<(), FrameError> {
        let over = || {
            let over = peer.outbox.is_closed() || self.scale.server_has_room(&peer.scale, weight);
            if !over && !self.evicting.replace(true) {
                self.host.spawn(Rc::clone(self).evict_stalled());
            }
            over
        };
        // Either may make room: the others' replies, or this connection's own.
        or(self.scale.lighter.until(over), peer.scale.lighter.until(over)).await;
        if peer.outbox.is_closed() { Err(FrameError::Closed) } else { Ok(()) }
    }

    /// Closes the connections that are still at the same transfer after a while.
    async fn evict_stalled(self: Rc<Self>) {
        let transfers = |peer: &Peer| [peer.outbox.sending(), peer.receiving.get()];
        let before: Vec<_> = self
            .peers
            .borrow()
            .values()
            .map(|peer| (Rc::downgrade(peer), transfers(peer)))
            .collect();
        self.host.sleep(STALL_MAX).await;
        for (peer, before) in
            before.iter().filter_map(|(peer, before)| Some((peer.upgrade()?, before)))
        {
            if before
                .iter()
                .zip(transfers(&peer))
                .any(|(before, now)| now.is_some() && now == *before)
            {
                tracing::warn!("closing a connection that has stalled while memory is short");
                peer.outbox.close();
            }
        }
        self.evicting.set(false);
        self.scale.lighter.notify();
    }
}
