//! The host's warden, which is a thread of the supervisor.

use std::net::TcpListener;
use std::rc::Rc;

use plait_cluster::{Cluster, FolderStore, HostId, Warden};
use plait_runtime::{Placement, SocketListener};

use crate::home::Home;

pub(super) fn start(home: &Home, cluster: Cluster, listener: TcpListener) {
    let folder = home.folder.clone();
    let run = move || {
        plait_runtime::run(Placement::Anywhere, async |host, ring| {
            let store = Box::new(FolderStore::new(folder, cluster.map.clone()));
            let listener = Rc::new(SocketListener::adopt(&ring, listener)?);
            Warden::new(&host, &cluster, HostId(0), store).serve(listener).await;
            anyhow::Ok(())
        })?
    };
    std::thread::spawn(move || run().inspect_err(|error| tracing::error!("no warden: {error:#}")));
}
