//! A change to names that is made in the cache, by the same rules as on a server.

use std::rc::Rc;

use plait_model::{
    Attributes, Change, FsError, Inode, InodeId, Kind, Level, NewKind, Place, RenameMode, Target,
    Timestamp, Work,
};

use crate::leases::is_ours;
use crate::node::Node;
use crate::shared::Shared;
use crate::{news, queries};

/// A change as it would leave the cache.
pub(crate) struct Draft<'a> {
    shared: &'a Shared,
    now: Timestamp,
    /// The first is the change's subject.
    inodes: Vec<(Rc<Node>, Inode)>,
    names: Vec<(Place, Option<Target>)>,
    born: Option<(InodeId, Inode)>,
    named: Option<Attributes>,
}

/// Why a draft was given up: the change fails, or for `None` it is for the server to make.
type Refused = Option<FsError>;

impl<'a> Draft<'a> {
    /// `None` unless we have all that the change touches exclusively, and on one partition.
    pub(crate) fn of(shared: &'a Shared, change: &Change) -> Option<Result<Self, FsError>> {
        let mut draft = Self {
            shared,
            now: shared.now(),
            inodes: Vec::new(),
            names: Vec::new(),
            born: None,
            named: None,
        };
        match draft.make(change) {
            Ok(()) => Some(Ok(draft)),
            Err(refused) => refused.map(Err),
        }
    }

    fn make(&mut self, change: &Change) -> Result<(), Refused> {
        let now = self.now;
        match change {
            Change::Create(place, node) => {
                self.require_free(place)?;
                // With several partitions, the server picks one for each directory.
                let is_spread = node.kind == NewKind::Directory && self.shared.sessions.len() > 1;
                let session = self.shared.session(self.inodes[0].0.partition.get())?;
                let id = session
                    .pool
                    .borrow()
                    .clone()
                    .take()
                    .filter(|_| !is_spread && self.shared.cache.has_room_for_a_lease());
                let (id, inode) =
                    (id.ok_or(None)?, node.born(place.parent, self.inode(place.parent)?, now)?);
                self.named = Some(inode.attributes(id));
                self.set(place, None, Some(Target { inode: id, kind: inode.body.kind() }))?;
                self.born = Some((id, inode));
            }
            Change::Link(place, id) => {
                self.require_free(place)?;
                let is_whole = !self.shared.losses.has(*id);
                let inode = self.inode(*id).ok().filter(|_| is_whole).ok_or(None)?;
                inode.link(now)?;
                let attributes = inode.attributes(*id);
                self.named = Some(attributes);
                self.set(place, None, Some(Target { inode: *id, kind: attributes.kind }))?;
            }
            Change::Remove { place, directory } => {
                let target = self.find(place)?.ok_or(FsError::NotFound)?.may_remove(*directory)?;
                self.inode(target.inode)?.unlink(now)?;
                self.set(place, Some(target), None)?;
            }
            Change::Rename { from, to, mode } => self.rename(from, to, *mode)?,
            Change::Migrate(..) | Change::CreateFor(..) => return Err(None),
        }
        Ok(())
    }

    fn rename(&mut self, from: &Place, to: &Place, mode: RenameMode) -> Result<(), Refused> {
        let (source, target) = (self.find(from)?, self.find(to)?);
        let left = target.filter(|_| mode == RenameMode::Exchange);
        if source.into_iter().chain(left).any(|moved| self.shared.losses.has(moved.inode)) {
            return Err(None);
        }
        // Only a server can rule out a cycle.
        if !mode.permits(source, target)? || !mode.moves((from, source), (to, target)).is_empty() {
            return Err(None);
        }
        let now = self.now;
        match (target, left) {
            (_, Some(left)) => self.inode(left.inode)?.moved_to(from.parent, now),
            (Some(target), None) => self.inode(target.inode)?.unlink(now)?,
            (None, None) => {}
        }
        self.inode(source.ok_or(None)?.inode)?.moved_to(to.parent, now);
        self.set(from, source, left)?;
        self.set(to, target, source)
    }

    fn inode(&mut self, id: InodeId) -> Result<&mut Inode, Refused> {
        if let Some(index) = self.inodes.iter().position(|(node, _)| node.id == id) {
            return Ok(&mut self.inodes[index].1);
        }
        let is_beside = |node: &Rc<Node>| {
            self.inodes.first().is_none_or(|(first, _)| first.partition == node.partition)
        };
        let node = self
            .shared
            .cache
            .find(id)
            .filter(|node| is_ours(self.shared, node) && is_beside(node))
            .ok_or(None)?;
        let inode = node.inode.borrow().clone().ok_or(None)?;
        Ok(&mut self.inodes.push_mut((node, inode)).1)
    }

    fn find(&mut self, place: &Place) -> Result<Option<Target>, Refused> {
        self.inode(place.parent)?.living_directory(place.parent)?;
        queries::cached_name(self.shared, &self.shared.cache.node(place.parent), place).ok_or(None)
    }

    fn require_free(&mut self, place: &Place) -> Result<(), Refused> {
        self.find(place)?.map_or(Ok(()), |_| Err(Some(FsError::Exists)))
    }

    fn set(
        &mut self,
        place: &Place,
        old: Option<Target>,
        new: Option<Target>,
    ) -> Result<(), Refused> {
        let (now, [old_kind, new_kind]): (_, [Option<Kind>; 2]) =
            (self.now, [old, new].map(|target| target.map(|target| target.kind)));
        self.inode(place.parent)?.replace_entry(old_kind, new_kind, now);
        self.names.push((place.clone(), new));
        Ok(())
    }

    pub(crate) fn commit(mut self, change: Change) -> Option<Attributes> {
        let shared = self.shared;
        let (partition, born) =
            (self.inodes[0].0.partition.get(), self.born.as_ref().map(|&(id, _)| id));
        if let Some((id, inode)) = self.born.take() {
            shared.sessions[usize::from(partition.0)].pool.borrow_mut().spend(id);
            let node = shared.cache.node(id);
            node.update_lease(|lease| (lease.level, lease.alone) = (Level::Exclusive, true));
            node.exposure.pages_are_current.set(true);
            self.inodes.push((node, inode));
        }
        let nodes = self.inodes.iter().map(|(node, _)| Rc::clone(node)).collect();
        let sequence =
            shared.backlog.push(shared, Work::Names(change, born), self.now, nodes, None, None);
        for (node, inode) in self.inodes {
            node.users.orphaned.update(|orphaned| orphaned || inode.is_orphan(node.id));
            node.saving
                .born
                .update(|earlier| if born == Some(node.id) { sequence } else { earlier });
            news::adopt(shared, &node, inode);
        }
        for (place, target) in self.names {
            let directory = shared.cache.node(place.parent);
            shared.names.borrow_mut().set(
                &directory,
                place,
                target,
                sequence,
                shared.backlog.settled(),
            );
        }
        self.named
    }
}
