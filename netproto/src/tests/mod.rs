use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::zip;
use plait_runtime::sim::Simulation;
use plait_runtime::{Buffer, Host, Stream};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::fuzz::encoded;
use crate::handshake::introduce;
use crate::*;

mod duplex;
mod tls;
mod tokens;

const ENDPOINT: Endpoint = Endpoint { owner: Uuid::nil(), index: 3 };

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Echo {
    delay_millis: u64,
    #[serde(deserialize_with = "at_most::<4, _, _>")]
    items: Vec<u8>,
    #[serde(skip)]
    data: Bytes,
}

impl Message for Echo {
    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.data)
    }
}

/// Answers each request with itself, and remembers the delays in the order it finished them.
struct Mirror(Host, RefCell<Vec<u64>>);

impl Service for Mirror {
    type Request = Echo;
    type Reply = Echo;

    fn reply_bytes(request: &Echo) -> usize {
        request.data.len()
    }

    async fn handle(&self, _: ClientId, request: Echo) -> Echo {
        self.0.sleep(Duration::from_millis(request.delay_millis)).await;
        self.1.borrow_mut().push(request.delay_millis);
        request
    }

    /// Tells the caller its ID.
    async fn handle_bearer(&self, bearer: &Bearer, _: Echo) -> Option<Echo> {
        Some(delayed(bearer.client.0))
    }
}

struct Rig {
    simulation: Simulation,
    host: Host,
    route: Route,
    mirror: Rc<Mirror>,
}

impl Rig {
    fn new(seed: u64) -> Self {
        let simulation = Simulation::new(seed);
        let route = Route { address: ([127, 0, 0, 1], 1).into(), endpoint: ENDPOINT };
        let process = simulation.process();
        let (host, listener) = (process.host(), process.listen(route.address));
        let mirror = Rc::new(Mirror(host.clone(), RefCell::default()));
        let server = Server::new(&host, Rc::clone(&mirror));
        let gate = Gate { host: host.clone(), key: Key::new([1; 32]), endpoints: vec![ENDPOINT] };
        host.spawn(gate.guard(
            async move || listener.accept().await,
            move |stream, hello| server.adopt(stream, hello.client),
        ));
        Self { simulation, host, route, mirror }
    }

    fn link(&self, key: u8) -> Link<Echo, Echo> {
        Link::new(
            &self.host,
            self.route,
            Key::new([key; 32]),
            Patience::UpTo(Duration::from_secs(1)),
        )
    }

    async fn raw_stream(&self) -> Rc<dyn Stream> {
        let stream = self.host.connect(self.route.address).await.unwrap();
        let hello = Hello { client: ClientId(self.host.random_u64()), endpoint: ENDPOINT };
        introduce(&self.host, stream, &Key::new([1; 32]), hello).await.unwrap()
    }

    /// Whether the server closes the connection, unanswered, when it is sent `bytes`.
    fn rejects(&self, bytes: Vec<u8>) -> bool {
        self.simulation.run(async {
            let stream = self.raw_stream().await;
            stream.send(vec![bytes.into()]).await.unwrap();
            stream.receive(Buffer::recycled(1), 0..1).await.unwrap().1 == 0
        })
    }
}

fn delayed(delay_millis: u64) -> Echo {
    Echo { delay_millis, ..Echo::default() }
}

#[test]
fn payloads_of_every_size_come_back_whole() {
    let rig = Rig::new(1);
    let link = rig.link(1);
    for length in [0, 1, 4096, 32 << 10, (32 << 10) + 1, 70_000, PAYLOAD_BYTES_MAX] {
        let request =
            Echo { data: (0..length).map(|n| (n % 251) as u8).collect(), ..Echo::default() };
        let replies =
            rig.simulation.run(zip(link.call(request.clone()), link.call(request.clone())));
        assert!(replies.0.unwrap() == request && replies.1.unwrap() == request, "{length} bytes");
    }
}

#[test]
fn a_quick_reply_overtakes_a_slow_one() {
    let rig = Rig::new(1);
    let link = rig.link(1);
    let start = rig.host.now();
    let quick = async { (link.call(delayed(1)).await.unwrap(), rig.host.now() - start) };
    let (slow, (quick, took)) = rig.simulation.run(zip(link.call(delayed(500)), quick));
    assert_eq!((slow.unwrap(), quick), (delayed(500), delayed(1)));
    assert!(took < Duration::from_millis(500));
}

#[test]
fn a_wrong_key_or_endpoint_is_refused() {
    let mut rig = Rig::new(1);
    let outcome = rig.simulation.run(rig.link(2).call(delayed(0)));
    assert!(matches!(outcome, Err(LinkError::Refused { cause: HandshakeError::WrongKey, .. })));
    rig.route.endpoint.index += 1;
    let outcome = rig.simulation.run(rig.link(1).call(delayed(0)));
    assert!(matches!(
        outcome,
        Err(LinkError::Refused { cause: HandshakeError::NoSuchEndpoint, .. })
    ));
    assert!(rig.mirror.1.borrow().is_empty());
}

#[test]
fn a_client_that_ignores_a_refusal_is_not_served() {
    let rig = Rig::new(1);
    rig.simulation.run(async {
        let stream = rig.host.connect(rig.route.address).await.unwrap();
        let hello = Hello { client: ClientId(1), endpoint: ENDPOINT };
        assert!(introduce(&rig.host, stream.clone(), &Key::new([2; 32]), hello).await.is_err());
        assert!(stream.send(vec![encoded(delayed(0)).into()]).await.is_err());
    });
}

#[test]
fn any_flipped_bit_closes_the_connection() {
    let rig = Rig::new(1);
    let frame = encoded(Echo { delay_millis: 1, items: vec![1, 2], data: "data".into() });
    assert!(!rig.rejects(frame.clone()));
    for bit in 0..frame.len() * 8 {
        let mut damaged = frame.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert!(rig.rejects(damaged), "bit {bit}");
    }
}

#[test]
fn a_frame_or_list_over_its_limit_closes_the_connection() {
    let rig = Rig::new(1);
    assert!(rig.rejects(encoded(Echo { items: vec![0; 5], ..Echo::default() })));
    let mut oversized =
        encoded(Echo { data: vec![0; PAYLOAD_BYTES_MAX + 1].into(), ..Echo::default() });
    oversized.truncate(32);
    assert!(rig.rejects(oversized));
}

#[test]
fn an_abandoned_request_cannot_land_after_a_later_one() {
    let rig = Rig::new(1);
    let link = rig.link(1);
    assert!(matches!(rig.simulation.run(link.call(delayed(1500))), Err(LinkError::Timeout { .. })));
    rig.simulation.run(link.call(delayed(1))).unwrap();
    assert_eq!(*rig.mirror.1.borrow(), [1500, 1]);
}

#[test]
fn a_call_outlives_a_broken_connection() {
    let rig = Rig::new(1);
    let cut = async {
        rig.host.sleep(Duration::from_millis(50)).await;
        rig.simulation.cut_connections();
    };
    assert_eq!(
        rig.simulation.run(zip(rig.link(1).call(delayed(100)), cut)).0.unwrap(),
        delayed(100)
    );
    assert_eq!(*rig.mirror.1.borrow(), [100, 100]);
}

#[test]
fn a_client_that_never_reads_is_held_back_alone() {
    let rig = Rig::new(1);
    rig.simulation.run(async {
        let stream = rig.raw_stream().await;
        let frame = Bytes::from(encoded(Echo { data: vec![0; 1 << 20].into(), ..Echo::default() }));
        assert!(
            rig.host.within(Duration::from_secs(10), stream.send(vec![frame; 100])).await.is_none()
        );
        assert!(rig.mirror.1.borrow().len() <= 10);
        rig.link(1).call(delayed(0)).await.unwrap();
    });
}

#[test]
fn clients_that_never_read_or_never_finish_a_frame_share_one_bound_and_make_way() {
    let large = Echo { data: vec![0; PAYLOAD_BYTES_MAX].into(), ..Echo::default() };
    let frame = Bytes::from(encoded(large.clone()).repeat(3));
    for sent in [frame.clone(), frame.slice(..PAYLOAD_BYTES_MAX)] {
        let rig = Rig::new(1);
        rig.simulation.run(async {
            let taken = Rc::new(Cell::new(0));
            for _ in 0..100 {
                let (stream, sent, taken) = (rig.raw_stream().await, sent.clone(), taken.clone());
                rig.host.spawn(async move {
                    for part in sent.chunks(64 << 10).map(|part| sent.slice_ref(part)) {
                        let bytes = part.len();
                        taken
                            .set(stream.send(vec![part]).await.map_or(0, |()| bytes) + taken.get());
                    }
                    std::future::pending::<()>().await;
                });
            }
            rig.host.sleep(Duration::from_millis(100)).await;
            // The network itself holds about a third of a mebibyte for each.
            assert!(taken.get() >> 20 <= 175, "the server took {} MiB", taken.get() >> 20);

            let start = rig.host.now();
            rig.link(1).call(delayed(0)).await.unwrap();
            assert!(rig.host.now() - start < Duration::from_millis(100), "a small call waited");
            let patience = Patience::UpTo(Duration::from_secs(60));
            let link = Link::<_, Echo>::new(&rig.host, rig.route, Key::new([1; 32]), patience);
            assert!(link.call(large.clone()).await.unwrap() == large);
        });
    }
}

#[test]
fn silent_connections_cannot_keep_a_client_out() {
    let rig = Rig::new(1);
    rig.simulation.run(async {
        let mut silent = Vec::new();
        for _ in 0..5000 {
            silent.push(rig.host.connect(rig.route.address).await.unwrap());
        }
        rig.link(1).call(delayed(0)).await.unwrap();
    });
}

#[test]
fn silent_connections_give_way_when_descriptors_run_out() {
    let mut rig = Rig::new(1);
    rig.route.address.set_port(2);
    let process = rig.simulation.process();
    let (host, listener) = (process.host(), process.listen(rig.route.address));
    let (server, open) = (Server::new(&host, Rc::clone(&rig.mirror)), RefCell::new(Vec::new()));
    let accept = async move || {
        open.borrow_mut().retain(|stream| std::rc::Weak::strong_count(stream) > 0);
        if open.borrow().len() >= 100 {
            return Err(std::io::Error::other("too many open files"));
        }
        listener.accept().await.inspect(|stream| open.borrow_mut().push(Rc::downgrade(stream)))
    };
    let gate = Gate { host: host.clone(), key: Key::new([1; 32]), endpoints: vec![ENDPOINT] };
    host.spawn(gate.guard(accept, move |stream, hello| server.adopt(stream, hello.client)));
    rig.simulation.run(async {
        let mut silent = Vec::new();
        for _ in 0..1000 {
            silent.push(rig.host.connect(rig.route.address).await.unwrap());
        }
        let start = rig.host.now();
        rig.link(1).call(delayed(0)).await.unwrap();
        assert!(rig.host.now() - start < Duration::from_millis(500));
    });
}

#[test]
fn a_peer_of_another_version_is_refused_by_its_number() {
    let mut rig = Rig::new(1);
    rig.route.address.set_port(2);
    let listener = rig.simulation.process().listen(rig.route.address);
    let greet = async {
        let stream = listener.accept().await.unwrap();
        stream.send(vec![[&b"PLAIT\n\x07\0"[..], &[0; 32]].concat().into()]).await.unwrap();
        stream
    };
    let (outcome, _) = rig.simulation.run(zip(rig.link(1).call(delayed(0)), greet));
    assert!(outcome.unwrap_err().to_string().contains("protocol version 7"));
}
