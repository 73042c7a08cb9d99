//! Getting the leases with which a change to names can be deferred, where that is cheaper than
//! having the server make it.
//!
//! Clients that all keep changing one directory take it in *shifts*. A handover costs as much as a few
//! changes by the server, and a shift has room for a hundred.

use std::cell::Cell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use plait_model::{Change, Kind, Level, NewKind, Place};
use plait_runtime::Pending;

use crate::leases::{self, is_ours};
use crate::node::Node;
use crate::queries;
use crate::shared::{Counted, Shared};

/// The longest that a recall is put off.
const SHIFT: Duration = Duration::from_millis(10);
/// A shift ends early if no change comes for this long.
const LULL: Duration = Duration::from_millis(2);
/// So many changes that have gone to the server, each soon after the last, earn a shift. Meanwhile
/// those who only read have the directory too.
const STREAK_MIN: u32 = 4;
const STREAK_PAUSE_MAX: Duration = Duration::from_millis(50);
/// A lease may not be had at all, as when a path below its directory is locked.
const PATIENCE: Duration = Duration::from_millis(100);
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// Of one directory.
#[derive(Default)]
pub(crate) struct Shifts {
    streak: Cell<u32>,
    last_change: Cell<Option<Instant>>,
    askers: Cell<u32>,
    ends: Cell<Option<Instant>>,
    refused_until: Cell<Option<Instant>>,
}

impl Shifts {
    /// While it is, changes are deferred although the lease has been recalled.
    pub(crate) fn is_on(&self) -> bool {
        self.ends.get().is_some()
    }

    fn may_ask(&self, shared: &Shared) -> bool {
        self.refused_until.get() < Some(shared.host.now())
    }

    pub(crate) fn end(&self) {
        self.ends.set(None);
    }
}

/// Whatever comes of this, the server can still make the change.
pub(crate) async fn prepare(shared: &Shared, change: &Change) {
    let taken: &[&Place] = match change {
        Change::Create(_, new) if new.kind == NewKind::Directory && shared.sessions.len() > 1 => {
            return;
        }
        Change::Create(..) | Change::Link(..) => &[],
        Change::Remove { place, .. } => &[place],
        Change::Rename { from, to, .. } if from.parent == to.parent => &[from, to],
        Change::Rename { .. } | Change::Migrate(..) | Change::CreateFor(..) => return,
    };
    let Some(directory) = shared.cache.find(change.subject()) else { return };
    let (shifts, now) = (&directory.shifts, shared.host.now());
    let earlier = shifts.last_change.replace(Some(now));
    if !is_ours(shared, &directory) {
        let goes_on = earlier.is_some_and(|earlier| now < earlier + STREAK_PAUSE_MAX);
        shifts.streak.update(|streak| if goes_on { streak + 1 } else { 0 });
        if shifts.streak.get() >= STREAK_MIN && shifts.may_ask(shared) {
            begin_shift(shared, &directory).await;
        } else {
            return;
        }
    }
    for place in taken {
        let target = queries::cached_name(shared, &directory, place).flatten();
        // A directory that another client has is likely to be in its use.
        let is_worth_it = |node: &Rc<Node>| {
            node.partition == directory.partition
                && node.level() < Level::Exclusive
                && (node.lease.get().alone || target.is_some_and(|it| it.kind != Kind::Directory))
        };
        if let Some(node) = target.and_then(|it| shared.cache.find(it.inode)).filter(is_worth_it)
            && shifts.may_ask(shared)
        {
            drop(take(shared, &node, shifts).await);
        }
    }
}

fn take<'a>(
    shared: &'a Shared,
    node: &'a Node,
    shifts: &'a Shifts,
) -> Pending<'a, Option<Counted<'a>>> {
    Box::pin(async move {
        let lease =
            shared.host.within(PATIENCE, leases::hold(shared, node, Level::Exclusive)).await;
        if lease.is_none() {
            shifts.refused_until.set(Some(shared.host.now() + REFUSAL_TIME));
        }
        lease?.ok()
    })
}

async fn begin_shift(shared: &Shared, directory: &Node) {
    let shifts = &directory.shifts;
    shifts.streak.set(0);
    let _asking = Counted::new(&shifts.askers, &directory.changed);
    if take(shared, directory, shifts).await.is_some() && !directory.lease.get().yielding {
        let now = shared.host.now();
        shifts.ends.set(Some(now + SHIFT));
        shifts.last_change.set(Some(now));
    }
}

/// For a recall, which may have come together with the grant.
pub(crate) async fn wait_out(shared: &Shared, node: &Node) {
    let shifts = &node.shifts;
    node.changed.until(|| shifts.askers.get() == 0 || node.level() < Level::Exclusive).await;
    while let Some((ends, last)) = shifts.ends.get().zip(shifts.last_change.get())
        && let left = ends.min(last + LULL) - shared.host.now()
        && !left.is_zero()
    {
        shared.host.sleep(left).await;
    }
}
