//! Making a lost folder again from the copy of the map that each device keeps.

use anyhow::{Context, bail, ensure};
use plait_blockdev::Device;
use plait_cluster::{Cluster, ClusterMap, Health, HostId, read_imprint};
use plait_netproto::{ClientId, Key, Service};
use plait_node::{Label, Volume};
use plait_runtime::Placement;
use uuid::Uuid;

use super::create::store_first_map;
use super::{Prepared, Request, check_shape, draft};
use crate::nodes::faults::{self, Faults};
use crate::settings::Settings;
use crate::supervisor::{Launch, Port, Ports};
use crate::terminal::{self, say};
use crate::{devices, format};

/// For replaying one shard's journal.
const CACHE_BYTES: usize = 16 << 20;

/// Devices of one cluster.
pub(super) struct Survivors {
    pub cluster: Uuid,
    pub devices: Vec<(Device, Label)>,
}

/// `None` if the devices are to be erased, or none of them belongs to a cluster.
pub(super) fn survivors(request: &Request<'_>) -> anyhow::Result<Option<Survivors>> {
    let (mut found, mut stranger) = (None::<Survivors>, None);
    for path in request.devices.iter().filter(|_| !request.options.force) {
        let device = Device::open(path)?;
        let label = devices::read_label(&device)?.ok();
        let Some((cluster, label)) = label.and_then(|label| Some((label.cluster?, label))) else {
            stranger = Some(path);
            continue;
        };
        let found = found.get_or_insert(Survivors { cluster, devices: Vec::new() });
        if let Some((first, _)) = found.devices.first().filter(|_| found.cluster != cluster) {
            bail!(
                "{path:?} belongs to another cluster than {:?}; name the devices of just one",
                first.path()
            );
        }
        devices::refuse_twin(&found.devices, &device, &label)?;
        found.devices.push((device, label));
    }
    if let Some((found, stranger)) = found.as_ref().zip(stranger) {
        bail!(
            "{:?} holds the data of another Plait cluster, and {stranger:?} does not; name only that cluster's devices to use them again, or pass --force to erase them",
            found.devices[0].0.path()
        );
    }
    Ok(found)
}

pub(super) fn run(request: Request<'_>, mut survivors: Survivors) -> anyhow::Result<Prepared> {
    let (home, options) = (request.home, request.options);
    let (imprint, unreadable) = latest_imprint(&survivors)?;
    let is_read = |id| {
        !unreadable.contains_key(&id) && survivors.devices.iter().any(|(_, it)| it.device == id)
    };
    // A later map, under which these went stale, would be on a device that was up.
    let lacking = imprint.devices.iter().find(|it| it.health == Health::Up && !is_read(it.id));
    if let Some(device) = lacking.filter(|_| !options.accept_loss) {
        let state =
            if unreadable.contains_key(&device.id) { "cannot be read" } else { "is not given" };
        let rejoin = match imprint.hosts.len() {
            1 => "",
            _ => "use --join if other hosts are still up, ",
        };
        bail!(
            "the device {} of node-{} was in use and {state}, so the others may lack the latest writes; {rejoin}name it with --device, or pass --accept-loss",
            device.id,
            device.node.0
        );
    }
    let mut settings = request.settings.clone();
    let mut ports = Ports::any_free(settings.network.ip(), imprint.partitions.len())?;
    let map = rehouse(imprint, settings.host, &mut ports)?;
    check_shape(options, &map, settings.host)?;
    let mut faults = record(&request, &mut settings, &map, &mut survivors)?;
    faults.extend(unreadable.into_iter().filter(|(id, _)| map.device(*id).is_some()));
    faults::require_root(&map, &faults)?;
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

/// Puts the survivors into the settings, lets go of them, and returns this host's other devices.
pub(super) fn record(
    request: &Request<'_>,
    settings: &mut Settings,
    map: &ClusterMap,
    survivors: &mut Survivors,
) -> anyhow::Result<Faults> {
    for (device, label) in survivors.devices.drain(..) {
        match map.device(label.device) {
            Some(entry) => {
                settings.record(format::record(request.home, &device, entry.id, entry.node)?)
            }
            None => say(format_args!("{:?} has left the cluster, and is not used.", device.path())),
        }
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
    for (device, label) in &survivors.devices {
        match imprint_of(device, label) {
            Ok(imprint) => imprints.extend(imprint.filter(|map| map.id == survivors.cluster)),
            Err(cause) => {
                let path = device.path();
                let cause = format!("cannot read {path:?} ({cause:#}); keep an image of it");
                unreadable.insert(label.device, cause);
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

fn imprint_of(device: &Device, label: &Label) -> anyhow::Result<Option<ClusterMap>> {
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let volume = Volume::new(*label);
        let first = volume.recover(&host, device.attach(&ring)?, 0, CACHE_BYTES).await?;
        // A shard may start only once the blocks of all are known.
        for shard in 1..label.layout.shards {
            volume.recover(&host, device.attach(&ring)?, shard, CACHE_BYTES).await?;
        }
        let shard = first.start().await?;
        Ok(read_imprint(async |request| Ok(shard.handle(ClientId(0), request).await)).await?)
    })?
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
    ensure!(map.flaw().is_none(), "the devices' map is of no use; restore map.toml from a copy");
    Ok(map)
}
