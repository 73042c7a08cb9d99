//! Who has which lease, and which inodes are too contended for any to last.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::time::Instant;

use hashlink::LruCache;
use plait_model::{CONTENTION_TIME, Grant, InodeId, LEASES_MAX, LeaseSerial, Level, Release};
use plait_netproto::ClientId;

/// What one takes in memory.
const LEASE_BYTES: usize = 80;
const CONTENDED_MAX: usize = 4096;

pub(crate) struct Leases {
    leases: BTreeMap<(InodeId, ClientId), Lease>,
    counts: BTreeMap<ClientId, usize>,
    /// How many exclusive ones each client has, if it has any.
    exclusive: BTreeMap<ClientId, usize>,
    /// Of all the trees of the partition together.
    total: Rc<Cell<usize>>,
    /// Past this, clients get only the leases that they need.
    bytes_max: usize,
    issued: LeaseSerial,
    /// Inodes whose removal waits for their last pin.
    awaited: BTreeSet<InodeId>,
    contended: LruCache<InodeId, Contention>,
    pub recalls: u64,
}

#[derive(Clone, Copy)]
struct Lease {
    level: Level,
    serial: LeaseSerial,
    /// What its holder has been asked to go down to.
    recalled: Option<Level>,
}

struct Contention {
    until: Instant,
    visitor: Option<ClientId>,
    /// Whether two clients have used the inode since its last change.
    shared: bool,
}

impl Leases {
    /// For another tree, within the same bound.
    pub(crate) fn sibling(&self) -> Self {
        let mut sibling = Self::new(self.bytes_max);
        sibling.total = Rc::clone(&self.total);
        sibling
    }

    pub(crate) fn new(bytes_max: usize) -> Self {
        let (leases, counts, exclusive, total, issued, awaited, recalls) = Default::default();
        let contended = LruCache::new(CONTENDED_MAX);
        Self { leases, counts, exclusive, total, bytes_max, issued, awaited, contended, recalls }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.total.get() * LEASE_BYTES
    }

    fn on(&self, inode: InodeId) -> impl Iterator<Item = (ClientId, &Lease)> {
        let all = (inode, ClientId(0))..=(inode, ClientId(u64::MAX));
        self.leases.range(all).map(|(&(_, client), lease)| (client, lease))
    }

    pub(crate) fn level(&self, inode: InodeId, client: ClientId) -> Level {
        self.leases.get(&(inode, client)).map_or(Level::None, |lease| lease.level)
    }

    /// The strongest lease of any client but this one.
    pub(crate) fn others(&self, inode: InodeId, client: Option<ClientId>) -> Level {
        let others = self.on(inode).filter(|&(other, _)| Some(other) != client);
        others.map(|(_, lease)| lease.level).max().unwrap_or_default()
    }

    pub(crate) fn has_exclusive(&self, inode: InodeId) -> Option<ClientId> {
        self.on(inode).find(|(_, lease)| lease.level == Level::Exclusive).map(|(client, _)| client)
    }

    pub(crate) fn at_least(&self, level: Level) -> impl Iterator<Item = (InodeId, ClientId)> {
        self.leases.iter().filter(move |(_, lease)| lease.level >= level).map(|(&key, _)| key)
    }

    pub(crate) fn exclusive_holders(&self) -> impl Iterator<Item = ClientId> {
        self.exclusive.keys().copied()
    }

    fn recount(&mut self, client: ClientId, old: Level, new: Level) {
        let [old, new] = [old, new].map(|level| usize::from(level == Level::Exclusive));
        if old != new {
            let count = self.exclusive.remove(&client).unwrap_or(0) + new - old;
            self.exclusive.extend((count > 0).then_some((client, count)));
        }
    }

    pub(crate) fn being_recalled(&self, inode: InodeId) -> impl Iterator<Item = ClientId> {
        self.on(inode).filter(|(_, lease)| lease.recalled.is_some()).map(|(client, _)| client)
    }

    pub(crate) fn is_at_limit(&self, client: ClientId) -> bool {
        self.counts.get(&client).is_some_and(|&count| count >= LEASES_MAX)
    }

    pub(crate) fn has_room(&self, client: ClientId) -> bool {
        self.bytes() < self.bytes_max && !self.is_at_limit(client)
    }

    /// Never lowers a lease.
    pub(crate) fn grant(
        &mut self,
        inode: InodeId,
        client: ClientId,
        level: Level,
        now: Instant,
    ) -> Grant {
        self.issued.0 += 1;
        let (level, serial) = (level.max(self.level(inode, client)), self.issued);
        self.insert(inode, client, level, serial);
        let alone = self.others(inode, Some(client)) == Level::None;
        Grant { level, serial, contended: self.is_contended(inode, now), alone }
    }

    /// Records a lease that its holder knows of already.
    pub(crate) fn assume(&mut self, inode: InodeId, client: ClientId, level: Level) {
        if level > self.level(inode, client) {
            self.insert(inode, client, level, LeaseSerial::default());
        }
    }

    fn insert(&mut self, inode: InodeId, client: ClientId, level: Level, serial: LeaseSerial) {
        let old = self.leases.insert((inode, client), Lease { level, serial, recalled: None });
        self.recount(client, old.map_or(Level::None, |old| old.level), level);
        if old.is_none() {
            *self.counts.entry(client).or_default() += 1;
            self.total.update(|total| total + 1);
        }
    }

    /// The clients that have more than `keep`, each with the release to ask for unless it has been.
    pub(crate) fn recall(
        &mut self,
        inode: InodeId,
        keep: Level,
        spared: Option<ClientId>,
        now: Instant,
    ) -> Vec<(ClientId, Option<Release>)> {
        let all = self.leases.range_mut((inode, ClientId(0))..=(inode, ClientId(u64::MAX)));
        let in_the_way =
            all.filter(|((_, client), lease)| Some(*client) != spared && lease.level > keep);
        let ask = |(&(_, client), lease): (&(InodeId, ClientId), &mut Lease)| {
            let is_new = lease.recalled.is_none_or(|asked| asked > keep);
            lease.recalled = if is_new { Some(keep) } else { lease.recalled };
            self.recalls += u64::from(is_new);
            (client, is_new.then_some(Release { inode, serial: lease.serial, level: keep }))
        };
        let holders: Vec<_> = in_the_way.map(ask).collect();
        if keep == Level::Pin && !holders.is_empty() {
            self.contended.insert(
                inode,
                Contention { until: now + CONTENTION_TIME, visitor: spared, shared: false },
            );
        }
        holders
    }

    /// True if the client has nothing left of the lease.
    pub(crate) fn release(&mut self, client: ClientId, release: Release) -> bool {
        let key = (release.inode, client);
        // Otherwise it has been granted again, and the client will hear of that.
        let Some(lease) = self.leases.get_mut(&key).filter(|lease| lease.serial == release.serial)
        else {
            return false;
        };
        let (old, new) = (lease.level, lease.level.min(release.level));
        lease.level = new;
        lease.recalled = lease.recalled.filter(|&asked| asked < lease.level);
        self.recount(client, old, new);
        let is_gone = new == Level::None;
        if is_gone {
            self.leases.remove(&key);
            self.total.update(|total| total - 1);
            self.counts.entry(client).and_modify(|count| *count -= 1);
        }
        is_gone
    }

    /// Gives a client just these leases, and returns the inodes on which it has lost all.
    pub(crate) fn replace(
        &mut self,
        client: ClientId,
        claims: Vec<(InodeId, Level)>,
    ) -> Vec<InodeId> {
        let count = self.counts.remove(&client).unwrap_or(0);
        self.exclusive.remove(&client);
        self.total.update(|total| total - count);
        let earlier = self.leases.extract_if(.., |&(_, holder), _| holder == client);
        let mut lost: Vec<_> = earlier.map(|((inode, _), _)| inode).collect();
        claims.into_iter().for_each(|(inode, level)| self.assume(inode, client, level));
        lost.retain(|&inode| self.level(inode, client) == Level::None);
        lost
    }

    /// Drops the leases on inodes that a refused round was to have made.
    pub(crate) fn revoke(&mut self, inodes: Range<InodeId>) {
        let all = (inodes.start, ClientId(0))..(inodes.end, ClientId(0));
        for ((_, client), lease) in Vec::from_iter(self.leases.extract_if(all, |_, _| true)) {
            self.recount(client, lease.level, Level::None);
            self.total.update(|total| total - 1);
            self.counts.entry(client).and_modify(|count| *count -= 1);
        }
    }

    /// Whether an inode that has no name is pinned. If so, its last release will be noticed.
    pub(crate) fn must_keep(&mut self, inode: InodeId) -> bool {
        let is_pinned = self.others(inode, None) > Level::None;
        if is_pinned {
            self.awaited.insert(inode);
        }
        is_pinned
    }

    pub(crate) fn stops_awaiting(&mut self, inode: InodeId) -> bool {
        self.others(inode, None) == Level::None && self.awaited.remove(&inode)
    }

    /// The clients that keep removed inodes alive.
    pub(crate) fn keepers(&self) -> impl Iterator<Item = ClientId> {
        self.awaited.iter().flat_map(|&inode| self.on(inode)).map(|(client, _)| client)
    }

    pub(crate) fn is_contended(&self, inode: InodeId, now: Instant) -> bool {
        self.contended.peek(&inode).is_some_and(|contention| now < contention.until)
    }

    /// An inode stays contended for as long as it changes while several clients use it.
    pub(crate) fn visit(&mut self, inode: InodeId, client: ClientId, changes: bool, now: Instant) {
        let Some(contention) = self.contended.get_mut(&inode).filter(|found| now < found.until)
        else {
            return;
        };
        contention.shared |= contention.visitor.replace(client) != Some(client);
        if changes && std::mem::take(&mut contention.shared) {
            contention.until = now + CONTENTION_TIME;
        }
    }
}

/// A transaction's tree ends with its leases in force.
impl Drop for Leases {
    fn drop(&mut self) {
        self.total.update(|total| total - self.leases.len());
    }
}
