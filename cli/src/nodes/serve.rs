//! A node's process, which serves those of its devices that work.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{anyhow, ensure};
use plait_blockdev::Device;
use plait_cluster::{Cluster, NodeId};
use plait_node::{Label, Node, Options, ServeError};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::faults::{self, Faults};
use crate::home::Home;
use crate::settings::DeviceRecord;
use crate::{devices, terminal};

const REMEDY: &str = "put the right device there, or run `plait node replace` on that path";

pub(crate) fn serve(
    home: &Home,
    Cluster { map, key }: &Cluster,
    id: NodeId,
    listener: &TcpListener,
) -> anyhow::Result<()> {
    // A failing shard rings the bell too, so the bell alone does not tell that we are to stop.
    let is_stopping = Arc::<AtomicBool>::default();
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&is_stopping))?;
    }
    let (stop, settings) = (terminal::stop_bell()?, home.settings()?);
    let nodes = map.nodes.iter().filter(|node| node.host == settings.host).count();
    let earlier = settings.local(map).filter(|device| device.node < id);
    let first_core = earlier.map(|device| device.shards as usize).sum();
    let options = Options { first_core, ..settings.node.options(nodes)? };
    let (records, mut faults) = (settings.served_by(map, id), Faults::new());
    loop {
        let mut devices = Vec::new();
        let untried: Vec<_> = records.iter().filter(|it| !faults.contains_key(&it.id)).collect();
        for record in untried {
            match open(home, record) {
                Ok(device) => devices.push(device),
                Err(cause) => drop(faults.insert(record.id, format!("{cause:#}"))),
            }
        }
        faults::publish(home, id, &faults);
        if devices.is_empty() {
            let cause = faults.into_values().next();
            return Err(anyhow!(cause.unwrap_or("it has no device; see `plait status`".into())));
        }
        faults.values().for_each(|cause| tracing::error!("going on without a device: {cause}"));
        stop.silence();
        if is_stopping.load(Ordering::SeqCst) {
            return Ok(());
        }
        let node = Node { devices, listener: listener.try_clone()?, key: key.clone(), options };
        let Err(error) = node.serve(&stop, || ()) else { return Ok(()) };
        let failed = match &error {
            ServeError::Shard { path, .. } => {
                records.iter().find(|it| home.device_path(it) == *path)
            }
            _ => None,
        };
        let Some(record) = failed else { return Err(error.into()) };
        let remedy = "check the device, and if it is damaged run `plait node replace` on it";
        faults.insert(record.id, format!("{error}; {remedy}"));
    }
}

fn open(home: &Home, record: &DeviceRecord) -> anyhow::Result<(Device, Label)> {
    let path = home.device_path(record);
    let (device, label) = devices::open_one(&path, REMEDY)?;
    ensure!(label.device == record.id, "{path:?} is another device than it was; {REMEDY}");
    Ok((device, label))
}
