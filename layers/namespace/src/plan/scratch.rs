//! A plan's notes to itself: a sorted map that spills to its stage when it has grown too large.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use bytes::Bytes;
use plait_model::{FsError, InodeId, SEQUENCER, TreeId, decode, encode, keys};
use plait_netproto::node::Scanned;
use plait_sites::parts;
use plait_versions::{Shelf, View};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::landing::{Delivery, SCRATCH};
use crate::sequencer::Council;
use crate::summons::Summons;

/// What a note costs beside its key and value.
const OVERHEAD_BYTES: usize = 128;
pub(super) const PAGE: usize = 256;

/// The kinds of note.
#[derive(Clone, Copy)]
pub(super) enum Topic {
    /// The list of work, and all that has ever been on it.
    Queue,
    Queued,
    /// What is to become of each directory and its names.
    Directory,
    /// What each ID that has been taken for a copy is a copy of.
    Copy,
    /// The directories below which the branch has changed something, and those for main.
    BranchTouched,
    MainTouched,
    /// For sites: the directories that are to get a version.
    DueDirectory,
    /// The registers that are to change, and the names in them.
    Joined,
    JoinedPlace,
    /// The names in what another site has sent.
    OfferedPlace,
    /// The inodes that lie in a fork.
    Forked,
}

impl Topic {
    pub(super) fn key(self, words: &[u64]) -> Bytes {
        [&[SCRATCH][..], &keys::compose(self as u8, words)].concat().into()
    }
}

/// The number at `index` of a [key](Topic::key).
pub(super) fn word(key: &[u8], index: usize) -> Result<u64, FsError> {
    keys::word(&key[1..], index).ok_or(FsError::Invalid)
}

pub(super) struct Scratch<'a> {
    council: &'a Council<'a>,
    stage: TreeId,
    notes: RefCell<BTreeMap<Bytes, Bytes>>,
    bytes: Cell<usize>,
    /// A Bloom filter of the keys that have spilt, with no words until some have.
    spilt: RefCell<Vec<u64>>,
}

impl<'a> Scratch<'a> {
    pub(super) fn new(council: &'a Council<'a>, stage: TreeId) -> Self {
        let (notes, bytes, spilt) = Default::default();
        Self { council, stage, notes, bytes, spilt }
    }

    fn shelf(&self) -> Shelf {
        self.council.main.records.shelf(View { overlay: Some(self.stage), base: None }.bare())
    }

    pub(super) fn put(&self, key: Bytes, note: &impl Serialize) {
        let note = encode(note);
        self.bytes.update(|bytes| bytes + OVERHEAD_BYTES + key.len() + note.len());
        self.notes.borrow_mut().insert(key, note);
    }

    pub(super) async fn get<T: DeserializeOwned>(&self, key: Bytes) -> Result<Option<T>, FsError> {
        let mut stored = None;
        if self.may_have_spilt(&key) && !self.notes.borrow().contains_key(&key) {
            stored = self.shelf().get(key.clone()).await?;
        }
        self.notes.borrow().get(&key).or(stored.as_ref()).map(|note| decode(note)).transpose()
    }

    /// For a note that may be too long for one record.
    pub(super) fn put_long(&self, topic: Topic, id: InodeId, note: &impl Serialize) {
        for (number, part) in (0..).zip(parts::split(&encode(note))) {
            self.put(topic.key(&[id.0, number]), &part);
        }
    }

    pub(super) async fn get_long<T: DeserializeOwned>(
        &self,
        topic: Topic,
        id: InodeId,
    ) -> Result<Option<T>, FsError> {
        let part = async |number| self.get::<Bytes>(topic.key(&[id.0, number])).await;
        parts::gather(part(0).await?, &part).await
    }

    fn may_have_spilt(&self, key: &[u8]) -> bool {
        let spilt = self.spilt.borrow();
        let (word, bits) = probe(key, spilt.len().max(1));
        spilt.get(word).is_some_and(|word| word & bits == bits)
    }

    /// Notes the key, and says whether it is new.
    pub(super) async fn mark(&self, key: Bytes) -> Result<bool, FsError> {
        let is_new = self.get::<()>(key.clone()).await?.is_none();
        if is_new {
            self.put(key, &());
        }
        Ok(is_new)
    }

    /// Shows `visit` the notes of a topic in the order of their keys.
    pub(super) async fn for_pages(
        &self,
        topic: Topic,
        mut visit: impl AsyncFnMut(Scanned) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let mut after = None::<Bytes>;
        loop {
            let (first, end) = keys::starting_with(&topic.key(&[]));
            let page = self.page(after.as_deref().map_or(first, keys::after), end).await?;
            let Some((last, _)) = page.last() else { return Ok(()) };
            after = Some(last.clone());
            visit(page).await?;
        }
    }

    /// Up to [`PAGE`] notes.
    pub(super) async fn page(&self, from: Bytes, end: Bytes) -> Result<Scanned, FsError> {
        let mut page = BTreeMap::new();
        if !self.spilt.borrow().is_empty() {
            page.extend(self.shelf().scan((from.clone(), end.clone()), PAGE as u32).await?);
        }
        page.extend(
            self.notes
                .borrow()
                .range(from..end)
                .take(PAGE)
                .map(|(key, note)| (key.clone(), note.clone())),
        );
        Ok(page.into_iter().take(PAGE).collect())
    }

    /// For a note that will not be read again. If it has spilt, it goes with the stage.
    pub(super) fn forget(&self, key: &Bytes) {
        if let Some(note) = self.notes.borrow_mut().remove(key) {
            self.bytes.update(|bytes| bytes - (OVERHEAD_BYTES + key.len() + note.len()));
        }
    }

    /// Nothing else may use the map meanwhile.
    pub(super) async fn make_room(&self) -> Result<(), FsError> {
        let bytes_max = self.council.main.sequencer.plan_bytes_max;
        if self.bytes.get() <= bytes_max / 8 * 7 {
            return Ok(());
        }
        {
            let mut spilt = self.spilt.borrow_mut();
            spilt.resize(bytes_max / 64 + 1, 0);
            for key in self.notes.borrow().keys() {
                let (word, bits) = probe(key, spilt.len());
                spilt[word] |= bits;
            }
        }
        self.bytes.set(0);
        let mut notes =
            self.notes.take().into_iter().map(|(key, note)| (key, Some(note))).peekable();
        while notes.peek().is_some() {
            let delivery =
                Delivery { records: notes.by_ref().take(2 * PAGE).collect(), ops: Vec::new() };
            self.council.ask(SEQUENCER, &Summons::Stage(self.stage, delivery)).await?;
        }
        Ok(())
    }
}

/// Three bits in one word of the filter.
fn probe(key: &[u8], words: usize) -> (usize, u64) {
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(key);
    (
        (hash >> 18) as usize % words,
        1 << (hash & 63) | 1 << (hash >> 6 & 63) | 1 << (hash >> 12 & 63),
    )
}
