//! The clients' connections, within a bound on their number and on the memory that they tie up.
//!
//! A call that has changed something runs to its end even if its connection does not, for the client
//! will ask for the reply.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_lite::future::{or, poll_once, yield_now, zip};
use plait_model::{Channel, Tag};
use plait_netproto::budget::{REQUEST_WEIGHT, Scale};
use plait_runtime::{Host, Signal, Socket, SocketListener, Stream};

use crate::gateway::Gateway;
use crate::records::{Ended, RecordReader, SMALL_BYTES_MAX};
use crate::resumption::Resumption;
use crate::rpc::{self, Request};
use crate::visit::Origin;

/// One more closes the one that is the least use. Its client connects again if it needs to.
const OPEN_MAX: usize = 1024;
/// With those that are closed and still have calls under way.
const CONNECTIONS_MAX: usize = 2 * OPEN_MAX;
/// For one record to come in, or one lot of replies to go out.
const STALL_MAX: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

const PULSE: Duration = Duration::from_millis(500);
/// After the gateway has been held up for this long, clients may have gone to another, and left
/// calls in its sockets that must not be run.
const PAUSE_MAX: Duration = Duration::from_secs(3);
/// Long enough to accept the connections that have queued meanwhile.
const DRAIN_TIME: Duration = Duration::from_millis(200);

pub(crate) struct Connections {
    last_awake: Cell<Instant>,
    drained: Cell<Instant>,
    all: RefCell<BTreeMap<u64, Rc<Connection>>>,
    scale: Scale,
}

struct Connection {
    stream: Socket,
    client: SocketAddr,
    channel: Channel,
    /// No export admits its address and port.
    is_stranger: bool,
    /// It may have waited to be accepted for so long that its client has gone elsewhere.
    has_queued: bool,
    last_call: Cell<Option<Instant>>,
    scale: Scale,
    running: Cell<usize>,
    /// Replies, and what their calls weigh.
    outbox: RefCell<(Vec<Bytes>, usize)>,
    is_closed: Cell<bool>,
    changed: Signal,
}

/// The way back to a caller.
#[derive(Clone)]
pub(crate) struct Line {
    gateway: Rc<Gateway>,
    connection: Rc<Connection>,
}

impl Line {
    pub(crate) fn is_open(&self) -> bool {
        self.gateway.connections.note_awake(self.gateway.host.now());
        !self.connection.is_closed.get()
    }
}

impl Connections {
    pub(crate) fn new(now: Instant) -> Self {
        let (last_awake, drained, all, scale) =
            (Cell::new(now), Cell::new(now), RefCell::default(), Scale::default());
        Self { last_awake, drained, all, scale }
    }

    pub(crate) async fn keep_pulse(&self, host: &Host) {
        loop {
            self.note_awake(host.now());
            host.sleep(PULSE).await;
        }
    }

    fn note_awake(&self, now: Instant) {
        if now - self.last_awake.replace(now) > PAUSE_MAX {
            tracing::warn!("this gateway has been held up, so its clients have to connect again");
            self.drained.set(now + DRAIN_TIME);
            self.close_all();
        }
    }

    pub(crate) async fn admit(gateway: &Rc<Gateway>, listener: &SocketListener) {
        let this = &gateway.connections;
        // The supervisor goes on listening while there is no gateway.
        this.drained.set(gateway.host.now() + DRAIN_TIME);
        for number in 0.. {
            // A flood of connections must not starve the thread's other tasks.
            yield_now().await;
            let mut accept = pin!(listener.accept_socket());
            let queued = poll_once(&mut accept).await;
            if queued.is_none() {
                this.drained.set(gateway.host.now());
            }
            let accepted = if let Some(queued) = queued { queued } else { accept.await };
            let stream = match accepted {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::debug!(%error, "cannot accept a connection");
                    gateway.host.sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            let Some(client) = stream.peer() else { continue };
            let is_stranger = !gateway.exports.all().iter().any(|it| it.admits(client));
            this.note_awake(gateway.host.now());
            if !this.make_way(is_stranger) {
                continue;
            }
            let (last_call, scale, running, outbox, is_closed, changed) = Default::default();
            let connection = Rc::new(Connection {
                stream,
                client,
                channel: Channel(gateway.host.random_u64()),
                is_stranger,
                has_queued: gateway.host.now() < this.drained.get(),
                last_call,
                scale,
                running,
                outbox,
                is_closed,
                changed,
            });
            this.all.borrow_mut().insert(number, Rc::clone(&connection));
            let own = Rc::clone(gateway);
            gateway.host.spawn(async move {
                connection.serve(&own).await;
                own.connections.all.borrow_mut().remove(&number);
            });
        }
    }

    /// False if there is no room. A stranger can take only another stranger's place.
    fn make_way(&self, for_stranger: bool) -> bool {
        let all = self.all.borrow();
        let open = || all.values().filter(|connection| !connection.is_closed.get());
        if all.len() < OPEN_MAX || all.len() < CONNECTIONS_MAX && open().count() < OPEN_MAX {
            return true;
        }
        let least = open().min_by_key(|it| (!it.is_stranger, it.last_call.get()));
        let least =
            least.filter(|it| all.len() < CONNECTIONS_MAX && (it.is_stranger || !for_stranger));
        least.inspect(|least| least.close()).is_some()
    }

    pub(crate) fn close_all(&self) {
        self.all.borrow().values().for_each(|connection| connection.close());
    }
}

impl Connection {
    async fn serve(self: &Rc<Self>, gateway: &Rc<Gateway>) {
        let receive = async {
            let (mut reader, mut resumption) =
                (RecordReader::new(&self.stream), Resumption::default());
            while self.take_call(gateway, &mut reader, &mut resumption).await.is_ok() {}
            self.close();
        };
        zip(receive, self.send(gateway)).await;
        self.changed.until(|| self.running.get() == 0).await;
        self.lighten(gateway, self.scale.weight());
    }

    async fn take_call(
        self: &Rc<Self>,
        gateway: &Rc<Gateway>,
        reader: &mut RecordReader<'_>,
        resumption: &mut Resumption,
    ) -> Result<(), Ended> {
        self.scale.lighter.until(|| self.is_closed.get() || self.scale.connection_has_room()).await;
        let mark = reader.mark().await?;
        let record_weight = REQUEST_WEIGHT + mark.record_bytes_max();
        let is_large = mark.record_bytes_max() > SMALL_BYTES_MAX;
        if is_large && self.is_stranger {
            return Err(Ended);
        } else if is_large {
            self.make_room(gateway, record_weight).await?;
            self.weigh(gateway, record_weight);
        }
        let record = gateway.host.within(STALL_MAX, reader.record(mark)).await.ok_or(Ended)??;
        let (xid, request) = rpc::decode(record, self.client.ip()).map_err(|_| Ended)?;
        let may_be_resent = request.as_ref().is_ok_and(|request| resumption.covers(&request.call));
        // A client that does want it connects again. One that is mounting would not.
        if may_be_resent && self.has_queued {
            return Err(Ended);
        }
        let reply_bytes = request.as_ref().map_or(0, |request| request.call.reply_bytes());
        let weight = record_weight + if self.is_stranger { 0 } else { reply_bytes };
        // A call that holds memory already never waits for more, so none waits for another.
        if !is_large {
            self.make_room(gateway, weight).await?;
        }
        self.weigh(gateway, if is_large { reply_bytes } else { weight });
        self.last_call.set(Some(gateway.host.now()));
        self.running.update(|count| count + 1);
        let (this, own) = (Rc::clone(self), Rc::clone(gateway));
        gateway.host.spawn(async move {
            let outcome = match request {
                Ok(Request { credentials: claimed, digest, call }) => {
                    let tag = digest.map(|call| Tag { call, channel: this.channel, may_be_resent });
                    let line = Line { gateway: Rc::clone(&own), connection: Rc::clone(&this) };
                    let origin = Origin { address: this.client, claimed, line };
                    Ok(own.answer(origin, tag, call).await)
                }
                Err(rejection) => Err(rejection),
            };
            let (parts, waiting) = &mut *this.outbox.borrow_mut();
            parts.extend(rpc::reply(xid, outcome).into_iter().filter(|part| !part.is_empty()));
            *waiting += weight;
            this.running.update(|count| count - 1);
            this.changed.notify();
        });
        // A stranger gets one call at a time, so that it can tie up next to nothing.
        let is_free = || !self.is_stranger || self.is_closed.get() || self.scale.weight() == 0;
        self.scale.lighter.until(is_free).await;
        Ok(())
    }

    async fn send(&self, gateway: &Gateway) {
        loop {
            self.changed.until(|| self.is_closed.get() || self.outbox.borrow().1 > 0).await;
            let (parts, weight) = self.outbox.take();
            if self.is_closed.get()
                || !matches!(
                    gateway.host.within(STALL_MAX, self.stream.send(parts)).await,
                    Some(Ok(()))
                )
            {
                return self.close();
            }
            self.lighten(gateway, weight);
        }
    }

    async fn make_room(&self, gateway: &Gateway, weight: usize) -> Result<(), Ended> {
        let all = &gateway.connections.scale;
        let is_over = || self.is_closed.get() || all.server_has_room(&self.scale, weight);
        or(all.lighter.until(is_over), self.scale.lighter.until(is_over)).await;
        if self.is_closed.get() { Err(Ended) } else { Ok(()) }
    }

    fn weigh(&self, gateway: &Gateway, weight: usize) {
        self.scale.add(weight);
        gateway.connections.scale.add(weight);
    }

    fn lighten(&self, gateway: &Gateway, weight: usize) {
        self.scale.subtract(weight);
        gateway.connections.scale.subtract(weight);
    }

    fn close(&self) {
        if !self.is_closed.replace(true) {
            self.stream.shut_down();
            self.changed.notify();
            self.scale.lighter.notify();
        }
    }
}
