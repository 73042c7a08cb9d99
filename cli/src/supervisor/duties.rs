//! Which servers the map wants on this host.

use std::path::PathBuf;

use plait_cluster::ClusterMap;
use plait_model::PartitionId;
use plait_netproto::node::Epoch;
use uuid::Uuid;

use crate::home::Home;
use crate::roles::{Job, Role};
use crate::settings::{DeviceRecord, Settings};

/// What a process takes from the map and the settings as it starts. If that changes, it has to
/// start again.
#[derive(Clone, PartialEq)]
pub(super) enum Duty {
    Node(Vec<(Uuid, PathBuf)>),
    Namespace { since: Epoch, is_site: bool },
    Geo,
    Nfs,
    Mount,
}

impl Duty {
    /// A node is not started only to find that all its devices are still gone.
    pub(super) fn is_possible(&self) -> bool {
        match self {
            Self::Node(devices) => devices.iter().any(|(_, path)| path.exists()),
            Self::Namespace { .. } | Self::Geo | Self::Nfs | Self::Mount => true,
        }
    }
}

pub(super) fn nodes(home: &Home, map: &ClusterMap, settings: &Settings) -> Vec<(Job, Duty)> {
    let own = map.nodes.iter().filter(|node| node.host == settings.host);
    own.map(|node| {
        let records = settings.served_by(map, node.id).into_iter();
        let devices = records.map(|record| (record.id, home.device_path(record))).collect();
        (Job::node(node.id), Duty::Node(devices))
    })
    .collect()
}

pub(super) fn namespaces(map: &ClusterMap, settings: &Settings) -> Vec<(Job, Duty)> {
    let own = map.partition_ids().filter(|&id| map.partition(id).host == settings.host);
    own.map(|id| {
        let job = Job { role: Role::Namespace, index: id.0 };
        (job, Duty::Namespace { since: map.partition(id).since, is_site: map.site.is_some() })
    })
    .collect()
}

/// It runs beside the sequencer, which is the first partition's server.
pub(super) fn replicator(map: &ClusterMap, settings: &Settings) -> Option<(Job, Duty)> {
    let is_here = map.partition(PartitionId(0)).host == settings.host;
    (is_here && map.site.is_some()).then_some((Job::GEO, Duty::Geo))
}

/// Drops the records of devices that have left the map, and returns the settings.
pub(super) fn forget_departed(
    home: &Home,
    earlier: &ClusterMap,
    map: &ClusterMap,
) -> anyhow::Result<Settings> {
    // A pending one may be in a map that has yet to arrive here.
    let has_left = |record: &DeviceRecord| {
        map.device(record.id).is_none()
            && (record.pending.is_none() || earlier.device(record.id).is_some())
    };
    let settings = home.settings()?;
    // A command ends a record's pending once the folder's map has it, which may be ahead of ours.
    if !settings.devices.iter().any(has_left) || home.folder.load()?.map.epoch != map.epoch {
        return Ok(settings);
    }
    let departed: Vec<_> = settings.devices.iter().filter(|record| has_left(record)).collect();
    for record in departed.iter().filter(|record| map.node(record.node).is_none()) {
        let (node, path) = (Job::node(record.node), home.device_path(record));
        tracing::info!("{node} has left the cluster, so {path:?} can be deleted or reused");
    }
    home.edit_settings(|latest| latest.devices.retain(|record| !departed.contains(&record)))?;
    Ok(settings)
}
