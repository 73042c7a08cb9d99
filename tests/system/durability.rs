//! What has been written is still there after processes are killed, and deleted space comes back.

use nix::sys::signal::{Signal, kill};

use crate::sandbox::{Sandbox, eventually, is_soak};

fn headers_survive_a_kill(sandbox: &Sandbox, storage: &str, tree: &str) {
    sandbox
        .sh(&format!("plait up --detach --mount mnt {storage}; cp -a {tree} mnt/copy; sync mnt"));
    sandbox.kill_all();
    sandbox.sh(&format!(
        r"plait up --detach
        diff -r --no-dereference {tree} mnt/copy
        describe() {{ (cd $1; find . -printf '%p %y %m %U %G %T@ %l\n' | sort); }}
        diff <(describe {tree}) <(describe mnt/copy)
        plait fsck"
    ));
}

#[test]
fn a_tree_survives_a_kill_of_every_process_on_an_image() {
    headers_survive_a_kill(&Sandbox::new(), "--size 1G", "/usr/include");
}

#[test]
fn a_tree_survives_a_kill_of_every_process_on_loop_devices_of_both_sector_sizes() {
    let tree = if is_soak() { "/usr/include" } else { "/usr/include/linux" };
    for sector_bytes in [512, 4096] {
        let sandbox = Sandbox::new();
        let storage = format!("--device {}", sandbox.loop_device("1G", sector_bytes));
        headers_survive_a_kill(&sandbox, &storage, tree);
    }
}

#[test]
fn this_repository_clones_and_verifies_after_a_restart() {
    Sandbox::mounted("256M").sh(r#"
        git clone --quiet --no-local "$REPOSITORY" mnt/clone
        plait down
        plait up --detach
        git -C mnt/clone fsck --full --strict
        is "$(git -C mnt/clone status --porcelain)" ""
        git -C mnt/clone gc --quiet
        plait fsck
        "#);
}

#[test]
#[ignore = "for --soak, by its length"]
fn a_file_of_two_gibibytes_reads_back_identical() {
    Sandbox::mounted("3G").sh(r"
        # Every line differs, so no block can stand in for another.
        contents() { seq 1000000000 1200000000 | head -c 2G || true; }
        contents | dd of=mnt/big bs=1M iflag=fullblock conv=fsync status=none
        plait down
        plait up --detach
        is $(stat -c %s mnt/big) 2147483648
        cmp mnt/big <(contents)
        ");
}

#[test]
fn writing_and_deleting_many_times_the_image_never_runs_out_of_space() {
    Sandbox::mounted("256M").sh(r"
        head -c 200M /dev/urandom >data
        # 1,200 MiB in all, and never room for two rounds at once.
        for round in 1 2 3 4; do
            cp data mnt/big
            cmp data mnt/big
            if ((round % 2)); then rm mnt/big; else truncate -s 0 mnt/big; fi
        done
        mkdir mnt/small
        split -b 60K data mnt/small/
        cat mnt/small/* | cmp - data
        rm -r mnt/small
        cp data mnt/big
        plait fsck
        ");
}

#[test]
fn a_full_file_system_says_so_and_still_restarts_reads_and_deletes() {
    let sandbox = Sandbox::mounted("64M");
    sandbox.sh("echo kept >mnt/kept; fails 'No space left' dd if=/dev/zero of=mnt/big bs=256K");
    sandbox.kill_all();
    sandbox.sh("plait up --detach; is $(cat mnt/kept) kept; rm mnt/big; head -c 40M /dev/zero >mnt/again; plait fsck");
}

#[test]
fn programs_see_no_error_while_the_servers_are_killed() {
    let sandbox = Sandbox::mounted("512M");
    let work = r"
        head -c 3M /dev/urandom >data
        exec 3>mnt/unlinked 4<mnt/unlinked
        rm mnt/unlinked
        cat data >&3
        for ((n = 0; ; n++)); do
            mkdir mnt/d; cp data mnt/d/a; ln mnt/d/a mnt/d/b; mv mnt/d mnt/e; cmp data mnt/e/b; rm -r mnt/e
            echo $n >>mnt/log
            [[ -e stop ]] && break
        done
        cmp mnt/log <(seq 0 $n)
        cmp data - <&4
    ";
    let mut worker = sandbox.script(work).spawn().unwrap();
    let progress = || std::fs::read(sandbox.path("mnt/log")).map_or(0, |log| log.len());
    for role in ["node", "namespace"].repeat(4) {
        let before = progress();
        eventually("the work goes on", || {
            progress() > before || worker.try_wait().unwrap().is_some()
        });
        kill(sandbox.pid(role).unwrap(), Signal::SIGKILL).unwrap();
    }
    sandbox.sh("touch stop");
    assert!(worker.wait().unwrap().success());
    sandbox.sh("plait fsck");
}

#[test]
fn down_saves_pages_that_are_still_mapped() {
    // Closing the file would write its pages, so the process that maps it outlasts the cluster.
    Sandbox::mounted("256M").sh(r#"
        truncate -s 64M mnt/f
        python3 -c '
import mmap, pathlib, time
file = open("mnt/f", "r+b")
pages = mmap.mmap(file.fileno(), 0)
pages[:] = b"x" * len(pages)
pathlib.Path("mapped").touch()
time.sleep(120)' &
        trap "kill $!" EXIT
        until [[ -e mapped ]]; do sleep 0.02; done
        plait down
        plait up --detach
        is $(tr -d x <mnt/f | wc -c) 0
        "#);
}
