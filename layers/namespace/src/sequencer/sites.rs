//! What the replicator's orders come to.
//!
//! A capture and what follows it are stages on one sealed generation, which land one after another.
//! Only the last changes main, so only that has to be held.

use plait_model::{FsError, Outcome, SiteTree, Tree, TreeError, TreeId, TreeState, decode, encode};
use plait_sites::{Books, Job, Order, Sequel, Trim, Verdict};

use super::Council;
use super::seal::Manner;
use crate::gate::Guarded;
use crate::plan::sites::{self, Absorbed};
use crate::plan::{Stage, Staged};
use crate::summons::{Decree, Landing, Summons};

pub(super) async fn carry_out(council: &Council<'_>, order: &[u8]) -> Result<Outcome, FsError> {
    let (Order { mut keep, job }, books) = (decode(order)?, Books::new(&council.main.groups));
    let verdict = match &job {
        Job::Nothing | Job::Unpin => Ok(Verdict::Done),
        Job::Note => Box::pin(note(council)).await,
        Job::Open(peer) => {
            let base = books.ledger().await?.base.and_then(|base| open_tree(council, base));
            let site = Some(SiteTree::Inbox(*peer));
            let inbox = Tree { site, ..council.new_tree(None, base.ok_or(TreeError::Busy)?.base) };
            keep.push(inbox.id);
            council.set_state(&inbox, TreeState::Open, None).await;
            Ok(Verdict::Opened(inbox.id))
        }
        Job::Capture(trim, sequel) => Box::pin(capture(council, trim.as_ref(), *sequel)).await,
    };
    if let (Job::Capture(_, Sequel::Absorb(inbox)), Ok(Verdict::Done)) = (&job, &verdict) {
        keep.retain(|tree| tree != inbox);
    }
    keep.extend(books.ledger().await?.base.filter(|_| !matches!(job, Job::Unpin)));
    let is_idle = |tree: &Tree| {
        tree.site.is_some() && tree.state == TreeState::Open && !keep.contains(&tree.id)
    };
    council.main.trees.select(is_idle).iter().for_each(|tree| council.spend(tree.id));
    verdict.map(|verdict| Outcome::Site(encode(&verdict)))
}

fn open_tree(council: &Council<'_>, id: TreeId) -> Option<Tree> {
    council.main.trees.get(id).filter(|tree| tree.state == TreeState::Open)
}

/// Returns the new base, and a stage on it.
async fn seal(
    council: &Council<'_>,
    manner: Manner,
    guarded: &Guarded,
) -> Result<[Tree; 2], FsError> {
    let mut seal = council.freeze(manner, guarded).await?;
    let base = seal.add(council, |tree| Tree { site: Some(SiteTree::Base), ..tree });
    let stage = seal.add(council, |stage| stage);
    council.decree(Decree { keeps_guards: true, ..seal.decree }, None).await;
    council.is_unsettled.set(true);
    Ok([base, stage])
}

async fn next_stage(council: &Council<'_>, base: &Tree) -> Tree {
    let stage = council.new_tree(None, base.base);
    council
        .decree(Decree { trees: vec![stage.clone()], keeps_guards: true, ..council.draft() }, None)
        .await;
    council.is_unsettled.set(true);
    stage
}

async fn land(council: &Council<'_>, staged: Staged, is_routine: bool, keeps_guards: bool) {
    let landing = Some(Landing { stage: staged.tree, inodes: staged.inodes, is_routine });
    council.decree(Decree { landing, keeps_guards, ..council.draft() }, None).await;
    council.fold().await;
    council.spend(staged.tree);
}

async fn note(council: &Council<'_>) -> Result<Verdict, FsError> {
    let [base, tree] = seal(council, Manner::Bare, &Guarded::default()).await?;
    let stage = Stage::for_sites(council, &tree);
    sites::note(&stage, &base).await?;
    land(council, stage.finish().await?, true, false).await;
    Ok(Verdict::Done)
}

async fn capture(
    council: &Council<'_>,
    mut trim: Option<&Trim>,
    sequel: Sequel,
) -> Result<Verdict, FsError> {
    let mut guarded = Guarded::default();
    for tries in 1..=Guarded::TRIES_MAX {
        let [base, tree] = seal(council, Manner::Hushed, &guarded).await?;
        let stage = Stage::for_sites(council, &tree);
        sites::capture(&stage, &base).await?;
        land(council, stage.finish().await?, true, true).await;
        if let Some(trim) = trim.take() {
            let stage = Stage::for_sites(council, &next_stage(council, &base).await);
            sites::trim(&stage, trim).await?;
            land(council, stage.finish().await?, true, true).await;
        }
        let inbox = match sequel {
            Sequel::Nothing => return Ok(Verdict::Done),
            Sequel::Review => None,
            // After a restart, it may have been applied and given up already.
            Sequel::Absorb(inbox) => Some(open_tree(council, inbox).ok_or(TreeError::Busy)?),
        };
        let tree = next_stage(council, &base).await;
        let stage = Stage::for_sites(council, &tree);
        let Absorbed { verdict, has_conflicts, serials } =
            sites::absorb(&stage, inbox.as_ref()).await?;
        if verdict != Verdict::Done {
            return Ok(verdict);
        }
        for (at, serial) in serials {
            council.ask(at, &Summons::Issued(serial)).await?;
        }
        let staged = stage.finish().await?;
        let changed = council.hold(&staged).await?;
        if changed.is_empty() {
            land(council, staged, !has_conflicts, false).await;
            return Ok(Verdict::Done);
        }
        council.set_state(&tree, TreeState::Reaping, None).await;
        guarded.widen(tries, changed);
    }
    Err(TreeError::Busy.into())
}
