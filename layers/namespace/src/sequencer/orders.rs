//! What each order comes to.

use plait_model::{
    Denial, FsError, Label, Order, Outcome, PATH_BYTES_MAX, TREES_MAX, Tree, TreeError, TreeId,
    TreeKind, TreeName, TreeState,
};
use plait_netproto::ClientId;
use plait_runtime::Pending;

use super::seal::Manner;
use super::{Council, imports, sites};
use crate::gate::Guarded;
use crate::plan::{self, Stage};
use crate::summons::{Decree, Landing, Summons};

pub(super) fn check_limits(order: &Order) -> Result<(), FsError> {
    match order {
        Order::Restore { path, .. } if path.len() > PATH_BYTES_MAX => Err(FsError::NameTooLong),
        Order::Site { job, .. } if job.len() > plait_sites::ORDER_BYTES_MAX => {
            Err(FsError::Invalid)
        }
        Order::Begin(terms) => Ok(terms.locks.check_limits()?),
        Order::Commit(_, footprint) if !footprint.is_within_limit() => Err(FsError::Invalid),
        _ => Ok(()),
    }
}

/// Whatever it leaves behind after an error, the housekeeping undoes.
pub(super) fn carry_out<'a>(
    council: &'a Council<'_>,
    client: ClientId,
    order: &'a Order,
) -> Pending<'a, Result<Outcome, FsError>> {
    Box::pin(async move {
        match order {
            Order::Create { name, from } => create(council, name, from).await,
            Order::End(name) => end(council, &named(council, name)?).await,
            Order::Merge(label) => {
                merge(council, &named(council, &TreeName::branch(label.clone()))?).await
            }
            Order::Preview(label) => {
                preview(council, &named(council, &TreeName::branch(label.clone()))?, client).await
            }
            Order::Discard(stage) => {
                match council.main.sequencer.previews.borrow_mut().remove(stage) {
                    Some(_) => Ok(Outcome::Ended { tree: *stage, is_in_use: false }),
                    // A restart has discarded it already, perhaps while it was being read.
                    None => Err(TreeError::Busy.into()),
                }
            }
            Order::Import { source, base } => imports::begin(council, client, *source, *base).await,
            Order::Publish(tree, label) => {
                let name = TreeName::snapshot(label.clone());
                require_unused(council, &name)?;
                imports::publish(council, client, *tree, name).await
            }
            Order::Site { job, .. } => Box::pin(sites::carry_out(council, job)).await,
            Order::Begin(_) | Order::Commit(..) | Order::Abort => {
                unreachable!("the desk takes these")
            }
            Order::Restore { snapshot, path } => {
                restore(council, &named(council, &TreeName::snapshot(snapshot.clone()))?, path)
                    .await
            }
        }
    })
}

fn named(council: &Council<'_>, name: &TreeName) -> Result<Tree, TreeError> {
    let mut found =
        council.main.trees.select(|tree| tree.is_listed() && tree.name.as_ref() == Some(name));
    found.pop().ok_or_else(|| TreeError::Unknown(name.clone()))
}

fn require_room(council: &Council<'_>) -> Result<(), TreeError> {
    if council.main.trees.count_named() < TREES_MAX { Ok(()) } else { Err(TreeError::TooMany) }
}

fn require_unused(council: &Council<'_>, name: &TreeName) -> Result<(), TreeError> {
    if name.label == Label::main() {
        return Err(TreeError::Reserved);
    } else if named(council, name).is_ok() {
        return Err(TreeError::Repeated(name.clone()));
    }
    require_room(council)
}

async fn create(
    council: &Council<'_>,
    name: &TreeName,
    from: &Option<Label>,
) -> Result<Outcome, FsError> {
    require_unused(council, name)?;
    let (decree, tree) = match from {
        None => {
            let mut seal = council.freeze(Manner::Hushed, &Guarded::default()).await?;
            let tree = seal.add(council, |tree| Tree { name: Some(name.clone()), ..tree });
            (seal.decree, tree)
        }
        Some(label) => {
            let snapshot = named(council, &TreeName::snapshot(label.clone()))?;
            if snapshot.has_overlay() {
                return Err(TreeError::Imported(label.clone()).into());
            }
            let tree = council.new_tree(Some(name.clone()), snapshot.base);
            (Decree { trees: vec![tree.clone()], ..council.draft() }, tree)
        }
    };
    let outcome = Outcome::Made(tree);
    council.decree(decree, Some(&outcome)).await;
    Ok(outcome)
}

fn ended(council: &Council<'_>, tree: TreeId) -> Outcome {
    Outcome::Ended { tree, is_in_use: council.main.sessions.borrow().uses(tree) }
}

async fn end(council: &Council<'_>, tree: &Tree) -> Result<Outcome, FsError> {
    if tree.kind() == Some(TreeKind::Branch) {
        // So that its clients accept no write that could never be saved.
        match council.pause(tree).await {
            // A partition that has gone back to a stale copy may never have heard of it.
            Ok(()) | Err(FsError::Denied(Denial::Gone)) => {}
            Err(error) => return Err(error),
        }
    }
    let outcome = ended(council, tree.id);
    council.set_state(tree, TreeState::Ended, Some(&outcome)).await;
    Ok(outcome)
}

async fn still(council: &Council<'_>, branch: &Tree) -> Result<(), FsError> {
    council.pause(branch).await?;
    council.all(Summons::Settle(branch.id)).await.map(drop)
}

async fn merge(council: &Council<'_>, branch: &Tree) -> Result<Outcome, FsError> {
    still(council, branch).await?;
    let (mut decree, _) = land(council, &|stage| plan::merge(stage, branch)).await?;
    decree.trees.push(Tree { state: TreeState::Ended, ..branch.clone() });
    let outcome = ended(council, branch.id);
    council.decree(decree, Some(&outcome)).await;
    Ok(outcome)
}

async fn preview(
    council: &Council<'_>,
    branch: &Tree,
    client: ClientId,
) -> Result<Outcome, FsError> {
    still(council, branch).await?;
    let tree = council.new_stage(Manner::Hushed, &Guarded::default()).await?;
    let stage = Stage::new(council, &tree);
    plan::merge(&stage, branch).await?;
    stage.finish().await?;
    council.main.sequencer.previews.borrow_mut().insert(tree.id, client);
    Ok(Outcome::Made(tree))
}

async fn restore(council: &Council<'_>, snapshot: &Tree, path: &[u8]) -> Result<Outcome, FsError> {
    require_room(council)?;
    let (mut decree, stage) = land(council, &|stage| plan::restore(stage, snapshot, path)).await?;
    // Nothing that the restore replaces has changed since its stage's generation was sealed.
    let mut names =
        (1..).flat_map(|number| format!("before-restore-{number}").parse()).map(TreeName::snapshot);
    let before = council.new_tree(names.find(|name| named(council, name).is_err()), stage.base);
    decree.trees.push(before.clone());
    let outcome = Outcome::Made(before);
    council.decree(decree, Some(&outcome)).await;
    Ok(outcome)
}

type Planner<'p> = dyn for<'s> Fn(&'s Stage<'p>) -> plan::Planning<'s> + 'p;

/// Stages a plan and holds it. Returns the decree that would land it, and the stage.
async fn land<'p>(council: &'p Council<'p>, plan: &Planner<'p>) -> Result<(Decree, Tree), FsError> {
    let mut guarded = Guarded::default();
    for tries in 1..=Guarded::TRIES_MAX {
        let tree = council.new_stage(Manner::Hushed, &guarded).await?;
        let stage = Stage::new(council, &tree);
        plan(&stage).await?;
        let staged = stage.finish().await?;
        let changed = council.hold(&staged).await?;
        if changed.is_empty() {
            let landing = Landing { stage: tree.id, inodes: staged.inodes, is_routine: false };
            return Ok((Decree { landing: Some(landing), ..council.draft() }, tree));
        }
        tracing::info!(
            inodes = changed.len(),
            "main has changed under a merge, which starts again"
        );
        council.set_state(&tree, TreeState::Reaping, None).await;
        guarded.widen(tries, changed);
    }
    Err(TreeError::Busy.into())
}
