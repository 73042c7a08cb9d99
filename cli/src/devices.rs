//! Opening devices that have been formatted.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{anyhow, bail};
use plait_blockdev::{Device, Disk};
use plait_cluster::Cluster;
use plait_node::{Label, ShardError};
use plait_runtime::Placement;

const DEVICES_MAX: usize = 64;

/// Runs `work` on the device, on this thread.
pub(crate) fn with_disk<T>(
    device: &Device,
    work: impl AsyncFnOnce(Rc<dyn Disk>) -> T,
) -> anyhow::Result<T> {
    plait_runtime::run(Placement::Anywhere, async |_, ring| Ok(work(device.attach(&ring)?).await))?
}

pub(crate) fn check_list(paths: &[PathBuf]) -> anyhow::Result<()> {
    if paths.len() > DEVICES_MAX {
        bail!("a node is limited to {DEVICES_MAX} devices; name fewer");
    }
    let real: Vec<_> = paths.iter().filter_map(|path| path.canonicalize().ok()).collect();
    match real.iter().enumerate().find(|(index, path)| real[..*index].contains(path)) {
        Some((_, path)) => bail!("{path:?} is given twice; name each device once"),
        None => Ok(()),
    }
}

/// Says why a device's label is of no use. `remedy` is for a device that is not Plait's.
pub(crate) fn refusal(path: &Path, cause: &ShardError, remedy: &str) -> anyhow::Error {
    let remedy = match cause {
        ShardError::Overwritten(_) => {
            "name the right device, or if this is damage and not a new use, zero its first MiB"
        }
        ShardError::Version(_) | ShardError::Features(_) => "use the Plait that formatted it",
        ShardError::DamagedLabel => "keep an image of it, and restore its data from a backup",
        ShardError::Shrunk => "give it back its size",
        _ => remedy,
    };
    anyhow!("cannot use {path:?} because {cause}; {remedy}")
}

/// Opens each of `paths`, and knows it by its label.
pub(crate) fn open(paths: &[PathBuf], remedy: &str) -> anyhow::Result<Vec<(Device, Label)>> {
    let mut devices: Vec<(Device, Label)> = Vec::new();
    for path in paths {
        let device = Device::open(path)?;
        let label = with_disk(&device, async |disk| Label::read(&*disk).await)?;
        let label = label.map_err(|cause| refusal(path, &cause, remedy))?;
        if let Some((twin, _)) = devices.iter().find(|(_, other)| other.device == label.device) {
            bail!("{path:?} and {:?} are copies of one device; name just one of them", twin.path());
        }
        devices.push((device, label));
    }
    Ok(devices)
}

/// Opens the devices at `paths`, which must be just those of `cluster`.
pub(crate) fn open_for(
    cluster: &Cluster,
    paths: &[PathBuf],
) -> anyhow::Result<Vec<(Device, Label)>> {
    const REMEDY: &str = "name all of the cluster's devices with --device";
    let (devices, known) = (open(paths, REMEDY)?, &cluster.map.devices);
    for (device, label) in &devices {
        if known.iter().all(|entry| entry.id != label.device) {
            bail!("{:?} belongs to another cluster; {REMEDY}", device.path());
        }
    }
    match known.iter().find(|entry| devices.iter().all(|(_, label)| label.device != entry.id)) {
        Some(entry) => bail!("the device {} is missing; {REMEDY}", entry.id),
        None => Ok(devices),
    }
}
