//! Inodes as a step sees them. Reading or changing one notes the leases that are in the way, so no
//! operation can forget to recall them.

use bytes::BytesMut;
use plait_model::keys::{self, Table};
use plait_model::{Body, Extras, FsError, Inode, InodeId, Level, News, Regions, Stored, TreeId};

use crate::acts::Act;
use crate::effects::Effect;
use crate::errands::{self, Plan};
use crate::intention::{Intention, Topic};
use crate::txn::{Actor, Setback, Txn};
use crate::{enclosure, gate, objects};

/// Whether the inode needs an open [`Intention::Tidy`].
pub(crate) fn is_untidy(id: InodeId, inode: &Inode) -> bool {
    inode.is_orphan(id) && !inode.is_kept || inode.file().is_ok_and(|file| file.is_astir())
}

impl Txn<'_> {
    /// With no regard for leases or migration.
    pub(crate) async fn stored(&self, id: InodeId) -> Result<Option<Stored>, FsError> {
        match self.recent.get(id) {
            None => Box::pin(self.fetch(id)).await,
            known => Ok(known),
        }
    }

    async fn fetch(&self, id: InodeId) -> Result<Option<Stored>, FsError> {
        let mut stored = self.read(keys::inode(id)).await?;
        if let Some(Stored::Here { inode, extra_parts }) = &mut stored {
            let mut extras = BytesMut::new();
            for part in 0..*extra_parts {
                let bytes = self.raw(Table::Extras.key(id, part)).await?;
                extras.extend(
                    bytes.ok_or_else(|| FsError::Io(format!("{id} has lost some attributes")))?,
                );
            }
            inode.extras = Extras(extras.freeze());
        }
        Ok(stored.inspect(|stored| self.recent.insert(id, stored.clone())))
    }

    pub(crate) async fn peek(&self, id: InodeId) -> Result<Option<Inode>, FsError> {
        Ok(match self.stored(id).await? {
            Some(Stored::Here { inode, .. }) => Some(inode),
            _ => None,
        })
    }

    /// An inode that this partition should have, as stored: a client may have newer attributes.
    ///
    /// A caller is sent only where the inode is or has been, and a forwarding record outlasts the
    /// inode. So with neither here, it has been removed.
    pub(crate) async fn resident(&self, id: InodeId) -> Result<Inode, Setback> {
        let stored = self.stored(id).await?;
        gate::admit_visit(self, id, stored.is_some()).await?;
        match stored {
            None => Err(FsError::Stale.into()),
            Some(Stored::Forward(partition)) => Err(Setback::Moved(partition)),
            Some(Stored::Here { inode, .. }) if inode.transit.is_some() => Err(Setback::Wait),
            Some(Stored::Here { inode, .. }) => {
                if self.namespace.trees.has_locks() {
                    Box::pin(enclosure::note_visit(self, id, &inode)).await?;
                }
                Ok(inode)
            }
        }
    }

    pub(crate) async fn inode(&mut self, id: InodeId) -> Result<Inode, Setback> {
        let inode = self.resident(id).await?;
        self.clear_way(id, Level::Shared)?;
        Ok(inode)
    }

    /// Whether an inode that may be anywhere is this partition's.
    pub(crate) async fn is_here(&self, id: InodeId) -> Result<bool, FsError> {
        Ok(match self.stored(id).await? {
            Some(Stored::Here { .. }) => true,
            Some(Stored::Forward(_)) => false,
            None => self.namespace.groups.map().home_of(id) == self.namespace.partition,
        })
    }

    /// Sees to it that other clients have nothing that conflicts with a lease of `level`.
    pub(crate) fn clear_way(&mut self, id: InodeId, level: Level) -> Result<(), Setback> {
        if level == Level::Exclusive {
            gate::admit_change(self, id)?;
        }
        let (namespace, client) = (self.namespace, self.actor.client());
        let mut leases = namespace.leases.borrow_mut();
        if let Some(client) = client {
            leases.visit(id, client, level == Level::Exclusive, namespace.host.now());
            if leases.level(id, client) >= level {
                return Ok(());
            }
        }
        if matches!(self.actor, Actor::Deferring(_)) {
            return Err(FsError::Evicted.into());
        }
        if namespace.sessions.borrow().is_in_grace() {
            return Err(Setback::Wait);
        }
        let keep = if level == Level::Exclusive { Level::Pin } else { Level::Shared };
        if leases.others(id, client) > keep {
            self.recalls.entry(id).and_modify(|kept| *kept = keep.min(*kept)).or_insert(keep);
        }
        Ok(())
    }

    /// For a change that a user has made.
    pub(crate) async fn put_inode(
        &mut self,
        id: InodeId,
        inode: &mut Inode,
    ) -> Result<(), Setback> {
        self.clear_way(id, Level::Exclusive)?;
        self.note_edit(inode);
        self.tell(|| News::Changed(id, inode.clone()));
        Ok(self.store_inode(id, inode).await?)
    }

    pub(crate) fn note_edit(&self, inode: &mut Inode) {
        let mark = self.namespace.mark();
        (inode.lineage.edited, inode.lineage.witnessed) = (mark, mark.generation);
    }

    /// For a change that no lease covers.
    pub(crate) async fn store_inode(&mut self, id: InodeId, inode: &Inode) -> Result<(), FsError> {
        let before = self.peek(id).await?;
        self.replace_inode(id, before.as_ref(), Some(inode));
        Ok(())
    }

    /// Keeps the extras, the count of inodes and the intention to tidy in step with the record.
    pub(crate) fn replace_inode(&mut self, id: InodeId, old: Option<&Inode>, new: Option<&Inode>) {
        let [old_extras, extras] =
            [old, new].map(|inode| inode.map(|inode| inode.extras.0.clone()).unwrap_or_default());
        let [old_parts, extra_parts] =
            [&old_extras, &extras].map(|bytes| bytes.len().div_ceil(Extras::PART_BYTES) as u64);
        if old_extras != extras {
            for (number, part) in (0..).zip(extras.chunks(Extras::PART_BYTES)) {
                self.set(Table::Extras.key(id, number), Some(part.to_vec().into()));
            }
            (extra_parts..old_parts).for_each(|number| self.delete(Table::Extras.key(id, number)));
        }
        match new {
            Some(new) => {
                let mut inode = Inode { extras: Extras::default(), ..new.clone() };
                if let (Body::File(file), TreeId::MAIN) = (&mut inode.body, self.namespace.tree) {
                    let since = file.is_astir().then(|| self.namespace.stirred(file));
                    file.stirred = since.unwrap_or_default();
                }
                let mut stored = Stored::Here { inode, extra_parts };
                self.put(keys::inode(id), &stored);
                if let Stored::Here { inode, .. } = &mut stored {
                    inode.extras = Extras(extras);
                }
                self.recent.insert(id, stored);
            }
            None => self.delete(keys::inode(id)),
        }
        let tree = self.namespace.tree;
        if tree == TreeId::MAIN {
            let count = self.header().inodes + u64::from(new.is_some());
            self.header().inodes = count.saturating_sub(old.is_some().into());
        }
        match [old, new].map(|inode| inode.is_some_and(|inode| is_untidy(id, inode))) {
            [false, true] => self.push(Intention::Tidy(tree, id).open()),
            [true, false] => self.push(Topic::Tidy(tree).close(id.0)),
            _ => {}
        }
    }

    /// For an inode that has no name. A merge that is being held may be about to give it one.
    pub(crate) fn may_destroy(&self, id: InodeId) -> bool {
        let namespace = self.namespace;
        let is_held = gate::held_stage(namespace).is_some();
        namespace.latch.has_spared.update(|has| has || is_held);
        !namespace.sessions.borrow().is_in_grace()
            && !is_held
            && !namespace.leases.borrow_mut().must_keep(id)
    }

    /// Removes an inode that has no name, unless it is pinned. Its stripes have to go first.
    pub(crate) async fn destroy_if_unused(
        &mut self,
        id: InodeId,
        mut inode: Inode,
    ) -> Result<(), FsError> {
        if !self.may_destroy(id) {
            return Ok(());
        }
        if let Body::File(file) = &mut inode.body {
            if file.stripes > 0 {
                // A sweep that is under way keeps the size that it began with.
                if !file.trimming {
                    (file.writer, file.trimming, inode.size) = (None, true, 0);
                    file.active = Regions::default();
                    self.store_inode(id, &inode).await?;
                }
                self.then(Effect::Tidy(id));
                return Ok(());
            }
            objects::drop_head(self, id, file);
        }
        self.replace_inode(id, Some(&inode), None);
        if !inode.trail.is_empty() {
            let acts = inode.trail.iter().map(|&at| Act::Forget { inode: id, at }).collect();
            errands::begin(self, None, Plan::Finish(acts))?;
        }
        Ok(())
    }

    /// Gives the actor a lease of `need`, for which the way must be clear, and of `wish` or as near
    /// as nobody is in the way of. This is the last thing that a step does.
    pub(crate) fn offer(
        &mut self,
        id: InodeId,
        inode: &Inode,
        need: Level,
        wish: Level,
    ) -> Result<(), Setback> {
        let (Actor::Client(client), namespace) = (self.actor, self.namespace) else {
            return Ok(());
        };
        let (mut leases, mut sessions) =
            (namespace.leases.borrow_mut(), namespace.sessions.borrow_mut());
        let (now, own, others) =
            (namespace.host.now(), leases.level(id, client), leases.others(id, Some(client)));
        let (has_holds, is_recalled) = (
            inode.directory().is_ok_and(|found| found.holds > 0),
            leases.being_recalled(id).next().is_some(),
        );
        // Whoever has recalled a lease goes first. But a holder may have pages to write before it
        // can release.
        let is_upgrade = own == Level::Shared && need == Level::Exclusive;
        if need >= Level::Shared && is_recalled && !is_upgrade {
            leases.being_recalled(id).for_each(|holder| sessions.want(holder));
            return Err(Setback::Wait);
        }
        let is_capped = self.capped.borrow().contains(&id);
        if !self.recalls.is_empty()
            || need >= Level::Shared && has_holds
            || need == Level::Exclusive && is_capped
        {
            return Err(Setback::Wait);
        }
        match need {
            Level::None if own == Level::None && inode.is_orphan(id) => return Ok(()),
            _ if own == Level::None && inode.is_orphan(id) => return Err(FsError::Stale.into()),
            Level::None => {}
            _ if own == Level::None && leases.is_at_limit(client) => {
                return Err(FsError::TooManyOpen.into());
            }
            _ => {}
        }
        let caches = sessions.get(client).is_some_and(|session| session.profile.caches);
        let possible = match others {
            _ if !caches || own == Level::None && !leases.has_room(client) => Level::None,
            _ if has_holds
                || is_recalled
                || sessions.is_in_grace()
                || leases.is_contended(id, now) =>
            {
                Level::Pin
            }
            Level::None | Level::Pin => Level::Exclusive,
            Level::Shared => Level::Shared,
            Level::Exclusive => Level::Pin,
        };
        let pass = sessions.get(client).and_then(|session| session.tenure.pass);
        let is_reader = pass.is_some_and(|pass| {
            namespace.groups.map().token(pass.token).is_none_or(|token| token.read_only)
        });
        let possible = if !is_reader && !is_capped && gate::admit_change(self, id).is_ok() {
            possible
        } else {
            possible.min(Level::Shared)
        };
        let level = need.max(wish.min(possible));
        // A new grant would void the release that is on its way.
        if level == Level::None || is_recalled && own > Level::Pin && !is_upgrade {
            return Ok(());
        }
        let news = News::Granted(id, leases.grant(id, client, level, now), inode.clone());
        self.changes.effects.insert(0, (namespace.tree, Effect::Tell(client, news)));
        Ok(())
    }
}
