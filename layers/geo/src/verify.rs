//! Comparing this site's tree with its peers' by hash, and mending what differs.
//!
//! An inode that differs is looked at again after a further sync, and counts only if it is just as
//! it was at both sites. So the sites can be in use meanwhile.

use std::collections::BTreeMap;

use futures_util::future::try_join;
use futures_util::{StreamExt, TryStreamExt, stream};
use plait_model::{FsError, InodeId, Label, Origin, PartitionId, SEQUENCER};
use plait_sites::{Call, OfferId};
use serde::{Deserialize, Serialize};

use crate::Fault;
use crate::likeness::{INODES_AT_ONCE, Likeness, Pair, likenesses, problem};
use crate::local::Seal;
use crate::peer::Peer;
use crate::protocol::{Answer, FILES_MAX, Reply, Request, answer_is};
use crate::site::Site;

/// With each peer. A further run finds the rest.
const DIFFERENCES_MAX: usize = 512;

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
        let is_whole = |pair: &Pair| pair[side].is_some_and(Likeness::is_readable);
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
            (inodes, next) = self.own.inodes(at, from).await?;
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
            let (inodes, rest) = site.offers.get(site, offer)?.seal()?.inodes(at, from).await?;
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
