//! Reads a site's records, and writes them to a stage with their indexes and their log.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;
use plait_merge::{Clock, Memo};
use plait_model::{FsError, Inode, InodeId, Place, SEQUENCER, encode};
use plait_sites::{
    Books, ChangeSet, Charter, Holder, Ledger, Position, Record, Register, Showing, keys, parts,
};

use crate::plan::Stage;
use crate::plan::stage::Target;

/// A longer entry of the log counts as several, so that the log's limit is one of space.
const ENTRY_BYTES: usize = 512;

pub(super) struct Clerk<'a> {
    pub stage: &'a Stage<'a>,
    pub books: Books,
    pub charter: Charter,
    /// As it was before this stage, and as it is to be.
    pub opened: Ledger,
    pub ledger: RefCell<Ledger>,
    written: Cell<u64>,
    has_dependents: bool,
    records: Memo<InodeId, Option<Rc<Record>>>,
    has_hidden: Memo<InodeId, bool>,
}

impl<'a> Clerk<'a> {
    pub(super) async fn open(stage: &'a Stage<'a>) -> Result<Self, FsError> {
        let books = Books::new(&stage.server().groups);
        let (opened, charter) =
            (books.ledger().await?, books.charter().await?.ok_or(FsError::Invalid)?);
        let has_dependents = books.has_any(&[keys::DEPENDENTS]).await?;
        let (ledger, (written, records, has_hidden)) = (opened.clone().into(), Default::default());
        Ok(Self {
            stage,
            books,
            charter,
            opened,
            ledger,
            written,
            has_dependents,
            records,
            has_hidden,
        })
    }

    /// As it was before this stage.
    pub(super) async fn record(&self, id: InodeId) -> Result<Option<Rc<Record>>, FsError> {
        self.records.or_find(id, async { Ok(self.books.record(id).await?.map(Rc::new)) }).await
    }

    /// Fetches together what [`record`](Self::record) would fetch one by one.
    pub(super) async fn warm(&self, ids: &[InodeId]) -> Result<(), FsError> {
        // A long record has a key for each of its parts.
        let mut ids: Vec<_> =
            ids.iter().copied().filter(|id| self.records.get(id).is_none()).collect();
        ids.dedup();
        for (&id, record) in ids.iter().zip(self.books.records(&ids).await?) {
            self.records.insert(id, record.map(Rc::new));
        }
        Ok(())
    }

    pub(super) async fn dependents(&self, on: InodeId) -> Result<Vec<InodeId>, FsError> {
        if self.has_dependents { self.books.dependents(on).await } else { Ok(Vec::new()) }
    }

    pub(super) async fn family_of(
        &self,
        copy: InodeId,
    ) -> Result<Option<(InodeId, Record)>, FsError> {
        if self.has_dependents { Box::pin(self.books.family_of(copy)).await } else { Ok(None) }
    }

    /// The records that may want a name, and that main does not show there.
    pub(super) async fn hidden_at(&self, place: &Place) -> Result<Vec<InodeId>, FsError> {
        let prefix = keys::of(keys::PLACES, place.parent);
        if !self.has_hidden.or_find(place.parent, self.books.has_any(&prefix)).await? {
            return Ok(Vec::new());
        }
        self.books.hidden_in(place.parent, Some(self.stage.main.reader.bucket_of(place))).await
    }

    pub(super) fn set(&self, key: Bytes, is_present: bool) {
        self.stage.put_raw(SEQUENCER, key, is_present.then(Bytes::new));
    }

    fn put_long(&self, key: &[u8], old: Option<Bytes>, new: Option<&[u8]>) {
        for (key, part) in parts::replace(key, old.map_or(0, |old| parts::count(&old)), new) {
            self.stage.put_raw(SEQUENCER, key, part);
        }
    }

    fn position(&self) -> Position {
        Position(self.opened.position.0 + 1)
    }

    /// Once for each inode.
    pub(super) async fn write(
        &self,
        id: InodeId,
        old: Option<&Record>,
        register: Register,
        showing: Showing,
    ) -> Result<(), FsError> {
        let record = Record::new(id, register, self.position(), showing);
        let entry = encode(&record);
        self.put_long(&keys::entry(self.position(), id), None, Some(&entry));
        self.written.update(|count| count + entry.len().div_ceil(ENTRY_BYTES) as u64);
        self.replace(id, old, Some(&record)).await
    }

    /// With its indexes, and with the files that only it has kept.
    pub(super) async fn replace(
        &self,
        id: InodeId,
        old: Option<&Record>,
        new: Option<&Record>,
    ) -> Result<(), FsError> {
        self.put_long(&keys::of(keys::RECORDS, id), old.map(encode), new.map(encode).as_deref());
        let [before, after] =
            [old, new].map(|record| record.map_or_else(BTreeSet::new, |it| self.index(id, it)));
        before
            .symmetric_difference(&after)
            .for_each(|key| self.set(key.clone(), after.contains(key)));
        let [was_marker, is_marker] =
            [old, new].map(|it| u64::from(it.is_some_and(Record::is_marker)));
        let markers = self.ledger.borrow().markers + is_marker;
        self.ledger.borrow_mut().markers = markers.saturating_sub(was_marker);

        let kept = |record: Option<&Record>| match record {
            Some(record) if !record.is_plain() => record.showing(id).kept,
            _ => Vec::new(),
        };
        let still_kept = kept(new);
        for holder in kept(old).into_iter().filter(|holder| !still_kept.contains(holder)) {
            Box::pin(self.release(holder)).await?;
        }
        self.stage.deliver_full().await
    }

    fn index(&self, id: InodeId, record: &Record) -> BTreeSet<Bytes> {
        let key =
            |place: &Place| keys::place(place.parent, self.stage.main.reader.bucket_of(place), id);
        let supports = record.supports(id).into_iter().map(|on| keys::dependent(on, id));
        record.hidden_places().into_iter().map(key).chain(supports).collect()
    }

    /// Leaves it to the collector. No client can reach it, so this needs no hold.
    async fn release(&self, holder: Holder) -> Result<(), FsError> {
        let Some(file) = self.stage.main.any(holder.file).await? else { return Ok(()) };
        let inode = Inode { is_kept: false, ..file.inode().clone() };
        self.stage
            .set(holder.file, Some(Target { inode, names: Vec::new(), contents: None }))
            .await
            .map(drop)
    }

    pub(super) fn has_written(&self) -> bool {
        self.written.get() > 0
    }

    /// Ends the change set, if there is one, with which the site has also seen this.
    pub(super) fn close_change_set(&self, seen: &Clock) {
        let (mut ledger, entries) = (self.ledger.borrow_mut(), self.written.get());
        if entries > 0 || !ledger.clock.includes(seen) {
            ledger.clock.join(seen);
            (ledger.position, ledger.entries) = (self.position(), ledger.entries + entries);
            let change_set = ChangeSet { clock: ledger.clock.clone(), entries };
            self.stage.put(SEQUENCER, keys::change_set(ledger.position), &change_set);
        }
    }

    pub(super) fn close(&self) {
        self.put_long(
            &keys::ledger(),
            Some(encode(&self.opened)),
            Some(&encode(&*self.ledger.borrow())),
        );
    }
}
