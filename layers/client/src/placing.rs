//! Gets the data of the backlog's first writes into their stripes, many at a time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use plait_model::{Era, FsError, InodeId, Piece, Sequence, StripeIndex};

use crate::backlog::Entry;
use crate::node::Node;
use crate::shared::Shared;
use crate::stripes;

const BYTES_MAX: u64 = 32 << 20;
/// How far into the backlog a write may be.
const ENTRIES_MAX: usize = 128;

pub(crate) fn needs_placing(entry: &Entry) -> Option<Piece> {
    entry.written().filter(|piece| piece.stripe.is_some() && !entry.data.is_empty())
}

/// Writes to one stripe, which share a commit.
pub(crate) struct Load {
    node: Rc<Node>,
    era: Option<Era>,
    index: StripeIndex,
    pub sequences: Vec<Sequence>,
    pieces: Vec<(u64, Bytes)>,
}

impl Load {
    pub(crate) async fn place(&self, shared: &Shared) -> Result<(), FsError> {
        let site = stripes::map(shared, &self.node, self.era, self.index, None).await?;
        stripes::write(shared, &self.node, self.era, site, &self.pieces).await
    }
}

/// The writes that are on their way, each with its file and its bytes.
#[derive(Default)]
pub(crate) struct Window(BTreeMap<Sequence, (InodeId, Range<u64>)>);

impl Window {
    /// Takes in those that can start now. No write passes any other kind of change, or one that it
    /// overlaps.
    pub(crate) fn admit(&mut self, shared: &Shared) -> Vec<Load> {
        let mut bytes: u64 = self.0.values().map(|(_, range)| range.end - range.start).sum();
        let (entries, mut loads) = (shared.backlog.entries.borrow(), BTreeMap::new());
        for entry in entries.iter().take(ENTRIES_MAX).take_while(|entry| entry.written().is_some())
        {
            let (sequence, node, era) = (entry.deferred.sequence, &entry.nodes[0], entry.era);
            let piece = needs_placing(entry).filter(|_| !self.0.contains_key(&sequence));
            let Some((piece, index)) = piece.and_then(|piece| Some((piece.clone(), piece.stripe?)))
            else {
                continue;
            };
            let overlaps = |(id, other): &(InodeId, Range<u64>)| {
                *id == node.id
                    && other.start < piece.file_bytes.end
                    && piece.file_bytes.start < other.end
            };
            if bytes >= BYTES_MAX
                || shared.hush.holds_back(sequence)
                || self.0.values().any(overlaps)
            {
                break;
            }
            bytes += piece.length() as u64;
            shared.backlog.taken.update(|taken| taken.max(sequence));
            let load =
                loads.entry((node.id, index, era.map(|era| era.0))).or_insert_with(|| Load {
                    node: Rc::clone(node),
                    era,
                    index,
                    sequences: Vec::new(),
                    pieces: Vec::new(),
                });
            load.sequences.push(sequence);
            load.pieces.push((piece.object_offset(), entry.joined_data()));
            self.0.insert(sequence, (node.id, piece.file_bytes));
        }
        loads.into_values().collect()
    }

    /// For a load that has reached its stripe.
    pub(crate) fn retire(&mut self, shared: &Shared, load: &Load) {
        self.0.retain(|sequence, _| !load.sequences.contains(sequence));
        let mut entries = shared.backlog.entries.borrow_mut();
        let first = entries.iter_mut().take(ENTRIES_MAX);
        first
            .filter(|entry| load.sequences.contains(&entry.deferred.sequence))
            .for_each(|entry| entry.data.clear());
    }
}
