//! A partition's part in a merge, a restore or a commit.
//!
//! 1. The outcome is *staged*: an overlay on a sealed generation, with [claims](crate::claims).
//! 2. The stage is *held*: what it claims waits, its leases are recalled, and the claims are checked.
//! 3. A decree makes main show the overlay. That costs the same for any size of stage.
//! 4. The stage is *folded*: its records are moved into place, while main is in use.

use bytes::Bytes;
use plait_model::keys::{self, Table};
use plait_model::{
    Body, Bucket, FsError, Inode, InodeId, Level, Lineage, Refusal, Stored, TreeError, TreeId,
    TreeState, decode, encode,
};
use plait_netproto::node::{Generation, Op, Purpose, Scanned};
use plait_versions::{View, history};
use serde::{Deserialize, Serialize};

use crate::claims::{Aspect, CLAIMS, Claim};
use crate::effects::Effect;
use crate::gate::{self, Gate};
use crate::intention::{Intention, Topic};
use crate::server::Namespace;
use crate::summons::{Response, Turn};
use crate::txn::{Actor, Setback, Txn};
use crate::{inodes, quiet, writes};

/// What the keys of a planner's notes to itself start with, within its stage.
pub(crate) const SCRATCH: u8 = b'~';
pub(crate) const STRETCH: u32 = 512;
const STRETCH_BYTES: usize = 200 << 10;

/// A part of a stage.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Delivery {
    /// By main's keys. `None` is a record that the stage removes.
    pub records: Vec<(Bytes, Option<Bytes>)>,
    /// These make the heads of its files.
    pub ops: Vec<Op>,
}

impl Delivery {
    pub(crate) fn store(&self, txn: &mut Txn<'_>, stage: TreeId) -> Result<(), Setback> {
        // Otherwise it is from a sequencer that has died, and the stage is being reaped.
        if txn.namespace.trees.get(stage).is_none_or(|tree| tree.state != TreeState::Open) {
            return Err(TreeError::Busy.into());
        }
        txn.count_as(Purpose::Growth);
        self.records.iter().for_each(|(key, record)| put(txn, stage, key, record.as_deref()));
        self.ops.iter().for_each(|op| txn.push(op.clone()));
        Ok(())
    }
}

fn put(txn: &mut Txn<'_>, stage: TreeId, key: &Bytes, record: Option<&[u8]>) {
    let value = record.map_or(history::WHITEOUT, |record| history::stamp(Generation(0), record));
    txn.set(keys::in_tree(stage, key), Some(value));
}

async fn staged<T: serde::de::DeserializeOwned>(
    txn: &Txn<'_>,
    stage: TreeId,
    key: &Bytes,
) -> Result<T, FsError> {
    let value = txn.raw(keys::in_tree(stage, key)).await?.unwrap_or_default();
    decode(&history::uncover(&value)?.unwrap_or_default())
}

pub(crate) fn hold(txn: &mut Txn<'_>, turn: Turn, stage: TreeId) -> Result<(), Setback> {
    turn.require_current(txn)?;
    if txn.changes.header.gate != Gate::Held(stage) {
        quiet::calm(txn, turn)?;
        txn.header().gate = Gate::Held(stage);
        txn.end_round();
    }
    Ok(())
}

/// Some of the stage's keys that start with `prefix`, as main would have them, and where they go on.
async fn stretch(
    main: &Namespace,
    stage: TreeId,
    prefix: &[u8],
    from: &Option<Bytes>,
) -> Result<(Scanned, Option<Bytes>), FsError> {
    if main.records.has_nothing_of(stage) {
        return Ok(Default::default());
    }
    let (first, end) = keys::starting_with(&keys::in_tree(stage, &Bytes::copy_from_slice(prefix)));
    let page = main.records.group.scan(from.clone().unwrap_or(first), end, STRETCH).await?;
    let mut bytes = 0;
    let fitting = page.iter().take_while(|(_, value)| {
        bytes += value.len();
        bytes <= STRETCH_BYTES
    });
    let taken = &page[..fitting.count()];
    let rest = taken.last().filter(|_| taken.len() < page.len() || page.len() == STRETCH as usize);
    let rest = rest.map(|(last, _)| keys::after(last));
    Ok((taken.iter().map(|(key, value)| (keys::split(key).1, value.clone())).collect(), rest))
}

async fn claims(
    main: &Namespace,
    stage: TreeId,
    from: &Option<Bytes>,
) -> Result<(Vec<(InodeId, Aspect, Claim)>, Option<Bytes>), FsError> {
    let (page, rest) = stretch(main, stage, &[CLAIMS], from).await?;
    Ok((page.iter().map(|(key, value)| parse_claim(key, value)).collect::<Result<_, _>>()?, rest))
}

fn parse_claim(key: &[u8], value: &Bytes) -> Result<(InodeId, Aspect, Claim), FsError> {
    let (id, aspect) = Aspect::parse(key).ok_or(FsError::Invalid)?;
    Ok((id, aspect, decode(&history::unstamp(value)?.1)?))
}

fn clear_way(
    txn: &mut Txn<'_>,
    stage: TreeId,
    claims: &[(InodeId, Aspect, Claim)],
) -> Result<(), Setback> {
    if gate::held_stage(txn.namespace) != Some(stage) {
        return Err(TreeError::Busy.into());
    }
    let level = |aspect| if aspect == Aspect::Written { Level::Exclusive } else { Level::Shared };
    claims.iter().try_for_each(|&(id, aspect, _)| txn.clear_way(id, level(aspect)))
}

/// Starts the recalls and does not wait for them, so that all run at once.
pub(crate) async fn recall(
    main: &Namespace,
    stage: TreeId,
    from: &Option<Bytes>,
) -> Result<Response, Refusal> {
    let (claims, rest) = claims(main, stage, from).await?;
    let step = async |txn: &mut Txn<'_>| {
        clear_way(txn, stage, &claims)?;
        for (inode, keep) in std::mem::take(&mut txn.recalls) {
            txn.then(Effect::Recall { inode, keep, spared: None });
        }
        Ok(Response { rest: rest.clone(), ..Response::default() })
    };
    main.step(Actor::Server, step).await
}

pub(crate) async fn validate(
    main: &Namespace,
    stage: TreeId,
    from: &Option<Bytes>,
) -> Result<Response, Refusal> {
    let (claims, rest) = claims(main, stage, from).await?;
    let key_of = |&(id, aspect, _): &(InodeId, Aspect, Claim)| match aspect {
        Aspect::Bucket(bucket) => Table::Entries.key(id, bucket.0),
        _ => keys::inode(id),
    };
    let step = async |txn: &mut Txn<'_>| {
        clear_way(txn, stage, &claims)?;
        if !txn.recalls.is_empty() {
            return Err(Setback::Wait);
        }
        main.records.warm(View::LIVE, claims.iter().map(key_of).collect()).await?;
        let mut changed = Vec::new();
        for claimed @ &(id, aspect, claim) in &claims {
            let holds = match aspect {
                Aspect::Bucket(_) => claim.agrees_with(&Claim::on_bucket(
                    &txn.read::<Bucket>(key_of(claimed)).await?.unwrap_or_default(),
                )),
                _ => validate_inode(txn, stage, id, aspect, claim).await?,
            };
            changed.extend((!holds).then_some(id));
        }
        Ok(Response { rest: rest.clone(), changed, ..Response::default() })
    };
    main.step(Actor::Server, step).await
}

async fn validate_inode(
    txn: &mut Txn<'_>,
    stage: TreeId,
    id: InodeId,
    aspect: Aspect,
    claim: Claim,
) -> Result<bool, Setback> {
    let live = txn.peek(id).await?;
    if !claim.agrees_with(&Claim::on_inode(id, live.as_ref(), aspect)) {
        return Ok(false);
    }
    match live.filter(|_| aspect == Aspect::Written) {
        Some(live) if live.directory().is_ok() => rebase(txn, stage, id, &live).await?,
        Some(live) => {
            live.file().map_or(Ok(()), |file| writes::require_settled(txn.namespace, id, &file))?
        }
        None => {}
    }
    Ok(true)
}

/// Takes into a staged directory's record what other names have done to main's since the seal.
async fn rebase(
    txn: &mut Txn<'_>,
    stage: TreeId,
    id: InodeId,
    live: &Inode,
) -> Result<(), FsError> {
    if live.lineage.edited.generation < txn.namespace.mark().generation {
        return Ok(());
    }
    let (claim_key, key) = (Aspect::Written.key(id), keys::inode(id));
    let (old, new): (Claim, _) =
        (staged(txn, stage, &claim_key).await?, Claim::on_inode(id, Some(live), Aspect::Written));
    let Stored::Here { mut inode, extra_parts } = staged(txn, stage, &key).await? else {
        return Err(FsError::Invalid);
    };
    if let Body::Directory(directory) = &mut inode.body {
        for (index, count) in
            [&mut directory.entries, &mut directory.subdirectories].into_iter().enumerate()
        {
            *count = (*count + new.counts[index]).saturating_sub(old.counts[index]);
        }
    }
    let lineage =
        Lineage { content: live.lineage.content.max(inode.lineage.content), ..live.lineage };
    (inode.modified, inode.changed, inode.lineage) = (live.modified, live.changed, lineage);
    put(txn, stage, &key, Some(&encode(&Stored::Here { inode, extra_parts })));
    put(txn, stage, &claim_key, Some(&encode(&new)));
    Ok(())
}

pub(crate) async fn fold(
    main: &Namespace,
    stage: TreeId,
    from: &Option<Bytes>,
) -> Result<Response, Refusal> {
    let step = async |txn: &mut Txn<'_>| {
        // A change to main takes the place of the stage's record, but only as it is committed.
        txn.require_fresh_round()?;
        if txn.changes.header.gate != Gate::Landing(stage) {
            return Ok(Response::default());
        }
        txn.is_owed = true;
        let (page, rest) = stretch(main, stage, &[], from).await?;
        let claims = page
            .iter()
            .filter(|(key, _)| key.starts_with(&[CLAIMS]))
            .map(|(key, value)| parse_claim(key, value));
        let mut written = claims.collect::<Result<Vec<_>, _>>()?;
        written.retain(|&(_, aspect, _)| aspect == Aspect::Written);
        for (key, value) in page {
            txn.delete(keys::in_tree(stage, &key));
            if !matches!(key.first(), Some(&(CLAIMS | SCRATCH))) {
                txn.set(key, history::uncover(&value)?);
            }
        }
        main.records
            .warm(main.view(), written.iter().map(|&(id, ..)| keys::inode(id)).collect())
            .await?;
        for (id, _, claim) in written {
            if txn.peek(id).await?.is_some_and(|inode| inodes::is_untidy(id, &inode)) {
                txn.push(Intention::Tidy(TreeId::MAIN, id).open());
                txn.then(Effect::Tidy(id));
            } else if claim.is_orphan {
                txn.push(Topic::Tidy(TreeId::MAIN).close(id.0));
            }
        }
        Ok(Response { rest, ..Response::default() })
    };
    main.step(Actor::Server, step).await
}
