//! Drops the oldest part of the log, and the delete markers that it has brought.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use plait_model::{FsError, InodeId};
use plait_sites::{Position, Record, Trim, keys};

use super::clerk::Clerk;
use crate::plan::scratch::Topic;
use crate::plan::{Planning, Stage};

/// Of the records that are looked at for one directory's marker. With more, it waits until they
/// have gone.
const LOOKS_MAX: usize = 4096;

pub(crate) fn trim<'a>(stage: &'a Stage<'a>, trim: &'a Trim) -> Planning<'a> {
    Box::pin(async move {
        let clerk = Clerk::open(stage).await?;
        let (first, last) = (clerk.opened.trimmed, trim.through.min(clerk.opened.examined));
        let drop_change_set = |position, change_set: plait_sites::ChangeSet| {
            let mut ledger = clerk.ledger.borrow_mut();
            let goes = trim.stable.includes(&change_set.clock) || ledger.entries > trim.entries_max;
            if goes {
                ledger.entries = ledger.entries.saturating_sub(change_set.entries);
                (ledger.trimmed, ledger.horizon) = (position, change_set.clock);
                clerk.set(keys::change_set(position), false);
            }
            goes
        };
        clerk.books.for_change_sets((first, last), drop_change_set).await?;
        let last = clerk.ledger.borrow().trimmed;
        let log = clerk.books.within(keys::between(keys::LOG, first, last));
        for (mut pages, index) in [(clerk.books.all(keys::WAITING), 0), (log, 1)] {
            while let Some(page) = pages.next().await? {
                let mut inodes = Vec::new();
                for (key, _) in page {
                    let id = keys::inode_in(&key, index)?;
                    if stage.scratch.mark(Topic::Queued.key(&[id.0])).await? {
                        inodes.push(id);
                    }
                    if key[0] == keys::LOG {
                        clerk.set(key, false);
                    }
                }
                clerk.warm(&inodes).await?;
                try_join_all(inodes.iter().map(|&id| forget(&clerk, id, last, index == 0))).await?;
                stage.deliver_full().await?;
                stage.scratch.make_room().await?;
            }
        }
        clerk.close();
        Ok(())
    })
}

async fn forget(
    clerk: &Clerk<'_>,
    id: InodeId,
    last: Position,
    was_waiting: bool,
) -> Result<(), FsError> {
    let record =
        clerk.record(id).await?.filter(|record| record.is_marker() && record.position <= last);
    let mut waits = false;
    if let Some(record) = record {
        waits = Box::pin(is_needed(clerk, id, &record, last)).await?;
        if !waits {
            Box::pin(clerk.replace(id, Some(&record), None)).await?;
        }
    }
    if waits != was_waiting {
        clerk.set(keys::of(keys::WAITING, id), waits);
    }
    Ok(())
}

/// Whether a resolution could come out otherwise without a marker.
async fn is_needed(
    clerk: &Clerk<'_>,
    id: InodeId,
    marker: &Record,
    last: Position,
) -> Result<bool, FsError> {
    if !marker.register.is_directory() {
        // It keeps a copy's ID from being derived again.
        let Some(source) = marker.register.versions[0].source else { return Ok(false) };
        return Ok(clerk
            .record(source)
            .await?
            .is_some_and(|it| !it.is_marker() && it.register.versions.len() > 1));
    }
    // Any record that stays needs those of the directories above it.
    let (mut seen, mut below) = (BTreeSet::from([id]), vec![id]);
    while let Some(directory) = below.pop() {
        for child in clerk.books.hidden_in(directory, None).await? {
            let Some(record) = clerk.record(child).await? else { continue };
            if !record.is_marker() || record.position > last || seen.len() > LOOKS_MAX {
                return Ok(true);
            } else if seen.insert(child) && record.register.is_directory() {
                below.push(child);
            }
        }
    }
    Ok(false)
}
