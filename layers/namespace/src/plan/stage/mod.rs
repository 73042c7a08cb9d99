//! Writes what main is to become as an overlay on its sealed generation, and claims all of main
//! that has been read to decide it.

mod contents;
mod directories;
mod splice;

use std::cell::RefCell;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use plait_merge::{Memo, Note, Version};
use plait_model::keys::{self, Table};
use plait_model::{
    Body, Bucket, BucketId, Conflict, ConflictId, Entry, Extras, FileState, FsError, Inode,
    InodeId, Label, Mark, PartitionId, Place, SEQUENCER, SiteError, Stored, Tree, TreeId, encode,
};
use plait_netproto::node::{Generation, Op};
use plait_runtime::Pending;
use plait_versions::View;
use serde::Serialize;

use super::portrait::{Album, Names, Portrait};
use super::scratch::Scratch;
use crate::claims::{Aspect, Claim};
use crate::landing::Delivery;
use crate::sequencer::Council;
use crate::server::Namespace;
use crate::summons::Summons;

/// Of one delivery.
const RECORDS_MAX: usize = 384;
const BYTES_MAX: usize = 192 << 10;

pub(crate) struct Stage<'a> {
    council: &'a Council<'a>,
    pub(super) tree: Tree,
    /// Reading this claims nothing.
    pub(super) main: Album,
    pub(super) scratch: Scratch<'a>,
    is_from_sites: bool,
    claimed: Memo<InodeId, ()>,
    outboxes: Vec<RefCell<Outbox>>,
}

/// For one partition.
#[derive(Default)]
struct Outbox {
    /// No key is in two of these with different records, so they can go in any order.
    full: Vec<Delivery>,
    open: Delivery,
    open_bytes: usize,
    new_inodes: u64,
    records: usize,
}

/// A stage that has been written.
pub(crate) struct Staged {
    pub tree: TreeId,
    /// How many it adds to each partition.
    pub inodes: Vec<u64>,
    /// On the partition that has most.
    pub records: usize,
}

/// What an inode is to be.
pub(super) struct Target<'t> {
    /// Its counts, its objects and where it is stored are left to the stage.
    pub inode: Inode,
    pub names: Names,
    /// `None` if it keeps the bytes that it has in main.
    pub contents: Option<Contents<'t>>,
}

pub(super) enum Contents<'t> {
    Of(&'t Album, Rc<Portrait>),
    /// Those that it has in main, with the pages in which the second file differs from the first.
    Spliced([(&'t Album, Rc<Portrait>); 2]),
}

impl<'a> Stage<'a> {
    pub(crate) fn new(council: &'a Council<'a>, tree: &Tree) -> Self {
        let groups = &council.main.groups;
        Self {
            council,
            tree: tree.clone(),
            main: Album::new(groups, View::at(tree.base)),
            scratch: Scratch::new(council, tree.id),
            is_from_sites: false,
            claimed: Memo::default(),
            outboxes: groups.map().partition_ids().map(|_| RefCell::default()).collect(),
        }
    }

    pub(crate) fn for_sites(council: &'a Council<'a>, tree: &Tree) -> Self {
        Self { is_from_sites: true, ..Self::new(council, tree) }
    }

    pub(super) fn server(&self) -> &'a Namespace {
        self.council.main
    }

    /// That of main's own changes while the stage lands.
    pub(super) fn mark(&self) -> Mark {
        Mark { generation: Generation(self.tree.base.0 + 1), ..Mark::default() }
    }

    /// Shows `visit` the inodes that may differ between two views, some of them twice.
    pub(super) async fn for_changes(
        &self,
        views: [View; 2],
        visit: impl AsyncFn(Vec<InodeId>) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        for partition in self.server().groups.map().partition_ids() {
            plait_versions::changed_inodes(
                &self.main.reader.shelf(partition)?.group,
                views,
                &visit,
            )
            .await?;
        }
        Ok(())
    }

    /// One of main's, even if it has no name.
    pub(super) async fn any_inode(&self, id: InodeId) -> Result<Option<Rc<Portrait>>, FsError> {
        let Some(portrait) = self.main.any(id).await? else { return Ok(None) };
        if self.claimed.get(&id).is_none() {
            self.claimed.insert(id, ());
            self.claim(&portrait, Aspect::Read);
            // A directory's record does not show that it has been renamed.
            if let Some(place) = portrait.places().next().filter(|_| portrait.is_directory()) {
                let parent = self.main.get(place.parent).await?.ok_or(FsError::Stale)?;
                self.claim(&parent, Aspect::Read);
                self.bucket(&parent, self.main.reader.bucket_of(place)).await?;
            }
        }
        Ok(Some(portrait))
    }

    pub(super) async fn inode(&self, id: InodeId) -> Result<Option<Rc<Portrait>>, FsError> {
        Ok(self.any_inode(id).await?.filter(|portrait| portrait.is_named()))
    }

    pub(super) async fn bucket(&self, parent: &Portrait, id: BucketId) -> Result<Bucket, FsError> {
        let bucket = self.main.bucket(parent, id).await?;
        self.put(
            parent.found.at,
            Aspect::Bucket(id).key(parent.found.id),
            &Claim::on_bucket(&bucket),
        );
        Ok(bucket)
    }

    pub(super) async fn entry(&self, place: &Place) -> Result<Option<Entry>, FsError> {
        let Some(parent) = self.inode(place.parent).await? else { return Ok(None) };
        Ok(self.bucket(&parent, self.main.reader.bucket_of(place)).await?.remove(&place.name))
    }

    pub(super) async fn children(
        &self,
        directory: InodeId,
        from: u64,
    ) -> Result<(Vec<InodeId>, Option<u64>), FsError> {
        if let Some(parent) = self.inode(directory).await? {
            self.claim(&parent, Aspect::Listed);
        }
        self.main.children(directory, from).await
    }

    pub(super) fn claim(&self, of: &Portrait, aspect: Aspect) {
        let id = of.found.id;
        self.put(of.found.at, aspect.key(id), &Claim::on_inode(id, Some(of.inode()), aspect));
    }

    /// Gives an inode its outcome, or takes its names away. Once for each. False if main has that
    /// already.
    pub(super) fn set<'s>(
        &'s self,
        id: InodeId,
        target: Option<Target<'s>>,
    ) -> Pending<'s, Result<bool, FsError>> {
        Box::pin(async move {
            let old = self.any_inode(id).await?;
            let old = old.as_deref();
            let at = old.map_or(self.server().groups.map().home_of(id), |old| old.found.at);
            let Target { mut inode, mut names, contents } = match (target, old) {
                (Some(target), _) => target,
                (None, Some(old)) => {
                    Target { inode: old.inode().clone(), names: Vec::new(), contents: None }
                }
                (None, None) => return Ok(false),
            };
            names.sort_by_key(|&(transaction, _)| transaction);
            inode.names = u32::try_from(names.len()).map_err(|_| FsError::TooManyLinks)?;
            inode.trail = old.map(|old| old.inode().trail.clone()).unwrap_or_default();
            inode.body = directories::body(&inode, old, &names);
            if old.is_some_and(|old| {
                contents.is_none() && (old.inode(), &old.names) == (&inode, &names)
            }) {
                return Ok(false);
            }
            let is_moved = || old.is_none_or(|old| old.is_directory() && names.is_empty());
            if contents.is_some() || is_moved() {
                self.require_own(id, &inode)?;
            }
            let mut head = Vec::new();
            match (contents, old) {
                (Some(Contents::Of(album, source)), _) => {
                    (*inode.file_mut()?, head) =
                        self.copy_contents((id, at), old, album, &source).await?;
                }
                (Some(Contents::Spliced(sides)), Some(old)) => {
                    (*inode.file_mut()?, head) =
                        Box::pin(self.splice(old, &sides, inode.size)).await?;
                }
                _ => {}
            }
            match old {
                Some(old) if old.is_directory() && inode.is_orphan(id) => {
                    self.claim(old, Aspect::Listed)
                }
                Some(_) => {}
                None => self.outbox(at)?.borrow_mut().new_inodes += 1,
            }
            self.set_names((id, at), inode.body.kind(), old.map_or(&[], |old| &old.names), &names);
            self.set_record((id, at), old, inode, head);
            self.deliver_full().await.map(|()| true)
        })
    }

    /// Only what comes from the other sites may change the names or bytes in what they own.
    fn require_own(&self, id: InodeId, inode: &Inode) -> Result<(), SiteError> {
        match inode.foreign {
            _ if self.is_from_sites => Ok(()),
            Some(_) => Err(SiteError::NotOurs),
            None if id == InodeId::ROOT && self.server().groups.map().is_owned() => {
                Err(SiteError::Root)
            }
            None => Ok(()),
        }
    }

    fn set_record(
        &self,
        (id, at): (InodeId, PartitionId),
        old: Option<&Portrait>,
        mut inode: Inode,
        head: Vec<Op>,
    ) {
        let extras = std::mem::take(&mut inode.extras);
        let old_extras = old.map(|old| old.inode().extras.clone()).unwrap_or_default();
        if extras != old_extras {
            let mut parts = extras.0.chunks(Extras::PART_BYTES).map(Bytes::copy_from_slice);
            for number in 0..extras.parts().max(old_extras.parts()) {
                self.put_raw(at, Table::Extras.key(id, number), parts.next());
            }
        }
        if let Body::File(file) = &mut inode.body {
            *file = FileState { stirred: Generation::default(), ..file.at_rest() };
        }
        let is_directory = inode.directory().is_ok();
        let stored = Stored::Here { inode, extra_parts: extras.parts() };
        if is_directory {
            return self.defer_directory(id, &stored);
        }
        old.into_iter().for_each(|old| self.claim(old, Aspect::Written));
        // In one batch, so that there is never a head to which no record leads.
        let (record, data_bytes) = (
            encode(&stored),
            head.iter()
                .map(|op| if let Op::Write { data, .. } = op { data.len() } else { 0 })
                .sum::<usize>(),
        );
        self.post(at, record.len() + data_bytes, |delivery| {
            delivery.records.push((keys::inode(id), Some(record)));
            delivery.ops.extend(head);
        });
    }

    /// `merge` is the branch that has brought it about.
    pub(super) fn list_conflict(
        &self,
        (id, versions): (InodeId, &[Version]),
        note: &Note,
        origins: [Label; 2],
        merge: TreeId,
    ) {
        let (inode, number, place, wanted) = match &note.copy {
            Some((copy, place, wanted)) => (
                *copy,
                1 << 63 | self.main.reader.bucket_of(place).0,
                Some(place),
                Some(wanted.clone()),
            ),
            None => (id, note.kind as u64, versions.iter().flat_map(Version::places).next(), None),
        };
        let (id, kind, place) = (ConflictId { inode, number }, note.kind, place.cloned());
        self.put(SEQUENCER, id.key(), &Conflict { id, kind, place, wanted, origins, merge });
    }

    fn outbox(&self, at: PartitionId) -> Result<&RefCell<Outbox>, FsError> {
        self.outboxes.get(usize::from(at.0)).ok_or(FsError::Stale)
    }

    /// A record that main is to have on a partition.
    pub(super) fn put(&self, at: PartitionId, key: Bytes, record: &impl Serialize) {
        self.put_raw(at, key, Some(encode(record)));
    }

    pub(super) fn put_raw(&self, at: PartitionId, key: Bytes, record: Option<Bytes>) {
        let bytes = key.len() + record.as_ref().map_or(0, Bytes::len);
        self.post(at, bytes, |delivery| delivery.records.push((key, record)));
    }

    fn post(&self, at: PartitionId, bytes: usize, add: impl FnOnce(&mut Delivery)) {
        let outbox = &mut *self.outboxes[usize::from(at.0)].borrow_mut();
        add(&mut outbox.open);
        outbox.open_bytes += bytes;
        outbox.records += 1;
        if outbox.open.records.len() + outbox.open.ops.len() >= RECORDS_MAX
            || outbox.open_bytes >= BYTES_MAX
        {
            outbox.close();
        }
    }

    pub(super) async fn deliver_full(&self) -> Result<(), FsError> {
        let each = (0..).map(PartitionId).zip(&self.outboxes).map(async |(at, outbox)| {
            let next = || outbox.borrow_mut().full.pop();
            while let Some(delivery) = next() {
                self.council.ask(at, &Summons::Stage(self.tree.id, delivery)).await?;
            }
            Ok(())
        });
        try_join_all(each).await.map(drop)
    }

    pub(crate) async fn finish(self) -> Result<Staged, FsError> {
        self.write_directories().await?;
        self.outboxes.iter().for_each(|outbox| outbox.borrow_mut().close());
        self.deliver_full().await?;
        let outboxes = || self.outboxes.iter().map(RefCell::borrow);
        Ok(Staged {
            tree: self.tree.id,
            inodes: outboxes().map(|outbox| outbox.new_inodes).collect(),
            records: outboxes().map(|outbox| outbox.records).max().unwrap_or(0),
        })
    }
}

impl Outbox {
    fn close(&mut self) {
        if std::mem::take(&mut self.open_bytes) > 0 {
            self.full.push(std::mem::take(&mut self.open));
        }
    }
}
