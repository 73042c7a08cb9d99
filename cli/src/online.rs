//! Reaching the running cluster from a command.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{anyhow, bail};
use futures_lite::future::or;
use plait_client::{Attributes, Client, Cluster, Denial, FsError, Options, TreeError, TreeName};
use plait_model::{Answer, PartitionId, Refusal, Reply, Request, Usage};
use plait_netproto::{Link, LinkError, Patience};
use plait_runtime::{Bell, Host, Placement, Ring};

use crate::home::Home;
use crate::token::Credential;
use crate::{lock, terminal, trees};

/// The cluster, which has to be up.
pub(crate) fn cluster(home: &Home) -> anyhow::Result<Cluster> {
    let cluster = home.cluster()?;
    if lock::holder(home)?.is_none() {
        bail!("the cluster in {:?} is not up; start it with `plait up`", home.path());
    }
    Ok(cluster)
}

/// A command's connection to the cluster.
pub(crate) struct Session<'a> {
    pub host: &'a Host,
    pub ring: &'a Ring,
    pub cluster: &'a Cluster,
    pub client: &'a Client,
}

/// Runs `work` in a session of its own, which ends in good order even after Ctrl-C.
pub(crate) fn with_client<T>(
    home: &Home,
    work: impl AsyncFnOnce(&Client) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    with_client_by(home, &Credential::default(), None, work)
}

/// As [`with_client`], by a token or in a tree if one was given.
pub(crate) fn with_client_by<T>(
    home: &Home,
    credential: &Credential,
    tree: Option<&TreeName>,
    work: impl AsyncFnOnce(&Client) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    with_session(home, credential, tree, async |session| work(session.client).await, async |_| ())
}

/// As [`with_client_by`], with something to do after `work` however that ended.
pub(crate) fn with_session<T>(
    home: &Home,
    credential: &Credential,
    tree: Option<&TreeName>,
    work: impl AsyncFnOnce(&Session<'_>) -> anyhow::Result<T>,
    tidy: impl AsyncFnOnce(&Session<'_>),
) -> anyhow::Result<T> {
    let cluster = credential.enter()?.map_or_else(|| cluster(home), Ok)?;
    let stop = terminal::stop_bell()?;
    plait_runtime::run(Placement::Anywhere, async |host, ring| {
        let connect = async { connect(&host, &cluster, tree).await.map_err(unreached) };
        let client = until_stopped(&ring, &stop, connect).await?;
        let session = Session { host: &host, ring: &ring, cluster: &cluster, client: &client };
        let outcome = until_stopped(&ring, &stop, work(&session)).await;
        tidy(&session).await;
        say_goodbye(&host, client).await;
        outcome
    })?
}

/// To a snapshot or a branch, or for `None` to main.
pub(crate) async fn connect(
    host: &Host,
    cluster: &Cluster,
    tree: Option<&TreeName>,
) -> Result<Client, FsError> {
    let mut options = Options::default();
    options.tree = tree.cloned();
    Client::connect_with(host, cluster, &options).await
}

/// Words a failure to connect.
pub(crate) fn unreached(error: FsError) -> anyhow::Error {
    match has_ended(&error) {
        true => trees::explain(error),
        false => anyhow!(error).context("cannot reach the cluster; see `plait status`"),
    }
}

/// Whether a call has failed because its snapshot or branch is not there, or no longer.
pub(crate) fn has_ended(error: &FsError) -> bool {
    matches!(error, FsError::Tree(TreeError::Unknown(_)) | FsError::Denied(Denial::Gone))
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
