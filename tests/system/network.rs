//! Network namespaces on a bridge that has one of its own, so the machine's network is untouched.

use std::io::Read;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::{Sandbox, eventually};

/// It shares the test's mounts, which `ip netns exec` would not.
pub(crate) struct Namespace {
    /// Keeps the namespace in being, until its input is closed.
    holder: Child,
}

impl Namespace {
    fn new() -> Self {
        let mut holder = Command::new("unshare")
            .args(["--net", "sh", "-c", "echo; exec cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        // Until it speaks, it may be in the machine's namespace.
        let spoken = holder.stdout.take().unwrap().read_exact(&mut [0]);
        spoken.expect("this test needs to make network namespaces");
        Self { holder }
    }

    pub(crate) fn command(&self, sandbox: &Sandbox, program: &str) -> Command {
        let mut command = sandbox.command("nsenter");
        command.args(["--net", "--target", &self.holder.id().to_string(), program]);
        command
    }

    /// For scripts: what to put before a command to run it here.
    pub(crate) fn enter(&self) -> String {
        format!("nsenter --net --target {}", self.holder.id())
    }

    /// Kills all that the test has started here, at one moment as far as any of it can tell.
    pub(crate) fn kill_all(&self) {
        eventually("the namespace's processes have ended", || {
            let pids = self.pids();
            for signal in [Signal::SIGSTOP, Signal::SIGKILL] {
                for &pid in &pids {
                    // It may have ended.
                    let _ = kill(pid, signal);
                }
            }
            pids.is_empty()
        });
    }

    fn pids(&self) -> Vec<Pid> {
        let namespace_of = |pid: u32| -> Option<PathBuf> {
            std::fs::read_link(format!("/proc/{pid}/ns/net")).ok()
        };
        let Some(ours) = namespace_of(self.holder.id()) else { return Vec::new() };
        let all = std::fs::read_dir("/proc").unwrap().flatten();
        all.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(|&pid| pid != self.holder.id() && namespace_of(pid).as_ref() == Some(&ours))
            .map(|pid| Pid::from_raw(pid.cast_signed()))
            .collect()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        self.kill_all();
        self.holder.kill().unwrap();
        self.holder.wait().unwrap();
    }
}

pub(crate) struct Network {
    pub hosts: Vec<Namespace>,
    pub switch: Namespace,
}

impl Network {
    pub(crate) fn new(sandbox: &Sandbox, hosts: usize) -> Self {
        let (switch, hosts) = (Namespace::new(), (0..hosts).map(|_| Namespace::new()));
        let (hosts, at_switch): (Vec<_>, _) = (hosts.collect(), switch.enter());
        sandbox.sh(&format!("{at_switch} ip link add name switch up type bridge"));
        for (index, host) in hosts.iter().enumerate() {
            let (at_host, pid, address) = (host.enter(), host.holder.id(), Self::address(index));
            sandbox.sh(&format!(
                "{at_switch} ip link add name port{index} type veth peer name eth0 netns {pid}
                {at_switch} ip link set dev port{index} master switch up
                {at_host} ip address add {address}/24 dev eth0
                {at_host} ip link set dev eth0 up
                {at_host} ip link set dev lo up"
            ));
        }
        Self { hosts, switch }
    }

    /// Of the range that is set aside for documentation.
    pub(crate) fn address(host: usize) -> Ipv4Addr {
        Ipv4Addr::new(192, 0, 2, u8::try_from(host + 1).unwrap())
    }

    pub(crate) fn unplug(&self, sandbox: &Sandbox, host: usize) {
        sandbox.sh(&format!("{} ip link set dev port{host} down", self.switch.enter()));
    }

    pub(crate) fn plug(&self, sandbox: &Sandbox, host: usize) {
        sandbox.sh(&format!("{} ip link set dev port{host} up", self.switch.enter()));
    }
}
