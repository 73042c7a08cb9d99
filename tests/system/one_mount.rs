//! One mount of four partitions behaves as a local disk does, before and after a restart.

use crate::partitioned::{CHECK, RESTART, mounted_once};
use crate::sandbox::{Sandbox, eventually};

fn check(suite: &str) {
    mounted_once("256M").sh(&format!("{CHECK} {suite} mnt --restart '{RESTART}'; plait fsck"));
}

#[test]
fn groups_special_bits_attributes_and_acls_work_as_on_a_local_disk() {
    check("permissions");
}

#[test]
fn rename_flags_and_listings_work_as_on_a_local_disk() {
    check("directories");
}

#[test]
fn holes_copies_mappings_and_open_flags_work_as_on_a_local_disk() {
    check("contents");
}

#[test]
fn no_common_operation_takes_more_requests_of_the_kernel_than_its_budget() {
    let sandbox = Sandbox::mounted("128M");
    let mount = sandbox.pid("mount").unwrap();
    sandbox.sh(&format!("MOUNT_PID={mount} {CHECK} budgets mnt"));
}

#[test]
fn a_copy_takes_next_to_no_space_and_is_independent_of_its_source() {
    mounted_once("256M").sh(&format!(
        r#"
        free_bytes() {{ sync mnt; echo $(($(stat -f -c '%a * %S' mnt))); }}
        mark() {{ for file in "${{@:2}}"; do printf mark | dd of=$file bs=1 seek=$1 conv=notrunc status=none; done; }}
        head -c 64M /dev/urandom >source; cp source copy
        mkdir mnt/{{0..5}}; cp source mnt/source
        before=$(free_bytes)
        for folder in {{0..5}}; do cp mnt/source mnt/$folder/copy; done
        used=$((before - $(free_bytes)))
        ((used < 4 << 20)) || {{ echo "six copies took $used bytes" >&2; exit 1; }}

        mark 5000000 source mnt/source; mark 9000000 copy mnt/0/copy; rm mnt/[1-4]/copy
        cmp source mnt/source; cmp copy mnt/0/copy
        rm mnt/source
        {RESTART}
        cmp copy mnt/0/copy; mark 9000000 mnt/5/copy; cmp copy mnt/5/copy
        "#
    ));
}

#[test]
fn a_synchronous_write_survives_the_death_of_its_mount() {
    let sandbox = mounted_once("256M");
    let mount = sandbox.pid("mount").unwrap();
    // The writer kills the mount itself, before a close or a timer can save anything.
    sandbox.sh(&format!(
        r#"
        touch mnt/file; sync mnt
        python3 -c '
import os, signal
os.write(os.open("mnt/file", os.O_WRONLY | os.O_SYNC), b"kept")
os.kill({mount}, signal.SIGKILL)'
        "#
    ));
    eventually("the mount is back", || {
        sandbox.pid("mount").is_some_and(|pid| pid != mount) && sandbox.status()["healthy"] == true
    });
    sandbox.sh("is $(cat mnt/file) kept; plait fsck");
}
