//! What a transaction's path locks keep others from changing in main.
//!
//! Nothing enters or leaves a locked subtree, so the transaction's base says for the whole time
//! what is in it.
//!
//! | What is                          | Cannot                             | Exclusive leases |
//! |----------------------------------|------------------------------------|------------------|
//! | *inside*, by any of its names    | change at all                      | none             |
//! | a directory *above*              | get other attributes               | none             |
//! | a name on the *way* down         | be made, removed or moved          |                  |

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use hashlink::LruCache;
use plait_cluster::Groups;
use plait_model::{
    Change, FsError, Inode, InodeId, Kind, Level, Place, PlainPath, Refusal, Target, Tree,
    TreeError, TreeId,
};
use plait_netproto::node::Generation;
use plait_versions::{Reader, View};

use crate::rename::DEPTH_MAX;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};

const KNOWN_MAX: usize = 8192;
const AT_ONCE: usize = 32;
/// For a step that has to read another partition's records, while this one stands still.
const READ_PATIENCE: Duration = Duration::from_millis(200);

pub(crate) struct Enclosure {
    pub tree: TreeId,
    base: Generation,
    paths: Vec<PlainPath>,
    bounds: OnceCell<Bounds>,
    inside: RefCell<LruCache<InodeId, bool>>,
    /// Whether this server has seen every change since the base was sealed, and none was in here.
    pub is_undisturbed: Cell<bool>,
}

struct Bounds {
    reader: Reader,
    tops: BTreeSet<InodeId>,
    /// Whether any of those is a directory.
    is_deep: bool,
    above: BTreeSet<InodeId>,
    way: BTreeSet<Place>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Position {
    Outside,
    Above,
    Inside,
}

impl Enclosure {
    pub(crate) fn of(tree: &Tree) -> Option<Self> {
        Some(Self {
            tree: tree.id,
            base: tree.base,
            paths: tree.locks()?.paths().cloned().collect(),
            bounds: OnceCell::new(),
            inside: RefCell::new(LruCache::new(KNOWN_MAX)),
            is_undisturbed: Cell::new(false),
        })
    }

    async fn bounds(&self, groups: &Groups) -> Result<&Bounds, FsError> {
        if let Some(bounds) = self.bounds.get() {
            return Ok(bounds);
        }
        let (tops, is_deep, above, way) = Default::default();
        let reader = Reader::new(groups, View::at(self.base));
        let mut bounds = Bounds { reader, tops, is_deep, above, way };
        for path in &self.paths {
            let mut at = Some(Target { inode: InodeId::ROOT, kind: Kind::Directory });
            for name in path.names() {
                let Some(Target { inode: parent, .. }) = at else { break };
                let place = Place { parent, name };
                at = bounds.reader.entry(&place).await?.map(|entry| entry.target());
                bounds.above.insert(parent);
                bounds.way.insert(place);
            }
            bounds.tops.extend(at.map(|top| top.inode));
            bounds.is_deep |= at.is_some_and(|top| top.kind == Kind::Directory);
        }
        Ok(self.bounds.get_or_init(|| bounds))
    }

    pub(crate) async fn position(&self, groups: &Groups, id: InodeId) -> Result<Position, FsError> {
        let bounds = self.bounds(groups).await?;
        Ok(match self.holds(bounds, id).await? {
            true => Position::Inside,
            false if bounds.above.contains(&id) => Position::Above,
            false => Position::Outside,
        })
    }

    async fn holds(&self, bounds: &Bounds, id: InodeId) -> Result<bool, FsError> {
        if let Some(is_inside) = self.known(bounds, id) {
            return Ok(is_inside);
        }
        let mut parents = BTreeSet::new();
        if let Some((found, _)) = bounds.reader.locate_bare(id).await? {
            let names = bounds.reader.names(&found).await?;
            parents.extend(names.into_iter().map(|(_, pointer)| pointer.place.parent));
        }
        let mut is_inside = false;
        for parent in parents {
            is_inside = is_inside || self.holds_directory(bounds, parent).await?;
        }
        self.inside.borrow_mut().insert(id, is_inside);
        Ok(is_inside)
    }

    async fn holds_directory(&self, bounds: &Bounds, mut id: InodeId) -> Result<bool, FsError> {
        let mut passed = Vec::new();
        let is_inside = loop {
            if let Some(is_inside) = self.known(bounds, id) {
                break is_inside;
            }
            passed.push(id);
            match bounds.reader.place_of(id).await? {
                Some(_) if passed.len() > DEPTH_MAX => return Err(FsError::TooDeep),
                Some(place) => id = place.parent,
                None => break false,
            }
        };
        self.inside.borrow_mut().extend(passed.into_iter().map(|below| (below, is_inside)));
        Ok(is_inside)
    }

    fn known(&self, bounds: &Bounds, id: InodeId) -> Option<bool> {
        match bounds.tops.contains(&id) {
            false if bounds.is_deep => self.inside.borrow_mut().get(&id).copied(),
            is_top => Some(is_top),
        }
    }

    /// Whether nobody else may change what a name leads to.
    pub(crate) async fn covers(&self, groups: &Groups, place: &Place) -> Result<bool, FsError> {
        let bounds = self.bounds(groups).await?;
        Ok(bounds.way.contains(place) || self.holds(bounds, place.parent).await?)
    }

    /// Parts of a change may be made by other partitions, which do not ask again.
    async fn bars(&self, groups: &Groups, change: &Change) -> Result<bool, FsError> {
        let (places, subject) = match change {
            Change::Create(place, _) | Change::CreateFor(place, ..) => {
                return self.covers(groups, place).await;
            }
            Change::Link(place, id) => (vec![place], Some(*id)),
            Change::Remove { place, .. } => (vec![place], None),
            Change::Rename { from, to, .. } => (vec![from, to], None),
            Change::Migrate(id, _) => (Vec::new(), Some(*id)),
        };
        let (bounds, mut inodes) = (self.bounds(groups).await?, Vec::from_iter(subject));
        for place in places {
            if self.covers(groups, place).await? {
                return Ok(true);
            }
            let entry = bounds.reader.entry(place).await?;
            let file = entry.filter(|entry| entry.kind != Kind::Directory);
            inodes.extend(file.map(|file| file.inode));
        }
        for id in inodes {
            if self.holds(bounds, id).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn in_force(txn: &Txn<'_>) -> Vec<Rc<Enclosure>> {
    match (txn.namespace.tree, txn.actor) {
        (TreeId::MAIN, Actor::Client(_) | Actor::Deferring(_)) => txn.namespace.trees.enclosures(),
        _ => Vec::new(),
    }
}

async fn in_time<T>(
    txn: &Txn<'_>,
    read: impl Future<Output = Result<T, FsError>>,
) -> Result<T, Setback> {
    // Out of reach, another partition's records keep its writers waiting, and fail nobody.
    let outcome = txn.namespace.host.within(READ_PATIENCE, Box::pin(read)).await;
    outcome.and_then(Result::ok).ok_or(Setback::Wait)
}

/// Notes for the rest of the step what may not be done to an inode that it has met.
pub(crate) async fn note_visit(txn: &Txn<'_>, id: InodeId, inode: &Inode) -> Result<(), Setback> {
    for enclosure in in_force(txn).iter().filter(|one| inode.lineage.born <= one.base) {
        match (in_time(txn, enclosure.position(&txn.namespace.groups, id)).await?, txn.actor) {
            (Position::Outside, _) => {}
            // By a lease from before the lock.
            (_, Actor::Deferring(_)) => enclosure.is_undisturbed.set(false),
            (Position::Above, _) => txn.capped.borrow_mut().push(id),
            (Position::Inside, _) => txn.claimed.borrow_mut().push(id),
        }
    }
    Ok(())
}

/// For a change that has not been made under a lease.
pub(crate) async fn admit(txn: &Txn<'_>, change: &Change) -> Result<(), Setback> {
    for enclosure in in_force(txn) {
        if in_time(txn, enclosure.bars(&txn.namespace.groups, change)).await? {
            return Err(Setback::Wait);
        }
    }
    Ok(())
}

/// Recalls the exclusive leases that were given before a lock. False if any of them has been used
/// since its base was sealed.
pub(crate) async fn clear(main: &Namespace, tree: TreeId) -> Result<bool, Refusal> {
    let enclosure = main.trees.enclosures().into_iter().find(|one| one.tree == tree);
    let enclosure = enclosure.ok_or(TreeError::Aborted)?;
    let leased = async |_: &mut Txn<'_>| match main.sessions.borrow().is_in_grace() {
        true => Err(Setback::Wait),
        false => Ok(Vec::from_iter(main.leases.borrow().at_least(Level::Exclusive))),
    };
    let place = async |(id, _)| {
        let position = enclosure.position(&main.groups, id).await?;
        Ok::<_, FsError>((position > Position::Outside).then_some(id))
    };
    let placed = stream::iter(main.rounds.wait_out(main, leased).await?).map(place);
    let inodes: Vec<_> = placed.buffer_unordered(AT_ONCE).try_collect().await?;
    let recall = async |txn: &mut Txn<'_>| {
        inodes.iter().flatten().try_for_each(|&id| txn.clear_way(id, Level::Shared))
    };
    main.rounds.wait_out(main, recall).await?;
    Ok(enclosure.is_undisturbed.get())
}
