//! Why devices of this host cannot be used. Each node's process leaves its own in a file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::bail;
use plait_cluster::{ClusterMap, HostId, NodeId};
use plait_model::PartitionId;
use uuid::Uuid;

use crate::home::Home;
use crate::roles::Job;
use crate::settings::{DeviceRecord, Pending};
use crate::terminal::say;

/// Each with its cause and remedy.
pub(crate) type Faults = BTreeMap<Uuid, String>;

fn path(home: &Home, node: NodeId) -> PathBuf {
    home.run_folder().join(format!("{}.faults", Job::node(node)))
}

pub(super) fn publish(home: &Home, node: NodeId, faults: &Faults) {
    if faults.is_empty() {
        return forget(home, node);
    }
    let (path, draft) = (path(home, node), path(home, node).with_extension("new"));
    let write = || {
        std::fs::write(&draft, serde_json::to_vec(faults)?)?;
        std::fs::rename(&draft, &path)
    };
    if let Err(error) = write() {
        tracing::warn!(%error, "cannot record the devices' faults for `plait status`");
    }
}

pub(crate) fn forget(home: &Home, node: NodeId) {
    let _ = std::fs::remove_file(path(home, node));
}

pub(crate) fn of_node(home: &Home, node: NodeId) -> Faults {
    let text = std::fs::read(path(home, node)).unwrap_or_default();
    serde_json::from_slice(&text).unwrap_or_default()
}

pub(crate) fn of_host(home: &Home, map: &ClusterMap, host: HostId) -> Faults {
    let own = map.nodes.iter().filter(|node| node.host == host);
    own.flat_map(|node| of_node(home, node.id))
        .filter(|(id, _)| map.device(*id).is_some())
        .collect()
}

/// For a device that has not been tried, or whose path is gone.
pub(crate) fn explain(path: &Path, record: &DeviceRecord) -> String {
    match record.pending {
        Some(Pending::Replacement) => {
            format!(
                "the replacement of {path:?} is not finished; run `plait node replace` on it again"
            )
        }
        _ => format!("{path:?} is gone; put it back, or run `plait node replace` on that path"),
    }
}

/// Nothing can be served without the root's records.
pub(crate) fn require_root(map: &ClusterMap, faults: &Faults) -> anyhow::Result<()> {
    let root = map.group(map.partition(PartitionId(0)).group);
    let copies = root.into_iter().flat_map(|group| group.current());
    let causes: Option<Vec<_>> = copies.map(|copy| faults.get(&copy.device)).collect();
    match causes.as_deref() {
        Some([cause, ..]) if map.devices.len() == 1 => bail!("{cause}"),
        Some([cause, ..]) => bail!("the root directory has no other current copy, and {cause}"),
        _ => Ok(()),
    }
}

pub(crate) fn announce(faults: &Faults) {
    faults.values().for_each(|cause| say(format_args!("Starting degraded: {cause}.")));
    if !faults.is_empty() {
        say("If a device is lost for good, `plait node replace DEVICE` heals onto a new one.");
    }
}
