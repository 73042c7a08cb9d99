//! The replicator's process.

use std::net::TcpListener;
use std::rc::Rc;

use plait_cluster::Cluster;
use plait_geo::Options;
use plait_runtime::{Listener, Placement, SocketListener};

use super::witness::WitnessFile;
use crate::home::Home;
use crate::supervisor::Port;
use crate::terminal;

/// Other sites dial `peers`.
pub(crate) fn serve(home: &Home, cluster: &Cluster, peers: TcpListener) -> anyhow::Result<()> {
    let (settings, stop) = (home.settings()?, terminal::stop_bell()?);
    let address = settings.site.address.map_or_else(|| peers.local_addr(), Ok)?;
    let control = Port::any_free(settings.network.ip())?;
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let adopt = |listener| {
            SocketListener::adopt(&ring, listener).map(|it| Rc::new(it) as Rc<dyn Listener>)
        };
        let options = Options {
            peers: (adopt(peers)?, address),
            control: (adopt(control.listener)?, control.address),
            bytes_per_second: settings.site.bandwidth.map(|size| size.0),
            log_entries_max: settings.site.log_entries,
            witness: Rc::new(WitnessFile::open(home)?),
        };
        let bell = stop.listen(&ring)?;
        let stopped = Box::pin(async { drop(bell.rung().await) });
        Ok(plait_geo::serve(&host, cluster, options, stopped).await?)
    })?
}
