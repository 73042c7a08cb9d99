//! The life of a gateway's process.

use std::net::TcpListener;

use futures_lite::future::or;
use futures_util::future::join_all;
use plait_client::Cluster;
use plait_nfs::{Exports, Gateway, Options};
use plait_runtime::{Bell, Placement, SocketListener};

use super::registry::{Claim, SUPERVISED};
use crate::home::Home;
use crate::{mounts, online, terminal};

/// A gateway that is ready to be started.
pub(super) struct Server {
    pub cluster: Cluster,
    pub listener: TcpListener,
    pub exports: Exports,
    pub claim: Claim,
    pub cache_bytes: usize,
    pub stop: Bell,
}

/// The process that the supervisor starts.
pub(crate) fn supervised(
    home: &Home,
    cluster: Cluster,
    listener: TcpListener,
) -> anyhow::Result<()> {
    let (settings, stop) = (home.settings()?, terminal::patient_stop_bell()?);
    let (exports, cache_bytes) = (settings.nfs.exports()?, settings.caches.mount_bytes()?);
    let claim = Claim::new(home, [SUPERVISED])?;
    Server { cluster, listener, exports, claim, cache_bytes, stop }.run(|| Ok(()))
}

impl Server {
    /// Calls `ready` once it answers, and returns once it has been stopped.
    pub(super) fn run(self, ready: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
        let Self { cluster, listener, exports, claim, cache_bytes, stop } = self;
        let address = listener.local_addr()?;
        claim.publish(address, &exports);
        let options = Options { exports, cache_bytes, seat: claim.seat(), port: address.port() };
        plait_runtime::run(Placement::Anywhere, async |host, ring| {
            let start =
                async { Gateway::start(&host, &cluster, options).await.map_err(online::unreached) };
            let gateway = online::until_stopped(&ring, &stop, start).await?;
            let (listener, stop) = (SocketListener::adopt(&ring, listener)?, stop.listen(&ring)?);
            ready()?;
            tracing::info!(%address, "serving NFS");
            or(gateway.serve(&listener), async { drop(stop.rung().await) }).await;
            let saves = gateway.stop().into_iter().map(|it| mounts::serve::disconnect(&host, it));
            join_all(saves).await.into_iter().collect()
        })?
    }
}
