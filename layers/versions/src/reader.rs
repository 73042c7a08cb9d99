//! Inodes, names and paths of one version of the tree, on whichever partitions they are.

use std::cell::RefCell;

use bytes::Bytes;
use hashlink::LruCache;
use plait_cluster::Groups;
use plait_model::keys::{self, Table};
use plait_model::{
    Bucket, BucketId, Entry, Extras, FsError, Inode, InodeId, Name, PATH_BYTES_MAX, PartitionId,
    Place, PlainPath, Pointer, Stored, Stripe, StripeIndex, TransactionId, decode,
};
use plait_runtime::Pending;

use crate::{Shelf, View};

/// More forwarding records than this in a row are a loop.
const HOPS_MAX: usize = 256;
const DEPTH_MAX: usize = 65_536;
const PLACES_KNOWN_MAX: usize = 4096;
const BUCKETS_PER_PAGE: u32 = 256;

pub struct Reader {
    pub groups: Groups,
    pub view: View,
    /// Of directories that paths have gone through.
    places: RefCell<LruCache<InodeId, Place>>,
}

#[derive(Clone, Debug)]
pub struct Located {
    pub id: InodeId,
    pub at: PartitionId,
    pub inode: Inode,
}

impl Reader {
    pub fn new(groups: &Groups, view: View) -> Self {
        Self { groups: groups.clone(), view, places: RefCell::new(LruCache::new(PLACES_KNOWN_MAX)) }
    }

    pub fn shelf(&self, partition: PartitionId) -> Result<Shelf, FsError> {
        let entry = self.groups.map().partitions.get(usize::from(partition.0)).copied();
        let entry = entry.ok_or_else(|| FsError::Io(format!("there is no {partition}")))?;
        Ok(Shelf { group: self.groups.get(entry.group), view: self.view })
    }

    pub fn bucket_of(&self, place: &Place) -> BucketId {
        self.groups.map().hash_key().bucket_of(&place.name)
    }

    /// Finds an inode as a client would, even one without a name.
    pub fn locate(&self, id: InodeId) -> Pending<'_, Result<Option<Located>, FsError>> {
        Box::pin(async move {
            let Some((mut found, parts)) = self.locate_bare(id).await? else { return Ok(None) };
            if parts > 0 {
                let keys: Vec<_> = (0..parts).map(|part| Table::Extras.key(id, part)).collect();
                let parts = self.shelf(found.at)?.get_many(&keys).await?;
                let parts = parts.into_iter().collect::<Option<Vec<_>>>();
                let lost = || FsError::Io(format!("{id} has lost some attributes"));
                found.inode.extras = Extras(parts.ok_or_else(lost)?.concat().into());
            }
            Ok(Some(found))
        })
    }

    /// Leaves its extras out, and says how many records they have.
    pub async fn locate_bare(&self, id: InodeId) -> Result<Option<(Located, u64)>, FsError> {
        let mut at = self.groups.map().home_of(id);
        for _ in 0..HOPS_MAX {
            match self.shelf(at)?.get(keys::inode(id)).await?.as_deref().map(decode).transpose()? {
                None => return Ok(None),
                Some(Stored::Here { inode, extra_parts }) => {
                    return Ok(Some((Located { id, at, inode }, extra_parts)));
                }
                Some(Stored::Forward(next)) => at = next,
            }
        }
        Err(FsError::Io(format!("the forwarding records of {id} form a loop")))
    }

    /// An inode that is part of the tree.
    pub async fn find(&self, id: InodeId) -> Result<Option<Located>, FsError> {
        Ok(self.locate(id).await?.filter(|found| !found.inode.is_orphan(id)))
    }

    pub async fn names(&self, of: &Located) -> Result<Vec<(TransactionId, Pointer)>, FsError> {
        let records = self.shelf(of.at)?.pages(Table::Names.of(of.id, 0)).all().await?;
        records
            .iter()
            .map(|record| part_of(record).map(|(part, pointer)| (TransactionId(part), pointer)))
            .collect()
    }

    pub async fn bucket(&self, parent: &Located, id: BucketId) -> Result<Bucket, FsError> {
        if !parent.inode.directory().is_ok_and(|directory| directory.entries > 0) {
            return Ok(Bucket::default());
        }
        let record = self.shelf(parent.at)?.get(Table::Entries.key(parent.id, id.0)).await?;
        Ok(record.as_deref().map(decode).transpose()?.unwrap_or_default())
    }

    pub async fn entry(&self, place: &Place) -> Result<Option<Entry>, FsError> {
        let Some((parent, _)) = self.locate_bare(place.parent).await? else { return Ok(None) };
        Ok(self.bucket(&parent, self.bucket_of(place)).await?.remove(&place.name))
    }

    /// What a path leads to. It follows no symbolic link.
    pub async fn resolve(&self, path: &PlainPath) -> Result<Option<Located>, FsError> {
        let mut id = InodeId::ROOT;
        for name in path.names() {
            let Some(entry) = self.entry(&Place { parent: id, name }).await? else {
                return Ok(None);
            };
            id = entry.inode;
        }
        self.find(id).await
    }

    /// Some entries from a bucket on, and the bucket from which there may be more.
    pub async fn entries(
        &self,
        of: &Located,
        from: BucketId,
    ) -> Result<(Vec<Entry>, Option<BucketId>), FsError> {
        let page =
            self.shelf(of.at)?.scan(Table::Entries.of(of.id, from.0), BUCKETS_PER_PAGE).await?;
        let buckets = page.iter().map(part_of::<Bucket>).collect::<Result<Vec<_>, _>>()?;
        let rest = buckets.get(BUCKETS_PER_PAGE as usize - 1).map(|(last, _)| BucketId(last + 1));
        Ok((buckets.iter().flat_map(|(_, bucket)| bucket.entries()).cloned().collect(), rest))
    }

    /// Up to `limit` entries of a block map.
    pub async fn stripes(
        &self,
        of: &Located,
        first: StripeIndex,
        limit: u32,
    ) -> Result<Vec<(StripeIndex, Stripe)>, FsError> {
        if !of.inode.file().is_ok_and(|file| file.stripes > 0) {
            return Ok(Vec::new());
        }
        let page = self.shelf(of.at)?.scan(Table::Stripes.of(of.id, first.0), limit).await?;
        page.iter()
            .map(|record| part_of(record).map(|(index, stripe)| (StripeIndex(index), stripe)))
            .collect()
    }

    /// From the root, with a `/` before each name. `None` if a directory on the way has gone.
    pub async fn path(&self, place: &Place) -> Result<Option<Vec<u8>>, FsError> {
        let (mut names, mut parent) = (vec![place.name.clone()], place.parent);
        while parent != InodeId::ROOT {
            let Some(above) = self.place_of(parent).await?.filter(|_| names.len() < DEPTH_MAX)
            else {
                return Ok(None);
            };
            names.push(above.name);
            parent = above.parent;
        }
        Ok(Some(
            names
                .iter()
                .rev()
                .flat_map(|name| b"/".iter().chain(name.as_bytes()))
                .copied()
                .collect(),
        ))
    }

    /// That of an inode's first name, or of a name in it, for an error to show. One that is too
    /// long for that is cut back to a directory above.
    pub async fn shown_path(&self, id: InodeId, name: Option<Name>) -> Result<PlainPath, FsError> {
        let place = match (name, self.locate_bare(id).await?) {
            (Some(name), _) => Some(Place { parent: id, name }),
            (None, Some((found, _))) => {
                self.names(&found).await?.into_iter().next().map(|(_, pointer)| pointer.place)
            }
            (None, None) => None,
        };
        let Some(place) = place else { return Ok(PlainPath::default()) };
        let path = PlainPath::new(&self.path(&place).await?.unwrap_or_default())?;
        Ok(path.up_to(|path| path.as_bytes().len() <= PATH_BYTES_MAX))
    }

    /// A directory's.
    pub async fn place_of(&self, directory: InodeId) -> Result<Option<Place>, FsError> {
        if let Some(place) = self.places.borrow_mut().get(&directory) {
            return Ok(Some(place.clone()));
        }
        let Some((found, _)) = self.locate_bare(directory).await? else { return Ok(None) };
        let place = self.names(&found).await?.pop().map(|(_, pointer)| pointer.place);
        self.places.borrow_mut().extend(place.clone().map(|place| (directory, place)));
        Ok(place)
    }
}

fn part_of<T: serde::de::DeserializeOwned>(
    (key, record): &(Bytes, Bytes),
) -> Result<(u64, T), FsError> {
    Ok((keys::parse(key).ok_or(FsError::Invalid)?.1, decode(record)?))
}
