//! Remembers which items of a group change, for whoever is copying it while it is in use.
//!
//! Nothing here is durable. A copier whose list has been dropped is told so, and starts again.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_netproto::node::{Epoch, GroupId, Item, NodeError};

use crate::keys;

const GROUPS_MAX: usize = 32;
const ITEMS_MAX: usize = 65_536;
/// A list that nobody has asked for in this long has lost its copier.
const IDLE_MAX: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct Tracking(BTreeMap<GroupId, List>);

struct List {
    ticket: Epoch,
    touched: BTreeSet<Item>,
    /// Counts the handouts, so that one whose reply was lost is noticed.
    handouts: u64,
    asked: Instant,
}

impl Tracking {
    /// Starts a list, in place of one with an earlier ticket. The longest idle makes room.
    pub(crate) fn start(&mut self, group: GroupId, ticket: Epoch, now: Instant) {
        if self.0.get(&group).is_some_and(|list| list.ticket >= ticket) {
            return;
        }
        self.0.insert(group, List { ticket, touched: BTreeSet::new(), handouts: 0, asked: now });
        let idlest = self.0.iter().min_by_key(|(_, list)| list.asked).map(|(&group, _)| group);
        if let Some(idlest) = idlest.filter(|_| self.0.len() > GROUPS_MAX) {
            self.0.remove(&idlest);
        }
    }

    pub(crate) fn stop(&mut self, group: GroupId, ticket: Epoch) {
        self.0.retain(|&other, list| other != group || list.ticket > ticket);
    }

    /// Takes in the keys of the index that a call on `group` has changed.
    pub(crate) fn note<'a>(
        &mut self,
        group: GroupId,
        changed: impl Iterator<Item = &'a Bytes>,
        now: impl Fn() -> Instant,
    ) {
        let Some(list) = self.0.get_mut(&group) else { return };
        list.touched.extend(changed.filter_map(|key| keys::item_of(key)));
        if list.touched.len() > ITEMS_MAX || now() - list.asked > IDLE_MAX {
            self.0.remove(&group);
        }
    }

    /// Hands out and forgets up to `limit` items.
    pub(crate) fn take(
        &mut self,
        group: GroupId,
        (ticket, handout): (Epoch, u64),
        limit: u32,
        now: Instant,
    ) -> Result<Vec<Item>, NodeError> {
        let list = self.0.get_mut(&group);
        let list = list.filter(|list| (list.ticket, list.handouts) == (ticket, handout));
        let list = list.ok_or(NodeError::Untracked)?;
        (list.handouts, list.asked) = (handout + 1, now);
        Ok(std::iter::from_fn(|| list.touched.pop_first()).take(limit as usize).collect())
    }
}
