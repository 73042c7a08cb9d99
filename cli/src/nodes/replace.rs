//! `plait node replace`. The path may hold the old device, so nothing is erased until the map has
//! given that up.
//!
//! | Cut short after           | What holds                     | The same command again |
//! |---------------------------|--------------------------------|------------------------|
//! | the pending record        | the old device is in use       | starts over            |
//! | the map, or the format    | the new one counts as missing  | formats it             |
//! | the final record          | the new one is in use          | replaces it again      |

use std::fs::{File, Metadata};
use std::io::{ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, bail, ensure};
use plait_blockdev::{Device, DeviceError};
use plait_cluster::{
    AmendError, Amendment, ClusterMap, DeviceShape, GroupEntry, Groups, Health, NodeId, Objection,
    Replica, Rooms,
};
use plait_netproto::Patience;
use uuid::Uuid;

use super::{faults, views};
use crate::admin::{self, Admin};
use crate::args::Replace;
use crate::format::{self, Blank};
use crate::home::{self, Home};
use crate::roles::Job;
use crate::settings::{DeviceRecord, Pending, Predecessor, is_image_name};
use crate::size::Size;
use crate::terminal::{self, shown};
use crate::{devices, online, peek, supervisor};

/// More than the supervisor gives a node to stop.
const RELEASE_TIME: Duration = Duration::from_secs(20);
const PROBE: Patience = Patience::UpTo(Duration::from_secs(3));
const POLL: Duration = Duration::from_millis(10);

/// What the new device is to be made of.
struct Target {
    path: PathBuf,
    size: Size,
    /// An image is made there, in the place of any that exists.
    is_new_image: bool,
    holds_old_device: bool,
}

pub(super) async fn run(admin: &Admin<'_>, options: &Replace) -> anyhow::Result<()> {
    let (home, lock) = (admin.home, super::lock(admin.home)?);
    let (settings, map) = (home.settings()?, ClusterMap::clone(&admin.map()));
    let old = super::find(home, &settings, &map, &options.device);
    let old = old.or_else(|| super::find_successor(home, &settings, &map, &options.device));
    let old = old.with_context(|| {
        format!(
            "{:?} is no device of this host; see `plait node list`, and run this on the device's host",
            options.device
        )
    })?;
    let path = options.with.as_deref().map_or(Ok(old.path.clone()), |it| home.stored_form(it))?;
    let full_path = home.path().join(&path);
    if let Some(other) = super::find(home, &settings, &map, &full_path).filter(|it| it.id != old.id)
    {
        bail!("{full_path:?} is a device of {}; choose another", Job::node(other.node));
    }
    let (node, is_resumed) = (map.node_of(old.id).id, old.pending == Some(Pending::Replacement));
    let server = process_of(home, node).filter(|_| !is_resumed);
    // A node that has found fault with a device may have anything open at its path for a moment.
    let is_served = path == old.path && !faults::of_node(home, node).contains_key(&old.id);
    let held = server.filter(|_| is_served).and_then(devices::held_by).unwrap_or_default();
    let target = devices::apart(|| Target::examine(full_path, old, &map, options, &held))?;

    // The ID of an earlier try, in case its request still gets through.
    let is_earlier = |record: &&DeviceRecord| {
        record.pending == Some(Pending::Replacement) && record.path == path && record.node == node
    };
    let earlier = if is_resumed { Some(old) } else { settings.devices.iter().find(is_earlier) };
    let id = earlier.map_or_else(Uuid::new_v4, |record| record.id);
    let record = DeviceRecord {
        path: path.clone(),
        id,
        node,
        size: target.size,
        pending: None,
        replaces: None,
    };
    let shape =
        format::shape(id, &format::plan(target.size.0, map.device(id).map(|it| it.shards))?);
    // A first Ctrl-C does not cut short what follows.
    let interrupt = terminal::stop_bell()?;
    if !is_resumed {
        amend(admin, old, &record, shape, &target, options.accept_loss).await?;
    }
    admin.await_arrival().await?;
    let shards = admin.map().device(id).map_or(shape.shards, |device| device.shards);
    devices::apart(|| {
        let _progress = terminal::progress("Formatting");
        await_release(home, node, server)?;
        target.erase(&map, old.id)?.known_as(id, shards)?.format(Some(map.id))
    })
    .map_err(|cause| anyhow!("{cause:#}, and then run this again to finish the replacement"))?;
    home.edit_settings(|settings| settings.record(record))?;
    supervisor::reread_settings(home)?;
    drop(lock);

    writeln!(std::io::stdout(), "Replaced {} in {}", shown(&target.path), Job::node(node))?;
    if options.wait {
        let healed = admin.await_healing(|map| super::is_filled(map, id));
        online::until_stopped(&admin.ring, &interrupt, healed).await?;
    }
    Ok(())
}

async fn amend(
    admin: &Admin<'_>,
    old: &DeviceRecord,
    record: &DeviceRecord,
    new: DeviceShape,
    target: &Target,
    accept_loss: bool,
) -> anyhow::Result<()> {
    let (home, amendment) = (admin.home, Amendment::Replace { old: old.id, new, accept_loss });
    let what = format!("cannot replace {:?}", home.device_path(old));
    let refusal = |error: AmendError| match error {
        AmendError::Refused(objection @ Objection::LastCopy { .. })
            if admin.map().health_of(old.id) == Health::Up =>
        {
            anyhow!(
                "{what}: {objection}; wait until the other copies are healed, or move its data with `plait node add` and `plait node drain`"
            )
        }
        AmendError::Refused(objection @ Objection::NoRoom { .. }) => {
            anyhow!("{what}: {objection}; choose a larger device or --size, or remove some files")
        }
        error => admin::failure(&what, &error),
    };
    let rehearsal = admin.map().amended(&amendment, &Rooms::new());
    rehearsal.map_err(|objection| refusal(objection.into()))?;
    if target.holds_old_device && !accept_loss {
        let groups = count_unbacked(admin, old.id).await;
        ensure!(
            groups == 0,
            "{what}: it may have the last current copy of {groups} groups, whose other copies do not answer; bring those back, or pass --accept-loss to erase it all the same"
        );
    }
    let replaces = Some(Predecessor { path: old.path.clone(), id: old.id });
    let pending = DeviceRecord { pending: Some(Pending::Replacement), replaces, ..record.clone() };
    home.edit_settings(|settings| settings.record(pending))?;
    let outcome = admin.atlas.amend(&amendment).await;
    if matches!(outcome, Err(AmendError::Refused(_))) {
        home.edit_settings(|settings| settings.devices.retain(|other| other.id != record.id))?;
    }
    outcome.map_err(refusal)
}

/// How many of a device's current copies have no other that answers now. The map hears of a failure
/// only after some seconds, and never while its store is away.
async fn count_unbacked(admin: &Admin<'_>, device: Uuid) -> usize {
    let usages = views::usages(&Groups::on(Rc::clone(&admin.atlas), PROBE)).await;
    let stands_in = |other: &Replica| {
        other.device != device && usages.get(&other.device).is_some_and(Result::is_ok)
    };
    let is_unbacked = |group: &&GroupEntry| {
        group.on(device).is_some_and(Replica::is_current) && !group.current().any(stands_in)
    };
    admin.map().groups.iter().filter(is_unbacked).count()
}

/// Whose device a path holds. Paths can be swapped under a node, so that it has the file open tells
/// nothing. Fails for any device of the map but `old`.
fn identify(path: &Path, map: &ClusterMap, old: Uuid) -> anyhow::Result<Option<Uuid>> {
    let id = peek::label(path)?.map(|label| label.device);
    match id.filter(|&id| id != old).and_then(|id| map.device(id)) {
        Some(other) => bail!(
            "{path:?} is a device of this cluster's {}; put each device back at its own path, or choose another with --with",
            Job::node(other.node)
        ),
        None => Ok(id),
    }
}

fn process_of(home: &Home, node: NodeId) -> Option<u32> {
    home.run_state()?.jobs.into_iter().find(|(job, _)| *job == Job::node(node))?.1
}

/// The supervisor ends the node's process when it sees the new map.
fn await_release(home: &Home, node: NodeId, server: Option<u32>) -> anyhow::Result<()> {
    let deadline = Instant::now() + RELEASE_TIME;
    while server.is_some() && process_of(home, node) == server {
        ensure!(Instant::now() < deadline, "{} has not stopped; see its log", Job::node(node));
        std::thread::sleep(POLL);
    }
    Ok(())
}

impl Target {
    /// Changes nothing. `held` are the files that the old device's node has open.
    fn examine(
        path: PathBuf,
        old: &DeviceRecord,
        map: &ClusterMap,
        options: &Replace,
        held: &[Metadata],
    ) -> anyhow::Result<Self> {
        let file = match path.metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                // A mistyped disk must not become a file in memory.
                let is_disk =
                    [&path, &home::canonical(&path)?].iter().any(|it| it.starts_with("/dev"));
                ensure!(
                    !is_disk,
                    "there is no device {path:?}; put one in, or name another with --with"
                );
                let deleted = held.iter().find(|file| file.is_file() && file.nlink() == 0);
                return Self::new_image(path, options.size.unwrap_or(old.size), deleted);
            }
            file => file.with_context(|| format!("cannot use {path:?}"))?,
        };
        ensure!(
            file.is_file() || file.file_type().is_block_device(),
            DeviceError::NotADevice(path)
        );
        let length = File::open(&path).and_then(|mut file| file.seek(SeekFrom::End(0)));
        let actual = Size(length.with_context(|| format!("cannot read {path:?}"))?);
        let is_own_image = options.with.is_none() && is_image_name(&old.path);
        let is_stump = file.is_file() && format::check_size(actual).is_err();
        let holds_old_device = match identify(&path, map, old.id)? {
            Some(id) => id == old.id,
            None => devices::is_among(&file, held),
        };
        if !devices::is_among(&file, held) && !(is_stump && (is_own_image || actual.0 == 0)) {
            let label = devices::read_label(&Device::open(&path)?)?;
            let is_expendable = match label {
                Ok(label) if label.device == old.id => true,
                Ok(label) => {
                    devices::refuse_member(&path, map)?;
                    label.cluster == Some(map.id) && old.pending.is_some()
                }
                Err(_) => is_own_image && !format::is_recognised(&Device::open(&path)?)?,
            };
            Blank::check(&path, options.force || is_expendable)?;
        }
        let is_cut = file.is_file() && devices::is_among(&file, held) && actual.0 < old.size.0;
        let size = options.size.unwrap_or(if is_stump || is_cut { old.size } else { actual });
        if size == actual {
            return Ok(Self { path, size, is_new_image: false, holds_old_device });
        }
        ensure!(file.is_file(), "{path:?} is a block device of {actual}; leave --size out");
        Ok(Self { holds_old_device, ..Self::new_image(path, size, Some(&file))? })
    }

    /// `freed` is the image whose space the new one gets.
    fn new_image(path: PathBuf, size: Size, freed: Option<&Metadata>) -> anyhow::Result<Self> {
        format::check_size(size)?;
        let (real, freed_bytes) =
            (home::canonical(&path)?, freed.map_or(0, |it| it.blocks() * 512));
        let folder = real.parent().unwrap_or(Path::new("/"));
        plait_blockdev::check_image_folder(folder, size.0.saturating_sub(freed_bytes))?;
        Ok(Self { path, size, is_new_image: true, holds_old_device: false })
    }

    fn erase(&self, map: &ClusterMap, old: Uuid) -> anyhow::Result<Blank> {
        // The node has taken a while to stop, and the path may have changed hands meanwhile.
        if self.path.exists() {
            identify(&self.path, map, old)?;
        }
        if !self.is_new_image {
            return Blank::check(&self.path, true);
        }
        let real = home::canonical(&self.path)?;
        match std::fs::remove_file(&real) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                bail!("cannot remove {real:?} ({cause}); check the folder's permissions")
            }
            _ => Blank::new_image(&real, self.size),
        }
    }
}
