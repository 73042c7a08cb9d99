//! A cluster's nodes: their processes, and `plait node add`, `drain`, `replace` and `list`.

mod add;
mod drain;
pub(crate) mod faults;
mod replace;
mod serve;
pub(crate) mod views;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, ensure};
use plait_cluster::{ClusterMap, Health};
use uuid::Uuid;

pub(crate) use add::enrol;
pub(crate) use serve::serve;

use crate::args::NodeCommand;
use crate::home::{self, Home};
use crate::settings::{DeviceRecord, Predecessor, Settings};
use crate::{admin, node};

pub(crate) fn run(home: &Home, command: &NodeCommand) -> anyhow::Result<()> {
    node::refuse_its_folder(home)?;
    match command {
        NodeCommand::Add(options) => admin::run(home, async |admin| add::run(admin, options).await),
        NodeCommand::Drain { node, accept_loss, wait } => {
            admin::run(home, async |admin| drain::run(admin, node, *accept_loss, *wait).await)
        }
        NodeCommand::Replace(options) => {
            admin::run(home, async |admin| replace::run(admin, options).await)
        }
        NodeCommand::List { json } => views::list(home, *json),
    }
}

/// Held while a command changes this host's devices.
fn lock(home: &Home) -> anyhow::Result<File> {
    let path = home.run_folder().join("devices.lock");
    let lock = File::create(&path).with_context(|| format!("cannot write {path:?}"))?;
    ensure!(
        lock.try_lock().is_ok(),
        "another command is changing this host's devices; wait for it"
    );
    Ok(lock)
}

/// The device of this host that the user means by a path or an ID. A bare name may be that of an
/// image in the cluster's folder.
fn find<'a>(
    home: &Home,
    settings: &'a Settings,
    map: &ClusterMap,
    name: &Path,
) -> Option<&'a DeviceRecord> {
    let (id, real) =
        (name.to_str().and_then(|it| it.parse::<Uuid>().ok()), home::canonical(name).ok());
    let records = || settings.local(map).filter_map(|device| settings.device(device.id));
    let leads_there = |record: &&DeviceRecord| {
        real.is_some() && home::canonical(&home.device_path(record)).ok() == real
    };
    records()
        .find(|record| Some(record.id) == id)
        .or_else(|| records().find(leads_there))
        .or_else(|| records().find(|record| record.path == name && !name.exists()))
}

/// The pending replacement of a device that has left the map, and that the user still names.
fn find_successor<'a>(
    home: &Home,
    settings: &'a Settings,
    map: &ClusterMap,
    name: &Path,
) -> Option<&'a DeviceRecord> {
    let real = home::canonical(name).ok();
    let is_named = |old: &Predecessor| {
        name.to_str().and_then(|it| it.parse().ok()) == Some(old.id)
            || real.is_some() && home::canonical(&home.path().join(&old.path)).ok() == real
            || old.path == name && !name.exists()
    };
    let mut records = settings.local(map).filter_map(|device| settings.device(device.id));
    records.find(|record| record.replaces.as_ref().is_some_and(is_named))
}

/// Whether a device is up and has all that it should.
fn is_filled(map: &ClusterMap, device: Uuid) -> bool {
    let mut copies = map.groups.iter().filter_map(|group| group.on(device));
    map.health_of(device) == Health::Up && copies.all(|copy| copy.is_current())
}
