//! Three hosts in network namespaces, each with a member of etcd, are killed and cut off under a
//! workload whose every acknowledgement is on record.

use std::net::SocketAddr;
use std::process::Child;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::etcd_server::{EtcdServer, Seat};
use crate::network::Network;
use crate::sandbox::{Sandbox, is_soak};

const HOSTS: [usize; 3] = [0, 1, 2];
const SETTLE_TIME: Duration = Duration::from_secs(120);
/// For scripts: takes the name of a program in `tests/programs`.
const PYTHON: &str = r#"python3 -B "$REPOSITORY"/tests/programs"#;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Cut,
}

/// The fields are dropped in this order. A worker ends only once its mount has.
struct Rack {
    etcd: Vec<EtcdServer>,
    network: Network,
    workers: Vec<Worker>,
    sandbox: Sandbox,
}

struct Worker(Child);

impl Rack {
    fn new() -> Self {
        let sandbox = Sandbox::new();
        let network = Network::new(&sandbox, HOSTS.len());
        let at = |host, port| SocketAddr::from((Network::address(host), port));
        let seats = HOSTS.map(|host| Seat { clients: at(host, 2379), peers: at(host, 2380) });
        let etcd = HOSTS.map(|host| {
            let etcd = network.hosts[host].command(&sandbox, &EtcdServer::program());
            EtcdServer::start(&sandbox, etcd, "http", &seats, host)
        });
        Self { etcd: etcd.into(), network, workers: Vec::new(), sandbox }
    }

    /// A script in which `plait` is that of one host. Its folder lies deeper than the sandbox looks
    /// when it tidies up, which it does from outside the namespaces.
    fn script(&self, host: usize, script: &str) -> String {
        let enter = self.network.hosts[host].enter();
        format!(
            "mkdir -p host-{host}; cd host-{host}; plait() {{ {enter} plait \"$@\"; }}\n{script}"
        )
    }

    #[track_caller]
    fn on(&self, host: usize, script: &str) -> String {
        self.sandbox.sh(&self.script(host, script))
    }

    #[track_caller]
    fn audit(&self, arguments: &str) -> String {
        self.sandbox.sh(&format!("{PYTHON}/audit.py {arguments}"))
    }

    fn grow_from_one_host(&self) {
        let urls: Vec<_> = self.etcd.iter().map(|member| &member.url[..]).collect();
        let (urls, first) = (urls.join(","), Network::address(0));
        let enter = self.network.hosts[0].enter();
        self.on(
            0,
            &format!(
                "plait up --mount mnt --size 512M --partitions 3 --detach
                for partition in 0 1 2; do
                    mkdir -p mnt/p$partition/{{race,host-{{0,1,2}}}}
                    plait migrate /p$partition --to $partition
                done
                mkdir old; cp $REPOSITORY/docs/*.md old; head -c 9M /dev/urandom >old/striped
                cp -r old mnt
                plait down
                ETCDCTL_API=3 {enter} etcdctl --endpoints {urls} --command-timeout 60s endpoint health
                plait up --etcd {urls} --listen {first} --detach"
            ),
        );
        for host in [1, 2] {
            let (token, address) = (self.on(0, "plait host invite"), Network::address(host));
            let options = format!("--listen {address} --mount mnt --size 512M --detach");
            self.on(host, &format!("plait up --join {token} {options}"));
        }
        self.on(0, "plait set --copies 2");
        self.settle();
    }

    /// Waits until all copies are in step and each host serves one partition, so that the next
    /// fault takes a partition's server with it.
    fn settle(&self) {
        let deadline = Instant::now() + SETTLE_TIME;
        let complaint = |host| {
            let status: Value =
                serde_json::from_str(&self.on(host, "plait status --json")).unwrap();
            let processes = status["processes"].as_array().unwrap().iter();
            let servers = processes.filter(|process| process["role"] == "namespace").count();
            (status["healthy"] != true || servers != 1).then(|| format!("host {host}: {status:#}"))
        };
        while let Some(complaint) = HOSTS.into_iter().find_map(complaint) {
            assert!(Instant::now() < deadline, "the cluster does not settle; {complaint}");
            std::thread::sleep(Duration::from_millis(500));
        }
    }

    fn check_encryption(&self) {
        let (at_switch, at_host) = (self.network.switch.enter(), self.network.hosts[0].enter());
        let heard = self.sandbox.sh(&format!(
            "coproc {at_switch} {PYTHON}/wiretap.py top-secret sent-in-the-clear
            exec 3<&${{COPROC[0]}}; read -r -u 3
            printf 'top-secret%.0s' {{1..200000}} >secret
            for partition in 0 1 2; do cp secret host-0/mnt/p$partition/top-secret; done
            sync host-0/mnt
            for copy in host-?/mnt/p?/top-secret; do cmp secret $copy; done
            {at_host} bash -c 'echo sent-in-the-clear >/dev/udp/{}/9'
            cat <&3",
            Network::address(1)
        ));
        let heard: Value = serde_json::from_str(&heard).unwrap();
        assert!(heard["bytes"].as_u64().unwrap() > 6_000_000, "too little was heard: {heard}");
        assert_eq!(heard["secrets"], 0);
    }

    fn start_work(&mut self) {
        let program = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/programs/workload.py");
        self.audit("mark start");
        for host in HOSTS {
            let mut python = self.sandbox.command("python3");
            self.workers
                .push(Worker(python.args(["-B", program, &host.to_string()]).spawn().unwrap()));
        }
        self.audit("progress 0 1 2");
    }

    fn suffer(&mut self, fault: Fault, victim: usize) {
        let [one, other] = [1, 2].map(|step| (victim + step) % HOSTS.len());
        self.audit(&format!("mark {} {victim}", format!("{fault:?}").to_lowercase()));
        match fault {
            Fault::Kill => self.network.hosts[victim].kill_all(),
            Fault::Cut => self.network.unplug(&self.sandbox, victim),
        }
        self.audit(&format!("mark away {victim}"));
        self.audit(&format!("progress {one} {other}"));
        // What the victim was promised has to be there without it.
        self.audit(&format!("verify --of {victim} --through {one}"));
        self.audit(&format!("mark returning {victim}"));
        match fault {
            Fault::Kill => {
                self.etcd[victim].restart();
                self.on(victim, "plait up --detach");
            }
            Fault::Cut => self.network.plug(&self.sandbox, victim),
        }
        self.settle();
        self.audit("progress 0 1 2");
        self.audit(&format!("mark settled {victim}"));
    }

    fn do_without_etcd(&mut self, time: Duration) {
        self.audit("mark etcd");
        self.etcd.iter_mut().for_each(EtcdServer::kill);
        std::thread::sleep(time);
        self.audit("progress 0 1 2");
        assert!(self.on(0, "plait status").contains("etcd"), "status does not tell of it");
        self.audit("mark returning");
        self.etcd.iter_mut().for_each(EtcdServer::restart);
        self.settle();
        self.audit("mark settled");
    }

    fn check_the_outcome(&self) {
        self.audit("stop");
        for host in HOSTS {
            // Its own caches could hide a loss, and the next host has read its files before.
            self.audit(&format!("verify --of {host} --through {}", (host + 2) % HOSTS.len()));
            self.on(host, "diff -r ../host-0/old mnt/old");
        }
        self.on(1, "plait fsck; plait scrub");
        println!("{}", self.audit("history"));
    }

    fn check_the_checks(&self) {
        self.sandbox.sh(&format!(
            r#"audit() {{ {PYTHON}/audit.py "$@"; }}
            file=$(audit sample --of 0)
            printf spoilt | dd of=host-2/mnt/$file conv=notrunc,fsync status=none
            fails 'has lost a write' audit verify --of 0 --through 1 --only $file
            rm host-2/mnt/$file
            fails 'is missing' audit verify --of 0 --through 1 --only $file

            # As if host 2, cut off, had gone on with a server that knew nothing of the others' names.
            rm host-2/mnt/p1/race/?
            audit mark cut 2; audit mark away 2
            {PYTHON}/workload.py 2 --race-again 1
            audit mark returning 2; audit mark settled 2
            fails 'was created by two' audit history
            fails 'was away acknowledged' audit history"#
        ));
    }
}

impl Drop for Rack {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self.sandbox.try_sh("tail -n 25 host-?/plait-data/logs/*.log ledger-test");
            eprintln!("{}", String::from_utf8_lossy(&logs.stdout));
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

#[test]
fn hosts_that_are_killed_or_cut_off_lose_no_write_and_share_no_partition() {
    let mut rack = Rack::new();
    rack.grow_from_one_host();
    rack.check_encryption();
    rack.start_work();
    rack.do_without_etcd(Duration::from_secs(if is_soak() { 30 } else { 5 }));
    if is_soak() {
        for fault in [Fault::Kill, Fault::Cut] {
            HOSTS.into_iter().for_each(|victim| rack.suffer(fault, victim));
        }
    } else {
        // The first host leads.
        rack.suffer(Fault::Cut, 0);
        rack.suffer(Fault::Kill, 1);
    }
    rack.check_the_outcome();
    rack.check_the_checks();
}
