//! Hosts that join, come back and leave. Each is a folder, and all are on loopback.

use std::net::{Ipv4Addr, TcpListener};

use crate::etcd_server::{EtcdServer, Seat};
use crate::sandbox::Sandbox;

#[test]
fn hosts_join_at_once_come_back_without_their_folder_and_leave() {
    let sandbox = Sandbox::new();
    // No other test uses this address, so a port that is free on it stays free.
    let ip = Ipv4Addr::new(127, fastrand::u8(2..), fastrand::u8(..), fastrand::u8(1..255));
    let free = [(); 2].map(|()| TcpListener::bind((ip, 0)).unwrap());
    let [clients, peers] = free.map(|port| port.local_addr().unwrap());
    let command = sandbox.command(&EtcdServer::program());
    let etcd = EtcdServer::start(&sandbox, command, "http", &[Seat { clients, peers }], 0);
    sandbox.sh(&format!(
        r#"
        up() {{ plait --cluster $1 up --detach --no-mount --listen {ip} "${{@:2}}"; }}
        hosts() {{ plait host list --json | jq -c "$1"; }}
        up plait-data --size 64m; some_files data; plait put -r data /; plait down
        soon 'up plait-data --etcd {url}'
        plait host invite >token
        is $(wc -l <token) 1

        # The same token with another key, and with another end of its hour.
        fails 'key is not the cluster' up b --size 64m --join $(python3 -c "$FORGE" 17 <token)
        fails expired up b --size 64m --join $(python3 -c "$FORGE" 49 <token)
        fails damaged up b --size 64m --join $(head -c 70 token)
        [[ ! -e b ]]; is $(hosts length) 1

        truncate -s 64M disk
        fold -w 20 token | up b --join - --device disk & joining=$!
        PLAIT_JOIN=$(<token) up c --size 64m
        wait $joining
        b=$(PLAIT_CLUSTER=b hosts '.[] | select(.local).id')
        supervisor=$(PLAIT_CLUSTER=c pid_of supervisor)
        is "$(cat /proc/$supervisor/cmdline */logs/* | grep -ac plait-join)" 0

        healed; plait --cluster b down; rm -r b
        up b --join $(<token) --device disk
        is $(PLAIT_CLUSTER=b hosts '[length, (.[] | select(.local).id)]') "[3,$b]"
        PLAIT_CLUSTER=b same_as data

        leaving=$(PLAIT_CLUSTER=b pid_of supervisor)
        fails 'node drain' plait host remove $b
        plait --cluster c node drain $(hosts ".[] | select(.id == $b).nodes[0]") --wait
        plait host remove $b
        soon 'has_ended $leaving'
        fails 'has been removed' up b
        healed; PLAIT_CLUSTER=c same_as data

        # Host c goes down, and the first host's device is the only one that the map has as up.
        plait --cluster c down
        soon '[[ $(status "[.devices[] | select(.health == \"up\")] | length") == 1 ]]'
        plait down
        fails --join plait --cluster fork up --detach --no-mount --device plait-data/disk-0.img
        fails 'etcdctl del --prefix' up fork --etcd {url} --device plait-data/disk-0.img --accept-loss
        "#,
        url = etcd.url
    )
    .replace("$FORGE", FORGE));
}

/// Overwrites five bytes of a token with a time in 1978, and mends its checksum.
const FORGE: &str = "
import base64, sys
prefix, text = sys.stdin.read().strip().split('.')
body, at, crc = bytearray(base64.urlsafe_b64decode(text + '==')[:-4]), int(sys.argv[1]), 0xffffffff
body[at:at + 5] = [0x81, 0x80, 0x80, 0x80, 1]
for byte in body:
    crc ^= byte
    for _ in range(8): crc = crc >> 1 ^ (0x82f63b78 if crc & 1 else 0)
body += (crc ^ 0xffffffff).to_bytes(4, 'little')
print(prefix + '.' + base64.urlsafe_b64encode(body).decode().rstrip('='))";
