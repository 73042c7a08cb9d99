//! Programs go on while servers die, processes freeze and files change partition.

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::partitioned::{CHECK, RESTART, mounted_twice};
use crate::sandbox::Sandbox;

/// Wakes the cluster's processes after a failure: a check that is killed cannot wake those it froze.
struct Thaw(Vec<Pid>);

impl Thaw {
    fn new(sandbox: &Sandbox) -> Self {
        let pids = sandbox.sh("plait status --json | jq '.processes[].pid'");
        Self(pids.lines().map(|pid| Pid::from_raw(pid.parse().unwrap())).collect())
    }
}

impl Drop for Thaw {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for &pid in &self.0 {
                // It may have ended.
                let _ = kill(pid, Signal::SIGCONT);
            }
        }
    }
}

fn check(name: &str) {
    let sandbox = mounted_twice("256M");
    let _thaw = Thaw::new(&sandbox);
    sandbox
        .sh(&format!("{CHECK} failures mnt two --only {name} --restart 'plait fsck; {RESTART}'"));
}

#[test]
fn killed_servers_lose_no_name_and_no_lock() {
    check("killed_servers");
}

#[test]
fn a_signal_ends_a_wait_for_frozen_servers() {
    check("frozen_servers");
}

#[test]
fn a_frozen_mount_loses_its_lock_and_cannot_write_when_it_wakes() {
    check("frozen_mount");
}

#[test]
fn a_subtree_in_use_migrates_with_its_inode_numbers_contents_and_locks() {
    check("subtree_in_use");
}
