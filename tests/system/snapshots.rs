//! Making, reading, comparing, restoring and deleting snapshots.

use crate::partitioned::{CHECK, mounted_once, mounted_twice};
use crate::sandbox::Sandbox;

#[test]
fn a_snapshot_is_of_one_moment_whatever_is_being_written() {
    mounted_twice("256M").sh(&format!("{CHECK} seals mnt two; plait fsck"));
}

#[test]
fn a_snapshot_is_read_compared_restored_and_deleted() {
    mounted_once("128M").sh(r#"
        some_files t; ln t/large1 t/link; ln -s d t/symlink; cp -a t mnt/
        plait snapshot create one
        is "$(plait snapshot diff one)" ''
        echo more >>mnt/t/large2; rm mnt/t/large3; mv mnt/t/d 'mnt/t/a -> b'; touch mnt/$'new\n\xff'
        changes='added "/new\x0a\xff"
renamed /t/d -> "/t/a -> b"
changed /t/large2
removed /t/large3'
        is "$(plait snapshot diff one)" "$changes"
        plait snapshot create two
        is "$(plait snapshot diff one two)" "$changes"
        is "$(plait snapshot diff two main --json)" '[]'
        is "$(plait snapshot diff one --json | jq -c '[.[0].path_hex, (.[1] | .change, .kind, .from, .path)]')" \
            '["2f6e65770aff","renamed","directory","/t/d","/t/a -> b"]'
        is "$(plait snapshot list | cut -d ' ' -f 1 | xargs)" 'one two'

        is "$(plait mount old --snapshot one --detach)" "Plait's snapshot one is mounted at $PWD/old"
        diff -r t old/t
        [[ $(findmnt -no OPTIONS old) == ro,* && old/t/link -ef old/t/large1 ]]
        fails 'Read-only file system' touch old/t/large1
        is "$(status '.mount_trees[] | .kind, .name' | xargs)" 'main main snapshot one'
        [[ $(plait status) == *"$PWD/old (snapshot one)"* ]]
        is "$(plait ls --snapshot one)" t
        plait get -r --snapshot one /t got; diff -r t got
        fails 'mount of snapshot one' plait migrate old/t --to 1

        replaced=$(plait snapshot restore one old/t/large3)
        cmp t/large3 mnt/t/large3
        is "$(plait snapshot diff $replaced)" 'added /t/large3'
        (cd mnt/t; plait --cluster ../../plait-data snapshot restore one large2)
        cmp t/large2 mnt/t/large2
        count=$(plait snapshot list | wc -l)
        fails 'no such file' plait snapshot restore one /nowhere
        fails '`..`' plait snapshot restore one /t/../t
        is $(plait snapshot list | wc -l) $count
        replaced=$(plait snapshot restore one)
        diff -r t mnt/t; is "$(ls mnt)" t; [[ mnt/t/link -ef mnt/t/large1 ]]
        is "$(plait snapshot diff one)" ''
        is "$(plait get --snapshot $replaced '/t/a -> b/small2' -)" 2
        plait fsck

        [[ $(plait snapshot delete one 2>&1) == *'stay readable'* ]]
        rm -r mnt/t; diff -r t old/t
        plait umount old
        is "$(plait snapshot delete two 2>&1)" ''
        fails 'there is no snapshot one' plait ls --snapshot one
        plait fsck
        "#);
}

#[test]
fn an_unknown_repeated_or_unprintable_name_is_refused() {
    Sandbox::mounted("64M").sh(r#"
        plait snapshot create s; plait branch create b
        fails 'snapshot s exists already' plait snapshot create s
        fails 'branch b exists already' plait branch create b
        for kind in snapshot branch; do fails 'name of the live tree' plait $kind create main; done
        for command in 'snapshot '{diff,'diff s',restore,delete} 'branch create c --from' \
            {'mount new'{,' --detach'},ls,'get / out'}' --snapshot'; do
            fails 'there is no snapshot b' plait $command b
        done
        for command in 'branch '{diff,merge,'merge --dry-run',drop} {'mount new --detach','put - /f'}' --branch'; do
            fails 'there is no branch s' plait $command s
        done
        for name in '' a/b 'a b' $'\e[2J' $'-\e[2J' $'a\xff' $'a\nb' $(printf %065d 0); do
            for command in {snapshot,branch}' create' 'snapshot diff s' 'mount new --branch'; do
                code=0; CLICOLOR_FORCE=1 plait $command "$name" 2>said || code=$?
                is $code 2; grep -q 'cannot be a name' said
                if grep -qF -e $'\e[2J' -e $'\xff' said; then exit 1; fi
            done
        done
        fails 'cannot be used with' plait mount new --branch b --snapshot s
        fails 'cannot be used with' plait mount new --branch b --token "$(plait token create)"
        fails 'unexpected argument' plait put --snapshot s - /f
        [[ ! -e new ]]
        is "$(plait snapshot list --json | jq -r '.[].name') $(plait branch list --json | jq -r '.[].name')" 's b'
        "#);
}

#[test]
fn space_returns_once_all_snapshots_and_branches_are_gone() {
    mounted_once("256M").sh(r#"
        fill() { for file; do head -c 6M /dev/urandom >$file; done; sync "$@"; }
        used() { status '.capacity_bytes - .free_bytes'; }
        fill mnt/{a,b,c}; live=$(used)
        plait snapshot create one
        (($(used) < live + 500000))
        fill mnt/{a,b}; plait snapshot create two
        for name in merged dropped; do plait branch create $name; plait mount $name --branch $name --detach; done
        fill merged/{b,c} dropped/{a,d} mnt/a
        plait branch merge merged; plait branch drop dropped
        plait snapshot restore two /a
        (($(used) > live + 30000000))
        for name in $(plait snapshot list --json | jq -r '.[].name'); do plait snapshot delete $name; done
        md5sum mnt/* >sums
        plait umount merged; plait umount dropped
        soon '(($(used) < live + 1000000))'
        plait down; plait up --detach
        md5sum --check --quiet sums; plait fsck
        "#);
}
