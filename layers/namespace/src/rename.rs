//! Rename, such that nobody sees both names or neither.
//!
//! With all that it touches on one partition it is one step. Otherwise an errand:
//!
//! 1. holds both names, in their order, which hides them and cannot deadlock;
//! 2. if a directory gets another parent, takes the right to move one and looks for a cycle;
//! 3. takes the target's name away, which a directory refuses unless it is empty;
//! 4. moves the back-pointers, and then sets both entries as it lets go of them.
//!
//! Until 3 has succeeded it can give up. After that nothing refuses it, so a replay decides as the
//! first run did.

use plait_model::{Changed, Entry, FsError, Hold, InodeId, Place, RenameMode, TransactionId};
use plait_netproto::node::Purpose;
use serde::{Deserialize, Serialize};

use crate::acts::{self, Act, Address, Performed};
use crate::changes::Progress;
use crate::entries::{self, Settlement};
use crate::errands::{Caller, Ending, Errand, Plan};
use crate::names;
use crate::server::Namespace;
use crate::txn::{Setback, Txn};

pub(crate) const DEPTH_MAX: usize = 65_536;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Rename {
    pub from: Place,
    pub to: Place,
    pub mode: RenameMode,
}

/// All that a rename has to do, once it knows what its names lead to.
struct Course {
    /// Directories, each with its new parent.
    moves: Vec<(InodeId, InodeId)>,
    /// The target's comes first.
    acts: Vec<Act>,
    /// For the first name and the second.
    entries: [Option<Entry>; 2],
    inodes: Vec<InodeId>,
}

impl Rename {
    pub(crate) fn first(&self) -> &Place {
        (&self.from).min(&self.to)
    }

    fn second(&self) -> &Place {
        (&self.from).max(&self.to)
    }

    /// Turns a pair for the first and second names into one for the source and target, or back.
    fn reorder<T>(&self, [a, b]: [T; 2]) -> [T; 2] {
        if self.from <= self.to { [a, b] } else { [b, a] }
    }

    fn course(
        &self,
        entries: [Option<Entry>; 2],
        transaction: TransactionId,
    ) -> Result<Option<Course>, FsError> {
        let ([source, target], Self { from, to, mode }) = (self.reorder(entries), self);
        let targets = [&source, &target].map(|entry| entry.as_ref().map(Entry::target));
        let (true, Some(source)) = (mode.permits(targets[0], targets[1])?, source) else {
            return Ok(None);
        };
        let moved = |entry: &Entry, old: &Place, new: &Place| {
            let moved = Entry { name: new.name.clone(), transaction, ..*entry };
            let (old, new) = (entry.back_pointer(old.parent), moved.back_pointer(new.parent));
            (Act::Repoint { inode: entry.inode, old, new }, moved)
        };
        let (first_act, left) = match &target {
            None => (None, None),
            Some(target) if *mode == RenameMode::Exchange => Some(moved(target, to, from)).unzip(),
            // It holds the source.
            Some(target) if target.inode == from.parent => return Err(FsError::NotEmpty),
            Some(target) => (
                Some(Act::Unlink { inode: target.inode, pointer: target.back_pointer(to.parent) }),
                None,
            ),
        };
        let (act, arrived) = moved(&source, from, to);
        Ok(Some(Course {
            moves: mode.moves((from, targets[0]), (to, targets[1])),
            acts: first_act.into_iter().chain([act]).collect(),
            entries: self.reorder([left, Some(arrived)]),
            inodes: targets.into_iter().flatten().map(|target| target.inode).collect(),
        }))
    }

    pub(crate) async fn begin(
        self,
        txn: &mut Txn<'_>,
        caller: Option<Caller>,
    ) -> Result<Progress, Setback> {
        txn.count_as(Purpose::Upkeep);
        let first = entries::find(txn, self.first()).await?;
        if txn.is_here(self.second().parent).await? {
            let second = entries::find(txn, self.second()).await?;
            match self.course([first, second], txn.new_transaction()?)? {
                None => return Ok(Progress::done(Changed::default())),
                Some(course) if course.is_local(txn).await? => {
                    return self.take_here(txn, course).await;
                }
                Some(_) => {}
            }
        }
        names::begin_holding(txn, caller, &self.first().clone(), true, Plan::Rename(self)).await
    }

    async fn take_here(&self, txn: &mut Txn<'_>, course: Course) -> Result<Progress, Setback> {
        for &(directory, parent) in &course.moves {
            let parent_of =
                async |id| Ok::<_, Setback>(txn.resident(id).await?.directory()?.parent);
            require_outside(parent, directory, parent_of).await?;
        }
        for act in &course.acts {
            act.apply(txn).await?.or_wait()?;
        }
        for (place, entry) in [self.first(), self.second()].into_iter().zip(course.entries) {
            entries::set(txn, place, entry).await?;
        }
        Ok(Progress::done(Changed::default()))
    }

    /// Leaves in `later` what has to follow the settling of the first name.
    pub(crate) async fn run(
        &self,
        namespace: &Namespace,
        errand: &Errand,
        later: &mut Vec<Act>,
    ) -> Ending {
        let (ending, second) = match self.take_held(namespace, errand, later).await {
            Ok(Ok(Course { entries: [first, second], mut inodes, .. })) => {
                inodes.push(self.second().parent);
                let result = Some(Ok(Changed { attributes: None, elsewhere: inodes }));
                (Ending { settlement: Settlement::Set(first), result }, Settlement::Set(second))
            }
            Ok(Err(ending)) => (ending, Settlement::Unchanged),
            Err(error) => (Ending::unchanged(Some(Err(error))), Settlement::Unchanged),
        };
        later.insert(0, Act::Settle(self.second().clone(), errand.id, second));
        ending
    }

    /// The course that has been taken, or why none has though nothing is wrong.
    async fn take_held(
        &self,
        namespace: &Namespace,
        errand: &Errand,
        later: &mut Vec<Act>,
    ) -> Result<Result<Course, Ending>, FsError> {
        let first = names::held_entry(namespace, errand, self.first()).await;
        let hold = Act::Hold(self.second().clone(), Hold { errand: errand.id, hides: true });
        let Performed::Entry(second) = errand.perform(namespace, hold).await? else {
            return Err(acts::mismatch());
        };
        let Some(course) = self.course([first, second], errand.id)? else {
            return Ok(Err(Ending::unchanged(Some(Ok(Changed::default())))));
        };
        if !course.moves.is_empty() {
            later.push(Act::EndMove(errand.id));
            errand.perform(namespace, Act::BeginMove(errand.id)).await?;
        }
        for &(directory, parent) in &course.moves {
            let parent_of = async |id| match errand.perform(namespace, Act::Parent(id)).await? {
                Performed::Parent(parent) => Ok(parent),
                _ => Err(acts::mismatch()),
            };
            require_outside(parent, directory, parent_of).await?;
        }
        match errand.perform(namespace, course.acts[0].clone()).await {
            Ok(Performed::Busy) => return Ok(Err(Ending::unchanged(None))),
            // A target that is gone was removed before a restart.
            Ok(_) | Err(FsError::Stale) => errand.perform_all(namespace, &course.acts[1..]).await,
            Err(error) => return Err(error),
        }
        Ok(Ok(course))
    }
}

impl Course {
    async fn is_local(&self, txn: &Txn<'_>) -> Result<bool, FsError> {
        for act in &self.acts {
            if let Address::Home(inode) = act.address()
                && !txn.is_here(inode).await?
            {
                return Ok(false);
            }
        }
        Ok(self.moves.is_empty() || txn.namespace.groups.map().partitions.len() == 1)
    }
}

/// Fails if `directory` is `ancestor` or lies below it.
pub(crate) async fn require_outside<E: From<FsError>>(
    mut directory: InodeId,
    ancestor: InodeId,
    parent_of: impl AsyncFn(InodeId) -> Result<InodeId, E>,
) -> Result<(), E> {
    for _ in 0..DEPTH_MAX {
        match directory {
            _ if directory == ancestor => return Err(FsError::Invalid.into()),
            InodeId::ROOT => return Ok(()),
            _ => directory = parent_of(directory).await?,
        }
    }
    Err(FsError::TooDeep.into())
}
