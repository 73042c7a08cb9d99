//! The processes that the supervisor starts. A server's listening socket is its standard input.

use std::fmt;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::rc::Rc;

use anyhow::{Context, bail, ensure};
use futures_lite::future::or;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;
use nix::unistd::{getegid, geteuid, getppid};
use plait_blockdev::Device;
use plait_client::{Client, Cluster, Owner};
use plait_model::PartitionId;
use plait_namespace::{Namespace, Options};
use plait_node::{Label, Node, ShardError};
use plait_runtime::{Bell, Placement, SocketListener};
use serde::{Deserialize, Serialize};

use crate::home::Home;
use crate::up::mount_point;
use crate::{online, terminal};

const NODE_CACHE_BYTES: usize = 256 << 20;
const NAMESPACE_CACHE_BYTES: usize = 64 << 20;

/// In the order in which they start.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
pub(crate) enum Role {
    Node,
    Namespace,
    Mount,
}

impl Role {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Node => "node",
            Self::Namespace => "namespace",
            Self::Mount => "mount",
        }
    }
}

/// The process's name, and its log's.
impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-0", self.word())
    }
}

pub(crate) fn run(home: &Home, role: Role, supervisor: i32) -> anyhow::Result<()> {
    // Nothing is lost by dying, and a survivor would stand in the way of the next `up`.
    nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
    ensure!(getppid().as_raw() == supervisor, "the supervisor has gone");
    let (_, descriptors_max) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, descriptors_max, descriptors_max)?;
    tracing_subscriber::fmt().with_writer(std::io::stderr).log_internal_errors(false).init();
    let (cluster, stop) = (home.folder.load()?, terminal::stop_bell()?);
    match role {
        Role::Node => node(home, cluster, &stop),
        Role::Namespace => namespace(&cluster, &stop),
        Role::Mount => mount(home, &cluster, &stop),
    }
}

fn inherited_listener() -> std::io::Result<TcpListener> {
    std::io::stdin().as_fd().try_clone_to_owned().map(TcpListener::from)
}

/// Opens the devices at `paths`, which must be just those of `cluster`.
pub(crate) fn open_devices(
    cluster: &Cluster,
    paths: &[std::path::PathBuf],
) -> anyhow::Result<Vec<(Device, Label)>> {
    const REMEDY: &str = "name all of the cluster's devices with --device";
    let mut devices: Vec<(Device, Label)> = Vec::new();
    for path in paths {
        let device = Device::open(path)?;
        let label = plait_runtime::run(Placement::Anywhere, async |_, ring| {
            anyhow::Ok(Label::read(&*device.attach(&ring)?).await)
        })??;
        let label = label.map_err(|cause| {
            let remedy = match cause {
                ShardError::Overwritten(_) => "name the right one with --device, or if this is damage and not a new use, zero its first MiB",
                _ => REMEDY,
            };
            anyhow::anyhow!("cannot use {path:?} because {cause}; {remedy}")
        })?;
        if !cluster.map.groups.iter().any(|group| group.device == label.device) {
            bail!("{path:?} belongs to another cluster; {REMEDY}");
        }
        if let Some((twin, _)) = devices.iter().find(|(_, other)| other.device == label.device) {
            bail!("{path:?} and {:?} are copies of one device; name just one of them", twin.path());
        }
        devices.push((device, label));
    }
    match cluster
        .map
        .groups
        .iter()
        .find(|group| devices.iter().all(|(_, label)| label.device != group.device))
    {
        Some(group) => bail!("the device {} is missing; {REMEDY}", group.device),
        None => Ok(devices),
    }
}

fn node(home: &Home, cluster: Cluster, stop: &Bell) -> anyhow::Result<()> {
    let devices = open_devices(&cluster, &home.device_paths(&home.settings()?))?;
    Ok(Node {
        devices,
        listener: inherited_listener()?,
        key: cluster.key,
        cache_bytes: NODE_CACHE_BYTES,
    }
    .serve(stop)?)
}

fn namespace(cluster: &Cluster, stop: &Bell) -> anyhow::Result<()> {
    let root_owner = Owner { user: geteuid().as_raw(), group: getegid().as_raw() };
    let options = Options {
        partition: PartitionId::default(),
        cache_bytes: NAMESPACE_CACHE_BYTES,
        root_owner,
    };
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let listener = Rc::new(SocketListener::adopt(&ring, inherited_listener()?)?);
        let serve = async { Err(Namespace::serve(&host, cluster, listener, options).await.into()) };
        or(serve, async { Ok(stop.listen(&ring)?.rung().await?) }).await
    })?
}

fn mount(home: &Home, cluster: &Cluster, stop: &Bell) -> anyhow::Result<()> {
    let path = home.mount_point(&home.settings()?)?;
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let connect = async {
            Client::connect(&host, cluster).await.context("cannot reach the namespace server")
        };
        let client = online::until_stopped(&ring, stop, connect).await?;
        let serve = async {
            let device = mount_point::take_over(&path)?;
            tracing::info!(?path, "mounted");
            plait_fuse::serve(&host, &ring, device, client.clone())
                .await
                .context("cannot serve the mount")?;
            // Whoever unmounted us means the dead mount beneath to go too.
            mount_point::clear_if_dead(&path)
        };
        let outcome = or(serve, async { Ok(stop.listen(&ring)?.rung().await?) }).await;
        online::say_goodbye(&host, client).await;
        outcome
    })?
}
