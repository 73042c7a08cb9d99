//! `plait node drain`.

use std::io::Write;
use std::path::Path;

use anyhow::Context;
use plait_cluster::{Amendment, NodeId};

use crate::admin::Admin;
use crate::roles::Job;
use crate::terminal::shown;

pub(super) async fn run(
    admin: &Admin<'_>,
    name: &Path,
    accept_loss: bool,
    wait: bool,
) -> anyhow::Result<()> {
    let (home, settings, map) = (admin.home, admin.home.settings()?, admin.map());
    let number =
        name.to_str().and_then(|name| name.strip_prefix("node-").unwrap_or(name).parse().ok());
    let id = number
        .map(NodeId)
        .filter(|&id| map.node(id).is_some())
        .or_else(|| Some(map.node_of(super::find(home, &settings, &map, name)?.id).id))
        .with_context(|| format!("the cluster has no node {name:?}; see `plait node list`"))?;
    let node = Job::node(id);
    let amendment = if accept_loss { Amendment::Abandon(id) } else { Amendment::Drain(id) };
    admin.amend(&format!("cannot drain {node}"), &amendment).await?;

    let own: Vec<_> = map.devices.iter().filter(|it| it.node == id).map(|it| it.id).collect();
    let paths = own.iter().filter_map(|&id| settings.device(id)).map(|it| home.device_path(it));
    let paths: Vec<_> = paths.map(|path| shown(&path).to_string()).collect();
    let devices = if paths.is_empty() { "its devices".into() } else { paths.join(", ") };
    let mut out = std::io::stdout();
    if !wait {
        return Ok(writeln!(
            out,
            "Draining {node}. Once `plait node list` no longer shows it, {devices} can be deleted or reused."
        )?);
    }
    admin.await_healing(|map| own.iter().all(|&device| map.device(device).is_none())).await?;
    admin.await_arrival().await?;
    Ok(writeln!(out, "{node} has left the cluster, so {devices} can be deleted or reused.")?)
}
