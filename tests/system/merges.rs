//! What merges make of conflicts, and that a crash or a full device leaves no part of one.

use crate::partitioned::{CHECK, RESTART, mounted_once};
use crate::sandbox::Sandbox;

fn check_rows(style: &str, other: &str) {
    Sandbox::new().sh(&format!(
        r#"plait up --detach --mount mnt --size 256M --partitions 4 --merge-style {style}
        {CHECK} merges mnt
        plait conflicts --json >conflicts
        plait down
        fails 'made with --merge-style {style}' plait up --detach --merge-style {other}
        plait up --detach; plait fsck
        plait conflicts --json | cmp - conflicts
        is $(status .merge_style) {style}
        [[ $(plait status) == *'merges   {style}'* ]]"#
    ));
}

#[test]
fn every_conflict_ends_as_the_follow_style_says() {
    check_rows("follow", "split");
}

#[test]
fn every_conflict_ends_as_the_split_style_says() {
    check_rows("split", "follow");
}

fn check_crashes(check: &str) {
    let script = format!("{CHECK} orders mnt --only {check} --restart '{RESTART}'");
    println!("{}", mounted_once("256M").sh(&script));
}

#[test]
fn a_crash_at_any_step_of_a_seal_leaves_all_or_nothing() {
    check_crashes("a_snapshot");
}

#[test]
fn a_crash_at_any_step_of_a_merge_leaves_all_or_nothing() {
    check_crashes("a_merge");
}

#[test]
fn a_merge_or_a_restore_that_runs_out_of_space_changes_nothing() {
    Sandbox::mounted("64M").sh(r#"
        many() { mkdir $1; (cd $1; seq 300 | xargs touch; setfattr -n user.a -v $(printf %03000d 0) *); }
        many mnt/old; plait snapshot create s; rm -r mnt/old
        echo base >mnt/f
        plait branch create b; plait mount b --branch b --detach
        many b/new; echo branch >b/f; echo main >mnt/f; sync b
        look() {
            plait ls -lr; cat mnt/f; plait snapshot list; plait branch list; plait conflicts
            [[ ! -e b/f ]] || { plait ls -lr --branch b; cat b/f; }
        }
        # Gives the command more and more room, so that it fails at one point after another.
        squeeze() {
            local refusals=0
            fails 'No space left' dd if=/dev/zero of=mnt/filler bs=1M oflag=append conv=notrunc
            fails 'No space left' dd if=/dev/zero of=mnt/filler bs=4K oflag=append conv=notrunc
            while look >before; ! plait "$@" 2>said; do
                grep 'no space is left' said; look | diff before -
                ((++refusals < 8))
                truncate -s -$((150 << refusals))K mnt/filler; sync mnt/filler
            done
            ((refusals > 0))
            plait fsck
        }
        squeeze branch merge b
        plait umount b
        squeeze snapshot restore s /old
        is "$(ls mnt/new | wc -l) $(ls mnt/old | wc -l) $(cat mnt/f{,.*} | sort | xargs)" '300 300 branch main'
        "#);
}
