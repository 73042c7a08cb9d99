//! fsck: checks a live partition's invariants, a stretch at a time and in bounded memory.
//!
//! Changes pause for each stretch, and every invariant holds between any two batches, so whatever
//! is found is real. All reads go to the nodes and pass the cache by.

use bytes::Bytes;
use futures_util::future::join_all;
use plait_model::keys::{self, Table};
use plait_model::{
    Body, Bucket, CheckCursor, Checked, Directory, FileState, FsError, Inode, InodeId, Intention,
    Kind, Name, Place, Stripe, StripeIndex, decode,
};
use plait_netproto::node::{BackPointer, GroupId, IntentionId, ObjectId};

use crate::records::{Records, Source};
use crate::rename::is_within;
use crate::server::Namespace;

const STRETCH: u32 = 256;
const PAGE: u32 = 1024;

/// A broken invariant, or what stood in the way of checking it.
struct Problem(String);

impl<E: Into<FsError>> From<E> for Problem {
    fn from(error: E) -> Self {
        Self(format!("cannot be checked: {}", error.into()))
    }
}

macro_rules! require {
    ($holds:expr, $($problem:tt)*) => {
        if !$holds {
            return Err(Problem(format!($($problem)*)));
        }
    };
}

struct Checker<'a>(&'a Namespace);

impl Source for Checker<'_> {
    fn records(&self) -> &Records {
        &self.0.records
    }

    async fn raw(&self, key: Bytes) -> Result<Option<Bytes>, FsError> {
        Ok(self.records().group.get(key).await?)
    }
}

pub(crate) async fn check(
    namespace: &Namespace,
    cursor: Option<CheckCursor>,
) -> Result<Checked, FsError> {
    let _paused = namespace.rounds.pause().await;
    let checker = Checker(namespace);
    let start = |table: Table| table.all().0;
    match cursor {
        None => {
            let root = checker.find_inode(InodeId::ROOT).await?.map(|root| root.body.kind());
            let problems =
                (root != Some(Kind::Directory)).then(|| "the root directory is missing".to_owned());
            Ok(Checked {
                examined: 0,
                problems: problems.into_iter().collect(),
                next: Some(CheckCursor::Inodes(start(Table::Inodes))),
            })
        }
        Some(CheckCursor::Inodes(from)) => {
            checker
                .table(
                    Table::Inodes,
                    from,
                    CheckCursor::Inodes,
                    CheckCursor::Entries(start(Table::Entries)),
                )
                .await
        }
        Some(CheckCursor::Entries(from)) => {
            checker
                .table(
                    Table::Entries,
                    from,
                    CheckCursor::Entries,
                    CheckCursor::Stripes(start(Table::Stripes)),
                )
                .await
        }
        Some(CheckCursor::Stripes(from)) => {
            checker
                .table(
                    Table::Stripes,
                    from,
                    CheckCursor::Stripes,
                    CheckCursor::Objects(GroupId(0), None),
                )
                .await
        }
        Some(CheckCursor::Objects(group, after)) => checker.objects(group, after).await,
    }
}

impl Checker<'_> {
    async fn table(
        &self,
        table: Table,
        from: Bytes,
        resume: fn(Bytes) -> CheckCursor,
        then: CheckCursor,
    ) -> Result<Checked, FsError> {
        let page = self.records().group.scan(from, table.all().1, STRETCH).await?;
        let checks = page.iter().map(async |(key, value)| {
            let Some((id, part)) = keys::parse(key) else {
                return Some(format!("the key {key:?} is malformed"));
            };
            let outcome = match table {
                Table::Inodes => self.check_inode(id, value).await,
                Table::Entries => self.check_bucket(id, key, value).await,
                Table::Stripes => self.check_stripe(id, StripeIndex(part), value).await,
            };
            outcome.err().map(|Problem(problem)| format!("{id} {problem}"))
        });
        let problems = join_all(checks).await.into_iter().flatten().collect();
        let next = page.last().map_or(then, |(key, _)| resume(keys::after(key)));
        Ok(Checked { examined: page.len() as u64, problems, next: Some(next) })
    }

    async fn objects(&self, group: GroupId, after: Option<ObjectId>) -> Result<Checked, FsError> {
        let page = self.0.groups.get(group)?.objects(after, STRETCH).await?;
        let checks = page.iter().map(async |object| {
            let Problem(problem) = self.check_object(group, object.id).await.err()?;
            Some(format!("object {} in group {} {problem}", object.id, group.0))
        });
        let problems = join_all(checks).await.into_iter().flatten().collect();
        let next_group = self
            .0
            .groups
            .get(GroupId(group.0 + 1))
            .ok()
            .map(|next| CheckCursor::Objects(next.id, None));
        let next =
            page.last().map(|object| CheckCursor::Objects(group, Some(object.id))).or(next_group);
        Ok(Checked { examined: page.len() as u64, problems, next })
    }

    async fn check_inode(&self, id: InodeId, record: &[u8]) -> Result<(), Problem> {
        let inode: Inode = decode(record)?;
        self.check_names(id, &inode).await?;
        match inode.body {
            Body::Directory(directory) => {
                self.check_directory(id, directory, inode.names > 0).await
            }
            Body::File(file) => self.check_file(id, file).await,
            Body::Symlink => {
                let target = self.records().group.stat(self.head_of(id)).await?;
                require!(
                    target.is_some_and(|target| target.size == inode.size),
                    "is a symbolic link without its target"
                );
                Ok(())
            }
            _ => Ok(()),
        }
    }

    async fn check_names(&self, id: InodeId, inode: &Inode) -> Result<(), Problem> {
        let (mut count, mut after) = (0, None);
        loop {
            let mut page =
                self.records().group.back_pointers(self.head_of(id), after, PAGE).await?;
            for pointer in &page {
                let place =
                    Place { parent: InodeId(pointer.parent), name: Name::new(&pointer.name)? };
                let entry = self.bucket(&place).await?.remove(&place.name);
                let matches = entry.is_some_and(|entry| {
                    entry.inode == id && entry.back_pointer(place.parent) == *pointer
                });
                require!(
                    matches,
                    "has a back-pointer to \"{}\" in {}, which has no such entry",
                    place.name,
                    place.parent
                );
                if let Body::Directory(directory) = inode.body {
                    require!(
                        directory.parent == place.parent,
                        "is named in {} but has another parent",
                        place.parent
                    );
                }
            }
            count += page.len();
            if page.len() < PAGE as usize {
                break;
            }
            after = page.pop();
        }
        require!(
            count == inode.names as usize,
            "counts {} names but has {count} back-pointers",
            inode.names
        );
        let accounted_for = !inode.is_orphan(id) || self.is_open(Intention::Remove(id)).await?;
        require!(accounted_for, "has no name, and no intention to remove it");
        Ok(())
    }

    async fn check_directory(
        &self,
        id: InodeId,
        directory: Directory,
        is_named: bool,
    ) -> Result<(), Problem> {
        let (mut entries, mut subdirectories) = (0, 0);
        self.for_each_record(Table::Entries, id, |record| {
            for entry in decode::<Bucket>(record)?.entries() {
                entries += 1;
                subdirectories += u64::from(entry.kind == Kind::Directory);
            }
            Ok(())
        })
        .await?;
        require!(
            (entries, subdirectories) == (directory.entries, directory.subdirectories),
            "counts {} entries and {} subdirectories but has {entries} and {subdirectories}",
            directory.entries,
            directory.subdirectories
        );
        let cut_off = is_named && is_within(self, directory.parent, id).await != Ok(false);
        require!(!cut_off, "cannot be reached from the root");
        Ok(())
    }

    async fn check_file(&self, id: InodeId, file: FileState) -> Result<(), Problem> {
        let mut stripes = 0;
        self.for_each_record(Table::Stripes, id, |_| {
            stripes += 1;
            Ok(())
        })
        .await?;
        require!(stripes == file.stripes, "counts {} stripes but has {stripes}", file.stripes);
        for (needed, intention) in
            [(file.writer.is_some(), Intention::Write(id)), (file.trimming, Intention::Trim(id))]
        {
            require!(
                !needed || self.is_open(intention).await?,
                "lacks the intention {intention:?}"
            );
        }
        Ok(())
    }

    async fn check_bucket(
        &self,
        parent: InodeId,
        key: &Bytes,
        record: &[u8],
    ) -> Result<(), Problem> {
        let kind_of =
            async |id| Ok::<_, FsError>(self.find_inode(id).await?.map(|inode| inode.body.kind()));
        require!(
            kind_of(parent).await? == Some(Kind::Directory),
            "has entries but is no directory"
        );
        for entry in decode::<Bucket>(record)?.entries() {
            let (name, place) = (&entry.name, Place { parent, name: entry.name.clone() });
            require!(
                self.records().bucket_key(&place) == key,
                "keeps \"{name}\" where a lookup cannot find it"
            );
            require!(
                kind_of(entry.inode).await? == Some(entry.kind),
                "has an entry \"{name}\" for {}, which is missing or of another kind",
                entry.inode
            );
            // Start just before the one that is wanted: a transaction makes one name.
            let wanted = entry.back_pointer(parent);
            let before = BackPointer { name: Bytes::new(), ..wanted.clone() };
            let found = self
                .records()
                .group
                .back_pointers(self.head_of(entry.inode), Some(before), 1)
                .await?;
            require!(
                found == [wanted],
                "has an entry \"{name}\" for {}, which has no back-pointer to it",
                entry.inode
            );
        }
        Ok(())
    }

    async fn check_stripe(
        &self,
        id: InodeId,
        index: StripeIndex,
        record: &[u8],
    ) -> Result<(), Problem> {
        self.0.groups.get(decode::<Stripe>(record)?.group)?;
        let accounted_for = match self.find_inode(id).await? {
            Some(Inode { body: Body::File(file), size, .. }) => {
                index.bytes_within(size) > 0 || file.writer.is_some() || file.trimming
            }
            Some(_) => false,
            None => self.is_open(Intention::Remove(id)).await?,
        };
        require!(
            accounted_for,
            "has no use for its stripe {}, and no intention to remove it",
            index.0
        );
        Ok(())
    }

    async fn check_object(&self, group: GroupId, object: ObjectId) -> Result<(), Problem> {
        let in_use = match keys::parse_object(object) {
            (id, Some(index), born) => self
                .stripe(id, index)
                .await?
                .is_some_and(|stripe| (stripe.group, stripe.born) == (group, born)),
            (id, None, _) => {
                let has_head = self
                    .find_inode(id)
                    .await?
                    .is_some_and(|inode| matches!(inode.body, Body::File(_) | Body::Symlink));
                has_head && group == self.records().group.id && object == self.head_of(id)
            }
        };
        require!(in_use, "belongs to no file");
        Ok(())
    }

    fn head_of(&self, id: InodeId) -> ObjectId {
        keys::object(id, None, self.records().view)
    }

    async fn is_open(&self, intention: Intention) -> Result<bool, FsError> {
        let before = intention.id().0.checked_sub(1).map(IntentionId);
        Ok(self
            .records()
            .group
            .intentions(before, 1)
            .await?
            .iter()
            .any(|found| found.id == intention.id()))
    }

    async fn for_each_record(
        &self,
        table: Table,
        id: InodeId,
        mut visit: impl FnMut(&[u8]) -> Result<(), FsError>,
    ) -> Result<(), FsError> {
        let (mut from, to) = table.of(id, 0);
        loop {
            let page = self.records().group.scan(from, to.clone(), PAGE).await?;
            page.iter().try_for_each(|(_, record)| visit(record))?;
            match page.get(PAGE as usize - 1) {
                Some((last, _)) => from = keys::after(last),
                None => return Ok(()),
            }
        }
    }
}
