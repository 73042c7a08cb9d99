//! Fetching an offer's files into an inbox.
//!
//! Each file is compared with what the inbox has of it already, and else with main's version or
//! that of the file which it is a copy of. Its record is stored last, and says that it is whole.

mod stripes;

use std::cell::Cell;
use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use futures_util::{StreamExt, TryStreamExt, stream};
use plait_model::{
    BLOCK_BYTES, Birth, FencingToken, FileState, HEAD_BYTES, Inode, InodeId, Maker, Mark,
    MergeStyle, NewKind, Owner, PartitionId, STRIPE_BYTES, Stored, Timestamp, encode, keys,
};
use plait_netproto::node::{Generation, Op};
use plait_runtime::Signal;
use plait_sites::{Call, Heading, Holder, Inbox, Meeting, OfferId, Offered, Record, Reply, Scope};
use plait_versions::{Located, Reader, View};

use crate::Fault;
use crate::local::Pin;
use crate::peer::Peer;
use crate::protocol::{CHUNK_BYTES, Digest, FILES_MAX, Request, Supply, answer_is};
use crate::site::Site;
use crate::supplies::{self, MANIFEST_STRIPES};

/// Of one call to a partition.
const DELIVERY_ITEMS_MAX: usize = 320;
const DELIVERY_BYTES_MAX: usize = 192 << 10;
/// Of the calls for files, and of the large files, that are under way.
const CALLS_AT_ONCE: usize = 12;
const FILES_AT_ONCE: usize = 16;
/// Of the offer's files that are gathered before they are fetched.
const GATHERED_MAX: usize = 16_384;
/// This share of the cluster's space, and at most so much, is left to this site's own users.
const RESERVE_SHARE: u64 = 32;
const RESERVE_BYTES_MAX: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Thoroughness {
    Lacking,
    /// Also those that this site has just now, since its users keep writing over them.
    All,
}

pub(crate) struct Receiver<'a> {
    pub site: &'a Site,
    pub peer: &'a Peer,
    pub tree: Pin,
    offer: OfferId,
    inbox: Inbox,
    /// Main, as the inbox's tree pins it.
    base: Reader,
    /// Whether the inbox has no file yet.
    is_empty: Cell<bool>,
    /// Of the stripes that are under way.
    claimed_bytes: Cell<u64>,
    released: Signal,
}

/// One of an inode's contents that is to be fetched.
struct Want {
    slot: InodeId,
    holder: Holder,
    size: u64,
    /// The files of main that it may be like.
    models: Vec<InodeId>,
    is_repair: bool,
}

/// What this site has that a wanted file may be like.
struct Models {
    earlier: Option<Located>,
    base: Option<Located>,
    head: Option<Bytes>,
}

/// Records for a partition, which go in one batch with what makes their objects.
#[derive(Default)]
struct Parcel {
    records: Vec<(Bytes, Option<Bytes>)>,
    ops: Vec<Op>,
}

impl Parcel {
    fn bytes(&self) -> usize {
        let records = self
            .records
            .iter()
            .map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len));
        let heads =
            self.ops.iter().map(|op| if let Op::Write { data, .. } = op { data.len() } else { 0 });
        records.chain(heads).sum()
    }
}

impl<'a> Receiver<'a> {
    pub(crate) fn new(
        site: &'a Site,
        peer: &'a Peer,
        (tree, is_new): (Pin, bool),
        offer: OfferId,
    ) -> Result<Self, Fault> {
        let groups = site.local.groups();
        let (inbox, base) = (Inbox::new(groups, &tree)?, Reader::new(groups, View::at(tree.base)));
        let (claimed_bytes, released) = Default::default();
        Ok(Self {
            site,
            peer,
            tree,
            offer,
            inbox,
            base,
            is_empty: Cell::new(is_new),
            claimed_bytes,
            released,
        })
    }

    /// That of the inbox's own objects.
    fn birth(&self) -> Birth {
        Birth { generation: Generation(self.tree.base.0 + 1), maker: Maker(self.tree.id.0) }
    }

    async fn require_room(&self, bytes: u64) -> Result<(), Fault> {
        let room = self.site.local.groups().room().await?;
        let reserve = RESERVE_BYTES_MAX.min(room.capacity_bytes / RESERVE_SHARE);
        if room.free_bytes < reserve + bytes { Err(Fault::Full) } else { Ok(()) }
    }

    async fn deliver(
        &self,
        at: PartitionId,
        Parcel { records, ops }: Parcel,
    ) -> Result<FencingToken, Fault> {
        match self.site.local.call(at, Call::Deliver(self.tree.id, records, ops)).await? {
            Reply::Delivered(token) => Ok(token),
            _ => Err(Fault::mismatch()),
        }
    }

    async fn deliver_all(&self, at: PartitionId, parcels: Vec<Parcel>) -> Result<(), Fault> {
        let (mut lots, mut bytes) = (Vec::<Parcel>::new(), 0);
        for parcel in parcels {
            bytes += parcel.bytes();
            match lots.last_mut() {
                Some(lot)
                    if bytes <= DELIVERY_BYTES_MAX
                        && lot.records.len() + lot.ops.len() < DELIVERY_ITEMS_MAX =>
                {
                    lot.records.extend(parcel.records);
                    lot.ops.extend(parcel.ops);
                }
                _ => bytes = lots.push_mut(parcel).bytes(),
            }
        }
        try_join_all(lots.into_iter().map(|lot| self.deliver(at, lot))).await.map(drop)
    }

    /// No two may have the same key.
    pub(crate) async fn deliver_records(
        &self,
        at: PartitionId,
        records: Vec<(Bytes, Option<Bytes>)>,
    ) -> Result<(), Fault> {
        let parcel = |record| Parcel { records: vec![record], ops: Vec::new() };
        self.deliver_all(at, records.into_iter().map(parcel).collect()).await
    }

    pub(crate) async fn fetch_contents(
        &self,
        heading: &Heading,
        thoroughness: Thoroughness,
    ) -> Result<(), Fault> {
        let (local, mut wants) = (&self.site.local, Vec::new());
        let meeting = Meeting {
            own: local.clock(),
            theirs: heading.clock.clone(),
            mark: Mark::default(),
            is_whole: heading.scope == Scope::All,
        };
        // A fork also needs versions that this site has written over.
        let may_fork = local.groups().map().merge_style == MergeStyle::Split
            && heading.scope != Scope::Below(Vec::new());
        let gather = async |page: Vec<(InodeId, Offered)>| {
            let ids: Vec<_> = page.iter().map(|&(id, _)| id).collect();
            let records = {
                let _floor = local.floor().await?;
                local.books.records(&ids).await?
            };
            for ((id, offered), own) in page.iter().zip(records) {
                if let Some(flaw) = offered.register.flaw(*id, &heading.clock) {
                    return Err(Fault::Malformed(format!("{id} {flaw}")));
                }
                let joined =
                    meeting.join(own.as_ref().map(|own| &own.register), Some(&offered.register));
                let shown = joined.map(|joined| joined.contents()).unwrap_or_default();
                let is_lacking = |mark| {
                    (may_fork || shown.iter().any(|content| content.mark == mark))
                        && own.as_ref().is_none_or(|own| {
                            own.showing(*id).holders().all(|it| it.content != mark)
                        })
                };
                let all = Want::all_of(*id, offered, own.as_ref())?.into_iter();
                wants.extend(all.filter(|want| {
                    thoroughness == Thoroughness::All || is_lacking(want.holder.content)
                }));
            }
            if wants.len() >= GATHERED_MAX {
                self.fetch_all(std::mem::take(&mut wants)).await?;
            }
            Ok(())
        };
        self.inbox.for_pages(self.offer, gather).await?;
        let fetched = self.fetch_all(wants).await;
        self.is_empty.set(false);
        fetched
    }

    async fn fetch_all(&self, wants: Vec<Want>) -> Result<(), Fault> {
        let (mut lots, mut bytes) = (Vec::<Vec<Want>>::new(), 0);
        for want in wants {
            bytes += want.answer_bytes();
            match lots.last_mut() {
                Some(lot) if bytes <= CHUNK_BYTES && lot.len() < FILES_MAX => lot.push(want),
                _ => bytes = lots.push_mut(vec![want])[0].answer_bytes(),
            }
        }
        stream::iter(lots)
            .map(|lot| Box::pin(self.fetch_lot(lot)))
            .buffer_unordered(CALLS_AT_ONCE)
            .try_collect()
            .await
    }

    async fn fetch_lot(&self, wants: Vec<Want>) -> Result<(), Fault> {
        let bytes = wants.iter().map(|want| want.size.min(HEAD_BYTES)).sum();
        let (models, ()) = try_join(
            try_join_all(wants.iter().map(|want| self.models(want))),
            self.require_room(bytes),
        )
        .await?;
        let asked = wants
            .iter()
            .zip(&models)
            .map(|(want, models)| (want.holder, models.head.as_deref().map(Digest::of)));
        let answer = self
            .site
            .call_patiently(self.peer, Request::Files(self.offer, asked.collect()))
            .await?;
        let supplies = Some(answer_is!(answer, Files)?)
            .filter(|all| all.len() == wants.len())
            .ok_or_else(Fault::mismatch)?;

        let (mut small, mut large) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for ((want, models), supply) in wants.iter().zip(models).zip(supplies) {
            let had_stripes = models
                .earlier
                .as_ref()
                .is_some_and(|it| it.inode.file().is_ok_and(|file| file.stripes > 0));
            if had_stripes || !supply.manifest.stripes.is_empty() || supply.manifest.rest.is_some()
            {
                large.push((want, models, supply));
            } else {
                small
                    .entry(self.home(want))
                    .or_default()
                    .push(self.whole(want, &models, &supply, 0)?);
            }
        }
        let small =
            try_join_all(small.into_iter().map(|(at, parcels)| self.deliver_all(at, parcels)));
        let large = stream::iter(large).map(async |(want, models, mut supply)| {
            let stripes =
                Box::pin(self.fetch_stripes(want, &models, std::mem::take(&mut supply.manifest)))
                    .await?;
            self.deliver(self.home(want), self.whole(want, &models, &supply, stripes)?)
                .await
                .map(drop)
        });
        try_join(small, large.buffer_unordered(FILES_AT_ONCE).try_collect::<()>()).await.map(drop)
    }

    fn home(&self, want: &Want) -> PartitionId {
        self.site.local.groups().map().home_of(want.slot)
    }

    async fn models(&self, want: &Want) -> Result<Models, Fault> {
        let earlier = match self.is_empty.get() {
            true => None,
            false => self.inbox.files.locate_bare(want.slot).await?.map(|(found, _)| found),
        };
        let mut base = None;
        for &id in want.models.iter().filter(|_| !want.is_repair) {
            if base.is_none() {
                base = self
                    .base
                    .locate_bare(id)
                    .await?
                    .map(|(found, _)| found)
                    .filter(|it| it.inode.file().is_ok() && it.inode.names > 0);
            }
        }
        let whole = earlier.as_ref().filter(|it| it.inode.lineage.content != Mark::default());
        let head = match (whole, &base) {
            // One that cannot be read is fetched.
            (Some(earlier), _) => supplies::head(&self.inbox.files, earlier).await.ok(),
            (None, Some(base)) => supplies::head(&self.base, base).await.ok(),
            (None, None) => None,
        };
        Ok(Models { earlier, base, head })
    }

    fn record(
        &self,
        want: &Want,
        content: Mark,
        state: FileState,
    ) -> Result<(Bytes, Option<Bytes>), Fault> {
        let blank = NewKind::File.blank(
            InodeId::ROOT,
            0.into(),
            Owner { user: 0, group: 0 },
            Timestamp::default(),
        )?;
        let mut inode = Inode { size: want.size, ..blank };
        (inode.lineage.content, *inode.file_mut()?) =
            (content, FileState { head: self.birth(), ..state });
        Ok((keys::inode(want.slot), Some(encode(&Stored::Here { inode, extra_parts: 0 }))))
    }

    /// The record of a file that has all its stripes, with its head.
    fn whole(
        &self,
        want: &Want,
        models: &Models,
        supply: &Supply,
        stripes: u64,
    ) -> Result<Parcel, Fault> {
        let head = supply
            .head
            .as_ref()
            .or(models.head.as_ref())
            .filter(|it| it.len() as u64 == want.size.min(HEAD_BYTES));
        let (head, object) =
            (head.ok_or_else(Fault::mismatch)?, keys::object(want.slot, None, self.birth()));
        let mut ops = Vec::from_iter(models.earlier.as_ref().map(|_| Op::Remove { object }));
        let blocks: Vec<_> = (0..)
            .zip(head.chunks(BLOCK_BYTES as usize))
            .filter(|(at, _)| supply.head_blocks >> at & 1 == 1)
            .collect();
        for run in blocks.chunk_by(|one, next| one.0 + 1 == next.0) {
            let (offset, length) =
                (run[0].0 * BLOCK_BYTES, run.iter().map(|(_, block)| block.len()).sum::<usize>());
            ops.push(Op::Write {
                object,
                offset,
                data: head.slice(offset as usize..).slice(..length),
            });
        }
        let state = FileState {
            stripes,
            head_blocks: blocks.iter().map(|(at, _)| 1 << at).sum(),
            ..FileState::default()
        };
        Ok(Parcel { records: vec![self.record(want, want.holder.content, state)?], ops })
    }
}

impl Want {
    fn all_of(
        id: InodeId,
        Offered { register, holders, .. }: &Offered,
        own: Option<&Record>,
    ) -> Result<Vec<Self>, Fault> {
        let contents = register.contents();
        let is_known = own.is_some() || id.is_derived();
        let models: Vec<_> =
            is_known.then_some(id).into_iter().chain(register.versions[0].source).collect();
        let want = |(index, content): (usize, &plait_merge::Content)| {
            let holder = holders.iter().find(|holder| holder.content == content.mark);
            Ok(Self {
                // The latest can share the stripes of main's file with the same ID.
                slot: Inbox::slots(id, content.mark)[usize::from(index + 1 < contents.len())],
                holder: *holder
                    .ok_or_else(|| Fault::Malformed(format!("{id} comes without its bytes")))?,
                size: content.size,
                models: models.clone(),
                is_repair: content.mark.generation <= register.repaired,
            })
        };
        contents.iter().enumerate().map(want).collect()
    }

    /// About how much of an answer it takes.
    fn answer_bytes(&self) -> usize {
        let stripes = (self.size / STRIPE_BYTES).min(MANIFEST_STRIPES.into());
        (self.size.min(HEAD_BYTES) + 32 * (stripes + 1)) as usize
    }
}
