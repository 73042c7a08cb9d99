//! fsck: checks a live partition's invariants, a stretch at a time and in bounded memory.
//!
//! Each stretch is a step, so this partition stands still for it. The others do not: what concerns
//! them is read in an order in which no errand can slip past, and a problem counts only if it shows
//! several times running. All reads go to the nodes and pass the cache by.

mod contents;
mod storage;
mod survey;
mod tree;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use plait_model::keys::{self, Table};
use plait_model::{
    CheckCursor, Checked, FsError, InodeId, Kind, Refusal, StripeIndex, TransactionId, TreeId,
};
use plait_netproto::node::{Group, GroupId, ObjectId};

use crate::gate::Gate;
use crate::server::Namespace;
use crate::txn::{Actor, Setback, Txn};
pub(crate) use survey::Survey;

const STRETCH: u32 = 256;
const LOOKS: usize = 4;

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
            return Err($crate::check::Problem(format!($($problem)*)));
        }
    };
}
use require;

pub(crate) async fn check(
    namespace: &Namespace,
    cursor: Option<CheckCursor>,
) -> Result<Checked, Refusal> {
    let survey = Survey(namespace);
    // Other partitions' records are read directly, which must not be from a stale copy.
    namespace.groups.atlas().refresh().await;
    let step = async |txn: &mut Txn<'_>| {
        txn.require_fresh_round()?;
        // Some partitions may show a merge that others have yet to.
        if matches!(txn.changes.header.gate, Gate::Held(_) | Gate::Landing(_)) {
            return Err(Setback::Wait);
        }
        Ok(match &cursor {
            None => {
                let problems = confirm(async || root(&survey).await).await.into_iter().collect();
                Checked {
                    examined: 0,
                    problems,
                    next: Some(CheckCursor::Records(Table::ALL[0].bounds().0)),
                }
            }
            Some(CheckCursor::Records(from)) => records(&survey, from.clone()).await?,
            Some(CheckCursor::Stored(from)) => stored(&survey, from).await?,
            Some(CheckCursor::Objects(group, after)) => objects(&survey, *group, *after).await?,
        })
    };
    namespace.step(Actor::Server, step).await
}

async fn confirm(check: impl AsyncFn() -> Result<(), Problem>) -> Option<String> {
    for _ in 1..LOOKS {
        check().await.err()?;
    }
    check().await.err().map(|Problem(problem)| problem)
}

async fn root(survey: &Survey<'_>) -> Result<(), Problem> {
    if survey.0.partition == InodeId::ROOT.birthplace() {
        let kind = survey.locate(InodeId::ROOT).await?.map(|(_, root)| root.body.kind());
        require!(kind == Some(Kind::Directory), "the root directory is missing");
    }
    Ok(())
}

async fn records(survey: &Survey<'_>, from: Bytes) -> Result<Checked, FsError> {
    let table = Table::holding(&from).ok_or(FsError::Invalid)?;
    let page = survey.shelf(survey.0.partition)?.scan((from, table.bounds().1), STRETCH).await?;
    let checks = page.iter().map(async |(key, value)| {
        let Some((id, part)) = keys::parse(key) else {
            return Some(format!("the key {key:?} is malformed"));
        };
        let check = async || match table {
            Table::Inodes => tree::inode(survey, id, value).await,
            Table::Entries => tree::bucket(survey, id, key, value).await,
            Table::Names => tree::pointer(survey, id, TransactionId(part), value).await,
            Table::Holds => tree::hold(survey, id, value).await,
            Table::Stripes => contents::stripe(survey, id, StripeIndex(part), value).await,
            Table::Extras => contents::extra(survey, id, part).await,
        };
        confirm(check).await.map(|problem| format!("{id} {problem}"))
    });
    let problems = join_all(checks).await.into_iter().flatten().collect();
    let next_table = Table::ALL
        .into_iter()
        .skip_while(|&other| other != table)
        .nth(1)
        .map(|next| next.bounds().0);
    let next = page
        .get(STRETCH as usize - 1)
        .map(|(key, _)| keys::after(key))
        .or(next_table)
        .map(CheckCursor::Records);
    // What all trees share is checked with main.
    let next = next.or((survey.0.tree == TreeId::MAIN).then(|| CheckCursor::Stored(Bytes::new())));
    Ok(Checked { examined: page.len() as u64, problems, next })
}

async fn stored(survey: &Survey<'_>, from: &Bytes) -> Result<Checked, FsError> {
    let page = survey.0.records.group.scan(from.clone(), Bytes::new(), STRETCH).await?;
    let mut problems: Vec<_> = page
        .iter()
        .filter_map(|(key, value)| storage::record(survey, key, value).err())
        .map(|Problem(problem)| problem)
        .collect();
    if let Some((_, value)) = page.iter().find(|(key, _)| *key == keys::MOVER) {
        problems.extend(confirm(async || tree::mover(survey, value).await).await);
    }
    problems.extend(confirm(async || copies_agree(survey, from).await).await);
    // The groups are dealt out among the partitions.
    let first_group = objects_of(survey, survey.0.partition.0.into());
    let next = page.last().map(|(key, _)| CheckCursor::Stored(keys::after(key))).or(first_group);
    let others = page.iter().filter(|(key, _)| Table::holding(key).is_none());
    Ok(Checked { examined: others.count() as u64, problems, next })
}

async fn copies_agree(survey: &Survey<'_>, from: &Bytes) -> Result<(), Problem> {
    let group = &survey.0.records.group;
    if group.has_copies() {
        let scan = async |copy: &Group| copy.scan(from.clone(), Bytes::new(), STRETCH).await;
        let pages = group.each(async |copies| try_join_all(copies.iter().map(&scan)).await).await?;
        let agree = pages.windows(2).all(|pair| pair[0] == pair[1]);
        require!(agree, "{} has copies of its records that differ", survey.0.partition);
    }
    Ok(())
}

async fn objects(
    survey: &Survey<'_>,
    group: GroupId,
    after: Option<ObjectId>,
) -> Result<Checked, FsError> {
    // What leads to the objects of a group that is out of reach has been reported already.
    let page = match survey.0.groups.get(group).objects(after, STRETCH).await.map_err(FsError::from)
    {
        Err(FsError::Unavailable) => Vec::new(),
        page => page?,
    };
    let checks = page.iter().map(async |object| {
        let problem = confirm(async || storage::object(survey, group, object.id).await).await?;
        Some(format!("object {} in group {} {problem}", object.id, group.0))
    });
    let problems = join_all(checks).await.into_iter().flatten().collect();
    let next_group = objects_of(survey, group.0 + survey.0.groups.map().partitions.len() as u32);
    let next =
        page.last().map(|object| CheckCursor::Objects(group, Some(object.id))).or(next_group);
    Ok(Checked { examined: page.len() as u64, problems, next })
}

fn objects_of(survey: &Survey<'_>, group: u32) -> Option<CheckCursor> {
    survey.0.groups.map().group(GroupId(group)).map(|_| CheckCursor::Objects(GroupId(group), None))
}
