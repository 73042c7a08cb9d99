//! A node's process, which serves those of its devices that work.

use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, bail, ensure};
use plait_blockdev::Device;
use plait_cluster::{Cluster, NodeId};
use plait_node::{Label, Node, Options, ServeError};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::faults::{self, Faults};
use crate::home::Home;
use crate::settings::DeviceRecord;
use crate::supervisor::own_command;
use crate::{devices, terminal};

/// Set for a node that goes on without the devices that it has recorded as failed.
const RESUMED_VARIABLE: &str = "PLAIT_NODE_RESUMED";
const REMEDY: &str = "put the right device there, or run `plait node replace` on that path";

pub(crate) fn serve(
    home: &Home,
    Cluster { map, key }: &Cluster,
    id: NodeId,
    listener: TcpListener,
) -> anyhow::Result<()> {
    // A failing shard rings the bell too, so that alone does not tell that we are to stop.
    let is_stopping = Arc::<AtomicBool>::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_stopping))?;
    }
    let (stop, settings) = (terminal::stop_bell()?, home.settings()?);
    let nodes = map.nodes.iter().filter(|node| node.host == settings.host).count();
    let earlier = settings.local(map).filter(|device| device.node < id);
    let first_core = earlier.map(|device| device.shards as usize).sum();
    let options = Options { first_core, ..settings.node.options(nodes)? };
    let is_resumed = std::env::var_os(RESUMED_VARIABLE).is_some();
    let mut faults = if is_resumed { faults::of_node(home, id) } else { Faults::new() };
    let (mut records, mut devices) = (settings.served_by(map, id), Vec::new());
    records.retain(|record| !faults.contains_key(&record.id));
    for record in &records {
        match open(home, record) {
            Ok(device) => devices.push(device),
            Err(cause) => drop(faults.insert(record.id, format!("{cause:#}"))),
        }
    }
    faults::publish(home, id, &faults);
    if devices.is_empty() {
        let cause = faults.into_values().next();
        bail!(cause.unwrap_or("it has no device; see `plait status`".into()));
    }
    faults.values().for_each(|cause| tracing::error!("going on without a device: {cause}"));
    let has_others = devices.len() > 1;
    let node = Node { devices, listener, key: key.clone(), options };
    let Err(error) = node.serve(&stop, || ()) else { return Ok(()) };
    let ServeError::Shard { path, .. } = &error else { return Err(error.into()) };
    let cause =
        format!("{error}; check the device, and if it is damaged run `plait node replace` on it");
    let failed = records.iter().filter(|record| home.device_path(record) == *path);
    faults.extend(failed.map(|record| (record.id, cause.clone())));
    faults::publish(home, id, &faults);
    ensure!(
        has_others && !is_stopping.load(Ordering::SeqCst) && faults::of_node(home, id) == faults,
        cause
    );
    // Only a new image of the process lets go of the other devices, so that it can open them again.
    let mut again = own_command()?;
    let failure = again.args(std::env::args_os().skip(1)).env(RESUMED_VARIABLE, "1").exec();
    Err(failure).context("cannot start the node again")
}

fn open(home: &Home, record: &DeviceRecord) -> anyhow::Result<(Device, Label)> {
    let path = home.device_path(record);
    let (device, label) = devices::open_one(&path, REMEDY)?;
    ensure!(label.device == record.id, "{path:?} is another device than it was; {REMEDY}");
    Ok((device, label))
}
