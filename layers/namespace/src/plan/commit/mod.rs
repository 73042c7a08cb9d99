//! Commits transactions, as if each had run at this very moment.
//!
//! First each is [vetted](vet) against main by itself. Those that pass are then put in the order of
//! their arrival, but one that has read what an earlier one changes waits for the next stage. The
//! others are [applied](apply).

mod apply;
mod vet;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures_util::future::join_all;
use plait_model::{
    Extras, Footprint, FsError, Inode, InodeId, Mode, Owner, PlainPath, Pointer, TransactionId,
    Tree, TreeId,
};
use plait_runtime::Pending;
use plait_versions::View;

use self::apply::Pendings;
use self::vet::{Traces, Vetting};
use crate::plan::Stage;
use crate::plan::portrait::{Album, Names, Portrait};

/// A transaction that has changed more inodes does not share a stage.
const SHARED_CHANGES_MAX: usize = 512;
const AT_ONCE: usize = 32;

pub(crate) struct Candidate<'a> {
    pub tree: Tree,
    pub footprint: &'a Footprint,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    Lands,
    Conflict(PlainPath),
    /// It would change what this other transaction has locked.
    Barred(TreeId),
    /// It is to be tried again, by itself.
    Large,
    /// It is to be tried again, once the others have landed.
    Postponed,
}

pub(crate) struct Plan {
    /// One for each candidate.
    pub findings: Vec<Finding>,
    /// Files whose bytes are needed, and which main is writing. With any, the findings are void.
    pub hot: BTreeSet<InodeId>,
}

/// Why the work on a transaction has stopped.
enum Halt {
    Found(Finding),
    Failed(FsError),
}

impl<E: Into<FsError>> From<E> for Halt {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// One transaction, and the version of the tree that it began with.
struct Transaction<'a> {
    stage: &'a Stage<'a>,
    tree: &'a Tree,
    footprint: &'a Footprint,
    own: Album,
    base: &'a Album,
    /// The inodes that it has changed, unless there are too many.
    changed: Option<Vec<InodeId>>,
}

/// An inode that a transaction has changed. `None` is one without a name.
struct Delta {
    id: InodeId,
    base: Option<Rc<Portrait>>,
    own: Option<Rc<Portrait>>,
}

pub(crate) fn commit<'a>(
    stage: &'a Stage<'a>,
    candidates: &'a [Candidate<'a>],
) -> Pending<'a, Result<Plan, FsError>> {
    Box::pin(async move {
        let mut bases = BTreeMap::new();
        for Candidate { tree, .. } in candidates {
            let album = || Album::new(&stage.server().groups, View::at(tree.base));
            bases.entry(tree.base).or_insert_with(album);
        }
        let (is_alone, hot) = (candidates.len() == 1, RefCell::default());
        let vettings = candidates.iter().map(async |candidate| {
            let transaction =
                Transaction::open(stage, candidate, &bases[&candidate.tree.base]).await?;
            if !is_alone && transaction.changed.is_none() {
                return Err(Halt::Found(Finding::Large));
            }
            let traces = Vetting::new(&transaction, &hot, is_alone).run().await?;
            Ok((transaction, traces))
        });
        let (mut findings, mut landing, mut written) = (Vec::new(), Vec::new(), BTreeSet::new());
        for vetted in join_all(vettings).await {
            findings.push(match vetted {
                Err(Halt::Failed(error)) => return Err(error),
                Err(Halt::Found(finding)) => finding,
                Ok((_, traces)) if !traces.reads.is_disjoint(&written) => Finding::Postponed,
                Ok((transaction, Traces { mut writes, .. })) => {
                    written.append(&mut writes);
                    landing.push(transaction);
                    Finding::Lands
                }
            });
        }
        let hot: BTreeSet<_> = hot.into_inner();
        if hot.is_empty() {
            apply_all(stage, &landing).await?;
        }
        Ok(Plan { findings, hot })
    })
}

/// Only directories can have been changed by more than one of them, and those changes commute.
async fn apply_all(stage: &Stage<'_>, landing: &[Transaction<'_>]) -> Result<(), FsError> {
    let pendings = (landing.len() > 1).then(Pendings::default);
    let each = landing.iter().map(|transaction| {
        transaction.for_each_delta(async |delta| transaction.apply(delta, pendings.as_ref()).await)
    });
    // Even after a failure each is waited for, so that no clone outlives its stage.
    join_all(each).await.into_iter().collect::<Result<(), FsError>>()?;
    for (id, target) in pendings.map(RefCell::into_inner).unwrap_or_default() {
        stage.set(id, Some(target)).await?;
    }
    Ok(())
}

impl<'a> Transaction<'a> {
    async fn open(
        stage: &'a Stage<'a>,
        Candidate { tree, footprint }: &'a Candidate<'a>,
        base: &'a Album,
    ) -> Result<Self, FsError> {
        let (own, changed) =
            (Album::new(&stage.server().groups, View::of(tree)), RefCell::new(Vec::new()));
        let note = async |inodes: Vec<InodeId>| {
            let mut changed = changed.borrow_mut();
            if changed.len() <= SHARED_CHANGES_MAX {
                changed.extend(inodes);
            }
            Ok(())
        };
        stage.for_changes([base.reader.view, own.reader.view], note).await?;
        let changed = Some(changed.into_inner()).filter(|all| all.len() <= SHARED_CHANGES_MAX);
        Ok(Self { stage, tree, footprint, own, base, changed })
    }

    /// Visits many at a time, and stops soon after one has failed.
    async fn for_each_delta<E: From<FsError>>(
        &self,
        visit: impl AsyncFn(Delta) -> Result<(), E>,
    ) -> Result<(), E> {
        let some = async |inodes: &[InodeId]| {
            for inodes in inodes.chunks(AT_ONCE) {
                let each = inodes.iter().map(async |&id| match self.delta(id).await? {
                    Delta { base: None, own: None, .. } => Ok(()),
                    delta => visit(delta).await,
                });
                join_all(each).await.into_iter().collect::<Result<(), E>>()?;
            }
            Ok::<_, E>(self.stage.deliver_full().await?)
        };
        if let Some(changed) = &self.changed {
            return some(changed).await;
        }
        self.for_pages([self.base.reader.view, self.own.reader.view], async |inodes| {
            some(&inodes).await?;
            Ok(self.stage.scratch.make_room().await?)
        })
        .await
    }

    /// As [`Stage::for_changes`], for a visit that can halt.
    async fn for_pages<E: From<FsError>>(
        &self,
        views: [View; 2],
        visit: impl AsyncFn(Vec<InodeId>) -> Result<(), E>,
    ) -> Result<(), E> {
        let halt = Cell::new(None);
        let page = async |inodes| {
            visit(inodes).await.map_err(|error| {
                halt.set(Some(error));
                FsError::Interrupted
            })
        };
        let outcome = self.stage.for_changes(views, page).await;
        halt.take().map_or_else(|| Ok(outcome?), Err)
    }

    async fn delta(&self, id: InodeId) -> Result<Delta, FsError> {
        let own = self.own.get(id).await?;
        if own.as_ref().is_some_and(|own| own.inode().lineage.born > self.tree.base) {
            self.stage.main.note_absent(id);
            return Ok(Delta { id, base: None, own });
        }
        Ok(Delta { id, base: self.base.get(id).await?, own })
    }

    /// Whether it has written, punched or resized a file.
    fn has_rewritten(&self, own: &Portrait) -> bool {
        own.inode().file().is_ok() && own.inode().lineage.content.generation > self.tree.base
    }
}

impl Delta {
    /// The names that it has lost, and those that it has gained.
    fn names(&self) -> [Names; 2] {
        let [base, own] =
            [&self.base, &self.own].map(|side| side.as_ref().map_or(&[][..], |side| &side.names));
        [(base, own), (own, base)].map(|(names, others)| {
            let is_missing = |(id, _): &&(TransactionId, Pointer)| {
                others.binary_search_by_key(id, |&(other, _)| other).is_err()
            };
            names.iter().filter(is_missing).cloned().collect()
        })
    }
}

/// What a transaction reads and changes of an inode as one.
fn attributes(inode: &Inode) -> (Mode, Owner, &Extras) {
    (inode.mode, inode.owner, &inode.extras)
}
