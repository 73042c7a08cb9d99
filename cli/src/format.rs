//! `plait format`, and the same work for `up`.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use plait_blockdev::{BLOCK_BYTES, Contents, Device, survey};
use plait_cluster::{DeviceShape, NodeId};
use plait_node::{Label, Layout, ShardError};
use uuid::Uuid;

use crate::args::Format;
use crate::devices::with_disk;
use crate::home::Home;
use crate::settings::DeviceRecord;
use crate::size::Size;
use crate::terminal::{self, shown};

pub(crate) const IMAGE_SIZE: Size = Size(8 << 30);

/// A device that may be erased, and the label that it is to get.
pub(crate) struct Blank {
    device: Device,
    label: Label,
}

pub(crate) fn run(options: &Format) -> anyhow::Result<()> {
    let (path, progress) = (&options.device, terminal::progress("Formatting"));
    let exists = path.symlink_metadata().is_ok();
    let mut blank = match options.size {
        Some(size) if !exists => {
            // A mistyped disk must not become a file in memory.
            let absolute = std::path::absolute(path)?;
            ensure!(!absolute.starts_with("/dev"), "there is no device {path:?}; check the path");
            check_images(absolute.parent().unwrap_or(&absolute), size, 1)?;
            plan(size.0, options.shards)?;
            Blank::new_image(path, size)?
        }
        None if !exists => {
            bail!("there is no {path:?}; check the path, or pass --size to make an image file")
        }
        size => {
            let blank = Blank::check(path, options.force)?;
            let actual = Size(blank.device.geometry().bytes);
            ensure!(
                size.is_none_or(|size| size == actual),
                "{path:?} exists and has {actual}; leave out --size, or name a new file"
            );
            blank
        }
    };
    blank.label = blank_label(&blank.device, options.shards)?;
    let Label { device, layout, .. } = blank.format(None)?;
    drop(progress);
    let (shards, capacity) = (layout.shards, Size(layout.capacity_bytes()));
    Ok(writeln!(
        std::io::stdout(),
        "Formatted {} as {device}: room for {capacity}, shards: {shards}",
        shown(path)
    )?)
}

pub(crate) fn plan(bytes: u64, shards: Option<u32>) -> anyhow::Result<Layout> {
    let wanted = shards.map_or(plait_runtime::usable_cores()?.len(), |shards| shards as usize);
    let layout = Layout::plan(bytes / BLOCK_BYTES as u64, wanted)?;
    ensure!(
        shards.is_none_or(|shards| shards == layout.shards),
        "each shard needs 512 MiB, so {} has room for {}; choose fewer --shards",
        Size(bytes),
        layout.shards
    );
    Ok(layout)
}

fn blank_label(device: &Device, shards: Option<u32>) -> anyhow::Result<Label> {
    Ok(Label {
        device: Uuid::new_v4(),
        cluster: None,
        layout: plan(device.geometry().bytes, shards)?,
    })
}

pub(crate) fn check_size(size: Size) -> anyhow::Result<()> {
    plan(size.0, None)
        .map(drop)
        .map_err(|cause| anyhow!("the image would not do because {cause}; choose another --size"))
}

/// Checks that so many images of `size` can be made in `folder`.
pub(crate) fn check_images(folder: &Path, size: Size, count: u8) -> anyhow::Result<()> {
    check_size(size)?;
    Ok(plait_blockdev::check_image_folder(folder, size.0 * u64::from(count))?)
}

/// Whether a device holds some other program's format, and not just damage.
pub(crate) fn is_recognised(device: &Device) -> anyhow::Result<bool> {
    let contents = with_disk(device, async |disk| survey(&*disk, device.written_runs()).await)?;
    Ok(matches!(contents, Ok(Contents::Known(_))))
}

pub(crate) fn shape(id: Uuid, layout: &Layout) -> DeviceShape {
    DeviceShape { id, shards: layout.shards, bytes: layout.capacity_bytes() }
}

pub(crate) fn record(
    home: &Home,
    device: &Device,
    id: Uuid,
    node: NodeId,
) -> anyhow::Result<DeviceRecord> {
    let (path, size) = (home.stored_form(device.path())?, Size(device.geometry().bytes));
    Ok(DeviceRecord { path, id, node, size, pending: None, replaces: None })
}

impl Blank {
    pub(crate) fn new_image(path: &Path, size: Size) -> anyhow::Result<Self> {
        let device = plait_blockdev::create_image(path, size.0)?;
        Ok(Self { label: blank_label(&device, None)?, device })
    }

    /// Opens a device that holds nothing, or with `force` one that holds anything.
    pub(crate) fn check(path: &Path, force: bool) -> anyhow::Result<Self> {
        let device = Device::open(path)?;
        let mut label = blank_label(&device, None).map_err(|cause| {
            anyhow!("cannot use {path:?} because {cause}; choose another device")
        })?;
        device.check_room()?;
        let contents = with_disk(&device, async |disk| match Label::read(&*disk).await {
            Ok(Label { cluster: Some(_), .. }) => {
                Ok(Contents::Known("the data of another Plait cluster"))
            }
            Ok(found)
                if found.layout.blocks == disk.blocks()
                    && plait_node::is_unused(&*disk, &found).await == Ok(true) =>
            {
                label = found;
                Ok(Contents::Blank)
            }
            Ok(_)
            | Err(
                ShardError::Version(_)
                | ShardError::Features(_)
                | ShardError::Shrunk
                | ShardError::DamagedLabel,
            ) => Ok(Contents::Known("the data of a Plait node")),
            Err(_) => survey(&*disk, device.written_runs()).await,
        })?;
        if !force {
            let contents = contents.with_context(|| format!("cannot read {path:?}"))?;
            ensure!(
                contents == Contents::Blank,
                "{path:?} holds {contents}; choose a blank device, or pass --force to erase it"
            );
        }
        Ok(Self { device, label })
    }

    /// For a device that the map has already.
    pub(crate) fn known_as(self, id: Uuid, shards: u32) -> anyhow::Result<Self> {
        let label = Label { device: id, ..blank_label(&self.device, Some(shards))? };
        Ok(Self { label, ..self })
    }

    pub(crate) fn shape(&self) -> DeviceShape {
        shape(self.label.device, &self.label.layout)
    }

    pub(crate) fn record(&self, home: &Home, node: NodeId) -> anyhow::Result<DeviceRecord> {
        record(home, &self.device, self.label.device, node)
    }

    pub(crate) fn reserve_space(&self) -> anyhow::Result<()> {
        Ok(self.device.reserve_space()?)
    }

    pub(crate) fn format(&self, cluster: Option<Uuid>) -> anyhow::Result<Label> {
        self.reserve_space()?;
        let label = Label { cluster, ..self.label };
        with_disk(&self.device, async |disk| plait_node::format(&*disk, &label).await)?
            .with_context(|| format!("cannot format {:?}", self.device.path()))?;
        Ok(label)
    }
}
