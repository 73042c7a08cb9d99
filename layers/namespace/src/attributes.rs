//! chmod, chown, utimes and truncate.

use plait_model::{Answer, AttributeChanges, FsError, InodeId, SetTime, Timestamp};
use plait_netproto::ClientId;

use crate::records::Source;
use crate::step::Outcome;
use crate::txn::Txn;
use crate::writes;

pub(crate) async fn set(
    txn: &mut Txn<'_>,
    client: ClientId,
    id: InodeId,
    changes: &AttributeChanges,
) -> Result<Outcome, FsError> {
    let mut inode = txn.inode(id).await?;
    if let Some(size) = changes.size {
        if !writes::make_way(txn, client, id, &mut inode)? {
            return Ok(Outcome::TrimFirst(id));
        }
        writes::resize(txn, id, &mut inode, size)?;
    }
    inode.mode = changes.mode.unwrap_or(inode.mode);
    inode.owner.user = changes.user.unwrap_or(inode.owner.user);
    inode.owner.group = changes.group.unwrap_or(inode.owner.group);
    inode.accessed = time(changes.accessed, inode.accessed, txn.now)?;
    inode.modified = time(changes.modified, inode.modified, txn.now)?;
    inode.changed = txn.now;
    txn.put_inode(id, &inode);
    Ok(Answer::Attributes(inode.attributes(id)).into())
}

fn time(change: Option<SetTime>, current: Timestamp, now: Timestamp) -> Result<Timestamp, FsError> {
    match change {
        None => Ok(current),
        Some(SetTime::Now) => Ok(now),
        Some(SetTime::To(time)) if time.nanos < 1_000_000_000 => Ok(time),
        Some(SetTime::To(_)) => Err(FsError::Invalid),
    }
}
