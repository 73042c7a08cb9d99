//! The partition as coordinator of its files' data.
//!
//! A write reaches a stripe in three steps: the block map names the stripe, the client writes to
//! its node, and the size is published. So an object is never without a map entry that finds it,
//! and a size never covers data that is not durable. A crash between the last two steps, or a
//! truncation, leaves bytes past the size. They are trimmed before the file can grow over them.

use bytes::Bytes;
use plait_model::{
    Answer, Body, FILE_BYTES_MAX, FileState, FsError, HEAD_BYTES, Inode, InodeId, Intention,
    Stripe, StripeIndex, StripeLayout, keys,
};
use plait_netproto::ClientId;
use plait_netproto::node::{Op, Purpose};

use crate::records::Source;
use crate::step::Outcome;
use crate::txn::Txn;

fn state_of(inode: &mut Inode) -> Result<&mut FileState, FsError> {
    match &mut inode.body {
        Body::File(file) => Ok(file),
        Body::Directory(_) => Err(FsError::IsDirectory),
        _ => Err(FsError::Invalid),
    }
}

/// Whether `client` may change the file's stripes now. If not, it may once the file is trimmed.
pub(crate) fn make_way(
    txn: &mut Txn<'_>,
    client: ClientId,
    id: InodeId,
    inode: &mut Inode,
) -> Result<bool, FsError> {
    let file = state_of(inode)?;
    match file.writer.filter(|&writer| writer != client) {
        Some(other) if txn.sessions.borrow().is_attached(other) => Err(FsError::Busy),
        Some(_) => {
            dismiss_writer(txn, id, file, false);
            txn.put_inode(id, inode);
            Ok(false)
        }
        None => Ok(!file.trimming),
    }
}

pub(crate) async fn map_stripe(
    txn: &mut Txn<'_>,
    client: ClientId,
    id: InodeId,
    index: StripeIndex,
) -> Result<Outcome, FsError> {
    if index.bytes_within(FILE_BYTES_MAX) == 0 {
        return Err(FsError::TooLarge);
    }
    let mut inode = txn.inode(id).await?;
    if !make_way(txn, client, id, &mut inode)? {
        return Ok(Outcome::TrimFirst(id));
    }
    let file = state_of(&mut inode)?;
    if file.writer.replace(client).is_none() {
        txn.push(Intention::Write(id).open());
    }
    let known = txn.stripe(id, index).await?;
    let view = txn.records.view;
    let stripe = known.unwrap_or_else(|| Stripe {
        layout: StripeLayout::Whole,
        group: txn.map.place(id, index),
        born: view,
    });
    if known.is_none() {
        file.stripes += 1;
        txn.put(keys::stripe(id, index, view), &stripe);
    }
    txn.put_inode(id, &inode);
    Ok(Answer::Stripe(Some(stripe)).into())
}

pub(crate) async fn publish(
    txn: &mut Txn<'_>,
    client: ClientId,
    id: InodeId,
    offset: u64,
    end: u64,
    head: &Bytes,
) -> Result<Answer, FsError> {
    if end > FILE_BYTES_MAX {
        return Err(FsError::TooLarge);
    }
    if offset >= end || head.len() as u64 != end.min(HEAD_BYTES).saturating_sub(offset) {
        return Err(FsError::Invalid);
    }
    let mut inode = txn.inode(id).await?;
    let file = state_of(&mut inode)?;
    if end > HEAD_BYTES && (file.writer != Some(client) || file.trimming) {
        return Err(FsError::NotWriter);
    }
    if !head.is_empty() {
        txn.push(Op::Write { object: txn.head_of(id), offset, data: head.clone() });
    }
    inode.size = inode.size.max(end);
    (inode.modified, inode.changed) = (txn.now, txn.now);
    txn.put_inode(id, &inode);
    Ok(Answer::Attributes(inode.attributes(id)))
}

/// Ends the write in progress, if `is_over` says so of its writer.
pub(crate) async fn end_write(
    txn: &mut Txn<'_>,
    id: InodeId,
    complete: bool,
    is_over: impl Fn(ClientId) -> bool,
) -> Result<(), FsError> {
    let Some(mut inode) = txn.find_inode(id).await? else { return Ok(()) };
    let file = state_of(&mut inode)?;
    if file.writer.is_some_and(is_over) {
        dismiss_writer(txn, id, file, complete);
        txn.put_inode(id, &inode);
    }
    Ok(())
}

fn dismiss_writer(txn: &mut Txn<'_>, id: InodeId, file: &mut FileState, complete: bool) {
    file.writer = None;
    txn.push(Intention::Write(id).close());
    if !complete {
        begin_trim(txn, id, file);
    }
}

pub(crate) fn resize(
    txn: &mut Txn<'_>,
    id: InodeId,
    inode: &mut Inode,
    size: u64,
) -> Result<(), FsError> {
    if size > FILE_BYTES_MAX {
        return Err(FsError::TooLarge);
    }
    if size < inode.size {
        txn.changes.purpose = Purpose::Freeing;
        let object = txn.head_of(id);
        match size {
            0 => txn.push(Op::Remove { object }),
            1..HEAD_BYTES => {
                txn.push(Op::Punch { object, offset: size, length: HEAD_BYTES - size })
            }
            _ => {}
        }
        begin_trim(txn, id, state_of(inode)?);
    }
    (inode.size, inode.modified) = (size, txn.now);
    Ok(())
}

fn begin_trim(txn: &mut Txn<'_>, id: InodeId, file: &mut FileState) {
    if file.stripes > 0 {
        file.trimming = true;
        txn.push(Intention::Trim(id).open());
        txn.changes.leaves_garbage = true;
    }
}

/// Drops map entries whose objects are gone. With `finished`, nothing is left past the size.
pub(crate) async fn unmap(
    txn: &mut Txn<'_>,
    id: InodeId,
    stripes: &[StripeIndex],
    finished: Option<Intention>,
) -> Result<(), FsError> {
    stripes.iter().for_each(|&index| txn.delete(keys::stripe(id, index, txn.records.view)));
    txn.changes.ops.extend(finished.map(Intention::close));
    if let Some(mut inode) = txn.find_inode(id).await? {
        let file = state_of(&mut inode)?;
        file.stripes = file.stripes.saturating_sub(stripes.len() as u64);
        file.trimming &= finished.is_none();
        txn.put_inode(id, &inode);
    }
    Ok(())
}
