//! The commands that use a cluster without a mount.

use crate::sandbox::Sandbox;

#[test]
fn put_and_get_carry_a_tree_there_and_back() {
    Sandbox::new().sh(r"
        plait up --detach --no-mount --size 256m
        mkdir -p tree/deep/er tree/empty
        head -c 9M /dev/urandom >tree/deep/big
        truncate -s 20M tree/sparse
        touch tree/nothing tree/$'odd \xff\n name'
        ln -s deep/big tree/link
        chmod 640 tree/deep/big
        fails 'pass -r' plait put tree /
        plait put -r tree /
        plait get -r /tree back
        diff -r --no-dereference tree back
        describe() { (cd $1; find . ! -type l -printf '%p %m %T@\n' | sort); }
        diff <(describe tree) <(describe back)
        echo changed >tree/deep/big
        plait put -r tree/. /tree
        plait get -r /tree/. back
        diff -r --no-dereference tree back
        fails 'not followed' plait get /tree/link -
        fails 'no folder' plait get /tree/nothing missing/f
        plait fsck
        ");
}

#[test]
fn the_mount_sees_what_put_replaces_and_a_failed_copy_replaces_nothing() {
    Sandbox::mounted("64M").sh(r#"
        echo old >mnt/f; cat mnt/f
        echo newer >local; plait put local /f
        is $(cat mnt/f) newer
        head -c 70M /dev/urandom >huge
        fails 'no space' plait put huge /f
        fails 'no such file' plait get /missing local
        fails 'no such file' plait put local /missing/f
        fails 'not a directory' plait put local /missing/
        fails "cluster's own folder" plait put -r plait-data /
        is "$(ls -A mnt) $(cat mnt/f local | xargs)" 'f newer newer'
        "#);
}

#[test]
fn ls_lists_as_text_or_json_and_names_stay_text() {
    Sandbox::mounted("64M").sh(
        r#"
        mkdir mnt/d; printf 12345 >mnt/d/f; touch mnt/$'\e[2J\xff'; touch -d @86400.5 mnt/d/f
        is "$(plait ls)" $'\\x1b[2J\\xff\nd'
        is "$(plait ls -r | tail -n 1)" d/f
        is "$(plait ls -l /d/f | xargs)" '-0644 1 0 0 5 1970-01-02T00:00:00Z f'
        is "$(plait ls --json d | jq -c '.[] | [.name, .kind, .size, .modified]')" '["f","file",5,"1970-01-02T00:00:00.5Z"]'
        is "$(plait ls --json | jq -r '.[0].name_hex')" 1b5b324aff
        "#,
    );
}

#[test]
fn migrate_reaches_all_below_a_path_in_the_cluster_or_in_a_mount() {
    Sandbox::new().sh(r#"
        plait up --detach --size 64m --mount mnt --partitions 2
        mkdir -p mnt/tree/{wide,deep/er}; touch mnt/tree/wide/{1..600} mnt/tree/deep/er/$'\xff' mnt/beside
        ln -s tree mnt/link; ln -s mnt/tree/deep shortcut
        is $(plait ls --json /beside | jq .[0].partition | grep -c '^[01]$') 1
        found() { plait migrate "$1" --to 1 | awk '{ print $1 + $6 }'; }
        is "$(found /tree) $(found tree) $(found mnt/tree) $(found $PWD/mnt)" '605 605 605 608'
        is "$(found mnt/link) $(found shortcut) $(found mnt/tree/deep/er/$'\xff')" '1 3 1'
        is $(export PLAIT_CLUSTER=$PWD/plait-data; cd mnt/tree/deep/er; found ..) 3
        fails 'no partition 2; choose one from 0 to 1' plait migrate /tree --to 2
        fails 'no partition 256' plait migrate /tree --to 256
        fails 'no such file' plait migrate /missing --to 1
        fails 'in no mount' plait migrate . --to 1
        "#);
}

#[test]
fn fsck_fails_when_the_tree_is_damaged() {
    use plait_netproto::node::{Generation, ObjectId, Stability};

    let sandbox = Sandbox::mounted("64M");
    let cluster = plait_client::Folder::new(sandbox.path("plait-data")).load().unwrap();
    let plant = async |host, _| {
        let groups = plait_cluster::Groups::new(
            &host,
            &cluster,
            plait_netproto::Patience::UpTo(std::time::Duration::from_secs(60)),
        );
        let (map, group) = (&cluster.map, plait_netproto::node::GroupId(0));
        let copy = map.groups[0].replicas[0];
        groups
            .shard(map, copy.device, copy.shard, group, map.epoch)
            .write(ObjectId([7; 32]), 0, "stray".into(), Generation(1), Stability::Stable)
            .await
            .unwrap();
    };
    plait_runtime::run(plait_runtime::Placement::Anywhere, plant).unwrap();
    sandbox.sh("fails 'belongs to no file' plait fsck");
}

#[test]
fn exit_codes_tell_a_usage_error_from_a_failure() {
    let sandbox = Sandbox::new();
    for (arguments, code) in [
        ("up --size 8X", 2),
        ("up --partitions 0", 2),
        ("up --partitions 65", 2),
        ("up --namespace-cache 1023k", 2),
        ("up --mount-cache 65G", 2),
        ("mount m --cache 0", 2),
        ("mount", 2),
        ("migrate /", 2),
        ("migrate / --to one", 2),
        ("mount m", 1),
        ("umount m", 1),
        ("put only-one", 2),
        ("nonsense", 2),
        ("ls", 1),
        ("down", 1),
        ("fsck", 1),
    ] {
        assert_eq!(
            sandbox.try_sh(&format!("plait {arguments}")).status.code(),
            Some(code),
            "{arguments}"
        );
    }
}

#[test]
fn benchmarks_print_every_row_and_clean_up() {
    let sandbox = Sandbox::mounted("1G");
    let free = || sandbox.status()["free_bytes"].as_u64().unwrap();
    let before = free();
    let node = "rand_read_4k_d1 rand_read_4k_d32 seq_read_1m seq_write_1m durable_write_4k_d1 durable_write_4k_d32 meta_batch_d32 meta_get_d32";
    let fs = "seq_write seq_read rand_read_4k rand_read_4k_16 rand_write_fsync_4k rand_write_fsync_4k_16 \
        create_fsync_4k create_fsync_4k_16 create stat rename unlink create_16 stat_16 rename_16 \
        unlink_16 mkdir_2 tree_write tree_walk tree_remove";
    for (target, rows) in [("node", node), ("fs mnt", fs)] {
        let printed = sandbox.sh(&format!("plait bench {target} --seconds 0.05 --size 16m"));
        // So short a row may have no moment between checkpoints.
        let lines = printed.lines().filter(|line| !line.contains("_between_checkpoints"));
        let lines: Vec<Vec<_>> = lines.map(|line| line.split(' ').collect()).collect();
        let suffixes = |row: &str| {
            let writes = target == "node" && (row.contains("write") || row.contains("batch"));
            let costs = ["_device_bytes", "_device_writes", "_device_flushes", "_checkpoints"];
            ["", "_p50", "_p99", "_p99.9"]
                .into_iter()
                .chain(costs.into_iter().filter(move |_| writes))
        };
        let expected = rows
            .split(' ')
            .flat_map(|row| suffixes(row).map(move |suffix| format!("{row}{suffix}")));
        assert!(lines.iter().map(|line| line[0]).eq(expected), "{printed}");
        assert!(
            lines.iter().all(|line| line.len() == 3 && line[1].parse::<f64>().unwrap().is_finite()),
            "{printed}"
        );
    }
    sandbox.sh(r#"
        for run in old new; do plait bench fs mnt --seconds 0.05 stat >$run; done
        plait bench compare old new >table
        is "$(cut -d' ' -f1 table | xargs)" 'FIGURE stat stat_p50 stat_p99 stat_p99.9 Geometric'
        fails 'line 1' plait bench compare old table
        fails 'larger than' plait bench compare /dev/zero new
        is "$(ls -A mnt)" ''; plait fsck
        "#);
    crate::sandbox::eventually("the space is back", || free() + (1 << 20) > before);
}

#[test]
fn a_deep_tree_is_copied_and_a_copy_into_itself_ends() {
    Sandbox::mounted("64M").sh(r"
        deep=$(printf 'd/%.0s' {1..1500})
        mkdir -p $deep; echo bottom >${deep}f
        plait put -r d /
        plait get -r /d e
        is $(cat e/${deep#d/}f) bottom
        mkdir -p mnt/a/sub
        fails 'the copy itself' plait put -r mnt/a /a/sub
        ");
}

#[test]
fn an_interrupted_put_leaves_nothing() {
    Sandbox::mounted("64M").sh(r#"
        mkfifo silent; exec 3<>silent
        plait put - /f <silent &
        until [[ -n $(ls -A mnt) ]]; do sleep 0.02; done
        kill -TERM $!
        wait $! || is $? 1
        is "$(ls -A mnt)" ''
        "#);
}

#[test]
fn the_space_of_a_killed_benchmark_is_back_after_a_restart() {
    Sandbox::mounted("128M").sh(r"
        free() { plait status --json | jq .free_bytes; }
        before=$(free)
        plait bench node --size 32m --seconds 60 >/dev/null &
        until (($(free) < before - 30000000)); do sleep 0.02; done
        kill -KILL $!
        plait down; plait up --detach
        (($(free) > before - 1000000))
        ");
}
