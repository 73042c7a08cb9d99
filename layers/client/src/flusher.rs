//! Saves the backlog: data to its stripes, and then the changes to their partition.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::join_all;
use plait_model::{DEFERRED_MAX, Deferred, Edit, Era, FsError, Level, Piece, Request, Work};

use crate::backlog::Entry;
use crate::node::Node;
use crate::session::{expect_answer, failure, mismatch};
use crate::shared::Shared;
use crate::{contents, downstream, space, stripes};

/// Of data on its way to stripes, and of the changes in one request.
const PLACING_BYTES_MAX: usize = 16 << 20;
const PLACING_MAX: usize = 128;
const REQUEST_BYTES_MAX: usize = 256 << 10;

/// A write whose data is not in its stripe yet.
struct Unplaced {
    position: usize,
    node: Rc<Node>,
    era: Option<Era>,
    piece: Piece,
    data: Bytes,
}

pub(crate) async fn run(shared: &Shared) {
    loop {
        shared.backlog.ripe(shared).await;
        let save = async || {
            place(shared).await?;
            send(shared).await
        };
        match space::with_room(shared, save).await {
            Ok(count) => {
                shared.backlog.settle(count).iter().for_each(|entry| settled(shared, entry))
            }
            Err(error) => discard(shared, &error),
        }
    }
}

fn needs_placing(entry: &Entry) -> Option<Piece> {
    entry.written().filter(|piece| piece.stripe.is_some() && !entry.data.is_empty())
}

/// Writes side by side the data of the writes that come first. Only the first one's failure counts:
/// the others get their turn again.
async fn place(shared: &Shared) -> Result<(), FsError> {
    let writes = next_writes(shared);
    let mut stripes = BTreeMap::<_, Vec<&Unplaced>>::new();
    for write in &writes {
        stripes.entry((write.node.id, write.piece.stripe)).or_default().push(write);
    }
    let place = async |writes: &Vec<&Unplaced>| {
        let Unplaced { node, era, piece, .. } = writes[0];
        let site =
            stripes::map(shared, node, *era, piece.stripe.ok_or_else(mismatch)?, None).await?;
        let pieces = writes.iter().map(|write| (write.piece.object_offset(), write.data.clone()));
        stripes::write(shared, node, *era, site, &pieces.collect::<Vec<_>>()).await
    };
    // Even after a failure each is waited for, so that none lands after the trim.
    let outcomes = join_all(stripes.values().map(place)).await;
    let mut first = Ok(());
    for (writes, outcome) in stripes.values().zip(outcomes) {
        match outcome {
            Ok(()) => {
                let mut entries = shared.backlog.entries.borrow_mut();
                writes.iter().for_each(|write| entries[write.position].data.clear());
            }
            Err(error) if writes[0].position == 0 => first = Err(error),
            Err(_) => {}
        }
    }
    first
}

/// No write passes any other kind of change, or one that it overlaps.
fn next_writes(shared: &Shared) -> Vec<Unplaced> {
    let (mut writes, mut bytes) = (Vec::<Unplaced>::new(), 0);
    let entries = shared.backlog.entries.borrow();
    for (position, entry) in entries
        .iter()
        .enumerate()
        .take(PLACING_MAX)
        .take_while(|(_, entry)| entry.written().is_some())
    {
        let Some(piece) = needs_placing(entry) else { continue };
        let (node, range) = (Rc::clone(&entry.nodes[0]), &piece.file_bytes);
        let overlaps = |other: &Unplaced| {
            other.node.id == node.id
                && other.piece.file_bytes.start < range.end
                && range.start < other.piece.file_bytes.end
        };
        if bytes >= PLACING_BYTES_MAX || writes.iter().any(overlaps) {
            break;
        }
        bytes += piece.length();
        shared.backlog.taken.update(|taken| taken.max(entry.deferred.sequence));
        writes.push(Unplaced { position, node, era: entry.era, piece, data: entry.joined_data() });
    }
    writes
}

/// Sends the changes that come first and are ready, and says how many the server has applied.
async fn send(shared: &Shared) -> Result<usize, FsError> {
    let (mut changes, mut bytes) = (Vec::new(), 0);
    let (partition, era) = {
        let entries = shared.backlog.entries.borrow();
        let first = (entries[0].partition, entries[0].era);
        let is_ready = |entry: &&Entry| {
            (entry.partition, entry.era) == first && needs_placing(entry).is_none()
        };
        for entry in entries.iter().take(DEFERRED_MAX).take_while(is_ready) {
            if bytes >= REQUEST_BYTES_MAX {
                break;
            }
            let mut deferred: Deferred = entry.deferred.clone();
            match &mut deferred.work {
                Work::Edit(_, Edit::Write { head, .. }) => {
                    *head = entry.joined_data();
                    bytes += head.len();
                }
                Work::Edit(_, Edit::Xattr { value, .. }) => {
                    bytes += value.as_ref().map_or(0, Bytes::len)
                }
                // Enough for the longest link's target, with a request that is not too long.
                _ => bytes += 1024,
            }
            shared.backlog.taken.update(|taken| taken.max(deferred.sequence));
            changes.push(deferred);
        }
        first
    };
    let answer = shared
        .session(partition)?
        .call_in(shared, era, || Request::Deferred(shared.groups.atlas().epoch(), changes.clone()))
        .await;
    let count = expect_answer!(answer.map_err(failure)?, Applied)? as usize;
    if (1..=changes.len()).contains(&count) { Ok(count) } else { Err(mismatch()) }
}

fn settled(shared: &Shared, entry: &Entry) {
    let unmaps = match &entry.deferred.work {
        Work::Edit(_, Edit::Attributes(changes)) => changes.size.is_some(),
        Work::Edit(_, edit) => matches!(edit, Edit::EndWrite { .. }),
        Work::Names(..) => false,
    };
    if unmaps {
        entry.nodes[0].block_map.clear();
    }
    for node in entry.nodes.iter().filter(|node| !shared.backlog.is_dirty(node)) {
        if node.saving.guessed.get() && node.users.opens.get() == 0 {
            node.make_stale();
        }
        shared.cache.review(node.id);
    }
}

/// The first change has failed, and any other may depend on it. So all go, as in a crash.
fn discard(shared: &Shared, error: &FsError) {
    let count = shared.backlog.entries.borrow().len();
    let entries = shared.backlog.settle(count);
    let mut lost = 0;
    for entry in &entries {
        let is_end = matches!(entry.deferred.work, Work::Edit(_, Edit::EndWrite { .. }));
        match &entry.receipt {
            Some(receipt) => drop(receipt.set(error.clone())),
            None if is_end => {}
            None => {
                for node in &entry.nodes {
                    shared.losses.note(node, error);
                    downstream::outdate_pages(shared, node);
                }
                lost += 1;
            }
        }
        for node in &entry.nodes {
            node.make_stale();
            node.saving.shrinks.update(|count| count.wrapping_add(1));
            node.block_map.clear();
            shared.cache.review(node.id);
        }
    }
    if lost > 0 {
        tracing::error!(%error, "{lost} changes could not be saved, and are lost");
    }
    // What reached a stripe has to be trimmed before the file can grow over it.
    for (position, entry) in entries.iter().enumerate() {
        let (node, is_end) =
            (&entry.nodes[0], matches!(entry.deferred.work, Work::Edit(_, Edit::EndWrite { .. })));
        let is_ours =
            shared.session(entry.partition).is_ok_and(|session| session.era() == entry.era);
        if is_ours
            && node.level() == Level::Exclusive
            && node.saving.born.get() < entries[0].deferred.sequence
        {
            node.saving.writing.update(|writing| writing || is_end && position > 0);
            contents::end_write(shared, node, false);
        } else {
            node.saving.writing.set(false);
        }
    }
}
