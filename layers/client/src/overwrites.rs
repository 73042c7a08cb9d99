//! Tells when a write changes nothing that the file's partition keeps, so that it need not be told.
//!
//! An overwrite of a stripe changes only the file's times. As on Linux's own file systems, those
//! move in ticks, unless somebody has looked at them: whoever has seen a time sees a later one after
//! the next write. So most overwrites are durable once their stripe is, with one flush.

use std::cell::Cell;
use std::time::{Duration, Instant};

use bytes::Bytes;
use plait_model::{BLOCK_BYTES, Edit, HEAD_BYTES, Inode, Timestamp};

use crate::hush::Spell;
use crate::node::{Node, Revision};
use crate::shared::Shared;

/// The most by which a file's times lag behind its last write.
const TICK: Duration = Duration::from_millis(10);

/// A write that has set its file's times, which nobody has seen yet.
#[derive(Default)]
pub(crate) struct Unseen(Cell<Option<Write>>);

#[derive(Clone, Copy)]
struct Write {
    at: Instant,
    /// As it left the inode, or the last write that has shared its time did.
    revision: Revision,
    /// A snapshot shows the times too.
    spell: Spell,
}

impl Unseen {
    pub(crate) fn reveal(&self) {
        self.0.set(None);
    }
}

/// For a write that has just been made in the cache.
pub(crate) fn note(shared: &Shared, node: &Node, shares_time: bool) {
    let (Unseen(last), revision) = (&node.saving.unseen, node.revision.get());
    let at = last.get().filter(|_| shares_time).map_or_else(|| shared.host.now(), |last| last.at);
    last.set(shared.hush.open_spell().map(|spell| Write { at, revision, spell }));
}

/// If these edits can share the time of the last write, and change nothing else, that time.
pub(crate) fn shared_time(
    shared: &Shared,
    node: &Node,
    inode: &Inode,
    edits: &[(Edit, Option<Bytes>)],
) -> Option<Timestamp> {
    let (last, file) = (node.saving.unseen.0.get()?, inode.file().ok()?);
    let is_recent = last.revision == node.revision.get()
        && Some(last.spell) == shared.hush.open_spell()
        && shared.host.now() < last.at + TICK;
    let has_no_holes = file.stripe_blocks
        >= inode.size.saturating_sub(HEAD_BYTES).div_ceil(BLOCK_BYTES)
        && !(node.saving.guessed.get() || file.trimming || file.blurred);
    let is_within = |(edit, _): &(Edit, _)| matches!(edit, Edit::Write { bytes, .. } if HEAD_BYTES <= bytes.start && bytes.end <= inode.size);
    let is_writer = node.saving.writing.get() && inode.foreign.is_none();
    (is_recent && has_no_holes && is_writer && edits.iter().all(is_within))
        .then_some(inode.modified)
}
