//! Reads the copy of the map on a stopped device. That takes a process of its own, since a shard
//! that has started holds its device until its process ends.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, bail};
use plait_cluster::{ClusterMap, read_imprint};
use plait_netproto::{ClientId, Service};
use plait_node::Volume;
use plait_runtime::Placement;

use crate::devices;
use crate::home::Home;
use crate::supervisor::own_command;
use crate::terminal::ERROR_PREFIX;

/// For replaying one shard's journal.
const CACHE_BYTES: usize = 16 << 20;

/// `None` if the device has none yet.
pub(crate) fn read(path: &Path) -> anyhow::Result<Option<ClusterMap>> {
    let mut command = own_command()?;
    command.args(["--cluster", "/", "imprint", "--"]).arg(path).stdin(Stdio::null());
    let output = command.output().context("cannot start a process to read it")?;
    if output.status.success() {
        return Ok(serde_json::from_slice(&output.stdout)?);
    }
    let said = String::from_utf8_lossy(&output.stderr);
    match said.lines().last().and_then(|line| line.strip_prefix(ERROR_PREFIX)) {
        Some(cause) => bail!("{cause}"),
        None => bail!("the process that read it ended with {}", output.status),
    }
}

/// A map reaches the folder before any device, unless it is kept in etcd.
pub(crate) fn refuse_later(
    home: &Home,
    map: &ClusterMap,
    imprint: Option<&ClusterMap>,
) -> anyhow::Result<()> {
    let Some(later) = imprint.filter(|it| it.id == map.id && it.epoch > map.epoch) else {
        return Ok(());
    };
    bail!(
        "the map in {:?} is older than the devices' (epoch {} against {}), and would undo later writes; use the folder that ran them last, or remove map.toml and name each device with `plait up --device` to rebuild it",
        home.path(),
        map.epoch.0,
        later.epoch.0
    )
}

/// That process.
pub(crate) fn print(path: &Path) -> anyhow::Result<()> {
    let (device, label) = devices::open_one(path, "name a device that Plait formatted")?;
    let imprint = plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let volume = Volume::new(label);
        let first = volume.recover(&host, device.attach(&ring)?, 0, CACHE_BYTES).await?;
        // A shard may start only once the blocks of all are known.
        for shard in 1..label.layout.shards {
            volume.recover(&host, device.attach(&ring)?, shard, CACHE_BYTES).await?;
        }
        let shard = first.start().await?;
        anyhow::Ok(
            read_imprint(async |request| Ok(shard.handle(ClientId(0), request).await)).await?,
        )
    })??;
    Ok(serde_json::to_writer(std::io::stdout().lock(), &imprint)?)
}
