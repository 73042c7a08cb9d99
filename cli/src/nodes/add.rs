//! `plait node add`. The devices are recorded, then formatted, and the map changes last.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use plait_cluster::{
    AmendError, Amendment, Atlas, ClusterMap, DeviceShape, HostId, NodeId, NodeShape, Objection,
};

use crate::admin::{self, Admin};
use crate::args::AddNode;
use crate::format::{self, Blank, IMAGE_SIZE};
use crate::home::Home;
use crate::roles::Job;
use crate::settings::{DeviceRecord, Pending, Settings, is_image_name};
use crate::supervisor::Port;
use crate::{devices, terminal};

const WHAT: &str = "cannot add the node";

pub(super) async fn run(admin: &Admin<'_>, options: &AddNode) -> anyhow::Result<()> {
    let (home, lock) = (admin.home, super::lock(admin.home)?);
    let (settings, map) = (home.settings()?, ClusterMap::clone(&admin.map()));
    let unfinished = settings.local(&map).filter_map(|device| settings.device(device.id));
    let unfinished = unfinished.filter(|record| record.pending == Some(Pending::Addition));
    let unfinished: Vec<_> = unfinished.cloned().collect();
    let is_unfinished = |path: &PathBuf| {
        super::find(home, &settings, &map, path).is_some_and(|it| unfinished.contains(it))
    };
    if let Some(first) = unfinished.first()
        && options.devices.iter().all(is_unfinished)
    {
        let node = map.node_of(first.id).id;
        let own = unfinished.iter().filter(|record| map.node_of(record.id).id == node);
        return finish(admin, lock, node, &own.cloned().collect::<Vec<_>>(), options.wait).await;
    }
    let id = free_numbers(&map).next().unwrap_or_default();
    // The supervisor takes this port once the map has the node, or else finds another.
    let address = Port::any_free(settings.network.ip())?.address;
    let (shapes, records) = devices::apart(|| {
        let blanks = gather(home, &settings, &map, options, id)?;
        let _progress = terminal::progress("Formatting");
        let records = blanks.iter().map(|blank| blank.record(home, id));
        let records = records.collect::<anyhow::Result<Vec<_>>>()?;
        home.edit_settings(|settings| {
            for record in &records {
                settings.devices.retain(|old| old.path != record.path || !is_leftover(old, &map));
                settings
                    .record(DeviceRecord { pending: Some(Pending::Addition), ..record.clone() });
            }
        })?;
        blanks.iter().try_for_each(|blank| blank.format(Some(map.id)).map(drop))?;
        anyhow::Ok((blanks.iter().map(Blank::shape).collect::<Vec<_>>(), records))
    })?;
    let node = enrol(&admin.atlas, (settings.host, address), shapes).await?;
    finish(admin, lock, node, &records, options.wait).await
}

/// What follows the change to the map. A command that was cut short after that starts here.
async fn finish(
    admin: &Admin<'_>,
    lock: File,
    node: NodeId,
    records: &[DeviceRecord],
    wait: bool,
) -> anyhow::Result<()> {
    let home = admin.home;
    admin.await_arrival().await?;
    home.edit_settings(|settings| {
        for record in records {
            settings.record(DeviceRecord { node, pending: None, ..record.clone() });
        }
    })?;
    drop(lock);
    let paths = records.iter().map(|record| terminal::shown(&home.device_path(record)).to_string());
    let paths = paths.collect::<Vec<_>>().join(", ");
    writeln!(std::io::stdout(), "Added {} with {paths}", Job::node(node))?;
    if wait {
        let is_reached = |map: &_| records.iter().all(|record| super::is_filled(map, record.id));
        admin.await_healing(is_reached).await?;
    }
    Ok(())
}

/// Whether it is left from an addition that never reached the map.
fn is_leftover(record: &DeviceRecord, map: &ClusterMap) -> bool {
    record.pending == Some(Pending::Addition) && map.device(record.id).is_none()
}

fn gather(
    home: &Home,
    settings: &Settings,
    map: &ClusterMap,
    options: &AddNode,
    node: NodeId,
) -> anyhow::Result<Vec<Blank>> {
    ensure!(
        map.nodes.len() < ClusterMap::NODES_MAX
            && map.devices.len() + options.devices.len().max(1) <= ClusterMap::DEVICES_MAX,
        "a cluster is limited to {} nodes and {} devices; drain some first",
        ClusterMap::NODES_MAX,
        ClusterMap::DEVICES_MAX
    );
    let check = |path: &PathBuf| {
        if let Some(record) = super::find(home, settings, map, path) {
            let node = Job::node(record.node);
            return Err(anyhow!(
                "{path:?} is the place of a device of {node}; choose another, or use `plait node replace`"
            ));
        }
        let label = devices::refuse_member(path, map)?;
        let earlier = label.and_then(|label| Some((settings.device(label.device)?, label)));
        match earlier.filter(|(record, _)| is_leftover(record, map)) {
            // The same ID, in case the earlier request still gets through.
            Some((record, label)) => {
                Blank::check(path, true)?.known_as(record.id, label.layout.shards)
            }
            None => {
                ensure!(
                    options.force || label.is_none_or(|label| label.cluster != Some(map.id)),
                    "{path:?} holds data that this cluster no longer uses; pass --force to erase it"
                );
                Blank::check(path, options.force)
            }
        }
    };
    if !options.devices.is_empty() {
        return devices::given(home, &options.devices)?.iter().map(check).collect();
    }
    let mut images = settings.devices.iter().filter(|record| is_image_name(&record.path));
    let size = options.size.or(images.clone().next_back().map(|it| it.size)).unwrap_or(IMAGE_SIZE);
    let leftover = images.find(|record| is_leftover(record, map) && record.size == size);
    if let Some(path) = leftover.map(|record| home.device_path(record)).filter(|it| it.exists()) {
        return Ok(vec![check(&path)?]);
    }
    format::check_images(home.path(), size, 1)?;
    Ok(vec![Blank::new_image(&home.path().join(settings.unused_image(home, node)), size)?])
}

/// Past the highest first, so that a name is not reused sooner than it has to be.
fn free_numbers(map: &ClusterMap) -> impl Iterator<Item = NodeId> {
    let highest = map.nodes.iter().map(|node| node.id.0).max().unwrap_or(0);
    let numbers = (1..=u8::MAX).map(move |step| NodeId(highest.wrapping_add(step)));
    numbers.filter(|&id| map.node(id).is_none())
}

/// Puts formatted devices into the map as a node. Another host may take a number first.
pub(crate) async fn enrol(
    atlas: &Atlas,
    (host, address): (HostId, SocketAddr),
    devices: Vec<DeviceShape>,
) -> anyhow::Result<NodeId> {
    let (map, mut failure) = (atlas.map(), AmendError::Refused(Objection::Overtaken));
    for id in free_numbers(&map) {
        let node = NodeShape { id, host, address, devices: devices.clone() };
        match atlas.amend(&Amendment::AddNode(node)).await {
            Ok(()) => return Ok(id),
            Err(AmendError::Refused(Objection::Taken(what))) if what == "node" => {}
            Err(error) => {
                failure = error;
                break;
            }
        }
    }
    Err(admin::failure(WHAT, &failure))
}
