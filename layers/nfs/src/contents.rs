//! READ, WRITE and COMMIT.
//!
//! An unstable write waits in the gateway's backlog, and the client keeps its own copy until a
//! commit has answered with the verifier that the write had. So a write is given the verifier from
//! before it was made, and a commit the one from after all was saved.

use std::time::Instant;

use bytes::Bytes;
use plait_model::{FsError, Inode, Rights, Tag};

use crate::inodes::about;
use crate::rpc::Results;
use crate::status::Status;
use crate::visit::{Subject, Visit};

const UNSTABLE: u32 = 0;
const FILE_SYNC: u32 = 2;

/// A file that was opened for writing stays writable, whatever becomes of its mode. The gateway
/// sees no opens, so it takes the owner's word.
pub(crate) fn may_write(visit: &Visit<'_>, inode: &Inode) -> Result<(), Status> {
    inode.file()?;
    if visit.caller.owns(inode) {
        Ok(())
    } else {
        Ok(visit.caller.require(Rights::WRITE, inode)?)
    }
}

/// Likewise. And a client has to read a program to run it.
fn may_read(visit: &Visit<'_>, inode: &Inode) -> Result<(), Status> {
    inode.file()?;
    if visit.caller.owns(inode) || visit.caller.has(Rights::EXECUTE, inode) {
        return Ok(());
    }
    Ok(visit.caller.require(Rights::READ, inode)?)
}

/// The attributes are from before the data, so a client never takes old data for new.
pub(crate) async fn read(
    visit: &Visit<'_>,
    subject: &Subject,
    (offset, count): (u64, u32),
    now: Instant,
) -> Result<Results, Status> {
    may_read(visit, &subject.inode)?;
    let file = visit.volume.files.open(visit.volume.client(), subject.id, now).await?;
    let data = file.read_at(offset, count as usize).await?;
    let length = data.len() as u32;
    let is_end = match length {
        0 if count == 0 => offset >= subject.inode.size,
        _ => length < count || offset + u64::from(length) == subject.inode.size,
    };
    Ok(Results { data, ..about(visit, subject, (length, is_end, length)) })
}

/// Only a stable write has a `tag`. Any other has to be run again wherever it is sent again.
pub(crate) async fn write(
    visit: &Visit<'_>,
    tag: Option<Tag>,
    subject: &Subject,
    (offset, data): (u64, Bytes),
    now: Instant,
) -> Result<Results, Status> {
    may_write(visit, &subject.inode)?;
    let (volume, unprivileged) = (&visit.volume, !visit.caller.is_root());
    let (verifier, bracket, count) = (volume.verifier(), visit.bracket(subject), data.len() as u32);
    let write = async {
        if count == 0 {
            return Ok(());
        }
        let file = volume.files.open(volume.client(), subject.id, now).await?;
        visit.require_wanted()?;
        let written = volume.proxy.write(&file, (offset, data), unprivileged, visit.wanted()).await;
        written.inspect_err(|_| volume.files.close(subject.id)).map_err(Status::from)
    };
    let stability = match tag {
        Some(tag) => {
            volume.proxy.edit_once(tag, subject.id, write).await?;
            bracket.save().await.map(|()| FILE_SYNC)?
        }
        None => write.await.map(|()| UNSTABLE)?,
    };
    Ok(Results::of((Status::Ok, visit.close(bracket).await, count, stability, verifier)))
}

pub(crate) async fn commit(visit: &Visit<'_>, subject: &Subject) -> Result<Results, Status> {
    subject.inode.file()?;
    let bracket = visit.bracket(subject);
    match visit.volume.client().sync_inode(subject.id).await {
        // The verifier has changed, and writing again will mend it.
        Ok(()) | Err(FsError::Evicted) => {}
        Err(error) => return Err(error.into()),
    }
    Ok(Results::of((Status::Ok, visit.close(bracket).await, visit.volume.verifier())))
}
