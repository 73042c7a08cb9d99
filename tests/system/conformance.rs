//! Other people's tests of a file system pass on Plait, and ours pass on ext4.

use crate::partitioned::{CHECK, mounted_once};
use crate::sandbox::Sandbox;

#[test]
fn pjdfstest_and_fsx_find_no_fault_on_four_partitions() {
    mounted_once("256M").sh(r#"
        TMPDIR=$PWD "$REPOSITORY/tests/conformance" mnt | tee counts || { tail -n 15 conformance.*/*.log; exit 1; }
        read -r _ _ passed _ failed _ < <(grep '^pjdfstest pass' counts)
        is $failed 0
        ((passed >= 375))
        is "$(tail -n 1 counts)" 'fsx pass 3 fail 0 skip 0'
        plait fsck
        "#);
}

/// The suites say what a local disk does, so a check that fails here is itself wrong.
#[test]
fn what_the_suites_ask_of_plait_holds_on_ext4() {
    let sandbox = Sandbox::new();
    let device = sandbox.loop_device("256M", 4096);
    sandbox.sh(&format!(
        "mkfs.ext4 -q -b 4096 {device}; mkdir mnt two; mount {device} mnt
         for suite in permissions directories contents; do
             {CHECK} $suite mnt --restart 'umount mnt; mount {device} mnt'
         done
         mount --bind mnt two
         for suite in visibility races locks; do {CHECK} $suite mnt two; done"
    ));
}
