//! Without etcd, only the devices can tell that the folder's map is an old one. Under such a map
//! stale copies pass for current, and healing would undo the later writes.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::or;
use futures_util::future::try_join_all;
use plait_cluster::{Addresses, Cluster, ClusterMap, Groups, read_imprint};
use plait_netproto::Patience;
use plait_netproto::node::GroupId;
use plait_runtime::{Host, Placement};
use uuid::Uuid;

use crate::home::Home;
use crate::imprint;
use crate::nodes::faults::{self, Faults};
use crate::roles::Job;
use crate::terminal::say;

const PROBE: Patience = Patience::UpTo(Duration::from_secs(5));
const PAUSE: Duration = Duration::from_millis(20);
const QUIET_TIME: Duration = Duration::from_secs(5);

/// Asks the running nodes, since a stopped device would have to replay its journals twice.
pub(super) fn check(
    home: &Home,
    mut cluster: Cluster,
    addresses: &Addresses,
    absent: &Faults,
) -> anyhow::Result<()> {
    // The map hears of ports that have moved only from the warden.
    for node in &mut cluster.map.nodes {
        let given = addresses.nodes.iter().find(|(id, _)| *id == node.id);
        node.address = given.map_or(node.address, |&(_, address)| address);
    }
    plait_runtime::run(Placement::Anywhere, async |host, _| {
        let (groups, map) = (Groups::new(&host, &cluster, PROBE), &cluster.map);
        let present = map.devices.iter().filter(|device| !absent.contains_key(&device.id));
        let checks = present.map(async |device| {
            let failed = async {
                while !faults::of_node(home, device.node).contains_key(&device.id) {
                    host.sleep(PAUSE).await;
                }
                None
            };
            let slow = async {
                host.sleep(QUIET_TIME).await;
                say(format_args!("Waiting for {} to start.", Job::node(device.node)));
                std::future::pending().await
            };
            let kept = or(imprint_of(&host, &groups, device.id), or(failed, slow)).await;
            imprint::refuse_later(home, map, kept.as_ref())
        });
        try_join_all(checks).await.map(drop)
    })?
}

/// Waits for the device to answer. `None` if it has no map that can be read.
async fn imprint_of(host: &Host, groups: &Groups, device: Uuid) -> Option<ClusterMap> {
    let map = groups.map();
    loop {
        let link = groups.shard(&map, device, 0, GroupId(0), map.epoch).link;
        let has_answered = Cell::new(false);
        let call = async |request| {
            let reply = link.call(request).await?;
            has_answered.set(true);
            Ok(reply)
        };
        let kept = read_imprint(call).await;
        if has_answered.get() {
            return kept.ok().flatten();
        }
        host.sleep(PAUSE).await;
    }
}
