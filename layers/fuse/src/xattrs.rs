//! The requests about extended attributes, ACLs among them.

use bytes::Bytes;
use plait_client::{AttributeChanges, Client, InodeId, Mode, XattrMode};

use crate::abi;
use crate::acls::CachedAcls;
use crate::translate::{Arguments, Errno, bytes_of, inode_of};

pub(crate) async fn get(
    client: &Client,
    acls: &CachedAcls,
    node: InodeId,
    mut arguments: Arguments,
) -> Result<Bytes, Errno> {
    let (room, name) = (arguments.next()?, arguments.string()?);
    if name.starts_with(b"system.posix_acl_") {
        acls.note(node);
    }
    fitted(client.xattr(node, &name).await?, room)
}

pub(crate) async fn list(
    client: &Client,
    header: &abi::InHeader,
    room: abi::XattrSize,
) -> Result<Bytes, Errno> {
    let names = client.xattr_names(inode_of(client, header.node)).await?;
    let shown = names.iter().filter(|name| header.uid == 0 || !name.starts_with(b"trusted."));
    fitted(shown.flat_map(|name| name.iter().copied().chain([0])).collect(), room)
}

/// With no room at all, the caller wants to know how much it needs.
fn fitted(value: Bytes, room: abi::XattrSize) -> Result<Bytes, Errno> {
    match room.size as usize {
        0 => Ok(bytes_of(abi::XattrSize { size: value.len() as u32, padding: 0 })),
        room if room < value.len() => Err(Errno(libc::ERANGE)),
        _ => Ok(value),
    }
}

pub(crate) async fn set(
    client: &Client,
    node: InodeId,
    mut arguments: Arguments,
) -> Result<Bytes, Errno> {
    let request: abi::SetxattrIn = arguments.next()?;
    let mode = match request.flags {
        libc::XATTR_CREATE => XattrMode::Create,
        libc::XATTR_REPLACE => XattrMode::Replace,
        _ => XattrMode::Either,
    };
    let bits =
        client.set_xattr(node, arguments.string()?, Some(arguments.0), mode).await?.mode.bits();
    if request.setxattr_flags & abi::ACL_CLEARS_SETGID != 0 && bits & Mode::SETGID != 0 {
        let mode = Some(Mode::from(bits & !Mode::SETGID));
        client.set_attributes(node, AttributeChanges { mode, ..Default::default() }).await?;
    }
    Ok(Bytes::new())
}

pub(crate) async fn remove(
    client: &Client,
    node: InodeId,
    mut arguments: Arguments,
) -> Result<Bytes, Errno> {
    client.set_xattr(node, arguments.string()?, None, XattrMode::Either).await?;
    Ok(Bytes::new())
}
