//! That nothing is stored which no tree needs, unless it is about to be freed.

use bytes::Bytes;
use plait_model::keys;
use plait_model::{FsError, Stored, Stripe, TreeId, TreeState, decode};
use plait_netproto::node::limits::ITEMS_MAX;
use plait_netproto::node::{GroupId, ObjectId};
use plait_versions::{Pages, history};

use super::survey::Survey;
use super::{Problem, require};

pub(super) fn record(survey: &Survey<'_>, key: &Bytes, value: &[u8]) -> Result<(), Problem> {
    let (trees, here) = (&survey.0.trees, survey.0.partition);
    let (tree, _) = keys::split(key);
    require!(
        tree == TreeId::MAIN || trees.get(tree).is_some(),
        "{here} has a record of a tree that is gone"
    );
    if let Some((_, until)) = history::parse_ended(key).filter(|(_, until)| until.0 > 0) {
        let is_accounted_for = trees.pins(decode(value)?..until)
            || !trees.select(|tree| tree.state == TreeState::Reaping).is_empty();
        require!(is_accounted_for, "{here} keeps an old version that no snapshot or branch has");
    }
    Ok(())
}

/// What leads to an object comes before it and goes after it. So one that is still there after
/// nothing was found to lead to it has leaked.
pub(super) async fn object(
    survey: &Survey<'_>,
    group: GroupId,
    object: ObjectId,
) -> Result<(), Problem> {
    let (id, index, _) = keys::parse_object(object);
    let key = index.map_or_else(|| keys::inode(id), |index| keys::stripe(id, index));
    let leads_there = |home: GroupId, record: &[u8]| -> Result<bool, FsError> {
        let Some(index) = index else {
            let Stored::Here { inode, .. } = decode(record)? else { return Ok(false) };
            return Ok(
                home == group && inode.file().is_ok_and(|file| file.head_object(id) == object)
            );
        };
        decode::<Stripe>(record)
            .map(|stripe| (stripe.group, stripe.object(id, index)) == (group, object))
    };
    if let Some((at, inode)) = survey.locate(id).await? {
        let shelf = survey.shelf(at)?;
        let record = shelf.get(key.clone()).await?;
        if inode.transit.is_some()
            || record.map_or(Ok(false), |record| leads_there(shelf.group.id(), &record))?
        {
            return Ok(());
        }
    }
    for partition in survey.0.groups.map().partition_ids() {
        let home = survey.group(partition)?;
        if home.get(history::retired(object)).await?.is_some() {
            return Ok(());
        }
        let trees = Pages::raw(&home, keys::starting_with(&[keys::TREES])).all().await?;
        let covers = trees
            .iter()
            .filter_map(|(tree, _)| Some(keys::in_tree(TreeId(keys::word(tree, 0)?), &key)));
        for covers in covers.collect::<Vec<_>>().chunks(ITEMS_MAX) {
            for cover in home.get_many(covers.to_vec()).await?.iter().flatten() {
                if history::uncover(cover)?
                    .map_or(Ok(false), |record| leads_there(home.id(), &record))?
                {
                    return Ok(());
                }
            }
        }
    }
    require!(survey.0.groups.get(group).stat(object).await?.is_none(), "belongs to no file");
    Ok(())
}
