//! The calls about one inode's attributes, and about the file system.

use plait_model::{
    AttributeChanges, BLOCK_BYTES, FILE_BYTES_MAX, Inode, Kind, NAMES_MAX, Name, Rights, Tag,
    Timestamp,
};

use crate::contents;
use crate::rpc::Results;
use crate::status::Status;
use crate::visit::{Subject, Visit};
use crate::wire::{self, Consistency, TRANSFER_BYTES_MAX};
use crate::xdr::{Encode, Opaque};

/// What a client is told to ask for at a time.
const LISTING_BYTES: u32 = 128 << 10;

/// For the replies that start with their subject's attributes.
pub(crate) fn about(visit: &Visit<'_>, subject: &Subject, rest: impl Encode) -> Results {
    Results::of((Status::Ok, Some(visit.describe(subject.attributes())), rest))
}

/// Returns once the changes are durable.
pub(crate) async fn set_attributes(
    visit: &Visit<'_>,
    tag: Tag,
    subject: &Subject,
    changes: AttributeChanges,
    guard: Option<Timestamp>,
) -> Result<Consistency, Status> {
    let plan = |inode: &Inode| {
        visit.require_wanted()?;
        if guard.is_some_and(|changed| changed != wire::expressible(inode.changed)) {
            return Err(Status::NotInStep);
        } else if changes.size.is_some() {
            contents::may_write(visit, inode)?;
        }
        // A link's mode means nothing, and stays as it is.
        let mode = changes.mode.filter(|_| inode.body.kind() != Kind::Symlink);
        Ok(visit.caller.vet(AttributeChanges { mode, ..changes }, inode)?)
    };
    let bracket = visit.bracket(subject);
    let proxy = visit.proxy();
    proxy.edit_once(tag, subject.id, proxy.set_attributes(subject.id, plan)).await?;
    bracket.save().await?;
    Ok(visit.close(bracket).await)
}

pub(crate) fn access(visit: &Visit<'_>, subject: &Subject, asked: u32) -> Results {
    const READ: u32 = 0x01;
    const LOOK_UP: u32 = 0x02;
    const MODIFY_AND_EXTEND: u32 = 0x0c;
    const DELETE: u32 = 0x10;
    const EXECUTE: u32 = 0x20;
    let kind = subject.inode.body.kind();
    let (write, execute) = match kind {
        Kind::Directory => ((Rights::EDIT_NAMES, MODIFY_AND_EXTEND | DELETE), LOOK_UP),
        _ => ((Rights::WRITE, MODIFY_AND_EXTEND), EXECUTE),
    };
    // Writing to a device or a pipe changes nothing here.
    let is_fixed = visit.export.is_read_only && matches!(kind, Kind::File | Kind::Directory);
    let rights = [(Rights::READ, READ), (Rights::EXECUTE, execute)].into_iter();
    let granted: u32 = rights
        .chain((!is_fixed).then_some(write))
        .filter(|&(right, _)| visit.caller.has(right, &subject.inode))
        .map(|(_, bits)| bits)
        .sum();
    about(visit, subject, granted & asked)
}

pub(crate) fn read_link(visit: &Visit<'_>, subject: &Subject) -> Result<Results, Status> {
    Ok(about(visit, subject, Opaque(&subject.inode.extras.link_target()?)))
}

pub(crate) async fn usage(visit: &Visit<'_>, subject: &Subject) -> Result<Results, Status> {
    let usage = visit.volume.client().usage().await?;
    // Inodes are limited by space alone, and each free block has room for a small file.
    let (free_bytes, free_files) = (usage.free_bytes, usage.free_bytes / BLOCK_BYTES);
    let bytes = [usage.capacity_bytes, free_bytes, free_bytes];
    let (files, steady_seconds) = ([usage.inodes + free_files, free_files, free_files], 0_u32);
    Ok(about(visit, subject, (bytes, files, steady_seconds)))
}

pub(crate) fn limits(visit: &Visit<'_>, subject: &Subject) -> Results {
    /// Hard links, symbolic links, the same limits for all files, and times that can be set.
    const PROPERTIES: u32 = 0x1b;
    let most_best_and_unit = [TRANSFER_BYTES_MAX, TRANSFER_BYTES_MAX, BLOCK_BYTES as u32];
    let (transfers, tick) = ([most_best_and_unit; 2], Timestamp { seconds: 0, nanos: 1 });
    about(visit, subject, (transfers, LISTING_BYTES, FILE_BYTES_MAX, tick, PROPERTIES))
}

pub(crate) fn path_limits(visit: &Visit<'_>, subject: &Subject) -> Results {
    let (refuses_long_names, restricts_chown, ignores_case, keeps_case) = (true, true, false, true);
    let habits = [refuses_long_names, restricts_chown, ignores_case, keeps_case];
    about(visit, subject, (NAMES_MAX, Name::BYTES_MAX as u32, habits))
}
