//! Takes setuid, setgid and capabilities from a file whose contents or owner change.
//!
//! The kernel leaves this to us, and so need not ask for a file's capabilities before each write. It
//! could not do it well, for another mount may have set them. A write does it as part of itself.

use bytes::Bytes;
use plait_client::{AttributeChanges, Client, FsError, InodeId, Kind, XattrMode};

use crate::abi::{self, set};
use crate::translate::inode_of;

const CAPABILITIES: &[u8] = b"security.capability";

/// For a change of contents other than a write.
pub(crate) async fn before_edit(
    client: &Client,
    header: &abi::InHeader,
    id: InodeId,
) -> Result<(), FsError> {
    drop_capabilities(client, id).await?;
    if header.uid == 0 { Ok(()) } else { drop_bits(client, id).await }
}

pub(crate) async fn before_setattr(
    client: &Client,
    header: &abi::InHeader,
    request: &abi::SetattrIn,
) -> Result<(), FsError> {
    let (id, has) = (inode_of(client, header.node), |bits| request.valid & bits != 0);
    if has(set::SIZE) {
        drop_capabilities(client, id).await?;
    }
    let drops_bits = match request.valid {
        // A `chown` that names neither a user nor a group, which the kernel lets anybody make. It
        // sends the same before a write, after which root keeps the bits.
        0 => {
            let found = client.attributes(id).await?;
            found.kind != Kind::Directory && header.uid != 0 && header.uid == found.owner.user
        }
        _ => has(set::UNPRIVILEGED) && !has(set::MODE),
    };
    if drops_bits { drop_bits(client, id).await } else { Ok(()) }
}

async fn drop_capabilities(client: &Client, id: InodeId) -> Result<(), FsError> {
    let removed = async {
        client.xattr(id, CAPABILITIES).await?;
        client.set_xattr(id, Bytes::from_static(CAPABILITIES), None, XattrMode::Either).await
    };
    match removed.await {
        Ok(_) | Err(FsError::NoAttribute) => Ok(()),
        Err(error) => Err(error),
    }
}

async fn drop_bits(client: &Client, id: InodeId) -> Result<(), FsError> {
    let mode = client.mode(id).await?;
    if mode != mode.unprivileged() {
        let changes = AttributeChanges { mode: Some(mode.unprivileged()), ..Default::default() };
        client.set_attributes(id, changes).await?;
    }
    Ok(())
}
