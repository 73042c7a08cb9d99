//! Using, merging and dropping branches, and settling conflicts.

use crate::partitioned::mounted_once;
use crate::sandbox::Sandbox;

#[test]
fn a_branch_is_isolated_survives_a_restart_and_is_merged_whole() {
    mounted_once("128M").sh(r#"
        some_files t; cp -a t mnt/; plait snapshot create start; echo later >mnt/later
        plait branch create b; plait branch create other --from start
        plait mount one --branch b --detach; plait mount two --branch b --detach
        for tree in t one/t; do
            echo branch | dd of=$tree/large6 bs=1K seek=2000 conv=notrunc status=none
            mv $tree/d/small1 $tree/moved; rm $tree/large2
        done
        echo main >mnt/main; echo other | plait put --branch other - /other
        diff -r t two/t
        is "$(ls mnt | xargs), $(ls two | xargs), $(plait ls --branch other | xargs)" 'later main t, later t, other t'
        plait get -r --snapshot start /t start; diff -r start mnt/t
        is "$(status '.mount_trees[].name' | xargs)" 'main b b'
        plait down; plait up --detach
        plait mount one --branch b --detach; diff -r t one/t

        changes=$'removed /t/large2\nchanged /t/large6\nrenamed /t/d/small1 -> /t/moved'
        is "$(plait branch diff b)" "$changes"
        is "$(plait branch merge b --dry-run)" "$changes"
        is "$(plait branch merge b --dry-run --json | jq -c 'map_values(length)')" '{"differences":3,"conflicts":0}'
        diff -r start mnt/t; diff -r t one/t
        is "$(plait branch list | cut -d ' ' -f 1 | xargs)" 'b other'
        plait fsck

        exec 3>>mnt/main 4<mnt/t/large6 5<mnt/t/large2 6>>mnt/t/d/small1 7>one/unsynced
        echo before >&3; echo unsynced >&7
        [[ $(plait branch merge b 2>&1) == *'stay readable and refuse writes'* ]]
        diff -r t mnt/t
        echo after >&3; echo after >&6
        cmp t/large6 - <&4; cmp start/large2 - <&5
        is "$(cat mnt/main mnt/unsynced mnt/t/moved | xargs)" 'main before after unsynced 1 after'
        fails 'Read-only file system' bash -c 'echo refused >&7'
        for command in 'touch one/new' 'mkdir one/new' 'rm one/later' 'chmod 600 one/later'; do
            fails 'Read-only file system' $command
        done
        exec 3>&- 4<&- 5<&- 6>&- 7>&-
        diff -r t one/t
        is $(grep -c 'merged or dropped' plait-data/logs/mount-1.log) 1
        plait branch create b; fails 'Read-only file system' touch one/new
        plait umount one

        plait mount two --branch other --detach; echo unsynced >two/unsynced
        fails 'mount of branch other' plait snapshot restore start two/t
        [[ $(plait branch drop other 2>&1) == *'stay readable and refuse writes'* ]]
        fails 'Read-only file system' bash -c 'echo refused >>two/unsynced'
        is "$(cat two/other two/unsynced | xargs)" 'other unsynced'
        is "$(plait branch drop b 2>&1)$(plait branch list)" ''
        [[ ! -e mnt/other ]]
        plait fsck; plait down
        is "$(mounted)" ''
        "#);
}

#[test]
fn resolving_a_conflict_keeps_the_chosen_version() {
    Sandbox::mounted("64M").sh(r#"
        for file in a.txt 'b c' kept moved; do echo base >"mnt/$file"; done
        plait branch create b; plait mount b --branch b --detach
        for tree in mnt b; do for file in a.txt 'b c' moved; do echo $tree >"$tree/$file"; done; done
        rm mnt/kept; echo b >b/kept
        plait branch merge b --dry-run | grep ^conflict >foreseen
        is "$(plait conflicts)" ''
        plait branch merge b | diff foreseen -
        plait conflicts | sed 's/^/conflict /' | diff foreseen -
        grep -qx 'conflict kept /kept (main removed it, and it stays for a change from b)' foreseen
        is $(wc -l <foreseen) 4

        copy=$(echo mnt/a.conflict-*.txt); chosen=$(cat $copy); standing=$(cat 'mnt/b c')
        fails 'no conflict at /nothing' plait conflicts resolve $copy /nothing
        fails 'versions of one file' plait conflicts resolve $copy /a.txt
        fails 'mount of branch b' plait conflicts resolve b/kept
        is $(plait conflicts --json | jq length) 4
        plait conflicts resolve $copy '/b c' kept/
        mv mnt/moved.conflict-* mnt/both
        is "$(ls mnt | paste -sd ,)" 'a.txt,b c,both,kept,moved'
        is "$(cat mnt/{a.txt,'b c',kept} | xargs)" "$chosen $standing b"
        is "$(plait conflicts --json)" '[]'
        fails 'no conflict at /a.txt' plait conflicts resolve /a.txt
        plait fsck
        "#);
}

#[test]
#[ignore = "for --soak; the drop has to wait for the frozen mounts' leases to run out"]
fn a_mount_that_has_slept_through_the_end_of_its_branch_can_be_unmounted() {
    Sandbox::mounted("64M").sh(r#"
        plait branch create b; plait mount one --branch b --detach; plait mount two --branch b --detach
        echo saved >one/f; sync one/f; cat two/f
        pids=("$(pid_of mount-1)" "$(pid_of mount-2)")
        kill -STOP "${pids[@]}"; trap 'kill -CONT "${pids[@]}"' EXIT
        plait branch drop b; sleep 15
        kill -CONT "${pids[@]}"; trap - EXIT
        if touch one/new; then exit 1; fi
        plait umount one; plait fsck; plait down
        is "$(mounted)" ''
        "#);
}
