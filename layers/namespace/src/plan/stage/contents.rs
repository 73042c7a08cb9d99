//! Gives a staged file the bytes of another, by clones that share their blocks.

use futures_util::future::join_all;
use plait_model::{
    Birth, FileState, FsError, HEAD_BYTES, InodeId, Maker, PartitionId, Stripe, StripeIndex,
    encode, keys,
};
use plait_netproto::node::{GroupId, ObjectId, Op};
use plait_versions::history;

use super::Stage;
use crate::landing::Delivery;
use crate::objects;
use crate::plan::portrait::{Album, Portrait};
use crate::summons::Summons;

const STRIPES_PER_PAGE: u32 = 64;

impl Stage<'_> {
    pub(super) fn birth(&self) -> Birth {
        Birth { generation: self.mark().generation, maker: Maker(self.tree.id.0) }
    }

    /// Returns the file's new state, and what makes its head.
    pub(super) async fn copy_contents(
        &self,
        (id, at): (InodeId, PartitionId),
        old: Option<&Portrait>,
        album: &Album,
        source: &Portrait,
    ) -> Result<(FileState, Vec<Op>), FsError> {
        let original = source.inode().file()?;
        let mut file = FileState { stripes: 0, stripe_blocks: 0, head: self.birth(), ..original };
        let mut next = Some(StripeIndex(0));
        while let Some(first) = next {
            let mut wanted = album.reader.stripes(&source.found, first, STRIPES_PER_PAGE).await?;
            let mut present = match old {
                Some(old) => self.main.reader.stripes(&old.found, first, STRIPES_PER_PAGE).await?,
                None => Vec::new(),
            };
            let ends = [&wanted, &present].map(|page| page.get(STRIPES_PER_PAGE as usize - 1));
            next = ends.into_iter().flatten().map(|(last, _)| StripeIndex(last.0 + 1)).min();
            let is_on_page = |index: StripeIndex| next.is_none_or(|end| index < end);
            wanted.retain(|&(index, _)| {
                is_on_page(index) && index.bytes_within(source.inode().size) > 0
            });
            present.retain(|&(index, _)| is_on_page(index));
            file.stripes += wanted.len() as u64;
            file.stripe_blocks +=
                wanted.iter().map(|(_, stripe)| stripe.written.count()).sum::<u64>();

            // What the file has already stays as it is.
            let kept: Vec<_> = present
                .extract_if(.., |stripe| source.found.id == id && wanted.contains(stripe))
                .collect();
            wanted.retain(|stripe| !kept.contains(stripe));
            for (index, stripe) in present {
                self.retire(at, stripe.object(id, index), stripe.group, stripe.born);
                if wanted.iter().all(|&(other, _)| other != index) {
                    self.put_raw(at, keys::stripe(id, index), None);
                }
            }
            self.clone_stripes((id, at), source.found.id, &wanted).await?;
            self.deliver_full().await?;
        }

        let home = self.main.reader.shelf(at)?.group.id();
        if let Some(old) = old.map(|old| old.inode().file()).transpose()? {
            self.retire(at, old.head_object(id), home, old.head);
        }
        let (head, target) = (original.head_object(source.found.id), file.head_object(id));
        let op = match album.reader.shelf(source.found.at)?.group {
            _ if file.head_blocks == 0 => None,
            group if group.id() == home => Some(Op::Clone { source: head, target }),
            // Blocks can be shared only within a group.
            group => Some(Op::Write {
                object: target,
                offset: 0,
                data: group.read(head, 0, HEAD_BYTES as u32).await?,
            }),
        };
        Ok((file, Vec::from_iter(op)))
    }

    /// The records go first, so that if the stage is abandoned they lead to all that has been made.
    pub(super) async fn announce(
        &self,
        (id, at): (InodeId, PartitionId),
        stripes: impl IntoIterator<Item = (StripeIndex, Stripe)>,
    ) -> Result<(), FsError> {
        let record = |(index, stripe)| (keys::stripe(id, index), Some(encode(&stripe)));
        let delivery =
            Delivery { records: stripes.into_iter().map(record).collect(), ops: Vec::new() };
        self.council.ask(at, &Summons::Stage(self.tree.id, delivery)).await.map(drop)
    }

    async fn clone_stripes(
        &self,
        (id, at): (InodeId, PartitionId),
        source: InodeId,
        stripes: &[(StripeIndex, Stripe)],
    ) -> Result<(), FsError> {
        if stripes.is_empty() {
            return Ok(());
        }
        let clone_of = |stripe: &Stripe| Stripe { born: self.birth(), ..*stripe };
        self.announce((id, at), stripes.iter().map(|(index, stripe)| (*index, clone_of(stripe))))
            .await?;
        let clones = stripes.iter().map(|(index, stripe)| {
            let op = Op::Clone {
                source: stripe.object(source, *index),
                target: clone_of(stripe).object(id, *index),
            };
            objects::insist(self.server(), stripe.group, op)
        });
        join_all(clones).await.into_iter().collect()
    }

    /// The stage's own base has the object, so it stays until that has been let go.
    pub(super) fn retire(&self, at: PartitionId, object: ObjectId, group: GroupId, born: Birth) {
        let key = history::retired(object);
        self.put(at, history::ended(&key, self.mark().generation), &born.generation);
        self.put(at, key, &group);
    }
}
