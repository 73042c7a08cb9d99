//! The invariants of block maps, objects and extended attributes.

use plait_model::keys::Table;
use plait_model::{Body, Extras, FileState, Inode, InodeId, Stored, Stripe, StripeIndex, decode};

use super::survey::Survey;
use super::{Problem, require};

pub(super) async fn file(survey: &Survey<'_>, id: InodeId, file: FileState) -> Result<(), Problem> {
    let mut blocks = 0;
    let count =
        |record: &[u8]| decode::<Stripe>(record).map(|stripe| blocks += stripe.written.count());
    let stripes = survey.for_each(Table::Stripes, id, count).await?;
    require!(stripes == file.stripes, "counts {} stripes but has {stripes}", file.stripes);
    require!(blocks == file.stripe_blocks, "counts {} blocks but has {blocks}", file.stripe_blocks);
    let has_head =
        file.head_blocks == 0 || survey.0.records.group.stat(file.head_object(id)).await?.is_some();
    require!(has_head, "has lost the object with its first bytes");
    let home = &survey.0.records.group;
    let agree = !home.has_copies() || home.agree_on(file.head_object(id)).await?;
    require!(agree, "has copies of its first bytes that differ");
    Ok(())
}

pub(super) async fn extras(
    survey: &Survey<'_>,
    id: InodeId,
    inode: &Inode,
    parts: u64,
) -> Result<(), Problem> {
    let (mut bytes, mut found) = (Vec::new(), 0);
    if parts > 0 {
        let join = |part: &[u8]| {
            bytes.extend_from_slice(part);
            Ok(())
        };
        found = survey.for_each(Table::Extras, id, join).await?;
    }
    require!(found == parts, "counts {parts} records of attributes but has {found}");
    let extras = Extras(bytes.into());
    extras.xattr_names()?;
    let has_target = extras.link_target().is_ok_and(|target| target.len() as u64 == inode.size);
    require!(has_target || inode.body != Body::Symlink, "is a symbolic link without its target");
    Ok(())
}

pub(super) async fn extra(survey: &Survey<'_>, id: InodeId, part: u64) -> Result<(), Problem> {
    let stored = survey.stored(survey.0.partition, id).await?;
    require!(
        matches!(stored, Some(Stored::Here { extra_parts, .. }) if part < extra_parts),
        "has no use for a record of attributes"
    );
    Ok(())
}

pub(super) async fn stripe(
    survey: &Survey<'_>,
    id: InodeId,
    index: StripeIndex,
    record: &[u8],
) -> Result<(), Problem> {
    let stripe: Stripe = decode(record)?;
    let group = survey.0.groups.get(stripe.group);
    let Some(inode) = survey.owner(id).await? else { return Ok(()) };
    let in_use = |file: FileState| {
        index.bytes_within(inode.size) > 0 || file.writer.is_some() || file.trimming
    };
    require!(
        inode.file().is_ok_and(in_use) || survey.0.view().base >= Some(stripe.born.generation),
        "has no use for its stripe {}, and no intention to remove it",
        index.0
    );
    let may_lack = stripe.written.count() == 0 || inode.file()?.trimming;
    require!(
        may_lack || group.stat(stripe.object(id, index)).await?.is_some(),
        "has lost the object of its stripe {}",
        index.0
    );
    let may_differ = inode.file()?.trimming || inode.file()?.active.contains(index);
    require!(
        may_differ || !group.has_copies() || group.agree_on(stripe.object(id, index)).await?,
        "has copies of its stripe {} that differ",
        index.0
    );
    Ok(())
}
