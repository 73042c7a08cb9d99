//! Damage to real devices, of both sector sizes.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use serde_json::Value;

use crate::lone_node::{LoneNode, object, write};
use crate::sandbox::{Sandbox, eventually};

const BLOCK: usize = 4096;
/// Past the first MiB and the one journal of a small device.
const FIRST_DATA_BLOCK: usize = 256 + 2048;

fn overwrite(device: &str, block: usize, offset: usize, bytes: &[u8]) {
    let file = File::options().write(true).open(device).unwrap();
    file.write_all_at(bytes, (block * BLOCK + offset) as u64).unwrap();
    file.sync_all().unwrap();
}

#[test]
fn damaged_files_read_as_errors_and_scrub_names_them() {
    for sector_bytes in [512, 4096] {
        let sandbox = Sandbox::new();
        let device = sandbox.loop_device("64M", sector_bytes);
        sandbox.sh(&format!(
            r"plait up --detach --mount mnt --device {device}
            mkdir mnt/d
            fill() {{ head -c $2 /dev/zero | tr '\0' $1; }}
            fill A 5000 >mnt/d/flipped; fill B 200000 >mnt/lost; fill C 5000 >mnt/$'astray\e'; fill D 200000 >mnt/sound
            plait scrub; plait down"
        ));
        let image = std::fs::read(&device).unwrap();
        let last_block_of = |byte: u8| {
            let block = image.chunks(BLOCK).rposition(|block| block == [byte; BLOCK]).unwrap();
            assert!(block >= FIRST_DATA_BLOCK);
            block
        };
        overwrite(&device, last_block_of(b'A'), 77, &[b'A' ^ 2]);
        overwrite(&device, last_block_of(b'B'), 0, &[0; BLOCK]);
        overwrite(&device, last_block_of(b'C'), 0, &[b'D'; BLOCK]);
        sandbox.sh(&format!(
            r#"fails 'is damaged' plait inspect {device}
            plait up --detach
            for file in mnt/d/flipped mnt/lost mnt/astray*; do fails 'Input/output error' cat "$file"; done
            is "$(tr -d D <mnt/sound)" ''
            if plait scrub >said; then exit 1; fi
            is $(grep -c ^damaged said) 3
            for name in /d/flipped /lost '/astray\x1b'; do grep -qF "$name" said; done
            is $(plait status --json | jq .healthy) false
            rm mnt/d/flipped mnt/lost mnt/astray*
            until plait scrub; do sleep 0.1; done
            is $(plait status --json | jq .healthy) true
            plait fsck"#
        ));
    }
}

#[test]
fn scrub_says_which_snapshots_and_branches_hold_a_damaged_file() {
    let sandbox = Sandbox::new();
    sandbox.sh(r"plait up --detach --mount mnt --size 64M
        fill() { head -c $2 /dev/zero | tr '\0' $1; }
        fill A 5000 >mnt/removed; fill B 200000 >mnt/rewritten; fill C 5000 >mnt/shared
        plait snapshot create s
        rm mnt/removed; fill D 200000 >mnt/rewritten
        plait branch create b; fill E 200000 | plait put --branch b - /own
        plait down");
    let disk = sandbox.path("plait-data/disk-0.img").display().to_string();
    let image = std::fs::read(&disk).unwrap();
    for byte in *b"ABCE" {
        let block = image.chunks(BLOCK).rposition(|block| block == [byte; BLOCK]).unwrap();
        overwrite(&disk, block, 0, &[0; BLOCK]);
    }
    let named =
        sandbox.sh("plait up --detach >&2; { plait scrub || true; } | sed -n 's/^damaged  //p'");
    let wanted = [
        "/shared",
        "snapshot s: /removed",
        "snapshot s: /rewritten",
        "snapshot s: /shared",
        "branch b: /own",
        "branch b: /shared",
    ];
    assert_eq!(Vec::from_iter(named.lines()), wanted);
}

#[test]
fn a_bad_superblock_and_a_torn_tail_are_survived_and_damage_before_the_tail_is_reported() {
    for sector_bytes in [512, 4096] {
        let sandbox = Sandbox::new();
        let device = sandbox.loop_device("64M", sector_bytes);
        sandbox.sh(&format!("plait format {device}"));
        let mut journal = Value::Null;
        // On a slow machine a checkpoint can come first, and then this is done again.
        eventually("a node dies with three writes in its journal", || {
            LoneNode::start(&sandbox, &format!("{device} --scrub-rate 0")).with_shards(
                async |_, shards| {
                    for number in 0..3 {
                        write(&shards[0], object(number), 0, "kept").await.unwrap();
                    }
                },
            );
            let report =
                sandbox.sh(&format!("plait inspect --json {device} | jq .shards[0].journal"));
            journal = serde_json::from_str(&report).unwrap();
            journal["frames"].as_u64() >= Some(3)
        });
        let [tail, frames] = ["tail", "frames"].map(|field| journal[field].as_u64().unwrap());
        let (first, end) = (256 + tail as usize, 256 + (tail + frames) as usize);
        let frame = std::fs::read(&device).unwrap()[first * BLOCK..][..BLOCK].to_vec();

        overwrite(&device, first, 40, &[!frame[40]]);
        sandbox.sh(&format!(
            "fails 'journal is damaged' plait node --listen 127.0.0.1:0 {device}
            fails 'journal is damaged' plait inspect {device}"
        ));
        overwrite(&device, first, 0, &frame);

        // The first sector of a next frame, whose body never came.
        let mut torn = frame[..32].to_vec();
        torn[16..24].copy_from_slice(&(tail + frames).to_le_bytes());
        let checksum = plait_runtime::Checksum::of(&torn[..28]);
        torn[28..].copy_from_slice(&checksum.0.to_le_bytes());
        overwrite(&device, end, 0, &torn);
        overwrite(&device, 1, 30, b"damage");
        let node = LoneNode::start(&sandbox, &format!("{device} --scrub-rate 0"));
        node.with_shards(async |_, shards| {
            for number in 0..3 {
                assert_eq!(shards[0].read(object(number), 0, 100).await.unwrap(), "kept");
            }
        });
        overwrite(&device, 0, 30, b"damage");
        assert_eq!(
            sandbox.sh("plait scrub --json | jq -c '[.repaired[].block, .lost_count]'"),
            "[0,0]"
        );
        node.stop();
        sandbox.sh(&format!("plait inspect {device}"));
    }
}

#[test]
fn the_background_scrub_finds_damage_that_nobody_has_read() {
    let sandbox = Sandbox::new();
    sandbox.sh("plait format --size 64M disk");
    let node = LoneNode::start(&sandbox, "disk --scrub-rate 0");
    node.with_shards(async |_, shards| {
        write(&shards[0], object(1), 0, vec![7; 1 << 20]).await.unwrap()
    });
    node.stop();
    let disk = sandbox.path("disk").display().to_string();
    let block = std::fs::read(&disk).unwrap().chunks(BLOCK).position(|block| block == [7; BLOCK]);
    overwrite(&disk, block.unwrap(), 0, &[6]);
    let node = LoneNode::start(&sandbox, "disk");
    eventually("scrub has found it", || {
        node.with_shards(async |_, shards| shards[0].usage().await.unwrap().lost_blocks == 1)
    });
}

#[test]
fn a_device_that_has_grown_still_survives_the_loss_of_its_first_label() {
    let sandbox = Sandbox::new();
    sandbox.sh("plait format --size 64M disk; truncate -s 80M disk; plait inspect disk");
    LoneNode::start(&sandbox, "disk").stop();
    overwrite(&sandbox.path("disk").display().to_string(), 0, 0, &[0; BLOCK]);
    LoneNode::start(&sandbox, "disk").stop();
    sandbox.sh("plait inspect disk");
}

#[test]
fn a_node_whose_device_fails_acknowledges_nothing_and_exits() {
    let sandbox = Sandbox::new();
    let device = sandbox.loop_device("64M", 512);
    sandbox.sh(&format!("plait format {device}"));
    let node = LoneNode::start(&sandbox, &format!("{device} --scrub-rate 0"));
    node.with_shards(async |host, shards| {
        sandbox
            .sh(&format!("truncate -s 1M $(losetup -nO BACK-FILE {device}); losetup -c {device}"));
        let doomed = write(&shards[0], object(1), 0, "x");
        assert!(host.within(Duration::from_secs(1), doomed).await.is_none());
    });
    assert_eq!(node.exit_code(), Some(1));
    sandbox.sh("grep -q 'the device failed to write' node.log");
}

#[test]
fn a_device_with_two_damaged_labels_is_not_taken_for_a_new_one() {
    let sandbox = Sandbox::new();
    sandbox.sh("plait format --size 64M disk");
    for block in [0, 16383] {
        overwrite(&sandbox.path("disk").display().to_string(), block, 30, b"damage");
    }
    sandbox.sh(
        "fails 'label are damaged' plait node disk; fails 'data of a Plait node' plait format disk",
    );
}
