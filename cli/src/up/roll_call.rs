//! Finds a stopped host's devices by their labels, wherever their paths have gone.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use plait_blockdev::Device;
use plait_cluster::{ClusterMap, Health};
use plait_node::Label;
use uuid::Uuid;

use super::Request;
use crate::nodes::faults::{self, Faults};
use crate::settings::{Pending, Settings};
use crate::{devices, format};

const REMEDY: &str = "name the right device with --device";

/// Brings the request's settings up to date, and returns the devices that cannot be used.
pub(super) fn take(request: &mut Request<'_>, map: &ClusterMap) -> anyhow::Result<Faults> {
    let (home, settings) = (request.home, request.settings.clone());
    let expected = settings.local(map).filter_map(|device| settings.device(device.id));
    let expected: Vec<_> = expected.filter(|it| it.pending != Some(Pending::Replacement)).collect();
    let mut call =
        RollCall { map, settings: &settings, found: Vec::new(), causes: BTreeMap::new() };
    let is_degraded = request.options.degraded;
    for path in &request.devices {
        let is_known = settings.devices.iter().any(|record| home.device_path(record) == *path);
        call.try_path(path, is_degraded && is_known)?;
        if let Some(cause) = call.causes.get(path).filter(|_| !is_known) {
            bail!("{cause}");
        }
    }
    // One may turn up at another's path, so the paths of those that are found are tried last.
    for is_fallback in [false, true] {
        for record in &expected {
            let is_needed = match is_fallback {
                false => !call.has(record.id),
                true => expected.iter().any(|other| !call.has(other.id)),
            };
            if is_needed {
                call.try_path(&home.device_path(record), is_degraded || is_fallback)?;
            }
        }
    }

    let RollCall { found, causes, .. } = call;
    for (device, label) in &found {
        let record = format::record(home, device, label.device, map.node_of(label.device).id)?;
        let settings = &mut request.settings;
        // Until a replacement is formatted, its path holds another device.
        settings.devices.retain(|other| {
            other.id == record.id
                || other.path != record.path
                || other.pending == Some(Pending::Replacement)
        });
        settings.record(record);
    }
    request.settings.record_missing(home, map);
    let (settings, mut faults) = (&request.settings, Faults::new());
    for record in settings.local(map).filter_map(|device| settings.device(device.id)) {
        if found.iter().all(|(_, label)| label.device != record.id) {
            let path = home.device_path(record);
            let cause =
                causes.get(&path).cloned().unwrap_or_else(|| faults::explain(&path, record));
            faults.insert(record.id, format!("the device {} is missing: {cause}", record.id));
        }
    }
    faults::require_root(map, &faults)?;
    // With one node nothing has a second copy, and the likely cause is a path that has changed.
    let newly = faults.iter().find(|&(&id, _)| map.health_of(id) < Health::Gone);
    match newly.filter(|_| map.nodes.len() == 1 && !is_degraded) {
        Some((_, cause)) => Err(anyhow!("{cause}, or pass --degraded to serve the rest")),
        None => Ok(faults),
    }
}

struct RollCall<'a> {
    map: &'a ClusterMap,
    settings: &'a Settings,
    found: Vec<(Device, Label)>,
    /// Why each path that has been tried in vain is of no use.
    causes: BTreeMap<PathBuf, String>,
}

impl RollCall<'_> {
    fn has(&self, id: Uuid) -> bool {
        self.found.iter().any(|(_, label)| label.device == id)
    }

    /// Fails for another cluster's device, unless `is_lenient`.
    fn try_path(&mut self, path: &Path, is_lenient: bool) -> anyhow::Result<()> {
        let real = path.canonicalize().ok();
        let is_open = |(device, _): &(Device, _)| device.path().canonicalize().ok() == real;
        if self.causes.contains_key(path) || self.found.iter().any(is_open) {
            return Ok(());
        }
        let cause = match devices::open_one(path, REMEDY) {
            Ok((device, label))
                if self.settings.local(self.map).any(|it| it.id == label.device) =>
            {
                match devices::refuse_twin(&self.found, &device, &label) {
                    Ok(()) => {
                        self.found.push((device, label));
                        return Ok(());
                    }
                    Err(error) if is_lenient => error.to_string(),
                    Err(error) => return Err(error),
                }
            }
            Ok((_, label)) if label.cluster == Some(self.map.id) => {
                format!("{path:?} is not among this host's devices any more; {REMEDY}")
            }
            Ok((_, Label { cluster: None, .. })) => {
                format!("{path:?} belongs to no cluster; {REMEDY}")
            }
            Ok(_) if is_lenient => format!("{path:?} belongs to another cluster; {REMEDY}"),
            Ok(_) => bail!(
                "{path:?} belongs to another cluster; {REMEDY}, or pass --degraded to start without it"
            ),
            Err(error) => format!("{error:#}"),
        };
        self.causes.insert(path.into(), cause);
        Ok(())
    }
}
