//! Programs on two mounts get the results of two programs on one disk.

use crate::partitioned::{CHECK, mounted_twice};

fn check(suite: &str) {
    mounted_twice("256M").sh(&format!("{CHECK} {suite} mnt two; plait umount two; plait fsck"));
}

#[test]
fn each_mount_sees_the_changes_of_the_other_at_once() {
    check("visibility");
}

#[test]
fn races_between_mounts_end_as_on_one_disk() {
    check("races");
}

#[test]
fn locks_hold_between_mounts() {
    check("locks");
}
