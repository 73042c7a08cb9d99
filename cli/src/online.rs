//! Reaching the running cluster from a command.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use futures_lite::future::or;
use plait_client::{Attributes, Client, Cluster, FsError};
use plait_model::{Answer, PartitionId, Refusal, Reply, Request, Usage};
use plait_netproto::{Link, LinkError, Patience};
use plait_runtime::{Bell, Host, Placement, Ring};

use crate::home::Home;
use crate::token::Credential;
use crate::{lock, terminal};

/// The cluster, which has to be up.
pub(crate) fn cluster(home: &Home) -> anyhow::Result<Cluster> {
    let cluster = home.cluster()?;
    if lock::holder(home)?.is_none() {
        bail!("the cluster in {:?} is not up; start it with `plait up`", home.path());
    }
    Ok(cluster)
}

/// Runs `work` in a session of its own, which ends in good order even after Ctrl-C.
pub(crate) fn with_client<T>(
    home: &Home,
    work: impl AsyncFnOnce(&Client) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    with_client_by(home, &Credential::default(), work)
}

/// As [`with_client`], by a token if one was given.
pub(crate) fn with_client_by<T>(
    home: &Home,
    credential: &Credential,
    work: impl AsyncFnOnce(&Client) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    with_client_then(home, credential, async |client, _| work(client).await, async |_| ())
}

/// As [`with_client_by`], with something to do after `work` however that ended.
pub(crate) fn with_client_then<T>(
    home: &Home,
    credential: &Credential,
    work: impl AsyncFnOnce(&Client, &Ring) -> anyhow::Result<T>,
    tidy: impl AsyncFnOnce(&Client),
) -> anyhow::Result<T> {
    let cluster = credential.enter()?.map_or_else(|| cluster(home), Ok)?;
    let stop = terminal::stop_bell()?;
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let connect = async {
            Client::connect(&host, &cluster)
                .await
                .context("cannot reach the cluster; see `plait status`")
        };
        let client = until_stopped(&ring, &stop, connect).await?;
        let outcome = until_stopped(&ring, &stop, work(&client, &ring)).await;
        tidy(&client).await;
        say_goodbye(&host, client).await;
        outcome
    })?
}

/// Looks up a path that the user gave.
pub(crate) async fn resolve(client: &Client, path: &Path) -> anyhow::Result<Attributes> {
    client.resolve(path.as_os_str().as_bytes()).await.map_err(|error| match error {
        FsError::Invalid => anyhow!("a path in the cluster cannot have `..` in it"),
        FsError::NotDirectory => {
            anyhow!("part of the path is not a directory, and symbolic links are not followed")
        }
        error => error.into(),
    })
}

pub(crate) async fn until_stopped<T>(
    ring: &Ring,
    stop: &Bell,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    let stopped = async {
        stop.listen(ring)?.rung().await?;
        bail!("interrupted")
    };
    or(work, stopped).await
}

/// A server that misses this forgets the session by itself, a little later.
pub(crate) async fn say_goodbye(host: &Host, client: Client) {
    host.within(Duration::from_secs(2), client.disconnect()).await;
}

/// Asks a namespace server for the usage, which it can tell only if every device that is up
/// answers it.
pub(crate) async fn probe(
    host: &Host,
    cluster: &Cluster,
    id: PartitionId,
    patience: Patience,
) -> anyhow::Result<Usage> {
    let route = cluster.map.partition_route(id);
    let link = Link::<Request, Reply>::new(host, route, cluster.key.clone(), patience);
    match link.call(Request::Usage).await?.outcome {
        Ok(Answer::Usage(usage)) => Ok(usage),
        Err(Refusal::Failed(error)) => Err(error.into()),
        _ => bail!("the namespace server's answer does not fit the call"),
    }
}

/// Whether a [`probe`] has failed in a way that waiting does not mend.
pub(crate) fn is_final(error: &anyhow::Error) -> bool {
    !matches!(error.downcast_ref(), Some(LinkError::Timeout { .. }))
        && !matches!(error.downcast_ref(), Some(FsError::Unavailable))
}
