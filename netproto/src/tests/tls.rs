//! These use real sockets, as simulated ones never carry TLS.

use std::io;
use std::net::TcpListener;
use std::ops::Range;

use plait_runtime::{Pending, Placement, Socket, SocketListener};

use super::*;

const PASS: Pass = Pass { token: TokenId(1), expires: Expiry::NEVER, issued: node::Epoch(1) };
const SECRET: &[u8] = b"attack at dawn. ";

/// What the server's side of the network has carried.
#[derive(Default)]
struct Wire {
    seen: RefCell<Vec<u8>>,
    damages: Cell<bool>,
    connections: Cell<u32>,
}

impl Wire {
    fn shows(&self, text: &[u8]) -> bool {
        self.seen.borrow().windows(text.len()).any(|window| window == text)
    }
}

/// Makes a client seem to be on another host.
struct Tapped(Socket, Rc<Wire>);

impl Stream for Tapped {
    fn receive(
        &self,
        buffer: Buffer,
        range: Range<usize>,
    ) -> Pending<'_, io::Result<(Buffer, usize)>> {
        Box::pin(async move {
            let (mut buffer, count) = self.0.receive(buffer, range.clone()).await?;
            let received = &mut buffer[range][..count];
            self.1.seen.borrow_mut().extend(&*received);
            if let Some(last) = received.last_mut() {
                *last ^= u8::from(self.1.damages.take());
            }
            Ok((buffer, count))
        })
    }

    fn send(&self, parts: Vec<Bytes>) -> Pending<'_, io::Result<()>> {
        self.1.seen.borrow_mut().extend(parts.concat());
        self.0.send(parts)
    }

    fn shut_down(&self) {
        self.0.shut_down();
    }

    fn is_local(&self) -> bool {
        false
    }
}

fn check(server: Key, client: Key, test: impl AsyncFnOnce(Link<Echo, Echo>, &Wire)) {
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let route = Route { address: listener.local_addr().unwrap(), endpoint: ENDPOINT };
        let listener = SocketListener::adopt(&ring, listener).unwrap();
        let wire = Rc::new(Wire::default());
        let tap = Rc::clone(&wire);
        let accept = async move || {
            let socket = listener.accept_socket().await?;
            tap.connections.update(|count| count + 1);
            Ok(Tapped(socket, Rc::clone(&tap)))
        };
        let gate = Gate { host: host.clone(), key: server, endpoints: vec![ENDPOINT] };
        let server = Server::new(&host, Rc::new(Mirror(host.clone(), RefCell::default())));
        host.spawn(gate.guard(accept, move |stream, hello| server.adopt(stream, hello.client)));
        test(Link::new(&host, route, client, Patience::UpTo(Duration::from_secs(60))), &wire).await;
    })
    .unwrap();
}

fn key() -> Key {
    Key::new([1; 32])
}

fn token_of(key: Key) -> Key {
    key.issue(PASS).into()
}

fn secret(bytes: usize) -> Echo {
    Echo { data: SECRET.repeat(bytes / SECRET.len()).into(), ..Echo::default() }
}

#[test]
fn the_wire_shows_data_only_if_both_sides_do_without_tls() {
    for (server, client, shows) in [
        (key(), key().always_with_tls(), false),
        (key(), token_of(key()).always_with_tls(), false),
        (key().without_tls(), key().always_with_tls(), false),
        (key().without_tls(), key().without_tls(), true),
        // To this client the server is on loopback.
        (key().without_tls(), key(), true),
    ] {
        check(server, client, async |link, wire| {
            link.call(secret(4096)).await.unwrap();
            assert_eq!(wire.shows(SECRET), shows);
        });
    }
}

#[test]
fn a_plain_connection_from_another_host_is_refused_with_the_reason() {
    check(key(), key().without_tls(), async |link, wire| {
        assert!(link.call(secret(16)).await.unwrap_err().to_string().contains("only with TLS"));
        assert!(!wire.shows(SECRET));
    });
}

#[test]
fn a_server_with_another_key_is_refused_before_it_is_shown_a_proof() {
    let stranger = Key::new([2; 32]);
    // The secret is right, so nothing but the pin stands in the way.
    let pinned_elsewhere = Token { servers: key().servers(), ..stranger.issue(PASS) };
    for (client, reason) in [(key(), "different keys"), (pinned_elsewhere.into(), "token is wrong")]
    {
        check(stranger.clone(), client.always_with_tls(), async |link, _| {
            assert!(link.call(secret(16)).await.unwrap_err().to_string().contains(reason));
        });
    }
}

#[test]
fn large_frames_flow_both_ways_at_once() {
    check(key(), key().always_with_tls(), async |link, wire| {
        let echo = async |sizes: [usize; 4]| {
            for request in sizes.map(secret) {
                assert!(link.call(request.clone()).await.unwrap() == request);
            }
        };
        let large = || echo([PAYLOAD_BYTES_MAX; 4]);
        zip(zip(large(), large()), zip(large(), echo([0, 16, 16 << 10, 300_000]))).await;
        assert_eq!(wire.connections.get(), 1);
    });
}

#[test]
fn a_damaged_record_costs_the_connection_and_not_the_call() {
    check(key(), key().always_with_tls(), async |link, wire| {
        link.call(secret(16)).await.unwrap();
        wire.damages.set(true);
        assert_eq!(link.call(secret(64)).await.unwrap(), secret(64));
        assert_eq!(wire.connections.get(), 2);
    });
}
