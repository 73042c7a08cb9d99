//! The invariants of inodes, names and holds.

use bytes::Bytes;
use plait_model::keys::{self, Table};
use plait_model::{
    Body, Bucket, Directory, FsError, Hold, Inode, InodeId, Kind, Place, Pointer, Stored,
    TransactionId, Transit, TreeId, decode,
};

use super::survey::Survey;
use super::{Problem, contents, require};
use crate::acts::{Act, BackPointer};
use crate::inodes::is_untidy;
use crate::intention::Topic;
use crate::rename::require_outside;

pub(super) async fn inode(survey: &Survey<'_>, id: InodeId, record: &[u8]) -> Result<(), Problem> {
    let here = survey.0.partition;
    let Stored::Here { inode, extra_parts } = decode(record)? else {
        return forward(survey, id).await;
    };
    if survey.is_leftover(id, &inode) {
        return Ok(());
    }
    if let Some(Transit::Leaving(errand) | Transit::Arriving(errand)) = inode.transit {
        require!(survey.is_running(errand).await?, "is migrating, but no errand is moving it");
        return Ok(());
    }
    let next =
        InodeId::new(survey.0.groups.map().origin, here, survey.0.rounds.header().next_serial);
    let is_unissued = next.is_some_and(|next| id >= next && id.0 >> 40 == next.0 >> 40);
    require!(!is_unissued, "has an ID that {here} has yet to issue");
    require!(
        inode.names <= 1 || inode.directory().is_err(),
        "is a directory with {} names",
        inode.names
    );
    let found_at = survey.locate(id).await?.map(|(at, _)| at);
    require!(found_at == Some(here), "is on {here}, where no forwarding record leads");
    let accounted_for = !is_untidy(id, &inode)
        || Topic::Tidy(survey.0.tree).is_open(&survey.0.records.group, id.0).await?;
    require!(accounted_for, "has no name or an unfinished write, and no intention to tidy it");
    names(survey, id, &inode).await?;
    contents::extras(survey, id, &inode, extra_parts).await?;
    match inode.body {
        Body::Directory(body) => directory(survey, id, body, inode.names > 0).await,
        Body::File(file) => contents::file(survey, id, file).await,
        _ => Ok(()),
    }
}

async fn forward(survey: &Survey<'_>, id: InodeId) -> Result<(), Problem> {
    let here = survey.0.partition;
    let is_needed =
        match survey.locate(id).await? {
            Some((_, inode)) => inode.trail.contains(&here),
            None => survey
                .is_planned(
                    |act| matches!(*act, Act::Forget { at, inode } if (at, inode) == (here, id)),
                )
                .await?,
        };
    // A seal may have come between the removal of an inode and that of its trail.
    require!(
        is_needed || survey.0.tree != TreeId::MAIN,
        "has a forwarding record on {here} that nothing will remove"
    );
    Ok(())
}

async fn names(survey: &Survey<'_>, id: InodeId, inode: &Inode) -> Result<(), Problem> {
    let count = survey.for_each(Table::Names, id, |_| Ok(())).await?;
    require!(
        count == u64::from(inode.names),
        "counts {} names but has {count} back-pointers",
        inode.names
    );
    Ok(())
}

pub(super) async fn pointer(
    survey: &Survey<'_>,
    id: InodeId,
    transaction: TransactionId,
    record: &[u8],
) -> Result<(), Problem> {
    let Some(inode) = survey.owner(id).await? else { return Ok(()) };
    let Pointer { place, .. } = decode(record)?;
    require!(
        is_matched(survey, id, &(transaction, place.clone())).await?,
        "has a back-pointer to \"{}\" in {}, which has no such entry",
        place.name,
        place.parent
    );
    let is_astray = inode.directory().is_ok_and(|directory| directory.parent != place.parent);
    require!(!is_astray, "is named in {} but has another parent", place.parent);
    Ok(())
}

/// A name goes from held, to entered, to being unlinked, and no further without this partition. So
/// looking in that order cannot miss it.
async fn is_matched(
    survey: &Survey<'_>,
    id: InodeId,
    pointer: &BackPointer,
) -> Result<bool, FsError> {
    let place = &pointer.1;
    if let Some((at, parent)) = survey.locate(place.parent).await? {
        let key = |table| survey.0.records.key_of(table, place);
        let is_held = parent.directory().is_ok_and(|directory| directory.holds > 0)
            && survey.read::<Hold>(at, key(Table::Holds)).await?.is_some();
        let entry = survey
            .read::<Bucket>(at, key(Table::Entries))
            .await?
            .and_then(|mut bucket| bucket.remove(&place.name));
        let is_entered = entry
            .is_some_and(|entry| entry.inode == id && entry.back_pointer(place.parent) == *pointer);
        if is_held || is_entered || parent.transit.is_some() {
            return Ok(true);
        }
    }
    survey.is_planned(|act| matches!(act, Act::Unlink { inode, pointer: planned } if *inode == id && planned == pointer)).await
}

async fn directory(
    survey: &Survey<'_>,
    id: InodeId,
    directory: Directory,
    is_named: bool,
) -> Result<(), Problem> {
    let (mut entries, mut subdirectories) = (0, 0);
    let count = |record: &[u8]| {
        for entry in decode::<Bucket>(record)?.entries() {
            entries += 1;
            subdirectories += u64::from(entry.kind == Kind::Directory);
        }
        Ok(())
    };
    survey.for_each(Table::Entries, id, count).await?;
    require!(
        (entries, subdirectories) == (directory.entries, directory.subdirectories),
        "counts {} entries and {} subdirectories but has {entries} and {subdirectories}",
        directory.entries,
        directory.subdirectories
    );
    let holds = survey.for_each(Table::Holds, id, |_| Ok(())).await?;
    require!(
        holds == u64::from(directory.holds),
        "counts {} held names but has {holds}",
        directory.holds
    );
    require!(is_named || id == InodeId::ROOT || entries == 0, "has been removed but is not empty");
    let parent_of = async |id| {
        survey.locate(id).await?.ok_or(FsError::Stale)?.1.directory().map(|found| found.parent)
    };
    let is_reachable = !is_named || require_outside(directory.parent, id, parent_of).await.is_ok();
    require!(is_reachable, "cannot be reached from the root");
    Ok(())
}

pub(super) async fn bucket(
    survey: &Survey<'_>,
    parent: InodeId,
    key: &Bytes,
    record: &[u8],
) -> Result<(), Problem> {
    let Some(owner) = survey.owner(parent).await? else { return Ok(()) };
    let Ok(directory) = owner.directory() else {
        return Err(Problem("has entries but is no directory".into()));
    };
    for entry in decode::<Bucket>(record)?.entries() {
        let (name, id, place) =
            (&entry.name, entry.inode, Place { parent, name: entry.name.clone() });
        let key_in = |table| survey.0.records.key_of(table, &place);
        require!(key_in(Table::Entries) == key, "keeps \"{name}\" where a lookup cannot find it");
        if directory.holds > 0
            && survey.read::<Hold>(survey.0.partition, key_in(Table::Holds)).await?.is_some()
        {
            continue;
        }
        let Some((at, inode)) =
            survey.locate(id).await?.filter(|(_, inode)| inode.body.kind() == entry.kind)
        else {
            return Err(Problem(format!(
                "has an entry \"{name}\" for {id}, which is missing or of another kind"
            )));
        };
        let found = survey.read::<Pointer>(at, keys::pointer(id, entry.transaction)).await?;
        require!(
            found.is_some_and(|found| found.place == place) || inode.transit.is_some(),
            "has an entry \"{name}\" for {id}, which has no back-pointer to it"
        );
    }
    Ok(())
}

pub(super) async fn hold(
    survey: &Survey<'_>,
    parent: InodeId,
    record: &[u8],
) -> Result<(), Problem> {
    survey.owner(parent).await?;
    require!(
        survey.is_running(decode::<Hold>(record)?.errand).await?,
        "has a name that is held for no errand"
    );
    Ok(())
}

pub(super) async fn mover(survey: &Survey<'_>, record: &[u8]) -> Result<(), Problem> {
    require!(
        survey.is_running(decode(record)?).await?,
        "the right to move directories is held for no errand"
    );
    Ok(())
}
