//! Making a new cluster.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{anyhow, bail};
use plait_cluster::{
    Blueprint, Cluster, ClusterMap, DeviceShape, HostEntry, HostId, NodeId, NodeShape,
};
use plait_netproto::Key;
use plait_node::Label;
use uuid::Uuid;

use super::{already_up, ports};
use crate::args::Up;
use crate::format::{self, Blank};
use crate::home::{Home, SETTINGS_FILE, Settings};
use crate::lock::{self, SupervisorLock};
use crate::size::Size;
use crate::supervisor::Launch;
use crate::terminal;

pub(super) const IMAGE_FILE: &str = "disk-0.img";
const IMAGE_SIZE: Size = Size(8 << 30);
/// Exists while a cluster is being made, and says that its files hold nobody's data yet.
const UNFINISHED_FILE: &str = "unfinished";

pub(super) fn create(
    home: &Home,
    options: &Up,
    settings: &Settings,
    mount: Option<PathBuf>,
) -> anyhow::Result<(SupervisorLock, Launch)> {
    let image_size = options.devices.is_empty().then(|| options.size.unwrap_or(IMAGE_SIZE));
    let partitions = options.partitions.unwrap_or(1);
    let mut files = vec![home.folder.key_path(), home.path().join(SETTINGS_FILE)];
    files.extend(image_size.map(|_| home.path().join(IMAGE_FILE)));
    let unfinished = home.path().join(UNFINISHED_FILE);
    if let Some(file) =
        files.iter().find(|file| file.symlink_metadata().is_ok() && !unfinished.exists())
    {
        bail!(
            "{file:?} exists but the cluster's map.toml does not; restore that, or choose another folder with --cluster"
        );
    }
    let devices = match image_size {
        Some(size) => check_image(home, size).map(|()| Vec::new())?,
        None => home
            .device_paths(settings)
            .iter()
            .map(|path| Blank::check(path, options.force))
            .collect::<Result<_, _>>()?,
    };

    let mut folders = Vec::new();
    let made = make_working_folders(home, &mut folders)
        .and_then(|()| mount.iter().try_for_each(|path| make_folder(path, 0o755, &mut folders)));
    let outcome = made.and_then(|()| {
        let lock = lock::acquire(home)?
            .filter(|_| matches!(home.folder.holds_cluster(), Ok(false)))
            .ok_or_else(|| already_up(home))?;
        let remove_files = || files.iter().for_each(|file| drop(std::fs::remove_file(file)));
        File::create(&unfinished)?;
        remove_files();
        let launch = build(home, settings, devices, image_size, partitions, mount);
        if launch.is_err() && matches!(home.folder.holds_cluster(), Ok(false)) {
            remove_files();
            let _ = std::fs::remove_file(lock::path(home));
        }
        mark_finished(home)?;
        Ok((lock, launch?))
    });
    if outcome.is_err() {
        // Only empty ones go.
        folders.iter().rev().for_each(|folder| drop(std::fs::remove_dir(folder)));
    }
    outcome
}

/// Before any data is stored, nothing may be left to suggest that the files are disposable.
pub(super) fn mark_finished(home: &Home) -> std::io::Result<()> {
    match std::fs::remove_file(home.path().join(UNFINISHED_FILE)) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| File::open(home.path())?.sync_all()),
    }
}

fn check_image(home: &Home, size: Size) -> anyhow::Result<()> {
    let nearest = home.path().ancestors().find(|folder| folder.exists()).unwrap_or(home.path());
    format::check_image(nearest, size)
}

/// Other users may pass through the cluster's folder to its mount, and see nothing else of use.
pub(crate) fn make_working_folders(home: &Home, made: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    make_folder(home.path(), 0o755, made)?;
    [home.run_folder(), home.log_folder()]
        .iter()
        .try_for_each(|folder| make_folder(folder, 0o700, made))
}

fn make_folder(path: &Path, mode: u32, made: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.is_dir()).collect();
    for folder in missing.into_iter().rev() {
        let mut make = || {
            DirBuilder::new().recursive(true).mode(mode).create(folder)?;
            made.push(folder.into());
            File::open(folder.join(".."))?.sync_all()
        };
        make().map_err(|cause| {
            anyhow!(
                "cannot make the folder {folder:?} ({cause}); choose a place where you may write"
            )
        })?;
    }
    Ok(())
}

fn build(
    home: &Home,
    settings: &Settings,
    mut devices: Vec<Blank>,
    image_size: Option<Size>,
    partitions: u8,
    mount: Option<PathBuf>,
) -> anyhow::Result<Launch> {
    let _progress = terminal::progress("Formatting");
    let (node_listener, node) = ports::any_free()?;
    let (namespace_listeners, namespaces): (Vec<_>, Vec<_>) =
        (0..partitions).map(|_| ports::any_free()).collect::<Result<_, _>>()?;
    let key = Key::create(&home.folder.key_path())?;
    home.folder.write(SETTINGS_FILE, settings)?;
    devices.iter().try_for_each(Blank::reserve_space)?;
    if let Some(size) = image_size {
        devices.push(Blank::new_image(&home.path().join(IMAGE_FILE), size)?);
    }
    let id = Uuid::new_v4();
    let shapes: Vec<_> =
        devices.iter().map(|device| shape(device, id)).collect::<Result<_, _>>()?;
    let (warden_listener, warden) = ports::any_free()?;
    let map = ClusterMap::new(Blueprint {
        id,
        copies: 1,
        stripe_groups: ClusterMap::STRIPE_GROUPS,
        hosts: vec![HostEntry { id: HostId(0), is_up: true, warden, partitions: namespaces }],
        nodes: vec![NodeShape { id: NodeId(0), host: HostId(0), address: node, devices: shapes }],
    })?;
    home.folder.save_map(&map)?;
    Ok(Launch {
        cluster: Cluster { map, key },
        warden_listener,
        node_listener,
        namespace_listeners,
        mount,
    })
}

fn shape(device: &Blank, cluster: Uuid) -> anyhow::Result<DeviceShape> {
    let Label { device, layout, .. } = device.format(Some(cluster))?;
    Ok(DeviceShape { id: device, shards: layout.shards, bytes: layout.capacity_bytes() })
}
