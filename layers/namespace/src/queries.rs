//! The calls that change nothing. They see only what is durable.

use plait_model::{
    Attributes, Body, Bucket, BucketId, Cookie, FsError, InodeId, Kind, Listing, Place, decode,
    keys,
};

use crate::records::{Records, Source};

const LISTING_ENTRIES_MAX: u32 = 1023;

pub(crate) async fn lookup(records: &Records, place: &Place) -> Result<Attributes, FsError> {
    let mut vanished = None;
    loop {
        let Some(entry) = records.bucket(place).await?.remove(&place.name) else {
            let is_directory = records.inode(place.parent).await?.body.kind() == Kind::Directory;
            return Err(if is_directory { FsError::NotFound } else { FsError::NotDirectory });
        };
        match records.find_inode(entry.inode).await? {
            Some(inode) => return Ok(inode.attributes(entry.inode)),
            // The name was removed or replaced between the two reads.
            None if vanished != Some(entry.inode) => {
                vanished = Some(entry.inode);
                records.forget(&records.bucket_key(place));
            }
            None => {
                return Err(FsError::Io(format!(
                    "an entry names {}, which does not exist",
                    entry.inode
                )));
            }
        }
    }
}

/// About `limit` entries that come after `after`.
pub(crate) async fn list(
    records: &Records,
    id: InodeId,
    after: Cookie,
    limit: u32,
) -> Result<Listing, FsError> {
    let Body::Directory(directory) = records.inode(id).await?.body else {
        return Err(FsError::NotDirectory);
    };
    let (from, to) = keys::Table::Entries.of(id, after.bucket().0);
    let mut entries = Vec::new();
    // The first bucket may hold nothing new.
    for (key, value) in
        records.group.scan(from, to, limit.clamp(1, LISTING_ENTRIES_MAX) + 1).await?
    {
        let bucket = BucketId(keys::parse(&key).ok_or(FsError::Invalid)?.1);
        entries.extend(
            decode::<Bucket>(&value)?.into_listing(bucket).filter(|entry| entry.cookie > after),
        );
    }
    Ok(Listing { parent: directory.parent, entries })
}
