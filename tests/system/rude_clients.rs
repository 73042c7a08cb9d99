//! Clients that break the protocol cost a node bounded memory, and hold up nobody else.
//!
//! They speak from `docs/protocol.md`, and share no code with the real client but the checksum.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use hmac::{Hmac, KeyInit, Mac};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use plait_netproto::Endpoint;
use plait_runtime::Checksum;

use crate::lone_node::{LoneNode, object, write};
use crate::sandbox::Sandbox;

const OBJECT_BYTES: usize = 4 << 20;

struct Rig {
    node: LoneNode,
    key: Vec<u8>,
    endpoint: Endpoint,
    _sandbox: Sandbox,
}

impl Rig {
    fn new() -> Self {
        let (_, files_max) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, files_max, files_max).unwrap();
        let sandbox = Sandbox::new();
        sandbox.sh("plait format --size 64M disk");
        let node = LoneNode::start(&sandbox, "disk");
        let endpoint = node.with_shards(async |_, shards| {
            write(&shards[0], object(1), 0, vec![7; OBJECT_BYTES]).await.unwrap();
            shards[0].link.route().endpoint
        });
        let key = hex::decode(sandbox.sh("cat plait-data/key")).unwrap();
        Self { node, key, endpoint, _sandbox: sandbox }
    }

    /// With the server's challenge.
    fn connect(&self) -> (TcpStream, [u8; 40]) {
        let (mut stream, mut challenge) = (TcpStream::connect(self.node.address).unwrap(), [0; 40]);
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.read_exact(&mut challenge).unwrap();
        (stream, challenge)
    }

    /// With the server's verdict.
    fn introduce(&self, key: &[u8]) -> (TcpStream, u8) {
        let ((mut stream, challenge), Endpoint { owner, index }) = (self.connect(), self.endpoint);
        let client = fastrand::u64(..).to_le_bytes();
        let claim =
            [&b"PLAIT\n\x01\0"[..], &[9; 32], &client, owner.as_bytes(), &index.to_le_bytes()]
                .concat();
        let mac = Hmac::<sha2::Sha256>::new_from_slice(key).unwrap();
        let proof = mac.chain_update([&b"client"[..], &challenge, &claim].concat()).finalize();
        stream.write_all(&[&claim[..], &proof.into_bytes()].concat()).unwrap();
        let mut verdict = [0; 33];
        stream.read_exact(&mut verdict).unwrap();
        (stream, verdict[0])
    }

    fn admitted(&self) -> TcpStream {
        let (stream, verdict) = self.introduce(&self.key);
        assert_eq!(verdict, 0);
        stream
    }

    fn check_service(&self, peak_mebibytes_max: u64) {
        self.node.with_shards(async |_, shards| {
            for _ in 0..3 {
                write(&shards[0], object(2), 0, vec![8; OBJECT_BYTES]).await.unwrap();
                let found = shards[0].read(object(1), 0, OBJECT_BYTES as u32).await.unwrap();
                assert!(found == vec![7; OBJECT_BYTES]);
            }
        });
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.node.pid())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        let peak = peak.trim_end_matches("kB").trim().parse::<u64>().unwrap() >> 10;
        println!("the node took {peak} MiB at most");
        assert!(peak <= peak_mebibytes_max);
    }
}

/// A header that claims these sizes, and `body`.
fn frame(body: &[u8], body_bytes: usize, payload_bytes: usize) -> Vec<u8> {
    let mut header = [&b"PLTF\x01\0\0\0"[..], &[0; 8]].concat();
    for field in [body_bytes as u32, payload_bytes as u32, Checksum::of(body).0] {
        header.extend(field.to_le_bytes());
    }
    [&header, &Checksum::of(&header).0.to_le_bytes()[..], body].concat()
}

/// Reads the 4 MiB of object 1 in group 1.
fn large_read() -> Vec<u8> {
    let body = [&[1, 1, 7][..], &object(1).0, &[0, 0x80, 0x80, 0x80, 2, 0]].concat();
    frame(&body, body.len(), 0)
}

#[track_caller]
fn is_closed_unanswered(mut stream: TcpStream) {
    // Not `read`: closing an io_uring interrupts its thread a little later, and the kernel does not
    // restart a read that has a timeout.
    let outcome = stream.read_exact(&mut [0]).map_err(|error| error.kind());
    let closed = matches!(outcome, Err(ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset));
    assert!(closed, "{outcome:?}");
}

#[test]
fn oversized_damaged_truncated_and_unauthenticated_frames_close_their_connection() {
    let rig = Rig::new();
    let (mut polite, mut reply) = (rig.admitted(), vec![0; 32 + 2 + OBJECT_BYTES]);
    polite.write_all(&large_read()).unwrap();
    polite.read_exact(&mut reply).unwrap();
    assert!(reply[32..34] == [0, 5] && reply[34..] == vec![7; OBJECT_BYTES]);

    let mut damaged = large_read();
    damaged[40] ^= 1;
    let oversized = [frame(&[], u32::MAX as usize, 0), frame(&[], 0, OBJECT_BYTES + 1)];
    for bytes in oversized.into_iter().chain([damaged, frame(&[1, 1, 99], 3, 0), vec![0; 32]]) {
        let mut stream = rig.admitted();
        stream.write_all(&bytes).unwrap();
        is_closed_unanswered(stream);
    }
    for length in [1, 31, 32, 50] {
        let mut stream = rig.admitted();
        stream.write_all(&large_read()[..length]).unwrap();
        stream.shutdown(std::net::Shutdown::Write).unwrap();
        is_closed_unanswered(stream);
    }
    let ((mut nameless, _), (mut impostor, verdict)) = (rig.connect(), rig.introduce(&[0; 32]));
    assert_eq!(verdict, 1);
    nameless.write_all(&large_read().repeat(2)).unwrap();
    let _ = impostor.write_all(&large_read());
    [nameless, impostor].into_iter().for_each(is_closed_unanswered);
    rig.check_service(100);
}

#[test]
fn clients_that_never_read_or_never_finish_hold_bounded_memory() {
    let rig = Rig::new();
    // Unchecked, the first would hold 16 GiB and the second 400 MiB.
    let deaf = (0..20).map(|_| large_read().repeat(200));
    let stalled = (0..100).map(|_| frame(&[], 0, OBJECT_BYTES));
    let _held: Vec<_> = deaf
        .chain(stalled)
        .map(|bytes| {
            let mut stream = rig.admitted();
            stream.write_all(&bytes).unwrap();
            stream
        })
        .collect();
    rig.check_service(300);
}

#[test]
fn a_thousand_idle_connections_of_each_kind_hold_bounded_memory() {
    let rig = Rig::new();
    let _held: Vec<_> = (0..1000).map(|_| (rig.connect(), rig.admitted())).collect();
    rig.check_service(200);
}
