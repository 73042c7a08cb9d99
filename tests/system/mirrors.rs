//! Several nodes with copies of each other's data, and devices that are lost, frozen or damaged.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::sandbox::Sandbox;

const BLOCK: usize = 4096;

#[test]
fn two_of_three_disks_are_lost_and_replaced_in_turn_and_no_data_is() {
    Sandbox::new().sh(
        r#"
        plait up --detach --mount mnt --size 64m --nodes 3 --copies 2
        is "$(status '[.processes[] | select(.role == "node").name] | join(" ")')" 'node-0 node-1 node-2'
        some_files data; cp -r data mnt/; sync -f mnt

        rm plait-data/disk-0.img
        diff -r data mnt/data; same_as data
        is $(status .healthy) false
        [[ $(plait status) == *'disk-0.img" is gone'* ]]
        plait node replace plait-data/disk-0.img
        healed

        plait down; rm plait-data/disk-1.img
        [[ $(plait up --detach 2>&1) == *'Starting degraded'*disk-1.img* ]]
        diff -r data mnt/data
        is "$(status '[.healthy, .devices[].health, .lost_files] | tojson')" '[false,"up","gone","up",[]]'
        head -c 2M /dev/urandom | tee data/later >mnt/data/later
        plait node replace plait-data/disk-1.img --wait
        healed; plait scrub; plait fsck

        plait down; rm plait-data/disk-2.img; plait up --detach
        diff -r data mnt/data
        "#,
    );
}

#[test]
fn a_node_that_is_frozen_during_writes_serves_nothing_stale_when_it_wakes() {
    Sandbox::new().sh(r#"
        plait up --detach --mount mnt --size 64m --copies 2
        plait mount second --detach
        some_files data; cp -r data mnt/; sync -f mnt
        diff -r data second/data

        frozen=$(pid_of node-1)
        trap 'kill -CONT $frozen' EXIT
        kill -STOP $frozen
        some_files data
        for n in 1 2 3 4 5 6; do
            dd if=data/large$n of=mnt/data/large$n bs=1M conv=notrunc,fsync status=none
        done
        is $(status .devices[1].health) down
        # Slow healing keeps the stale copies there while they are read.
        plait set --heal-rate 64K
        kill -CONT $frozen
        diff -r data second/data; diff -r data mnt/data; same_as data
        soon '[[ $(status .devices[1].health) == up ]]'
        same_as data
        (($(status .healing.copies_left) > 0))
        plait set --heal-rate 1G --wait
        healed

        trap - EXIT; plait down; rm plait-data/disk-0.img; plait up --detach
        diff -r data mnt/data
        "#);
}

/// Damages every block of an image that is all `byte`.
fn damage(sandbox: &Sandbox, image: &str, byte: u8) {
    let path = sandbox.path(&format!("plait-data/{image}"));
    let (contents, file) = (std::fs::read(&path).unwrap(), File::options().write(true).open(path));
    let (file, blocks) = (file.unwrap(), contents.chunks(BLOCK).enumerate());
    // Past the journal, which has had the data too.
    let found: Vec<_> = blocks.skip(256 + 2048).filter(|(_, it)| *it == [byte; BLOCK]).collect();
    assert!(!found.is_empty());
    for (block, _) in found {
        file.write_all_at(&[!byte], (block * BLOCK) as u64).unwrap();
    }
    file.sync_all().unwrap();
}

#[test]
fn a_damaged_copy_is_repaired_by_a_read_and_by_scrub() {
    let sandbox = Sandbox::new();
    sandbox.sh(r"plait up --detach --no-mount --size 64m --copies 2 --scrub-rate 0
        mkdir data
        fill() { head -c 20480 /dev/zero | tr '\0' $1; }
        { fill A; fill B; } >data/read; fill C >data/unread
        plait put -r data /; plait down");
    // Whichever copy a read prefers, it meets one of the first two.
    damage(&sandbox, "disk-0.img", b'A');
    damage(&sandbox, "disk-1.img", b'B');
    damage(&sandbox, "disk-1.img", b'C');
    sandbox.sh(r#"plait up --detach --no-mount
        plait get /data/read - | cmp - data/read
        plait scrub --json >report
        is $(jq .lost_count report) 0
        is $(jq '[.repaired[].length] | add | . == 20480 or . == 2 * 20480' report) true
        is $(plait scrub --json | jq .repaired_count) 0
        healed; plait down
        plait inspect plait-data/disk-0.img; plait inspect plait-data/disk-1.img"#);
}

#[test]
fn files_with_no_copy_left_are_named_and_the_rest_are_served() {
    Sandbox::new().sh(r#"
        plait up --detach --no-mount --size 64m --nodes 2 --partitions 2
        for n in {1..24}; do head -c 100K /dev/urandom >f$n; done
        plait put f* /; echo far | plait put - /far; plait migrate /far --to 1
        plait down
        # The root's records are on just one of the two.
        mv plait-data/disk-0.img away; lost=0
        plait up --detach --no-mount 2>said || {
            grep -q 'root directory' said
            mv away plait-data/disk-0.img; mv plait-data/disk-1.img away; lost=1
            plait up --detach --no-mount 2>said
        }
        grep -q 'no current copy' said
        for name in /far /f{1..24}; do
            plait get $name - >got 2>/dev/null && cmp got .$name || echo $name
        done | sort >unreadable
        plait status --lost | sort | diff - unreadable
        grep -qx /far unreadable
        [[ $(plait status) == *'lost     /'* ]]
        fails 'could not be verified' plait scrub
        fails 'last current copy' plait node drain $lost
        fails 'last current copy' plait node replace disk-$lost.img
        [[ ! -e plait-data/disk-$lost.img ]]

        mv away plait-data/disk-$lost.img
        healed
        for name in $(grep -v far unreadable); do plait get $name - | cmp - .$name; done
        is "$(plait status --lost)" ''
        "#);
}

#[test]
fn a_node_goes_on_with_its_other_device_when_one_fails() {
    let sandbox = Sandbox::new();
    let device = sandbox.loop_device("64M", 512);
    sandbox.sh(&format!(
        r#"
        truncate -s 64M b c
        plait up --detach --no-mount --copies 2 --device {device} --device b --device c
        truncate -s 1M $(losetup -nO BACK-FILE {device}); losetup -c {device}
        some_files data; plait put -r data /; same_as data
        # A writer drops its copies at once, but the device is down only once it has missed some probes.
        soon '[[ $(status .devices[0].health) == down ]]'
        is "$(status '[.devices[] | [.node, .health]] | tojson')" '[[0,"down"],[0,"up"],[1,"up"]]'
        [[ $(plait status) == *'the device failed to'* ]]
        [[ $(plait scrub) == *'skipped  device'* ]]
        "#
    ));
}

#[test]
fn a_replacement_erases_only_what_it_may_and_can_be_finished_after_a_kill() {
    let sandbox = Sandbox::new();
    let device = sandbox.loop_device("64M", 512);
    sandbox.sh(&format!(
        r#"
        truncate -s 64M image other; mkfs.ext4 -q other
        plait up --detach --no-mount --copies 2 --device {device} --device image
        some_files data; plait put -r data /
        fails 'ext4 file system' plait node replace image --with other
        fails 'is a device of node-0' plait node replace image --with {device}
        fails 'no device of this host' plait node replace other

        # A frozen node holds on to its device, so the command gets no further than the map.
        old=$(status .devices[0].id) frozen=$(pid_of node-0)
        kill -STOP $frozen
        plait node replace {device} & command=$!
        soon '! grep -q $old plait-data/map.toml'
        kill -KILL $command; kill -CONT $frozen
        [[ $(plait status) == *'is not finished'* ]]
        fails 'last current copy' plait node replace image
        plait node replace {device} --wait
        healed
        plait node replace image --size 80M --wait
        is $(stat -c %s image) $((80 << 20))
        healed; same_as data
        "#
    ));
}
