//! Calling the cluster's replicator, wherever it has last been started.

use std::net::SocketAddr;
use std::time::Duration;

use futures_lite::future::or;
use plait_model::{FsError, ReplicatorAnswer, ReplicatorReply, ReplicatorRequest, SiteError};
use plait_netproto::{Link, Patience, Route};
use plait_runtime::Pending;

use crate::{Atlas, ClusterMap};

/// For one that is starting.
const START_PATIENCE: Duration = Duration::from_secs(30);
const MAP_PATIENCE: Duration = Duration::from_millis(100);
/// For a call that it is working on, which may take as long as a transfer does.
const WORK_PATIENCE: Duration = Duration::from_hours(24 * 30);

fn address(map: &ClusterMap) -> Option<SocketAddr> {
    map.site.as_ref()?.replicator
}

impl Atlas {
    /// If the replicator is restarted meanwhile, the request goes to the new one too.
    pub fn call_replicator(
        &self,
        request: ReplicatorRequest,
    ) -> Pending<'_, Result<ReplicatorAnswer, FsError>> {
        Box::pin(async move {
            loop {
                let found = self.host.within(START_PATIENCE, self.find_replicator()).await;
                let link = found.ok_or(SiteError::NoReplicator)?;
                let call =
                    link.attempt(async |connection| Ok(connection.call(request.clone()).await));
                let replaced = async {
                    self.sees(|map| address(map) != Some(link.route().address)).await;
                    None
                };
                if let Some(Ok(Ok(ReplicatorReply(outcome)))) =
                    or(async { Some(call.await) }, replaced).await
                {
                    return outcome;
                }
            }
        })
    }

    async fn find_replicator(&self) -> Link<ReplicatorRequest, ReplicatorReply> {
        loop {
            let map = self.map();
            let greet = async {
                if let Some(address) = address(&map) {
                    let route = Route { address, endpoint: map.replicator_endpoint() };
                    let link = Link::new(
                        &self.host,
                        route,
                        self.key.clone(),
                        Patience::UpTo(WORK_PATIENCE),
                    );
                    if link.call(ReplicatorRequest::Ping).await.is_ok() {
                        return Some(link);
                    }
                }
                std::future::pending().await
            };
            let moved = async {
                self.until(MAP_PATIENCE, |later| address(later) != address(&map)).await;
                None
            };
            if let Some(link) = or(greet, moved).await {
                return link;
            }
        }
    }
}
