//! Making a lost folder again from the copy of the map that each device keeps.

use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use plait_blockdev::Device;
use plait_cluster::{Cluster, ClusterMap, Health, HostId};
use plait_netproto::Key;
use plait_node::Label;
use uuid::Uuid;

use super::create::{require_vacant_etcd, store_first_map};
use super::{Prepared, Request, check_shape, draft};
use crate::nodes::faults::{self, Faults};
use crate::settings::{DeviceRecord, Settings};
use crate::size::Size;
use crate::supervisor::{Launch, Port, Ports};
use crate::terminal::{self, say};
use crate::{devices, imprint};

/// Devices of one cluster.
pub(super) struct Survivors {
    pub cluster: Uuid,
    pub devices: Vec<Survivor>,
}

pub(super) struct Survivor {
    pub path: PathBuf,
    pub id: Uuid,
    size: Size,
}

/// `None` if the devices are to be erased, or none of them belongs to a cluster.
pub(super) fn survivors(request: &Request<'_>) -> anyhow::Result<Option<Survivors>> {
    let (mut found, mut stranger) = (Vec::<(Device, Label)>::new(), None);
    for path in request.devices.iter().filter(|_| !request.options.force) {
        let device = Device::open(path)?;
        let Some(label) = devices::read_label(&device)?.ok().filter(|it| it.cluster.is_some())
        else {
            stranger = Some(path);
            continue;
        };
        if let Some((first, _)) = found.first().filter(|(_, it)| it.cluster != label.cluster) {
            bail!(
                "{path:?} belongs to another cluster than {:?}; name the devices of just one",
                first.path()
            );
        }
        devices::refuse_twin(&found, &device, &label)?;
        found.push((device, label));
    }
    let Some((first, Label { cluster: Some(cluster), .. })) = found.first() else {
        return Ok(None);
    };
    if let Some(stranger) = stranger {
        bail!(
            "{:?} holds the data of another Plait cluster, and {stranger:?} does not; name only that cluster's devices to use them again, or pass --force to erase them",
            first.path()
        );
    }
    let devices = found.iter().map(|(device, label)| Survivor {
        path: device.path().into(),
        id: label.device,
        size: Size(device.geometry().bytes),
    });
    Ok(Some(Survivors { cluster: *cluster, devices: devices.collect() }))
}

pub(super) fn run(request: Request<'_>, survivors: Survivors) -> anyhow::Result<Prepared> {
    let (home, options) = (request.home, request.options);
    let (imprint, unreadable) = latest_imprint(&survivors)?;
    let is_read =
        |id| !unreadable.contains_key(&id) && survivors.devices.iter().any(|it| it.id == id);
    // A later map, under which these went stale, would be on a device that was up. On another host
    // even one that was down may be serving the cluster by now.
    let is_spread = imprint.hosts.len() > 1;
    let mut needed = imprint.devices.iter().filter(|it| is_spread || it.health == Health::Up);
    if let Some(device) = needed.find(|it| !is_read(it.id)).filter(|_| !options.accept_loss) {
        let (id, node) = (device.id, device.node.0);
        let state = if unreadable.contains_key(&id) { "cannot be read" } else { "is not given" };
        ensure!(
            !is_spread,
            "the device {id} of node-{node} {state}, and the cluster has several hosts, so it may still be running; use --join if another host is left, or name the device with --device, or pass --accept-loss"
        );
        bail!(
            "the device {id} of node-{node} was in use and {state}, so the others may lack the latest writes; name it with --device, or pass --accept-loss"
        );
    }
    let mut settings = request.settings.clone();
    let mut ports = Ports::any_free(settings.network.ip(), imprint.partitions.len())?;
    let map = rehouse(imprint, settings.host, &mut ports)?;
    check_shape(options, &map, settings.host)?;
    let mut faults = record(&request, &mut settings, &map, &survivors)?;
    faults.extend(unreadable.into_iter().filter(|(id, _)| map.device(*id).is_some()));
    faults::require_root(&map, &faults)?;
    require_vacant_etcd(home, &settings.network, &map)?;
    draft::make(&request, Vec::new(), || {
        store_first_map(home, &settings.network, &map)?;
        let key = settings.network.apply_to(Key::create(&home.folder.key_path())?);
        home.save_settings(&settings)?;
        home.folder.save_map(&map)?;
        say("The cluster's folder is rebuilt from its devices. It has a new key, and no tokens.");
        faults::announce(&faults);
        let (cluster, mount) = (Cluster { map, key }, request.mount.clone());
        Ok(Launch { cluster, ports, mount, faults, is_new: false })
    })
}

/// Puts the survivors into the settings, and returns this host's other devices.
pub(super) fn record(
    request: &Request<'_>,
    settings: &mut Settings,
    map: &ClusterMap,
    survivors: &Survivors,
) -> anyhow::Result<Faults> {
    for &Survivor { ref path, id, size } in &survivors.devices {
        let Some(node) = map.device(id).map(|entry| entry.node) else {
            say(format_args!("{path:?} has left the cluster, and is not used."));
            continue;
        };
        let path = request.home.stored_form(path)?;
        settings.record(DeviceRecord { path, id, node, size, pending: None, replaces: None });
    }
    let missing = settings.local(map).filter(|device| settings.device(device.id).is_none());
    let faults = missing.map(|device| {
        let cause = format!(
            "the device {} of node-{} is missing; name it with --device",
            device.id, device.node.0
        );
        (device.id, cause)
    });
    let faults = faults.collect();
    settings.record_missing(request.home, map);
    Ok(faults)
}

/// With the devices that cannot be read.
fn latest_imprint(survivors: &Survivors) -> anyhow::Result<(ClusterMap, Faults)> {
    let _progress = terminal::progress("Reading the devices");
    let (mut imprints, mut unreadable) = (Vec::new(), Faults::new());
    for Survivor { path, id, .. } in &survivors.devices {
        match imprint::read(path) {
            Ok(imprint) => imprints.extend(imprint.filter(|map| map.id == survivors.cluster)),
            Err(cause) => {
                let cause = format!("cannot read {path:?} ({cause:#}); keep an image of it");
                unreadable.insert(*id, cause);
            }
        }
    }
    let latest = imprints.into_iter().max_by_key(|map| map.epoch).with_context(|| {
        unreadable.values().next().cloned().unwrap_or_else(|| {
            "these devices belong to a cluster, and none has a copy of its map; name its other devices too, or pass --force to erase them".into()
        })
    })?;
    Ok((latest, unreadable))
}

/// The map for one host that has all the nodes, at new addresses.
fn rehouse(imprint: ClusterMap, host: HostId, ports: &mut Ports) -> anyhow::Result<ClusterMap> {
    let mut map = imprint.leapt_ahead();
    (map.leader, map.hosts, map.tokens) = (host, vec![ports.host_entry(host)], Vec::new());
    map.partitions.iter_mut().for_each(|partition| partition.host = host);
    for node in &mut map.nodes {
        let port = Port::any_free(ports.ip())?;
        (node.host, node.address) = (host, port.address);
        ports.add_node(node.id, port);
    }
    ensure!(
        map.flaw().is_none(),
        "the devices' map is of no use; keep images of them, and restore the files from a backup"
    );
    Ok(map)
}
