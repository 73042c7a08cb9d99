//! The NFS gateway, with libnfs, with a client of our own, and with Linux's.

use crate::partitioned::CHECK;
use crate::sandbox::Sandbox;

/// For scripts: `url PATH` is how libnfs finds it at the first gateway.
const URL: &str = r#"
    port=$(status '.gateways[0].address | split(":")[-1]')
    url() { echo "nfs://127.0.0.1$1?nfsport=$port&mountport=$port"; }
"#;

fn served(partitions: u8) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh(&format!(
        "plait up --detach --mount mnt --size 256M --partitions {partitions} \
            --nfs 0 --nfs-export /,no-root-squash"
    ));
    sandbox
}

#[test]
fn libnfs_calls_every_procedure_and_agrees_with_a_mount() {
    served(4).sh(&format!(
        r#"{URL}
        cc -Wall -Werror -o libnfs "$REPOSITORY/tests/programs/libnfs.c" -lnfs
        mkdir mnt/own mnt/elsewhere; ./libnfs "$(url /own)" mnt/own $port
        mkdir mnt/again; fails 'line ' ./libnfs "$(url /again)" mnt/elsewhere $port

        some_files t; cp -r t mnt/
        nfs-cp t/large6 "$(url /t/d/copy)"; cmp t/large6 mnt/t/d/copy
        nfs-cat "$(url /t/large5)" | cmp - t/large5
        diff <(nfs-ls -R "$(url /t)" | awk '{{ print $1, $2, $3, $4, $5, $6 }}' | sort) \
            <(find mnt/t -mindepth 1 -printf '%M %n %U %G %s %P\n' | sort)
        plait fsck"#
    ));
}

#[test]
fn procedures_and_exports_do_as_they_should() {
    served(4)
        .sh(&format!("for suite in calls exports; do {CHECK} nfs_$suite mnt; done; plait fsck"));
}

#[test]
fn permissions_are_those_of_a_mount() {
    served(1).sh(&format!("{CHECK} nfs_permissions mnt"));
}

#[test]
fn kills_and_repeated_calls_lose_and_double_nothing() {
    served(4).sh(&format!("{CHECK} nfs_faults mnt; plait fsck"));
}

#[test]
fn gateways_come_and_go_with_their_cluster() {
    Sandbox::new().sh(&format!(
        r#"
        fails 'add --nfs' plait up --nfs-export /
        fails 'no option' plait up --nfs 0 --nfs-export /,fast
        fails 'tell them apart' plait up --nfs 0 --nfs-export /a --nfs-export /b,at=/a
        [[ ! -e plait-data ]]
        plait up --detach --mount mnt --size 256M --nfs 0 | grep 'serves NFS at 127.0.0.1:'
        {URL}
        echo text >f; fails ACCES nfs-cp f "$(url //f)"
        mkdir -m 777 mnt/open; nfs-cp f "$(url /open/f)"; is $(stat -c %u mnt/open/f) 65534
        fails 'give --listen another' plait nfs --listen $port
        plait nfs --listen 0 --export /open,ro --detach
        is "$(status '[.gateways[].exports[]] | join(" ")')" '/ /open,ro'
        further=$(pid_of nfs-1); plait down; has_ended $further

        plait up --detach; is "$(nfs-cat "$(url /open/f)")" text
        plait down; plait up --detach --nfs 0; is "$(nfs-cat "$(url /open/f)")" text
        plait down; plait up --detach --no-nfs; is $(status '.gateways | length') 0
        "#
    ));
}

#[test]
#[ignore = "for --soak; it boots a kernel"]
fn linuxs_own_client_passes_fsx_and_a_git_clone() {
    served(2).sh(&format!(
        r#"{URL}
        mkdir mnt/guest; git init --quiet --initial-branch main source
        cp -rH "$REPOSITORY"/{{docs,journal,layers,tests}} source; git -C source add .
        git -C source -c user.name=Test -c user.email=test@example.com commit --quiet -m first
        git clone --quiet --bare source mnt/guest/origin.git

        # Its gateway is killed twice on the way.
        (for step in fsx git; do
            SECONDS=0; until [[ -e mnt/guest/$step-begins ]]; do ((SECONDS < 600)); sleep 0.2; done
            sleep 1; kill -KILL $(pid_of nfs-0)
        done) &
        "$REPOSITORY/tests/guest/run" $port /guest
        wait $!
        git -C mnt/guest/clone fsck --full --strict; diff -r -x .git source mnt/guest/clone
        plait fsck"#
    ));
}
