//! Frees what only a deleted snapshot, a branch that has ended or an abandoned stage has held.
//!
//! A tree is forgotten last, so after a restart the work is simply done again. Objects go before
//! the records that lead to them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use plait_model::keys::{self, Table};
use plait_model::{
    FsError, InodeId, Refusal, Stored, Stripe, StripeIndex, Tree, TreeState, decode,
};
use plait_netproto::node::{Generation, GroupId, ObjectId, Op, Purpose};
use plait_runtime::Signal;
use plait_versions::{Pages, View, history};

use crate::intention::{Intention, Topic};
use crate::objects::{self, NEVER};
use crate::server::Namespace;
use crate::trees;
use crate::txn::{Actor, Txn};

/// Of the litter in one step.
const STRETCH: usize = 256;
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// Between two passes. Transactions end by the hundred, and those that end together share the work.
const GATHER_PAUSE: Duration = Duration::from_millis(50);
const TREES_AT_ONCE: usize = 64;

#[derive(Default)]
pub(crate) struct Reaper {
    /// The stripes that are being cloned. Their clones are retired until they have been made.
    spared: RefCell<Vec<(InodeId, StripeIndex)>>,
    is_wanted: Cell<bool>,
    is_working: Cell<bool>,
    woken: Signal,
}

pub(crate) struct Spared<'a>(&'a Reaper, (InodeId, StripeIndex));

impl Drop for Spared<'_> {
    fn drop(&mut self) {
        let mut spared = self.0.spared.borrow_mut();
        if let Some(at) = spared.iter().position(|&stripe| stripe == self.1) {
            spared.swap_remove(at);
        }
        self.0.wake();
    }
}

/// Keys to delete, once the object that they lead to has been removed.
#[derive(Default)]
struct Litter {
    keys: Vec<Bytes>,
    object: Option<(GroupId, ObjectId)>,
}

impl Reaper {
    pub(crate) fn wake(&self) {
        self.is_wanted.set(true);
        self.woken.notify();
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.is_wanted.get() || self.is_working.get()
    }

    pub(crate) fn spare(&self, id: InodeId, index: StripeIndex) -> Spared<'_> {
        self.spared.borrow_mut().push((id, index));
        Spared(self, (id, index))
    }

    pub(crate) async fn run(&self, main: &Namespace) {
        loop {
            self.is_working.set(true);
            // One that has to wait for a node does not hold up the others.
            self.is_wanted.set(false);
            let outcome = scraps(main).await.and(reap(main).await);
            self.is_working.set(false);
            if let Err(refusal) = outcome {
                tracing::warn!(?refusal, "cannot free an old version yet");
                main.host.sleep(RETRY_PAUSE).await;
            } else {
                main.host.sleep(GATHER_PAUSE).await;
                self.woken.until(|| self.is_wanted.get()).await;
            }
        }
    }
}

/// The retired objects that no generation has had.
async fn scraps(main: &Namespace) -> Result<(), Refusal> {
    sweep(main, history::ended_within(history::RETIRED, NEVER, NEVER), async |ended, _| {
        let (key, _) = history::parse_ended(ended).ok_or(FsError::Invalid)?;
        let object = history::parse_retired(&key).ok_or(FsError::Invalid)?;
        let (id, index, _) = keys::parse_object(object);
        // It may have been put to use since the scan. In a step, that cannot be under way.
        let look = async |txn: &mut Txn<'_>| {
            let is_spared =
                index.is_some_and(|index| main.reaper.spared.borrow().contains(&(id, index)));
            Ok(txn.read::<GroupId>(key.clone()).await?.filter(|_| !is_spared))
        };
        let group = main.step(Actor::Server, look).await?;
        Ok(group
            .map(|group| Litter { keys: vec![ended.clone(), key], object: Some((group, object)) }))
    })
    .await
}

async fn reap(main: &Namespace) -> Result<(), Refusal> {
    // What only a tree's base has had ended after it, and no later than the next pin.
    let (now, mut gaps) = (main.mark().generation, BTreeMap::<_, Vec<_>>::new());
    for tree in main.trees.select(|tree| tree.state == TreeState::Reaping) {
        let next_pin = main.trees.first_pin_from(tree.base).unwrap_or(now);
        gaps.entry((tree.base != View::NOTHING).then_some(next_pin)).or_default().push(tree);
    }
    if gaps.is_empty() {
        return Ok(());
    }
    let oldest = main.trees.first_pin_from(NEVER).unwrap_or(now);
    sweep(main, history::born_within(NEVER, oldest), async |key, _| Ok(Some(Litter::of(key))))
        .await?;
    let mut outcome = Ok(());
    for (last, trees) in gaps {
        let first = trees.iter().map(|tree| Generation(tree.base.0 + 1)).min();
        let swept = match first.zip(last) {
            Some((first, last)) => old_versions(main, first, last).await,
            None => Ok(()),
        };
        for some in trees.chunks(TREES_AT_ONCE) {
            let emptied = join_all(some.iter().map(|tree| overlay(main, tree))).await;
            let forget = async |txn: &mut Txn<'_>| {
                let done = some
                    .iter()
                    .zip(&emptied)
                    .filter(|(_, emptied)| swept.is_ok() && emptied.is_ok());
                done.for_each(|(tree, _)| trees::store(txn, tree.id, None));
                Ok(())
            };
            outcome = outcome.and(main.step(Actor::Server, forget).await);
            outcome = outcome.and(emptied.into_iter().collect());
        }
        outcome = outcome.and(swept);
    }
    outcome
}

/// Those that have ended from one generation on, up to and with another.
async fn old_versions(
    main: &Namespace,
    first: Generation,
    last: Generation,
) -> Result<(), Refusal> {
    let unpinned =
        async |ended: &Bytes, born: &Bytes| old_version(main, ended, decode(born)?).await;
    let tables = Table::ALL.map(|table| table as u8).into_iter().chain([history::RETIRED]);
    let sweeps =
        tables.map(|table| sweep(main, history::ended_within(table, first, last), &unpinned));
    join_all(sweeps).await.into_iter().collect()
}

async fn overlay(main: &Namespace, tree: &Tree) -> Result<(), Refusal> {
    if main.records.has_nothing_of(tree.id) {
        return Ok(());
    }
    let close = async |intention| {
        if let Intention::Tidy(_, inode) = intention {
            main.rounds.lazy.borrow_mut().push((tree.id, Topic::Tidy(tree.id).close(inode.0)));
        }
    };
    Topic::Tidy(tree.id).for_each(&main.records.group, close).await?;
    while main.rounds.lazy.borrow().iter().any(|&(of, _)| of == tree.id) {
        main.step(Actor::Server, async |txn| Ok(txn.header().batches)).await?;
    }
    let own_object = |key: &Bytes, value: &Bytes| -> Result<_, FsError> {
        let (Some(table), Some((id, part))) = (Table::holding(key), keys::parse(key)) else {
            return Ok(None);
        };
        let (group, index, born) = match (table, history::uncover(value)?) {
            (Table::Stripes, Some(record)) => decode::<Stripe>(&record)
                .map(|stripe| (stripe.group, Some(StripeIndex(part)), stripe.born))?,
            (Table::Inodes, Some(record)) => match decode(&record)? {
                Stored::Here { inode, .. } if inode.file().is_ok() => {
                    (main.records.group.id(), None, inode.file()?.head)
                }
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        Ok((born.generation > tree.base).then(|| (group, keys::object(id, index, born))))
    };
    sweep(main, keys::starting_with(&keys::in_tree(tree.id, &Bytes::new())), async |key, value| {
        Ok(Some(Litter { object: own_object(&keys::split(key).1, value)?, ..Litter::of(key) }))
    })
    .await
}

async fn old_version(
    main: &Namespace,
    ended: &Bytes,
    born: Generation,
) -> Result<Option<Litter>, Refusal> {
    let (key, until) = history::parse_ended(ended).ok_or(FsError::Invalid)?;
    if main.trees.pins(born..until) {
        return Ok(None);
    }
    let mut litter = Litter::of(ended);
    if let Some(object) = history::parse_retired(&key) {
        let group =
            main.records.group.get(key.clone()).await?.as_deref().map(decode).transpose()?;
        litter.object = group.map(|group| (group, object));
        litter.keys.push(key);
    } else {
        let inode = keys::parse(&key).filter(|_| Table::holding(&key) == Some(Table::Inodes));
        litter.keys.extend(inode.map(|(inode, _)| history::born(born, inode)));
        litter.keys.push(history::past(&key, until));
    }
    Ok(Some(litter))
}

impl Litter {
    fn of(key: &Bytes) -> Self {
        Self { keys: vec![key.clone()], object: None }
    }
}

/// Deletes those of some stored keys whose values are picked.
pub(crate) async fn clear(
    main: &Namespace,
    bounds: (Bytes, Bytes),
    pick: impl Fn(&Bytes) -> bool,
) -> Result<(), Refusal> {
    sweep(main, bounds, async |key, value| Ok(pick(value).then(|| Litter::of(key)))).await
}

/// It goes on past an object that cannot be removed, and fails at the end.
async fn sweep(
    main: &Namespace,
    bounds: (Bytes, Bytes),
    pick: impl AsyncFn(&Bytes, &Bytes) -> Result<Option<Litter>, Refusal>,
) -> Result<(), Refusal> {
    let (mut pages, mut outcome) = (Pages::raw(&main.records.group, bounds), Ok(()));
    while let Some(page) = pages.next().await? {
        for stretch in page.chunks(STRETCH) {
            let picked = join_all(stretch.iter().map(|(key, value)| pick(key, value))).await;
            let litter =
                picked.into_iter().filter_map(Result::transpose).collect::<Result<_, _>>()?;
            outcome = Box::pin(remove(main, litter)).await.and(outcome);
        }
    }
    outcome
}

async fn remove(main: &Namespace, litter: Vec<Litter>) -> Result<(), Refusal> {
    let home = main.records.group.id();
    let removals = join_all(litter.iter().map(async |litter| match litter.object {
        Some((group, object)) if group != home => {
            objects::change(main, group, Op::Remove { object }, Purpose::Freeing).await
        }
        _ => Ok(()),
    }));
    let removals = removals.await;
    let step = async |txn: &mut Txn<'_>| {
        for (litter, _) in litter.iter().zip(&removals).filter(|(_, removal)| removal.is_ok()) {
            litter.keys.iter().for_each(|key| txn.delete(key.clone()));
            let head = litter.object.filter(|&(group, _)| group == home);
            head.into_iter().for_each(|(_, object)| txn.push(Op::Remove { object }));
        }
        Ok(())
    };
    main.step(Actor::Server, step).await?;
    removals.into_iter().collect()
}
