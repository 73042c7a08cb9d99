//! Records what a transaction reads, as it is asked for, so it counts whatever answers it.

use std::cell::RefCell;
use std::collections::HashSet;
use std::ops::Range;
use std::rc::Rc;

use plait_model::{
    Change, Footprint, FsError, HEAD_BYTES, InodeId, Kind, Level, Place, Read, Tree, TreeError,
};
use plait_versions::{Reader, View};

use crate::node::Node;
use crate::pages::PageCache;
use crate::queries;
use crate::shared::Shared;

/// Past this many, inodes that the transaction has made are recorded like others, and no more
/// pages are kept.
const OWN_MAX: usize = 1 << 18;

pub(crate) struct Tracer {
    pub pages: Rc<PageCache>,
    trace: RefCell<Trace>,
}

#[derive(Default)]
pub(crate) struct Trace {
    pub footprint: Footprint,
    pub has_changed: bool,
    /// Whether it may have left a file to be trimmed.
    pub needs_settling: bool,
    /// Why it cannot commit, if that is known.
    pub doom: Option<FsError>,
    is_on: bool,
    born: HashSet<InodeId>,
    rewritten: HashSet<InodeId>,
}

/// Does nothing unless the client is a lane with a transaction.
pub(crate) struct Recorder(pub Option<Tracer>);

impl Tracer {
    pub(crate) fn new(pages: &Rc<PageCache>) -> Self {
        Self { pages: Rc::clone(pages), trace: RefCell::default() }
    }

    pub(crate) fn restart(&self, tree: &Tree) {
        self.trace.replace(Trace { is_on: tree.source.is_none(), ..Trace::default() });
    }
}

impl Recorder {
    pub(crate) fn inspect(&self, look: impl FnOnce(&Tracer)) {
        if let Some(tracer) = &self.0 {
            look(tracer);
        }
    }

    fn with<T>(&self, change: impl FnOnce(&mut Trace) -> T) -> Option<T> {
        let mut trace = self.0.as_ref()?.trace.borrow_mut();
        trace.is_on.then(|| change(&mut trace))
    }

    pub(crate) fn is_on(&self) -> bool {
        self.with(|_| ()).is_some()
    }

    pub(crate) fn take(&self) -> Trace {
        self.with(std::mem::take).unwrap_or_default()
    }

    pub(crate) fn doom(&self) -> Option<FsError> {
        self.with(|trace| trace.doom.clone())?
    }

    pub(crate) fn note(&self, id: InodeId, read: Read) {
        self.with(|trace| {
            if !trace.born.contains(&id) {
                trace.footprint.add(id, read);
            }
        });
    }

    /// For a call that returns [`Attributes`](plait_model::Attributes).
    pub(crate) fn note_stat(&self, id: InodeId) {
        self.note(id, Read::Attributes);
        self.note(id, Read::Size);
    }

    pub(crate) fn note_born(&self, id: InodeId) {
        self.with(|trace| trace.born.len() < OWN_MAX && trace.born.insert(id));
    }

    pub(crate) fn note_change(&self) {
        self.with(|trace| trace.has_changed = true);
    }

    /// Before some bytes of a file are written, punched or cut off.
    pub(crate) fn note_write(&self, id: InodeId, bytes: Range<u64>) {
        self.with(|trace| {
            trace.needs_settling |= bytes.end > HEAD_BYTES;
            if trace.rewritten.len() < OWN_MAX {
                trace.rewritten.insert(id);
            }
        });
        self.note(id, Read::Bytes(bytes));
    }

    /// Whether a file has the bytes that it has in the base.
    pub(crate) fn is_pristine(&self, id: InodeId) -> bool {
        let is_pristine = |trace: &mut Trace| {
            trace.rewritten.len().max(trace.born.len()) < OWN_MAX
                && !trace.rewritten.contains(&id)
                && !trace.born.contains(&id)
        };
        self.with(is_pristine) == Some(true)
    }
}

pub(crate) fn note_name(shared: &Shared, place: &Place) {
    if shared.trace.is_on() {
        let bucket = shared.groups.map().hash_key().bucket_of(&place.name);
        shared.trace.note(place.parent, Read::Name(bucket));
    }
}

/// Notes what decides a change of names, whether or not it then succeeds.
pub(crate) async fn note_change(shared: &Shared, change: &Change) -> Result<(), FsError> {
    shared.trace.note_change();
    let replaced = match change {
        Change::Create(place, _) | Change::CreateFor(place, ..) => {
            shared.trace.note(place.parent, Read::Attributes);
            place
        }
        Change::Link(place, id) => {
            shared.trace.note_stat(*id);
            place
        }
        Change::Remove { place, .. } => place,
        Change::Rename { from, to, .. } => {
            note_name(shared, from);
            to
        }
        Change::Migrate(..) => return Err(FsError::Invalid),
    };
    note_name(shared, replaced);
    if matches!(change, Change::Remove { directory: true, .. } | Change::Rename { .. })
        && let Some((target, _)) = queries::find(shared, replaced).await?
        && target.kind == Kind::Directory
    {
        shared.trace.note(target.inode, Read::Listing);
    }
    Ok(())
}

/// Before a transaction uses a file's bytes. If it cannot have them, it will not commit.
pub(crate) async fn require_cool(shared: &Shared, node: &Node) -> Result<(), FsError> {
    let Some(tree) = shared.tree().filter(|_| shared.trace.is_on()) else { return Ok(()) };
    shared.trace.note(node.id, Read::Existence);
    if !tree.is_hot(&queries::inode(shared, node, Level::Exclusive).await?) {
        return Ok(());
    }
    let path = Reader::new(&shared.groups, View::at(tree.base)).shown_path(node.id, None).await?;
    let error = FsError::from(TreeError::BeingWritten(path));
    shared.trace.with(|trace| trace.doom = Some(error.clone()));
    Err(error)
}
