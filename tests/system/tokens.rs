//! Tokens from the command line, and TLS to real servers.

use std::time::Duration;

use plait_client::{Client, Cluster};
use plait_cluster::Folder;
use plait_runtime::Placement;

use crate::sandbox::Sandbox;

/// `guest TOKEN ARGUMENTS...` runs `plait` as on a host that has no cluster folder.
const GUEST: &str = r#"guest() { PLAIT_TOKEN=$1 plait --cluster nowhere "${@:2}"; }"#;

fn cluster() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sh("plait up --detach --no-mount --size 256M --partitions 2
        mkdir -p tree/in/sub tree/out
        head -c 5000000 /dev/urandom | tee tree/in/sub/big >tree/out/secret
        plait put -r tree/in tree/out /");
    sandbox
}

#[test]
fn a_token_gives_its_subtree_until_it_expires_or_is_revoked() {
    cluster().sh(&format!(
        r#"{GUEST}
        brief=$(plait token create --expires 1s)
        token=$(plait token create --path /in)
        reader=$(plait token create --path /in/sub --read-only --expires 12h)
        is "$(plait --cluster nowhere ls --token " $token ")" sub
        guest "$token" get /sub/big - | cmp - tree/in/sub/big
        guest "$token" put tree/out/secret /sub/new
        guest "$reader" get /new - | cmp - tree/out/secret
        fails 'no such file' guest "$token" get /out/secret -
        fails 'for reading only' guest "$reader" put tree/out/secret /other
        fails 'token is wrong' guest "${{token%??}}" ls
        fails 'no token' guest nonsense ls
        fails 'not a directory' plait token create --path /in/sub/big
        fails 'no such file' plait token create --path /missing
        fails 'no such token' plait token revoke 1

        id=$(plait token list --json | jq -er '.[] | select(.path == "/in").id')
        [[ $(plait token list) == *"$id  read-write  never"* ]]
        plait token revoke "$id"
        fails 'has been revoked' guest "$token" ls
        while guest "$brief" ls >/dev/null 2>&1; do sleep 0.1; done
        fails 'has expired' guest "$brief" ls

        plait down; plait up --detach --no-mount
        is "$(guest "$reader" ls | xargs)" 'big new'
        fails 'has been revoked' guest "$token" ls
        [[ ! -e nowhere ]]
        if grep -rqF -e "${{token#*.}}" plait-data/logs plait-data/*.toml; then exit 1; fi"#
    ));
}

#[test]
fn a_mount_by_token_shows_its_subtree_and_stops_when_that_is_revoked() {
    cluster().sh(&format!(
        r#"{GUEST}
        token=$(plait token create --path /in)
        guest "$token" mount rw --detach
        guest "$(plait token create --path /in --read-only)" mount ro --detach
        is "$(ls rw)" sub
        mv rw/sub/big rw/top; chmod 750 rw
        is "$(ls ro | xargs) $(stat -c %a ro)" 'sub top 750'
        cmp ro/top tree/in/sub/big
        fails 'Read-only file system' touch ro/new
        fails 'Read-only file system' bash -c ': >>ro/top'
        plait --cluster nowhere umount ro

        plait token revoke "$token"
        fails 'revoked' dd if=rw/top of=/dev/null iflag=direct bs=1M
        fails 'not cleanly' plait --cluster nowhere umount rw
        is "$(mounted)" ''
        plait fsck"#
    ));
}

/// A node's connections move to other threads after their handshake.
#[test]
fn a_client_that_insists_on_tls_is_served_by_every_process() {
    let sandbox = cluster();
    let Cluster { map, key } = Folder::new(sandbox.path("plait-data")).load().unwrap();
    let cluster = Cluster { map, key: key.always_with_tls() };
    let read = plait_runtime::run(Placement::Anywhere, async |host, _| {
        let read = async {
            let client = Client::connect(&host, &cluster).await.unwrap();
            let file = client.open(client.resolve(b"/in/sub/big").await.unwrap().id).await.unwrap();
            file.write_at(5_000_000, file.read_at(0, usize::MAX).await.unwrap()).await.unwrap();
            file.read_at(0, usize::MAX).await.unwrap()
        };
        host.within(Duration::from_secs(60), read).await.unwrap()
    });
    assert!(read.unwrap() == std::fs::read(sandbox.path("tree/in/sub/big")).unwrap().repeat(2));
}
