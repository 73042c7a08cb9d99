//! Comparing this site's tree with its peers' by hash, and mending what differs.
//!
//! An inode that differs is looked at again after a further sync, and counts only if it is just as
//! it was at both sites. So the sites can be in use meanwhile.

use std::collections::BTreeMap;

use futures_util::future::try_join;
use futures_util::{StreamExt, TryStreamExt, stream};
use plait_merge::Traits;
use plait_model::keys::{self, Table};
use plait_model::{BLOCK_BYTES, FsError, InodeId, Label, NewKind, Origin, PartitionId, encode};
use plait_sites::{Call, OfferId};
use plait_versions::{Located, Reader, Rows, Run};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::Fault;
use crate::local::{SEQUENCER, Seal};
use crate::peer::Peer;
use crate::protocol::{Answer, Digest, FILES_MAX, Reply, Request, answer_is};
use crate::site::Site;

const INODES_AT_ONCE: usize = 16;
/// With each peer. A further run finds the rest.
const DIFFERENCES_MAX: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Likeness {
    /// Of its kind, size, attributes and names.
    traits: Digest,
    contents: Contents,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
enum Contents {
    Hashed(Digest),
    /// It is no file, or its bytes are at another site.
    Absent,
    Unreadable,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verified {
    /// How many comparisons have been made.
    pub inodes: u64,
    pub differences: Vec<Difference>,
    /// Those that there were before a repair.
    pub repaired: Vec<Difference>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Difference {
    pub site: Label,
    pub inode: InodeId,
    /// Fit to print. Empty if only the other site has the inode.
    pub path: String,
    pub problem: String,
}

/// This site's, and the peer's.
type Pair = [Option<Likeness>; 2];

fn problem(pair: Pair) -> Option<&'static str> {
    let [own, theirs] = match pair {
        [None, None] => return None,
        [None, Some(_)] => return Some("is missing here"),
        [Some(_), None] => return Some("is missing there"),
        [Some(own), Some(theirs)] => [own, theirs],
    };
    match (own.contents, theirs.contents) {
        (Contents::Unreadable, _) => Some("cannot be read here"),
        (_, Contents::Unreadable) => Some("cannot be read there"),
        (Contents::Hashed(own), Contents::Hashed(theirs)) if own != theirs => {
            Some("has other bytes")
        }
        _ => (own.traits != theirs.traits).then_some("has other names or attributes"),
    }
}

pub(crate) async fn verify(site: &Site, repairs: bool) -> Result<Verified, Fault> {
    let (peers, mut verified) =
        (site.all_peers().iter().map(|peer| peer.origin).collect::<Vec<_>>(), Verified::default());
    site.sync(&peers).await?;
    for &peer in &peers {
        let survey = Survey::open(site, peer).await?;
        let suspects = survey.compare_all(&mut verified.inodes).await?;
        drop(survey);
        let mut found = confirm(site, peer, suspects).await?;
        if repairs && !found.is_empty() {
            repair(site, peer, &found).await?;
            let inodes: Vec<_> = found.keys().copied().collect();
            site.sync(&peers).await?;
            let left = Survey::open(site, peer).await?.compare(&inodes).await?;
            let left = confirm(site, peer, left).await?;
            let mended =
                std::mem::replace(&mut found, left).into_values().map(|(_, difference)| difference);
            verified
                .repaired
                .extend(mended.filter(|difference| !found.contains_key(&difference.inode)));
        }
        verified.differences.extend(found.into_values().map(|(_, difference)| difference));
    }
    Ok(verified)
}

async fn confirm(
    site: &Site,
    peer: Origin,
    suspects: BTreeMap<InodeId, Pair>,
) -> Result<BTreeMap<InodeId, (Pair, Difference)>, Fault> {
    let mut confirmed = BTreeMap::new();
    if !suspects.is_empty() {
        site.sync(&[peer]).await?;
        let survey = Survey::open(site, peer).await?;
        for (inode, pair) in survey.compare(&suspects.keys().copied().collect::<Vec<_>>()).await? {
            let Some(problem) = problem(pair).filter(|_| suspects[&inode] == pair) else {
                continue;
            };
            let path = match pair[0] {
                Some(_) => survey.own.files.shown_path(inode, None).await?.to_string(),
                None => String::new(),
            };
            confirmed.insert(
                inode,
                (
                    pair,
                    Difference { site: site.name_of(peer), inode, path, problem: problem.into() },
                ),
            );
        }
    }
    Ok(confirmed)
}

/// Each site that has an inode whole gives it a version in which everything is new. If both do,
/// those are concurrent, and neither's bytes are lost.
async fn repair(
    site: &Site,
    peer: Origin,
    found: &BTreeMap<InodeId, (Pair, Difference)>,
) -> Result<(), Fault> {
    let whole_at = |side: usize| {
        let is_whole =
            |pair: &Pair| pair[side].is_some_and(|it| it.contents != Contents::Unreadable);
        found.iter().filter(|(_, (pair, _))| is_whole(pair)).map(|(&id, _)| id).collect()
    };
    // Until both know, this site neither captures nor applies anything.
    let _floor = site.local.floor().await?;
    site.local.call(SEQUENCER, Call::Force(whole_at(0))).await?;
    site.call(peer, Request::Repair(whole_at(1))).await.map(drop)
}

/// This site's tree and a peer's, each at one moment.
struct Survey<'a> {
    site: &'a Site,
    peer: Origin,
    own: Seal,
    theirs: OfferId,
}

impl Drop for Survey<'_> {
    fn drop(&mut self) {
        let (peer, offer) = (self.peer, self.theirs);
        self.site.spawn(async move |site| drop(site.call(peer, Request::Close(offer)).await));
    }
}

impl<'a> Survey<'a> {
    async fn open(site: &'a Site, peer: Origin) -> Result<Self, Fault> {
        let (own, theirs) = try_join(site.capture(), site.call(peer, Request::Survey)).await?;
        Ok(Self { site, peer, own, theirs: answer_is!(theirs, Survey)? })
    }

    async fn compare_all(&self, count: &mut u64) -> Result<BTreeMap<InodeId, Pair>, Fault> {
        let (mut suspects, first) = (BTreeMap::new(), Some((PartitionId(0), InodeId(0))));
        let mut next = first;
        while let Some((at, from)) = next.filter(|_| suspects.len() < DIFFERENCES_MAX) {
            let inodes;
            (inodes, next) = page(&self.own.files, at, from).await?;
            suspects.extend(self.compare(&inodes).await?);
            *count += inodes.len() as u64;
        }
        next = first;
        while let Some((at, from)) = next.filter(|_| suspects.len() < DIFFERENCES_MAX) {
            let Answer::Inodes(inodes, rest) =
                self.site.call(self.peer, Request::Inodes(self.theirs, at, from)).await?
            else {
                return Err(Fault::mismatch());
            };
            let find = async |id| {
                Ok::<_, FsError>(self.own.files.locate_bare(id).await?.is_none().then_some(id))
            };
            let missing: Vec<_> =
                stream::iter(inodes).map(find).buffered(INODES_AT_ONCE).try_collect().await?;
            suspects
                .extend(self.compare(&missing.into_iter().flatten().collect::<Vec<_>>()).await?);
            next = rest;
        }
        Ok(suspects.into_iter().take(DIFFERENCES_MAX).collect())
    }

    /// Returns those that differ.
    async fn compare(&self, inodes: &[InodeId]) -> Result<BTreeMap<InodeId, Pair>, Fault> {
        let mut differing = BTreeMap::new();
        for inodes in inodes.chunks(FILES_MAX) {
            let theirs =
                self.site.call(self.peer, Request::Likenesses(self.theirs, inodes.to_vec()));
            let (own, theirs) = try_join(likenesses(&self.own.files, inodes), theirs).await?;
            let theirs = Some(answer_is!(theirs, Likenesses)?)
                .filter(|all| all.len() == own.len())
                .ok_or_else(Fault::mismatch)?;
            let pairs = inodes.iter().copied().zip(own.into_iter().zip(theirs).map(Pair::from));
            differing.extend(pairs.filter(|&(_, pair)| problem(pair).is_some()));
        }
        Ok(differing)
    }
}

pub(crate) async fn answer(site: &Site, peer: &Peer, request: Request) -> Reply {
    Ok(match request {
        Request::Survey => {
            Answer::Survey(site.offers.add_survey(site, peer.origin, site.capture().await?))
        }
        Request::Inodes(offer, at, from) => {
            let (inodes, rest) =
                page(&site.offers.get(site, offer)?.seal()?.files, at, from).await?;
            Answer::Inodes(inodes, rest)
        }
        Request::Likenesses(offer, inodes) if inodes.len() <= FILES_MAX => Answer::Likenesses(
            likenesses(&site.offers.get(site, offer)?.seal()?.files, &inodes).await?,
        ),
        Request::Repair(inodes) if inodes.len() <= DIFFERENCES_MAX => {
            site.local.call(SEQUENCER, Call::Force(inodes)).await.map(|_| Answer::Done)?
        }
        _ => return Err(Fault::mismatch()),
    })
}

/// Some of the inodes that a partition has, and where the next page is from.
pub(crate) async fn page(
    files: &Reader,
    at: PartitionId,
    from: InodeId,
) -> Result<(Vec<InodeId>, Option<(PartitionId, InodeId)>), FsError> {
    let records = files
        .shelf(at)?
        .scan((keys::inode(from), Table::Inodes.bounds().1), FILES_MAX as u32)
        .await?;
    let is_here =
        |record: &[u8]| !matches!(plait_model::decode(record), Ok(plait_model::Stored::Forward(_)));
    let id = |key: &[u8]| keys::parse(key).map(|(id, _)| id);
    let rest = records
        .get(FILES_MAX - 1)
        .and_then(|(last, _)| Some((at, InodeId(id(last)?.0.checked_add(1)?))));
    let next =
        files.groups.map().partition_ids().find(|&other| other > at).map(|next| (next, InodeId(0)));
    Ok((
        records
            .iter()
            .filter(|(_, record)| is_here(record))
            .filter_map(|(key, _)| id(key))
            .collect(),
        rest.or(next),
    ))
}

async fn likenesses(files: &Reader, inodes: &[InodeId]) -> Result<Vec<Option<Likeness>>, Fault> {
    let likeness = async |&id| {
        let Some(found) = files.find(id).await? else { return Ok::<_, Fault>(None) };
        let mut places: Vec<_> =
            files.names(&found).await?.into_iter().map(|(_, name)| name.place).collect();
        places.sort();
        let inode = &found.inode;
        let traits =
            Digest::of(&encode(&(NewKind::of(inode)?, inode.size, Traits::of(inode)?, places)));
        let contents = match inode.file().is_ok() && !inode.is_partial() {
            true => {
                Box::pin(hash(files, &found)).await.map_or(Contents::Unreadable, Contents::Hashed)
            }
            false => Contents::Absent,
        };
        Ok(Some(Likeness { traits, contents }))
    };
    stream::iter(inodes).map(likeness).buffered(INODES_AT_ONCE).try_collect().await
}

/// Blocks of zeros are left out, so it makes no difference where the holes are.
async fn hash(files: &Reader, file: &Located) -> Result<Digest, FsError> {
    let (mut rows, mut hasher) = (Rows::of([None, Some((files, file))])?, Sha256::new());
    while let Some(row) = rows.next().await? {
        for pages in row.changes(0, 1).await?.iter().flat_map(Run::pieces) {
            let data = row.read(1, &pages).await?;
            for (page, block) in pages.zip(data.chunks(BLOCK_BYTES as usize)) {
                let block =
                    &block[..file.inode.size.saturating_sub(page * BLOCK_BYTES).min(BLOCK_BYTES)
                        as usize];
                if block.iter().any(|&byte| byte != 0) {
                    hasher.update(page.to_le_bytes());
                    hasher.update(block);
                }
            }
        }
    }
    Ok(Digest::finish(hasher))
}
