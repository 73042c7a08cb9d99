//! Further mounts, and how any mount ends.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::sandbox::{PLAIT, Sandbox, eventually};

/// For scripts. `dirty FILE` leaves a program running that has changed FILE through mmap, so that
/// only a sync of the whole mount saves the change. The program ends with the script.
const DIRTY: &str = r#"
    dirty() {
        printf old >$1
        exec {lifeline}> >(exec python3 -c "
import mmap, sys
file = open('$1', 'r+b')
pages = mmap.mmap(file.fileno(), 0)
pages[:] = b'new'
open('dirtied', 'w')
sys.stdin.read()" >/dev/null 2>&1)
        until rm dirtied 2>/dev/null; do sleep 0.02; done
    }
"#;

#[test]
fn further_mounts_show_the_same_files_and_are_listed_by_status() {
    Sandbox::mounted("64M").sh(r#"
        is "$(plait mount new/second --detach --cache 1m)" "Plait is mounted at $PWD/new/second"
        plait mount --detach -- -third
        echo hello >new/second/f; sync new/second/f
        is "$(cat mnt/f ./-third/f | xargs)" 'hello hello'
        status() { plait status --json | jq -r "$1" | xargs; }
        is "$(status '.processes[] | select(.role == "mount").name')" 'mount-0 mount-1 mount-2'
        is "$(status '.mounts[]')" "$PWD/mnt $PWD/new/second $PWD/-third"
        is "$(status '.mount, .healthy')" "$PWD/mnt true"
        grep mounted plait-data/logs/mount-{1,2}.log
        "#);
}

#[test]
fn of_mounts_that_race_each_gets_a_name_and_one_gets_each_place() {
    Sandbox::mounted("64M").sh(r#"
        for place in a a a b c; do (plait mount $place --detach || true) & done >said
        wait
        is $(wc -l <said) 3
        is $(grep -c " $PWD/a " /proc/mounts) 1
        is $(plait status --json | jq '[.processes[].name] | unique | length') 7
        "#);
}

#[test]
fn a_signal_syncs_and_unmounts_a_mount_in_the_foreground() {
    let sandbox = Sandbox::mounted("64M");
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        let mut command = sandbox.command(PLAIT);
        command.args(["mount", "second"]).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut mount = command.process_group(0).spawn().unwrap();
        BufReader::new(mount.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        std::fs::write(sandbox.path("second/f"), signal.as_str()).unwrap();
        // A file that is still open must not hold the stop up.
        let _open = std::fs::File::open(sandbox.path("second/f")).unwrap();
        killpg(Pid::from_raw(mount.id().cast_signed()), signal).unwrap();
        eventually("it has stopped", || mount.try_wait().unwrap().is_some());
        assert!(mount.wait().unwrap().success());
        sandbox.sh(&format!("is \"$(mounted) $(plait get /f -)\" 'mnt {signal}'"));
    }
}

#[test]
fn down_saves_what_every_mount_holds_and_leaves_nothing() {
    Sandbox::mounted("64M").sh(&format!(r#"{DIRTY}
        plait mount second --detach
        dirty mnt/a; dirty second/b
        pids=$(plait status --json | jq .processes[].pid)
        plait down
        is "$(mounted)" ''
        for pid in $pids; do timeout 1 bash -c "$(declare -f has_ended); until has_ended $pid; do :; done"; done
        plait up --detach
        is "$(mounted) $(cat mnt/a mnt/b)" 'mnt newnew'
        "#));
}

#[test]
fn umount_returns_once_the_changes_are_durable() {
    let sandbox = Sandbox::mounted("64M");
    sandbox.sh(r#"
        plait mount second --detach
        head -c 5M /dev/urandom >data; cp data second/f
        ln -s second link
        plait umount link/
        is "$(mounted)" mnt
        is $(plait status --json | jq '.processes | length') 4
        "#);
    sandbox.kill_all();
    sandbox.sh("plait down; plait up --detach; cmp data mnt/f");
}

#[test]
fn umount_ends_the_mount_that_up_made_until_the_next_up() {
    Sandbox::mounted("64M").sh(r#"
        echo hello >mnt/f; sync mnt
        # After a restart the dead mount lies beneath the new one.
        dead=$(pid_of mount-0); kill -KILL $dead
        until plait status --json | jq -e ".healthy and .processes[3].pid != $dead"; do sleep 0.02; done
        plait umount mnt
        is "$(mounted)" ''
        is $(plait status --json | jq -c '[.healthy, .mount, .mounts, (.processes | length)]') '[true,null,[],3]'
        plait mount mnt --detach
        is $(cat mnt/f) hello
        plait down
        is "$(mounted)" ''
        plait up --detach
        is $(cat mnt/f) hello
        "#);
}

#[test]
fn umount_refuses_a_busy_mount() {
    Sandbox::mounted("64M").sh(r#"
        plait mount second --detach
        for place in mnt second; do
            exec 3>$place/f
            fails 'is busy' plait umount $place
            echo still >&3; exec 3>&-
            plait umount $place
        done
        is "$(mounted) $(plait get /f -)" ' still'
        "#);
}

#[test]
fn a_sync_that_fails_fails_umount_and_down() {
    // The pages do not fit, which shows only when they are written.
    Sandbox::mounted("64M").sh(r#"
        plait mount second --detach
        truncate -s 80M second/f
        exec 3> >(exec python3 -c "
import mmap, sys
file = open('second/f', 'r+b')
pages = mmap.mmap(file.fileno(), 0)
for line in sys.stdin:
    pages[:] = b'x' * len(pages)
    open('dirtied', 'w')" >/dev/null 2>&1)
        overfill() { echo >&3; until rm dirtied 2>/dev/null; do sleep 0.02; done; }
        overfill
        fails 'stays mounted because the sync failed' plait umount second
        is "$(mounted)" 'mnt second'
        overfill
        fails 'second" the sync failed' plait down
        is "$(mounted)" ''
        grep 'the sync failed' plait-data/logs/mount-1.log
        "#);
}

#[test]
fn a_mount_that_is_killed_while_the_kernel_drops_its_pages_still_ends() {
    // The other mount's change drives out the dirty pages, one request at a time.
    Sandbox::mounted("256M").sh(r#"
        plait mount second --detach
        truncate -s 64M second/f
        exec 3> >(exec python3 -c "
import mmap, sys
file = open('second/f', 'r+b')
pages = mmap.mmap(file.fileno(), 0)
for line in sys.stdin:
    pages[:] = b'x' * len(pages)
    open('dirtied', 'w')" >/dev/null 2>&1)
        mount=$(pid_of mount-1)
        is_dropping() {
            local child
            for child in $(cat /proc/$mount/task/*/children); do
                grep -qs '^State:.D' /proc/$child/task/*/status && return
            done
            return 1
        }
        # The pages may all be gone before this gets to look.
        catches_a_drop() {
            rm -f dirtied; echo >&3
            until [[ -e dirtied ]]; do sleep 0.02; done
            chmod 600 mnt/f &
            changer=$!
            until is_dropping; do kill -0 $changer 2>/dev/null || return 1; done
        }
        soon catches_a_drop
        kill -KILL $mount
        until [[ $(stat -f second 2>&1) == *'not connected'* ]]; do sleep 0.02; done
        exec 3>&-
        plait mount second --detach
        wait $changer
        "#);
}

#[test]
fn mount_umount_and_down_clear_a_killed_mount() {
    Sandbox::mounted("64M").sh(r#"
        kill_it() { pid=$(pid_of mount-1); kill -KILL $pid; }
        plait mount second --detach; kill_it
        until [[ $(plait status --json | jq -r '.dead_mounts[]') == $PWD/second ]]; do sleep 0.02; done
        plait mount second --detach
        is $(grep -c " $PWD/second " /proc/mounts) 1
        ls second; kill_it
        plait umount second
        is "$(mounted)" mnt
        plait mount second --detach; kill_it
        plait down
        is "$(mounted)" ''
        "#);
}

#[test]
fn further_mounts_end_with_a_killed_supervisor_and_are_cleared() {
    Sandbox::mounted("64M").sh(r#"
        for clear in 'plait down' 'plait up --detach' 'plait umount second'; do
            plait mount second --detach
            supervisor=$(pid_of supervisor) mount=$(pid_of mount-1)
            kill -KILL $supervisor
            until has_ended $mount; do sleep 0.02; done
            fails 'cannot touch' touch second/f
            $clear
            [[ $(mounted) != *second* ]]
            plait down; plait up --detach
        done
        "#);
}
