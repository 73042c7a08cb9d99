//! Snapshots and branches. These calls need the cluster's key, and work from a client of any tree.

use std::cell::Cell;

use bytes::Bytes;
use futures_util::future::try_join_all;
use plait_cluster::{Atlas, Cluster};
use plait_model::{
    FsError, Label, Order, Outcome, PATH_BYTES_MAX, Reply, Request, SEQUENCER, Tree, TreeError,
    TreeId, TreeName,
};
use plait_netproto::{Link, Patience};
use plait_runtime::{Host, Pending, Turns};
use plait_versions::{Difference, Reader, View};

use crate::session::{expect_answer, failure, mismatch};
use crate::shared::Shared;
use crate::{Client, OpenConflict, conflicts};

const READS_MAX: u32 = 16;

#[derive(Default)]
pub(crate) struct Orders {
    given: Cell<u64>,
    turn: Turns,
}

/// The outcome of [`Client::merge`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Merged {
    /// Those that this merge has brought about.
    pub conflicts: Vec<OpenConflict>,
    /// Whether the branch still has clients. Its space is freed once they have gone.
    pub is_in_use: bool,
}

/// What a merge would do to main.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Preview {
    /// What it would change.
    pub differences: Vec<Difference>,
    /// Those that it would bring about.
    pub conflicts: Vec<OpenConflict>,
}

/// Snapshots and branches. To use one, connect with [`Options::tree`](crate::Options::tree).
impl Client {
    /// The snapshots and the branches, oldest first.
    pub async fn trees(&self) -> Result<Vec<Tree>, FsError> {
        let shared = self.shared();
        let mut trees = listed(shared.groups.atlas(), &shared.session(SEQUENCER)?.link).await?;
        // One that has been imported is as old as its original.
        trees.sort_by_key(|tree| tree.created);
        Ok(trees)
    }

    /// Makes a snapshot or a branch of main, with all that any client has done to it so far. With
    /// `from`, makes it of that snapshot instead.
    pub async fn create_tree(&self, name: TreeName, from: Option<Label>) -> Result<Tree, FsError> {
        made(order(self.shared(), Order::Create { name, from }).await?)
    }

    /// Deletes a snapshot, or drops a branch. True if it still has clients: they can go on
    /// reading it, and its space is freed once they have gone.
    pub async fn end_tree(&self, name: TreeName) -> Result<bool, FsError> {
        Ok(ended(order(self.shared(), Order::End(name)).await?)?.1)
    }

    /// Merges a branch into main, all at once, and ends it. A merge that is refused leaves both as
    /// they were.
    pub async fn merge(&self, branch: Label) -> Result<Merged, FsError> {
        let shared = self.shared();
        let (tree, is_in_use) = ended(order(shared, Order::Merge(branch)).await?)?;
        let conflicts = conflicts::of_main(shared, Some(tree)).await;
        Ok(Merged {
            conflicts: conflicts.map_err(|error| TreeError::MergedUnlisted(error.to_string()))?,
            is_in_use,
        })
    }

    /// Works a merge out, and changes nothing.
    pub async fn preview_merge(&self, branch: Label) -> Result<Preview, FsError> {
        let shared = self.shared();
        let stage = made(order(shared, Order::Preview(branch)).await?)?;
        let look = async {
            let (before, after) =
                (Reader::new(&shared.groups, View::at(stage.base)), reader(shared, Some(&stage)));
            let differences = plait_versions::diff(&before, &after).await?;
            Ok(Preview {
                differences,
                conflicts: conflicts::list(shared, Some(&stage), None).await?.open,
            })
        };
        let preview = look.await;
        order(shared, Order::Discard(stage.id)).await.and(preview)
    }

    /// Makes a path of main, with all below it, what it is in a snapshot, all at once. Returns the
    /// snapshot that it has first made of main. After an error nothing has changed.
    pub async fn restore(&self, snapshot: Label, path: &[u8]) -> Result<Tree, FsError> {
        if path.len() > PATH_BYTES_MAX {
            return Err(FsError::NameTooLong);
        }
        made(
            order(self.shared(), Order::Restore { snapshot, path: Bytes::copy_from_slice(path) })
                .await?,
        )
    }

    /// What has changed from one tree to another, by path. `None` is main.
    pub async fn diff(
        &self,
        from: &TreeName,
        to: Option<&TreeName>,
    ) -> Result<Vec<Difference>, FsError> {
        let (shared, trees) = (self.shared(), self.trees().await?);
        let (from, to) = (named(&trees, from)?, to.map(|to| named(&trees, to)).transpose()?);
        flush(shared, from.id).await?;
        self.diff_from(reader(shared, Some(&from)), &from, to.as_ref()).await
    }

    /// What has changed in a branch since it was made.
    pub async fn branch_diff(&self, branch: Label) -> Result<Vec<Difference>, FsError> {
        let branch = named(&self.trees().await?, &TreeName::branch(branch))?;
        self.diff_from(
            Reader::new(&self.shared().groups, View::at(branch.base)),
            &branch,
            Some(&branch),
        )
        .await
    }

    /// `keeper` is what pins `from`.
    async fn diff_from(
        &self,
        from: Reader,
        keeper: &Tree,
        to: Option<&Tree>,
    ) -> Result<Vec<Difference>, FsError> {
        flush(self.shared(), to.map_or(TreeId::MAIN, |to| to.id)).await?;
        let read = async || plait_versions::diff(&from, &reader(self.shared(), to)).await;
        let differences =
            if to.is_some() { read().await } else { between_landings(self.shared(), read).await };
        // One that has ended meanwhile may have been read in part.
        require_listed(&self.trees().await?, [keeper].into_iter().chain(to)).and(differences)
    }
}

pub(crate) fn require_listed<'a>(
    listed: &[Tree],
    used: impl IntoIterator<Item = &'a Tree>,
) -> Result<(), FsError> {
    let lost = used.into_iter().find(|used| listed.iter().all(|tree| tree.id != used.id));
    lost.and_then(|lost| lost.name.clone())
        .map_or(Ok(()), |name| Err(TreeError::Unknown(name).into()))
}

/// Reads a tree, or for `None` main, straight from the nodes.
pub(crate) fn reader(shared: &Shared, tree: Option<&Tree>) -> Reader {
    Reader::new(&shared.groups, tree.map_or(View::LIVE, View::of))
}

/// For reading main straight from the nodes, where a merge shows bit by bit.
pub(crate) async fn between_landings<T>(
    shared: &Shared,
    read: impl AsyncFn() -> Result<T, FsError>,
) -> Result<T, FsError> {
    let landings = async || {
        let answer = shared.session(SEQUENCER)?.call(shared, Request::Landings).await;
        expect_answer!(answer.map_err(failure)?, Landings)
    };
    let mut before = landings().await?;
    for _ in 0..READS_MAX {
        let outcome = read().await;
        if std::mem::replace(&mut before, landings().await?) == before {
            return outcome;
        }
    }
    Err(TreeError::Busy.into())
}

/// Has all the clients of a tree save their changes.
pub(crate) async fn flush(shared: &Shared, tree: TreeId) -> Result<(), FsError> {
    let calls = shared.sessions.iter().map(|session| session.call(shared, Request::Flush(tree)));
    try_join_all(calls).await.map(drop).map_err(failure)
}

/// For a client that is about to connect.
pub(crate) async fn look_up(
    host: &Host,
    cluster: &Cluster,
    name: &TreeName,
) -> Result<Tree, FsError> {
    let link = Link::new(
        host,
        cluster.map.partition_route(SEQUENCER),
        cluster.key.clone(),
        Patience::Endless,
    );
    named(&listed(&Atlas::new(host, cluster), &link).await?, name)
}

/// This needs no session, so its answer must not renew one.
async fn listed(atlas: &Atlas, link: &Link<Request, Reply>) -> Result<Vec<Tree>, FsError> {
    let reply = atlas.follow(SEQUENCER, link, async || link.call(Request::Trees).await).await?;
    expect_answer!(reply.outcome.map_err(failure)?, Trees)
}

pub(crate) fn named(trees: &[Tree], name: &TreeName) -> Result<Tree, FsError> {
    let found = trees.iter().find(|tree| tree.name.as_ref() == Some(name));
    Ok(found.ok_or_else(|| TreeError::Unknown(name.clone()))?.clone())
}

pub(crate) fn order(shared: &Shared, order: Order) -> Pending<'_, Result<Outcome, FsError>> {
    Box::pin(async move {
        let (orders, session) = (&shared.orders, shared.session(SEQUENCER)?);
        let _turn = orders.turn.take().await;
        orders.given.update(|count| count + 1);
        session.confirm_era(shared).await.map_err(failure)?;
        // A later era would not know whether the order has been carried out.
        let answer = session
            .call_in(shared, session.era(), || Request::Order(orders.given.get(), order.clone()))
            .await;
        expect_answer!(answer.map_err(failure)?, Outcome)
    })
}

pub(crate) fn made(outcome: Outcome) -> Result<Tree, FsError> {
    if let Outcome::Made(tree) = outcome { Ok(tree) } else { Err(mismatch()) }
}

fn ended(outcome: Outcome) -> Result<(TreeId, bool), FsError> {
    if let Outcome::Ended { tree, is_in_use } = outcome {
        Ok((tree, is_in_use))
    } else {
        Err(mismatch())
    }
}
