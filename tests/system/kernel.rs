//! What the kernel says that the node is doing.

use std::fs;
use std::path::Path;

use crate::sandbox::Sandbox;

/// Each descriptor of a process: what it refers to, and its open flags.
fn descriptors(process: &Path) -> Vec<(String, i32)> {
    let describe = |entry: fs::DirEntry| {
        let info = fs::read_to_string(process.join("fdinfo").join(entry.file_name())).ok()?;
        let flags = info.lines().find_map(|line| line.strip_prefix("flags:")).unwrap();
        Some((
            entry.path().read_link().ok()?.display().to_string(),
            i32::from_str_radix(flags.trim(), 8).unwrap(),
        ))
    };
    fs::read_dir(process.join("fd")).unwrap().flatten().filter_map(describe).collect()
}

#[test]
fn the_node_alone_holds_its_devices_and_does_so_with_io_uring_and_o_direct() {
    let sandbox = Sandbox::new();
    let devices = [sandbox.loop_device("1G", 512), sandbox.path("image").display().to_string()];
    sandbox.sh(&format!(
        "truncate -s 64M image; plait up --detach --device {} --device image",
        devices[0]
    ));
    let process = |role| Path::new("/proc").join(sandbox.pid(role).unwrap().to_string());

    let open = descriptors(&process("node"));
    assert!(open.iter().any(|(target, _)| target == "anon_inode:[io_uring]"), "{open:?}");
    for device in &devices {
        let flags: Vec<_> =
            open.iter().filter(|(target, _)| target == device).map(|(_, flags)| flags).collect();
        assert!(
            !flags.is_empty() && flags.iter().all(|&flags| flags & libc::O_DIRECT != 0),
            "{open:?}"
        );
    }
    for role in ["supervisor", "namespace", "mount"] {
        assert!(
            descriptors(&process(role)).iter().all(|(target, _)| !devices.contains(target)),
            "{role}"
        );
    }

    // The loop device has two shards, if there are two cores for them.
    let pinned = sandbox.sh(&format!(
        r"sed -n 's/^Cpus_allowed_list:\t\([0-9]*\)$/\1/p' {}/task/*/status | sort -u",
        process("node").display()
    ));
    assert_eq!(pinned.lines().count(), plait_runtime::usable_cores().unwrap().len().min(3));
}

#[test]
fn each_acknowledged_write_has_been_flushed() {
    let sandbox = Sandbox::new();
    let device = sandbox.loop_device("128M", 4096);
    sandbox.sh(&format!("plait up --detach --mount mnt --device {device}"));
    let flushes = || {
        sandbox
            .sh(&format!("awk '{{print $16}}' /sys/block/{}/stat", &device["/dev/".len()..]))
            .parse::<u32>()
            .unwrap()
    };
    let before = flushes();
    sandbox.sh("dd if=/dev/zero of=mnt/f bs=100 count=200 status=none");
    assert!(flushes() - before >= 200);
}

#[test]
fn the_servers_listen_on_loopback_only() {
    let sandbox = Sandbox::mounted("64M");
    let listening = sandbox.sh(&format!(
        "ss -Hltunp | grep pid={}, | awk '{{print $5}}'",
        sandbox.pid("supervisor").unwrap()
    ));
    assert_eq!(
        listening.lines().map(|address| address.starts_with("127.0.0.1:")).collect::<Vec<_>>(),
        [true, true]
    );
}
