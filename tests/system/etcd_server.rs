//! A member of etcd that a test runs for itself, with its data in the test's sandbox.

use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::Sandbox;

/// Where a member listens.
#[derive(Clone, Copy)]
pub(crate) struct Seat {
    pub clients: SocketAddr,
    pub peers: SocketAddr,
}

pub(crate) struct EtcdServer {
    command: Command,
    process: Option<Child>,
    log: PathBuf,
    pub url: String,
}

impl EtcdServer {
    /// `tests/run` unpacks one for a machine that has none.
    pub(crate) fn program() -> String {
        let unpacked = std::env::var("PLAIT_TOOLS").map(|tools| format!("{tools}/bin/etcd"));
        unpacked.ok().filter(|path| Path::new(path).exists()).unwrap_or_else(|| "etcd".into())
    }

    /// Starts the member that has `seats[index]`. `etcd` is the program with any further options.
    pub(crate) fn start(
        sandbox: &Sandbox,
        mut etcd: Command,
        scheme: &str,
        seats: &[Seat],
        index: usize,
    ) -> Self {
        let url = format!("{scheme}://{}", seats[index].clients);
        let peer_url = format!("http://{}", seats[index].peers);
        let all = seats.iter().enumerate().map(|(at, seat)| format!("m{at}=http://{}", seat.peers));
        let log = sandbox.path(&format!("etcd-{index}.log"));
        let output = File::create(&log).unwrap();
        etcd.args(["--name", &format!("m{index}"), "--data-dir", &format!("etcd-{index}")])
            .args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(["--listen-peer-urls", &peer_url, "--initial-advertise-peer-urls", &peer_url])
            .args(["--initial-cluster", &all.collect::<Vec<_>>().join(",")])
            .stdout(output.try_clone().unwrap())
            .stderr(output);
        let mut server = Self { command: etcd, process: None, log, url };
        server.restart();
        server
    }

    pub(crate) fn restart(&mut self) {
        self.kill();
        self.process = Some(self.command.spawn().expect("tests/run installs etcd"));
    }

    pub(crate) fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        let pid = self.process.as_ref().unwrap().id();
        kill(Pid::from_raw(pid.try_into().unwrap()), signal).unwrap();
    }
}

impl Drop for EtcdServer {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let last = &lines[lines.len().saturating_sub(10)..];
            eprintln!("==> etcd at {} <==\n{}", self.url, last.join("\n"));
        }
    }
}
