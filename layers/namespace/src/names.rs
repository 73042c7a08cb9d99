//! Adding names to the tree and taking them away. An entry and its back-pointer change together.

use plait_model::{
    Attributes, Body, Directory, Entry, FileState, FsError, Inode, InodeId, Intention, Kind, Mode,
    NewKind, NewNode, Place, TransactionId, keys,
};
use plait_netproto::node::Op;

use crate::records::Source;
use crate::txn::Txn;

const NAMES_MAX: u32 = 65_000;
const TARGET_BYTES_MAX: usize = 4095;

pub(crate) async fn create(
    txn: &mut Txn<'_>,
    place: &Place,
    node: &NewNode,
) -> Result<Attributes, FsError> {
    let serial = txn.next_serial();
    let id = InodeId::new(txn.map.origin, txn.partition, serial).ok_or(FsError::NoSpace)?;
    let body = match node.kind {
        NewKind::File => Body::File(FileState::default()),
        NewKind::Directory => {
            Body::Directory(Directory { parent: place.parent, entries: 0, subdirectories: 0 })
        }
        NewKind::Symlink(_) => Body::Symlink,
        NewKind::Fifo => Body::Fifo,
        NewKind::Socket => Body::Socket,
        NewKind::CharDevice(device) => Body::CharDevice(device),
        NewKind::BlockDevice(device) => Body::BlockDevice(device),
    };
    let mut inode = Inode::new(body, node.mode, node.owner, txn.now);
    if let NewKind::Symlink(target) = &node.kind {
        match target.len() {
            0 => return Err(FsError::NotFound),
            length if length > TARGET_BYTES_MAX => return Err(FsError::NameTooLong),
            _ if target.contains(&0) => return Err(FsError::Invalid),
            length => inode.size = length as u64,
        }
        txn.push(Op::Write { object: txn.head_of(id), offset: 0, data: target.clone() });
    }
    let parent = txn.inode(place.parent).await?;
    if parent.mode.bits() & Mode::SETGID != 0 {
        inode.owner.group = parent.owner.group;
        if node.kind == NewKind::Directory {
            inode.mode = Mode::from(inode.mode.bits() | Mode::SETGID);
        }
    }
    txn.changes.header.inodes += 1;
    add_name(txn, place, id, inode).await
}

pub(crate) async fn link(
    txn: &mut Txn<'_>,
    place: &Place,
    id: InodeId,
) -> Result<Attributes, FsError> {
    let inode = txn.inode(id).await?;
    match inode.names {
        _ if inode.body.kind() == Kind::Directory => Err(FsError::NotPermitted),
        0 => Err(FsError::NotFound),
        NAMES_MAX.. => Err(FsError::TooManyLinks),
        _ => add_name(txn, place, id, inode).await,
    }
}

/// Unlinks a name that is, or is not, expected to be a directory's. If it was the last, the inode
/// stays as an orphan, which is returned, when `keep` says so or it may be open.
pub(crate) async fn unlink(
    txn: &mut Txn<'_>,
    place: &Place,
    directory: bool,
    keep: bool,
) -> Result<Option<Attributes>, FsError> {
    let (id, inode) = take_name(txn, place).await?;
    match (inode.body, directory) {
        (Body::Directory(_), false) => return Err(FsError::IsDirectory),
        (Body::Directory(Directory { entries: 1.., .. }), true) => return Err(FsError::NotEmpty),
        (Body::Directory(_), true) | (_, false) => {}
        (_, true) => return Err(FsError::NotDirectory),
    }
    if inode.names > 0 {
        txn.put_inode(id, &inode);
    } else if keep || txn.sessions.borrow_mut().must_keep(id) {
        txn.put_inode(id, &inode);
        txn.push(Intention::Remove(id).open());
        return Ok(Some(inode.attributes(id)));
    } else {
        destroy(txn, id, &inode);
    }
    Ok(None)
}

/// Removes an inode that has no name and is not open. Its stripes are left to the collector.
pub(crate) fn destroy(txn: &mut Txn<'_>, id: InodeId, inode: &Inode) {
    txn.delete(keys::inode(id, txn.records.view));
    txn.changes.header.inodes -= 1;
    if matches!(inode.body, Body::File(_) | Body::Symlink) {
        txn.push(Op::Remove { object: txn.head_of(id) });
    }
    let Body::File(file) = inode.body else { return };
    txn.changes.ops.extend(file.writer.map(|_| Intention::Write(id).close()));
    txn.changes.ops.extend(file.trimming.then(|| Intention::Trim(id).close()));
    if file.stripes > 0 {
        txn.push(Intention::Remove(id).open());
        txn.changes.leaves_garbage = true;
    }
}

/// Gives `inode` one more name, and stores it.
pub(crate) async fn add_name(
    txn: &mut Txn<'_>,
    place: &Place,
    id: InodeId,
    mut inode: Inode,
) -> Result<Attributes, FsError> {
    let kind = inode.body.kind();
    count_entry(txn, place.parent, kind, 1).await?;
    let entry = Entry {
        name: place.name.clone(),
        inode: id,
        kind,
        transaction: TransactionId(txn.next_serial()),
    };
    txn.push(Op::AddBackPointer {
        owner: txn.head_of(id),
        pointer: entry.back_pointer(place.parent),
    });
    let mut bucket = txn.bucket(place).await?;
    bucket.insert(entry)?;
    txn.put(txn.records.bucket_key(place), &bucket);

    inode.names += 1;
    inode.changed = txn.now;
    if let Body::Directory(directory) = &mut inode.body {
        directory.parent = place.parent;
    }
    txn.put_inode(id, &inode);
    Ok(inode.attributes(id))
}

/// Removes a name, and returns its inode for the caller to store or destroy.
pub(crate) async fn take_name(
    txn: &mut Txn<'_>,
    place: &Place,
) -> Result<(InodeId, Inode), FsError> {
    let mut bucket = txn.bucket(place).await?;
    let entry = bucket.remove(&place.name).ok_or(FsError::NotFound)?;
    let key = txn.records.bucket_key(place);
    if bucket.entries().next().is_some() {
        txn.put(key, &bucket)
    } else {
        txn.delete(key)
    }
    txn.push(Op::RemoveBackPointer {
        owner: txn.head_of(entry.inode),
        pointer: entry.back_pointer(place.parent),
    });
    count_entry(txn, place.parent, entry.kind, -1).await?;

    let mut inode = txn.inode(entry.inode).await?;
    inode.names = inode.names.saturating_sub(1);
    inode.changed = txn.now;
    Ok((entry.inode, inode))
}

async fn count_entry(
    txn: &mut Txn<'_>,
    id: InodeId,
    kind: Kind,
    change: i64,
) -> Result<(), FsError> {
    let mut parent = txn.inode(id).await?;
    if parent.is_orphan(id) {
        return Err(FsError::NotFound);
    }
    let Body::Directory(directory) = &mut parent.body else { return Err(FsError::NotDirectory) };
    directory.entries = directory.entries.saturating_add_signed(change);
    if kind == Kind::Directory {
        directory.subdirectories = directory.subdirectories.saturating_add_signed(change);
    }
    (parent.modified, parent.changed) = (txn.now, txn.now);
    txn.put_inode(id, &parent);
    Ok(())
}
