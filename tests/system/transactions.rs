//! Plain shell scripts under `plait txn`.

use crate::partitioned::{mounted_once, mounted_twice};
use crate::sandbox::{Sandbox, is_soak};

/// For scripts. `paused NAME BEFORE AFTER [OPTION...]` starts a transaction, and returns once that
/// has run the first part. `resume NAME` lets it run the second, and puts its exit code in `code`.
const PAUSED: &str = r#"
declare -A pids
paused() {
    rm -f $1.ready $1.go
    plait txn "${@:4}" -- sh -ec "$2; touch $PWD/$1.ready; until [ -e $PWD/$1.go ]; do sleep 0.02; done; $3" 2>$1.said &
    pids[$1]=$!
    soon "[[ -e $1.ready ]]"
}
resume() { touch $1.go; code=0; wait ${pids[$1]} || code=$?; }
used() { status '.capacity_bytes - .free_bytes'; }
"#;

fn sh(sandbox: &Sandbox, script: &str) {
    sandbox.sh(&format!("{PAUSED}{script}"));
}

#[test]
fn concurrent_increments_lose_no_update() {
    mounted_once("64M").sh(r#"
        echo 0 >mnt/count; workers=()
        for worker in 1 2 3 4; do
            for _ in 1 2 3 4 5 6 7 8; do plait txn -- sh -c 'echo $(($(cat count) + 1)) >count' 2>>said; done &
            workers+=($!)
        done
        for worker in "${workers[@]}"; do wait $worker; done
        is "$(cat mnt/count)" 32; is "$(ls -A mnt)" count
        grep -q 'another change to /count; running the command again' said
        plait fsck
    "#);
}

#[test]
fn write_skew_and_phantoms_are_prevented_and_other_changes_merge() {
    sh(
        &mounted_once("64M"),
        r#"
        echo on | tee mnt/alice >mnt/bob
        paused a 'grep -q on bob' 'echo off >alice' --retries 0
        paused b 'grep -q on alice' 'echo off >bob' --retries 0
        resume a; is $code 0; resume b; is $code 75; grep -q 'another change to /alice,' b.said
        is "$(cat mnt/alice mnt/bob | xargs)" 'off on'

        mkdir mnt/rooms
        for name in a b; do paused $name 'n=$(ls rooms | wc -l)' "[ \$n -gt 0 ] || touch rooms/$name"; done
        resume a; is $code 0; resume b; is $code 0; grep -q /rooms b.said
        is "$(ls mnt/rooms)" a

        # A missing name, and a plain write that its mount has not saved yet.
        paused a 'test ! -e stop' 'touch went' --retries 0
        touch mnt/stop; resume a; is $code 75; grep -q /stop a.said; [[ ! -e mnt/went ]]

        head -c 1M /dev/urandom >pages; cp pages mnt/
        put() { echo "echo $1 | dd of=pages bs=4096 seek=$1 conv=notrunc status=none"; }
        for page in 1 2 100 101; do paused p$page "$(put $page); touch new$page" true --retries 0; done
        (cd mnt; eval "$(put 102)"; touch pages)
        for page in 1 2 100 101; do resume p$page; is $code 0; done
        for page in 1 2 100 101 102; do eval "$(put $page)"; done
        cmp pages mnt/pages; is "$(cd mnt; echo new*)" 'new1 new100 new101 new2'
        is "$(plait conflicts --json)" '[]'; plait fsck
    "#,
    );
}

#[test]
fn a_lock_makes_writers_wait_until_its_holder_commits_or_dies() {
    sh(
        &mounted_twice("64M"),
        r#"
        mkdir mnt/{site,other}; echo 1 >mnt/site/page
        paused a 'cat site/page >site/copy' 'echo 2 >site/page' --lock mnt/site --retries 0
        echo 3 >>two/site/page & writer=$!
        echo 1 >mnt/other/file; is "$(cat mnt/site/page)" 1; sleep 1; kill -0 $writer
        resume a; is $code 0; wait $writer
        is "$(cat mnt/site/{copy,page} | xargs)" '1 2 3'

        paused a 'rm site/page' true --lock /site
        plait txn --lock /site -- rm site/copy & waiter=$!
        kill -KILL ${pids[a]}; wait $waiter
        is "$(ls mnt/site)" page
        ln -s site mnt/link; fails 'symbolic link' plait txn --lock /link -- true
        fails 'there is no /nowhere to lock' plait txn --lock /nowhere -- true
    "#,
    );
}

#[test]
fn a_command_that_fails_or_is_killed_leaves_nothing() {
    sh(
        &Sandbox::mounted("128M"),
        r#"
        before=$(used); fill='head -c 5M /dev/urandom >big; sync big'
        exits() { code=0; "${@:2}" 2>said || code=$?; is $code $1; }
        exits 3 plait txn -- sh -c "$fill; exit 3"
        exits 137 plait txn -- sh -c "$fill; kill -KILL \$\$"
        exits 127 plait txn -- nonesuch
        exits 1 plait txn -- plait txn -- true; grep -q 'do not nest' said
        for signal in TERM HUP KILL; do
            paused a "$fill; trap 'exit 0' TERM HUP" true --lock /
            kill -$signal ${pids[a]}; code=0; wait ${pids[a]} || code=$?
            is $code $((128 + $(kill -l $signal)))
        done
        soon '[[ $(mounted) == mnt && -z $(find plait-data/run -name "txn-*") ]] && (($(used) < before + 500000))'
        is "$(ls -A mnt)" ''; touch mnt/unlocked; plait fsck
    "#,
    );
}

#[test]
fn a_command_keeps_its_folder_and_gets_the_same_input_each_time() {
    sh(
        &Sandbox::mounted("64M"),
        r#"
        export PLAIT_CLUSTER=$PWD/plait-data
        mkdir mnt/d; printf '#!/bin/sh\ntouch made\n' >script; chmod +x script
        plait txn -- ./script; (cd mnt/d; plait txn -- touch made)
        [[ -e mnt/made && -e mnt/d/made ]]

        # Its first run changes main behind its own back.
        seq 100000 >input; lose="cat made; [ -s made ] || echo >>$PWD/mnt/made; cat >output"
        plait txn -- sh -c "$lose" <input 2>said; grep -q again said; cmp input mnt/output
        rm mnt/output; : >mnt/made
        cat input | plait txn -- sh -c "$lose" 2>said; grep -q again said; cmp input mnt/output
        is "$(seq 3 | { plait txn -- sh -c 'read line'; xargs; })" '2 3'
    "#,
    );
}

#[test]
fn nothing_slips_into_or_out_of_a_view() {
    sh(
        &Sandbox::mounted("64M"),
        r#"
        printf '#!/bin/sh\ncd "$(dirname "$0")"; touch half; exit 3\n' >mnt/deploy; chmod +x mnt/deploy
        code=0; plait txn -- mnt/deploy || code=$?; is $code 3; [[ ! -e mnt/half ]]

        cat >twice <<END
            if [ -s n ]; then touch $PWD/second; until [ -e $PWD/tried ]; do sleep 0.02; done; exit; fi
            echo 1 | tee n >$PWD/mnt/n
            (until [ -e $PWD/second ]; do sleep 0.02; done; touch \$PLAIT_TXN/leak; touch $PWD/tried) &
END
        plait txn -- sh $PWD/twice 2>said; [[ -e tried && ! -e mnt/leak ]]

        code=0; plait txn -- sh -c "cat n \$0 >n2; echo >>$PWD/mnt/n" <(echo once) || code=$?; is $code 75
        nohup plait txn -- sh -c 'kill -HUP $PPID $$; touch stayed' &>said; [[ -e mnt/stayed ]]
    "#,
    );
}

#[test]
fn pages_that_are_changed_through_a_mapping_are_committed_and_undo_no_commit() {
    sh(
        &Sandbox::mounted("64M"),
        r#"
        cat >mapper.py <<'END'
import mmap, os, sys, time
with open(sys.argv[1], "r+b") as file, mmap.mmap(file.fileno(), 0) as pages:
    pages[3] = ord("M")
    os.mkdir(sys.argv[2])
    for _ in range(3000):
        if not os.path.exists(sys.argv[2]):
            break
        time.sleep(0.02)
    pages.flush()
END
        printf aaaa | tee mnt/one >mnt/two
        plait txn -- sh -c "python3 $PWD/mapper.py one $PWD/stored & until [ -e $PWD/stored ]; do sleep 0.02; done" &>said
        rmdir stored; is "$(cat mnt/one)" aaaM

        paused a 'printf T | dd of=two conv=notrunc' true --lock /two
        python3 mapper.py mnt/two stored 2>mapper.said & mapper=$!
        soon '[[ -e stored ]]'; resume a; is $code 0; rmdir stored
        if wait $mapper; then echo 'the mapper was not told' >&2; exit 1; fi
        is "$(cat mnt/two)" Taaa
    "#,
    );
}

#[test]
fn transfers_keep_their_total_in_every_snapshot_while_processes_are_killed() {
    let clusters = if is_soak() { 6 } else { 1 };
    (0..clusters).for_each(|_| transfer_among_kills());
}

/// A round can take 12 s, for a new server waits out the leases of a client that has been killed.
fn transfer_among_kills() {
    mounted_once("128M").sh(r#"
        for n in 0 1 2 3; do mkdir mnt/$n; echo 1000 >mnt/$n/account; plait migrate mnt/$n --to $n; plait migrate mnt/$n/account --to $n; done
        mkdir mnt/receipts; touch done
        cat >transfer <<'END'
echo $(($(cat $1/account) - $3)) >$1/account
echo $(($(cat $2/account) + $3)) >new$4; mv new$4 $2/account
touch receipts/$4
END
        work() {
            for ((n = 0; ; n++)); do
                [[ ! -e stop ]] || return 0
                from=$((RANDOM % 4)) to=$((RANDOM % 3 + 1)) limit=100
                ((RANDOM % 4)) || limit=0.$(printf %03d $((RANDOM % 300 + 1)))
                if timeout --foreground -s KILL $limit plait txn -- sh -e $PWD/transfer $from $(((from + to) % 4)) $((RANDOM % 50)) $1.$n; then echo $1.$n >>done; fi
            done 2>>said
        }
        workers=(); for worker in a b c; do work $worker & workers+=($!); done
        trap 'touch stop' EXIT
        victims=($(status '.processes[] | select(.role == "namespace" or .role == "node").name'))
        for round in $(seq 8); do
            count=$(wc -l <done); soon '(($(wc -l <done) > count + 2))'
            plait snapshot create before$round
            victim=${victims[round % ${#victims[@]}]}; soon 'pid=$(pid_of $victim)'; kill -KILL $pid
            plait snapshot create after$round
        done
        touch stop; for worker in "${workers[@]}"; do wait $worker; done
        plait snapshot create last
        for name in $(plait snapshot list --json | jq -r '.[].name'); do
            is "$name $(for n in 0 1 2 3; do plait get --snapshot $name /$n/account -; done | jq -s add)" "$name 4000"
        done
        is "$(comm -23 <(sort done) <(ls mnt/receipts))" ''
        is "$(ls mnt | xargs)" '0 1 2 3 receipts'
        plait fsck
    "#);
}
