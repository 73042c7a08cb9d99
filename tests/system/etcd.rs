//! The map's store, against real members of etcd on loopback.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use futures_lite::future::zip;
use futures_util::future::join_all;
use nix::sys::signal::Signal;
use plait_cluster::{
    Blueprint, ClusterMap, DeviceShape, EtcdSettings, EtcdStore, HostEntry, HostId, NodeId,
    NodeShape, Store, StoreError,
};
use plait_netproto::node::Epoch;
use plait_runtime::{Host, Placement};
use uuid::Uuid;

use crate::etcd_server::{EtcdServer, Seat};
use crate::sandbox::Sandbox;

const PATIENCE: Duration = Duration::from_secs(60);

struct Etcd {
    members: Vec<EtcdServer>,
    sandbox: Sandbox,
}

impl Etcd {
    fn plain(count: usize) -> Self {
        Self::start(Sandbox::new(), own_address(), count, "http", "")
    }

    fn start(sandbox: Sandbox, ip: Ipv4Addr, count: usize, scheme: &str, options: &str) -> Self {
        let free: Vec<_> = (0..2 * count).map(|_| TcpListener::bind((ip, 0)).unwrap()).collect();
        let free: Vec<_> = free.into_iter().map(|port| port.local_addr().unwrap()).collect();
        let seats: Vec<_> =
            free.chunks(2).map(|two| Seat { clients: two[0], peers: two[1] }).collect();
        let start = |index| {
            let mut etcd = sandbox.command(&EtcdServer::program());
            etcd.args(options.split_whitespace());
            EtcdServer::start(&sandbox, etcd, scheme, &seats, index)
        };
        Self { members: (0..count).map(start).collect(), sandbox }
    }

    fn settings(&self) -> EtcdSettings {
        at(self.members.iter().map(|member| &member.url[..]))
    }

    /// Runs a script in which `etcdctl` talks to the first member.
    fn ctl(&self, script: &str) -> String {
        let url = &self.members[0].url;
        let exports = format!("ETCDCTL_API=3 ETCDCTL_ENDPOINTS={url} ETCDCTL_COMMAND_TIMEOUT=60s");
        self.sandbox.sh(&format!("export {exports}\n{script}"))
    }
}

/// No other test uses it, so a port that is free on it stays free.
fn own_address() -> Ipv4Addr {
    Ipv4Addr::new(127, fastrand::u8(2..), fastrand::u8(..), fastrand::u8(1..255))
}

fn at<'a>(urls: impl IntoIterator<Item = &'a str>) -> EtcdSettings {
    EtcdSettings { endpoints: urls.into_iter().map(Into::into).collect(), ..Default::default() }
}

fn first_map() -> ClusterMap {
    let (host, address) = (HostId(0), "127.0.0.1:1".parse().unwrap());
    let devices = vec![DeviceShape { id: Uuid::new_v4(), shards: 1, bytes: 1 << 30 }];
    let blueprint = Blueprint {
        id: Uuid::new_v4(),
        copies: 1,
        stripe_groups: ClusterMap::STRIPE_GROUPS,
        hosts: vec![HostEntry {
            id: host,
            is_up: true,
            warden: address,
            partitions: vec![address],
        }],
        nodes: vec![NodeShape { id: NodeId(0), host, address, devices }],
    };
    ClusterMap::new(blueprint).unwrap()
}

fn after(map: &ClusterMap) -> ClusterMap {
    ClusterMap { epoch: Epoch(map.epoch.0 + 1), ..map.clone() }
}

fn run(test: impl AsyncFnOnce(&Host)) {
    plait_runtime::run(Placement::Anywhere, async |host, _| test(&host).await).unwrap();
}

/// For a call that may fail while etcd starts or holds an election.
async fn patiently<T>(host: &Host, call: impl AsyncFn() -> Result<T, StoreError>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match call().await {
            Ok(value) => return value,
            Err(error) => assert!(Instant::now() < deadline, "{error}"),
        }
        host.sleep(Duration::from_millis(50)).await;
    }
}

async fn created(host: &Host, settings: &EtcdSettings) -> (EtcdStore, ClusterMap) {
    let map = first_map();
    let store = EtcdStore::new(host, settings, map.id).unwrap();
    patiently(host, async || store.create(&map).await).await;
    (store, map)
}

/// Why a new store cannot be made, or cannot load.
async fn refusal(host: &Host, settings: &EtcdSettings, cluster: Uuid) -> String {
    match EtcdStore::new(host, settings, cluster) {
        Ok(store) => store.load().await.map(drop).unwrap_err().0,
        Err(error) => error.0,
    }
}

#[track_caller]
fn says(message: &str, part: &str) {
    assert!(message.contains(part), "{message:?} does not say {part:?}");
}

#[test]
fn a_map_is_created_once_and_only_a_sound_one_is_loaded() {
    let etcd = Etcd::plain(1);
    run(async |host| {
        let (store, map) = created(host, &etcd.settings()).await;
        let (neighbour, other_map) = created(host, &etcd.settings()).await;
        store.create(&map).await.unwrap();
        says(&store.create(&after(&map)).await.unwrap_err().0, "another map");
        assert_eq!(store.load().await.as_ref(), Ok(&map));
        assert_eq!(store.swap(Epoch(7), &after(&map)).await, Ok(false));
        assert_eq!(store.swap(map.epoch, &after(&map)).await, Ok(true));
        assert_eq!(store.load().await, Ok(after(&map)));
        assert_eq!(neighbour.load().await.as_ref(), Ok(&other_map));
        says(&refusal(host, &etcd.settings(), Uuid::new_v4()).await, "has no map");

        let epoch = after(&map).epoch;
        let flawed = ClusterMap { copies: 0, ..after(&map) };
        for (useless, why) in [(flawed, "do not fit"), (after(&other_map), "it is that of")] {
            assert_eq!(store.swap(epoch, &useless).await, Ok(true));
            says(&refusal(host, &etcd.settings(), map.id).await, why);
        }
        etcd.ctl(&format!("etcdctl put /plait/{}/map scribble", map.id));
        says(&refusal(host, &etcd.settings(), map.id).await, "damaged");
        etcd.ctl(&format!("etcdctl del --prefix /plait/{}/", map.id));
        says(&store.load().await.unwrap_err().0, "has no map");
    });
}

#[test]
fn one_of_racing_swaps_wins_even_if_all_bring_the_same_map() {
    let etcd = Etcd::plain(3);
    run(async |host| {
        let (_, mut map) = created(host, &etcd.settings()).await;
        let rival = |member: &EtcdServer| EtcdStore::new(host, &at([&member.url[..]]), map.id);
        let rivals = etcd.members.iter().cycle().take(6).map(rival);
        let rivals: Vec<_> = rivals.map(Result::unwrap).collect();
        let mut rounds_without_errors = 0;
        for _ in 0..10 {
            for rival in &rivals {
                assert_eq!(patiently(host, async || rival.load().await).await, map);
            }
            let next = after(&map);
            let outcomes = join_all(rivals.iter().map(|rival| rival.swap(map.epoch, &next))).await;
            let winners = outcomes.iter().filter(|outcome| **outcome == Ok(true)).count();
            // On a busy machine an election may leave the winner in doubt.
            if outcomes.iter().all(Result::is_ok) {
                assert_eq!(winners, 1);
                rounds_without_errors += 1;
            } else {
                assert!(winners <= 1);
                patiently(host, async || rivals[0].swap(map.epoch, &next).await).await;
            }
            map = next;
        }
        assert!(rounds_without_errors >= 5);
    });
}

#[test]
fn a_frozen_or_dead_member_is_passed_over_and_without_a_majority_nothing_is_read() {
    let mut etcd = Etcd::plain(3);
    run(async |host| {
        let (_, map) = created(host, &etcd.settings()).await;
        let store = EtcdStore::new(host, &etcd.settings(), map.id).unwrap();
        etcd.members[0].signal(Signal::SIGSTOP);
        patiently(host, async || store.load().await).await;
        let mut fastest = PATIENCE;
        for _ in 0..10 {
            let started = Instant::now();
            patiently(host, async || store.load().await).await;
            fastest = fastest.min(started.elapsed());
        }
        assert!(fastest < Duration::from_millis(400), "each load waits for the frozen member");
        patiently(host, async || store.swap(map.epoch, &after(&map)).await).await;

        etcd.members[0].signal(Signal::SIGCONT);
        etcd.members[1].kill();
        assert_eq!(patiently(host, async || store.load().await).await, after(&map));

        etcd.members[2].kill();
        let error = store.load().await.unwrap_err().0;
        etcd.members.iter().for_each(|member| says(&error, &member.url));
        says(&error, "Connection refused");
        etcd.members[1].restart();
        assert_eq!(patiently(host, async || store.load().await).await, after(&map));
    });
}

#[test]
fn a_slow_swap_that_is_sent_again_knows_that_it_has_won() {
    let etcd = Etcd::plain(1);
    run(async |host| {
        let member = &etcd.members[0];
        let (store, mut map) = created(host, &at([&member.url[..]; 3])).await;
        // Which of the three answers is seen first is a matter of chance.
        for _ in 0..3 {
            member.signal(Signal::SIGSTOP);
            let thaw = async {
                host.sleep(Duration::from_millis(1200)).await;
                member.signal(Signal::SIGCONT);
            };
            assert_eq!(zip(store.swap(map.epoch, &after(&map)), thaw).await.0, Ok(true));
            map = after(&map);
        }
        assert_eq!(store.load().await, Ok(map));
    });
}

#[test]
fn loads_share_a_connection_and_fetch_an_unchanged_map_once() {
    let etcd = Etcd::plain(1);
    let relay = TcpListener::bind((own_address(), 0)).unwrap();
    let url = format!("http://{}", relay.local_addr().unwrap());
    let member = etcd.members[0].url["http://".len()..].to_owned();
    // It takes just one connection.
    let relay = std::thread::spawn(move || {
        let (client, member) = (relay.accept().unwrap().0, TcpStream::connect(member).unwrap());
        drop(relay);
        std::thread::scope(|scope| {
            let replies = scope.spawn(|| io::copy(&mut &member, &mut &client).unwrap());
            io::copy(&mut &client, &mut &member).unwrap();
            member.shutdown(Shutdown::Both).unwrap();
            replies.join().unwrap()
        })
    });
    run(async |host| {
        let (_, map) = created(host, &etcd.settings()).await;
        let store = EtcdStore::new(host, &at([&url[..]]), map.id).unwrap();
        for _ in 0..20 {
            assert_eq!(store.load().await.as_ref(), Ok(&map));
        }
        drop(store);
        let (bytes, map_bytes) = (relay.join().unwrap(), plait_model::encode(&map).len() as u64);
        assert!(bytes < 2 * map_bytes + 20 * 1000, "{bytes} bytes for a map of {map_bytes}");
        assert!(map_bytes > 2000, "so small a map shows nothing");
    });
}

#[test]
fn certificates_are_checked_both_ways() {
    let (sandbox, ip) = (Sandbox::new(), own_address());
    sandbox.sh(&format!(
        "make() {{
            openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /O=$1 \
                -keyout $1.key -out $1.crt ${{@:2}}
        }}
        leaf() {{ make $1 -CA $2.crt -CAkey $2.key -addext basicConstraints=CA:false ${{@:3}}; }}
        make ca; make other-ca
        leaf member ca -addext subjectAltName=IP:{ip}; leaf client ca; leaf stranger other-ca"
    ));
    let options =
        "--cert-file member.crt --key-file member.key --client-cert-auth --trusted-ca-file ca.crt";
    let etcd = Etcd::start(sandbox, ip, 1, "https", options);
    let with = |files: [&str; 3]| {
        let [ca, cert, key] = files.map(|name| (!name.is_empty()).then(|| etcd.sandbox.path(name)));
        EtcdSettings { ca, cert, key, ..etcd.settings() }
    };
    run(async |host| {
        let (store, map) = created(host, &with(["ca.crt", "client.crt", "client.key"])).await;
        assert_eq!(store.swap(map.epoch, &after(&map)).await, Ok(true));
        assert_eq!(store.load().await, Ok(after(&map)));
        for (files, why) in [
            (["other-ca.crt", "client.crt", "client.key"], "UnknownIssuer"),
            (["", "client.crt", "client.key"], "UnknownIssuer"),
            (["ca.crt", "stranger.crt", "stranger.key"], "certificate"),
            (["ca.crt", "", ""], "certificate"),
            (["ca.crt", "client.crt", "stranger.key"], "does not go with"),
            (["ca.crt", "client.crt", "client.crt"], "no private key"),
            (["ca.crt", "client.crt", ""], "go together"),
            (["ca.key", "", ""], "no certificate"),
            (["absent", "", ""], "No such file"),
        ] {
            says(&refusal(host, &with(files), map.id).await, why);
        }
    });
}

#[test]
fn a_password_is_checked_and_a_lapsed_token_is_renewed() {
    let mut etcd = Etcd::start(Sandbox::new(), own_address(), 1, "http", "--bcrypt-cost 4");
    run(async |host| {
        let (anonymous, map) = created(host, &etcd.settings()).await;
        etcd.ctl(
            "etcdctl user add root:sesame; etcdctl user add idle:sesame
            etcdctl user add plait:sesame; etcdctl role add plait
            etcdctl role grant-permission --prefix plait readwrite /plait/
            etcdctl user grant-role plait plait; etcdctl auth enable
            echo sesame >right; echo barley >wrong; touch empty",
        );
        let with = |user: &str, file: &str| EtcdSettings {
            user: Some(user.into()),
            password_file: Some(etcd.sandbox.path(file)),
            ..etcd.settings()
        };
        says(&anonymous.load().await.unwrap_err().0, "it refuses");
        for (settings, why) in [
            (with("plait", "wrong"), "invalid user ID or password"),
            (with("idle", "right"), "permission denied"),
            (with("plait", "empty"), "no password"),
            (EtcdSettings { password_file: None, ..with("plait", "") }, "go together"),
        ] {
            let error = refusal(host, &settings, map.id).await;
            says(&error, why);
            assert!(!error.contains("sesame") && !error.contains("barley"), "{error}");
        }

        let store = EtcdStore::new(host, &with("plait", "right"), map.id).unwrap();
        assert_eq!(store.load().await.as_ref(), Ok(&map));
        // A new password ends the user's tokens.
        etcd.ctl("echo oats | tee right | etcdctl --user root:sesame user passwd --interactive=false plait");
        assert_eq!(store.swap(map.epoch, &after(&map)).await, Ok(true));
        etcd.members[0].restart();
        assert_eq!(patiently(host, async || store.load().await).await, after(&map));
    });
}

#[test]
fn bad_urls_and_other_servers_are_refused() {
    run(async |host| {
        let make = |settings| EtcdStore::new(host, &settings, Uuid::nil()).map(drop).unwrap_err().0;
        for url in ["", "127.0.0.1:1", "ftp://127.0.0.1:1", "http://127.0.0.1", "http://[::1]:1/v3"]
        {
            says(&make(at([url])), "is not a URL");
        }
        says(&make(at([])), "from 1 to 9");
        assert!(!make(at(["http://plait:sesame@127.0.0.1:1"])).contains("sesame"));
        says(&make(EtcdSettings { ca: Some("ca".into()), ..at(["http://127.0.0.1:1"]) }), "https");

        let huge = format!(r#"{{"header": "{}", "succeeded": true}}"#, " ".repeat(5 << 20));
        for (status, body) in [(200, "{}"), (200, "<html>"), (404, ""), (200, &huge)] {
            let server = TcpListener::bind((own_address(), 0)).unwrap();
            let url = format!("http://{}", server.local_addr().unwrap());
            let reply =
                format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            std::thread::spawn(move || {
                let mut client = server.accept()?.0;
                client.read_exact(&mut [0])?;
                client.write_all(reply.as_bytes())?;
                io::copy(&mut client, &mut io::sink())
            });
            says(&refusal(host, &at([&url[..]]), Uuid::nil()).await, "not that of etcd");
        }
    });
}
