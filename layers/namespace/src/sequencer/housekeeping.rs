//! What follows every order, however that has ended.
//!
//! | A tree that is                         | Becomes                              |
//! |----------------------------------------|--------------------------------------|
//! | the stage that main shows              | folded, and then reaped              |
//! | a stage at which nobody is looking     | reaped                               |
//! | a branch that is paused                | open                                 |
//! | ended, with no client on any partition | reaped                               |

use plait_model::{Tree, TreeKind, TreeState};
use plait_runtime::Pending;

use super::Council;
use crate::plan;
use crate::rounds::pause_after;
use crate::server::Namespace;
use crate::summons::Decree;

/// So that a decree fits its record.
const TREES_PER_DECREE: usize = 8;

fn needs_care(main: &Namespace, tree: &Tree) -> bool {
    let sessions = main.sessions.borrow();
    match (tree.kind(), tree.state) {
        (_, TreeState::Reaping) | (Some(_), TreeState::Open) => false,
        (None, _) => main
            .sequencer
            .previews
            .borrow()
            .get(&tree.id)
            .is_none_or(|&client| sessions.get(client).is_none()),
        (Some(_), TreeState::Paused) => true,
        (Some(_), TreeState::Ended | TreeState::Vacated) => !sessions.uses(tree.id),
    }
}

pub(super) fn is_due(main: &Namespace) -> bool {
    !main.trees.select(|tree| needs_care(main, tree)).is_empty()
}

pub(super) fn put_in_order<'a>(council: &'a Council<'_>) -> Pending<'a, ()> {
    Box::pin(async move {
        let main = council.main;
        council.fold().await;
        let (ended, unfinished): (Vec<_>, Vec<_>) = main
            .trees
            .select(|tree| needs_care(main, tree))
            .into_iter()
            .partition(|tree| tree.state >= TreeState::Ended);
        let undone = unfinished.into_iter().map(|tree| {
            main.sequencer.previews.borrow_mut().remove(&tree.id);
            Tree {
                state: if tree.name.is_some() { TreeState::Open } else { TreeState::Reaping },
                ..tree
            }
        });
        decree_all(council, undone.collect()).await;
        if council.is_unsettled.get() {
            council.decree(council.draft(), None).await;
        }

        let mut vacant = Vec::new();
        for tree in ended {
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

async fn decree_all(council: &Council<'_>, trees: Vec<Tree>) {
    for some in trees.chunks(TREES_PER_DECREE) {
        council.decree(Decree { trees: some.to_vec(), ..council.draft() }, None).await;
    }
}

/// Residues rely on one another, so no merge may come before all that are due have gone.
pub(super) async fn forget_resolutions(main: &Namespace) {
    while let Err(refusal) = Box::pin(plan::forget_resolutions(main)).await {
        pause_after(main, &refusal).await;
    }
}
