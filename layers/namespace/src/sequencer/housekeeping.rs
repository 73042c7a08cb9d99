//! What follows every order, however that has ended.
//!
//! | A tree that is                         | Becomes                              |
//! |----------------------------------------|--------------------------------------|
//! | the stage that main shows              | folded, and then reaped              |
//! | a stage at which nobody is looking     | reaped                               |
//! | a branch that is paused                | open                                 |
//! | private, with a client that is absent  | ended                                |
//! | under a soft lock whose time is up     | free of it                           |
//! | ended, with no client on any partition | reaped                               |

use plait_model::{PathLocks, Tenant, Tree, TreeId, TreeKind, TreeState, encode};
use plait_runtime::Pending;

use super::{Council, transactions};
use crate::plan;
use crate::rounds::pause_after;
use crate::server::Namespace;
use crate::summons::Decree;

/// Of the trees in one decree, so that it fits its record. One with many locks may have more.
const TREES_BYTES_MAX: usize = 1000;

/// What a tree that has not ended is to become, unless it can stay as it is.
fn amended(main: &Namespace, tree: &Tree) -> Option<Tree> {
    let with_state = |state| Some(Tree { state, ..tree.clone() });
    match (tree.state, &tree.tenant) {
        (TreeState::Ended | TreeState::Vacated | TreeState::Reaping, _) => None,
        (TreeState::Paused, _) => with_state(TreeState::Open),
        (TreeState::Open, Some(tenant)) if transactions::is_absent(main, tenant.client) => {
            with_state(TreeState::Ended)
        }
        (TreeState::Open, Some(Tenant { client, locks })) => {
            let ((_, time), now) = (locks.soft.as_ref()?, main.host.now());
            let since = *main.sequencer.soft_locks.borrow_mut().entry(tree.id).or_insert(now);
            let tenant =
                Tenant { client: *client, locks: PathLocks { soft: None, ..locks.clone() } };
            (now - since >= *time).then(|| Tree { tenant: Some(tenant), ..tree.clone() })
        }
        (TreeState::Open, None) => {
            let viewer = main.sequencer.previews.borrow().get(&tree.id).copied();
            let is_seen = viewer.is_some_and(|client| main.sessions.borrow().get(client).is_some());
            if tree.is_stage() && !is_seen { with_state(TreeState::Reaping) } else { None }
        }
    }
}

fn may_be_vacant(main: &Namespace, tree: &Tree) -> bool {
    matches!(tree.state, TreeState::Ended | TreeState::Vacated)
        && !main.sessions.borrow().uses(tree.id)
}

pub(super) fn is_due(main: &Namespace) -> bool {
    let needs_care = |tree: &Tree| amended(main, tree).is_some() || may_be_vacant(main, tree);
    !main.trees.select(needs_care).is_empty()
}

pub(super) fn put_in_order<'a>(council: &'a Council<'_>) -> Pending<'a, ()> {
    Box::pin(async move {
        let main = council.main;
        council.fold().await;
        // Or one of the decrees below could bring back what an earlier one has ended.
        if council.has_spent() {
            council.decree(council.draft(), None).await;
        }
        let unfinished = main.trees.select(|tree| amended(main, tree).is_some());
        decree_all(council, unfinished.iter().filter_map(|tree| amended(main, tree)).collect())
            .await;
        let is_open =
            |id: &TreeId| main.trees.get(*id).is_some_and(|tree| tree.state == TreeState::Open);
        main.sequencer.previews.borrow_mut().retain(|id, _| is_open(id));
        main.sequencer.soft_locks.borrow_mut().retain(|id, _| is_open(id));
        if council.is_unsettled.get() || council.has_verdicts() {
            council.decree(council.draft(), None).await;
        }

        let mut vacant = Vec::new();
        for tree in main.trees.select(|tree| may_be_vacant(main, tree)) {
            if council.vacate(tree.id).await {
                vacant.push(Tree { state: TreeState::Reaping, ..tree });
            }
        }
        let bases = vacant
            .iter()
            .filter(|tree| tree.kind() == Some(TreeKind::Branch))
            .map(|branch| branch.base);
        let was_oldest = bases
            .min()
            .is_some_and(|base| plan::oldest_branch(main, None).is_none_or(|open| base < open));
        decree_all(council, vacant).await;
        if was_oldest {
            forget_resolutions(main).await;
        }
    })
}

async fn decree_all(council: &Council<'_>, mut trees: Vec<Tree>) {
    while !trees.is_empty() {
        let mut bytes = 0;
        let fitting = trees.iter().take_while(|tree| {
            bytes += encode(tree).len();
            bytes <= TREES_BYTES_MAX
        });
        let some = trees.drain(..fitting.count().max(1)).collect();
        council.decree(Decree { trees: some, ..council.draft() }, None).await;
    }
}

/// Residues rely on one another, so no merge may come before all that are due have gone.
pub(super) async fn forget_resolutions(main: &Namespace) {
    while let Err(refusal) = Box::pin(plan::forget_resolutions(main)).await {
        pause_after(main, &refusal).await;
    }
}
