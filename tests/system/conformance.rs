//! Other people's tests of a file system pass on Plait, and ours pass on ext4.

use crate::partitioned::{CHECK, mounted_once};
use crate::sandbox::Sandbox;

/// Takes the directory to run them in.
const CONFORMS: &str = r#"
    conforms() {
        TMPDIR=$PWD "$REPOSITORY/tests/conformance" $1 | tee counts || { tail -n 15 conformance.*/*.log; exit 1; }
        read -r _ _ passed _ failed _ < <(grep '^pjdfstest pass' counts)
        is $failed 0
        ((passed >= 375))
        is "$(tail -n 1 counts)" 'fsx pass 3 fail 0 skip 0'
        plait fsck
    }
"#;

#[test]
#[ignore = "for --soak; the quick run has time for them only once, and has them in a branch"]
fn pjdfstest_and_fsx_find_no_fault_on_four_partitions() {
    mounted_once("256M").sh(&format!("{CONFORMS} conforms mnt"));
}

#[test]
fn pjdfstest_and_fsx_find_no_fault_in_a_branch() {
    mounted_once("256M").sh(&format!(
        "{CONFORMS} some_files t; cp -a t mnt/
        plait branch create b; plait mount b --branch b --detach
        conforms b/t/d
        diff -r t mnt/t; diff -r t b/t"
    ));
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
