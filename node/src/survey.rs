//! Describes a group, so that its copies can be compared without reading their data.

use bytes::Bytes;
use plait_netproto::node::{
    Fingerprint, Item, NodeError, ObjectId, Outline, Span, Survey, Surveyed, Verifier,
};
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::Shard;
use crate::draft::{Draft, Setback};
use crate::keys::{self, Table};
use crate::objects::{self, ALL_BLOCKS, Extent};
use crate::shard::Caller;

pub(crate) async fn survey(
    shard: &Shard,
    caller: Caller,
    survey: &Survey,
) -> Result<Surveyed, NodeError> {
    let mut items = shard.plan(caller, |draft| list(&draft, survey)).await?;
    // A plan for each, since one starts afresh for every page that it has to fetch.
    for (item, print) in &mut items {
        if let Item::Object(object) = *item {
            let found = shard.plan(caller, |draft| outline(&draft, object, shard.verifier)).await?;
            *print = fingerprint(&found.map(|found| (found.size, found.spans)));
        }
    }
    let stopped_at = items.last().filter(|_| items.len() == survey.limit as usize);
    let (digest, stopped_at) = (fingerprint(&items), stopped_at.map(|(item, _)| item.clone()));
    Ok(Surveyed { digest, stopped_at, items: if survey.detailed { items } else { Vec::new() } })
}

fn list(draft: &Draft<'_>, survey: &Survey) -> Result<Vec<(Item, Fingerprint)>, Setback> {
    let group = draft.group;
    let [first, end] = [&survey.after, &survey.through]
        .map(|bound| bound.as_ref().map(|item| keys::after(keys::item(group, item))));
    let mut items = Vec::new();
    for table in [Table::Values, Table::Intentions, Table::BackPointers, Table::Objects] {
        let from = first.iter().cloned().fold(table.key(group, &[]), Ord::max);
        let to = end.iter().cloned().fold(table.end(group, &[]), Ord::min);
        let entry = |key: &[u8], value: &[u8]| Some((keys::item_of(key)?, fingerprint(&value)));
        items.extend(draft.list(&from, &to, survey.limit - items.len() as u32, entry)?);
    }
    Ok(items)
}

pub(crate) fn fetch(draft: &Draft<'_>, items: &[Item]) -> Result<Vec<Option<Bytes>>, Setback> {
    let value = |item| Ok(draft.get(&keys::item(draft.group, item))?.map(Bytes::copy_from_slice));
    items.iter().map(value).collect()
}

pub(crate) fn outline(
    draft: &Draft<'_>,
    object: ObjectId,
    verifier: Verifier,
) -> Result<Option<Outline>, Setback> {
    let Some(size) = objects::size_of(draft, object)? else { return Ok(None) };
    let (mut spans, mut checksums) = (Vec::new(), Vec::new());
    for extent in Extent::overlapping(draft, object, ALL_BLOCKS)? {
        let Extent { stamp, generation, .. } = extent;
        Span { blocks: extent.blocks(), stamp, generation }.append_to(&mut spans);
        checksums.extend(extent.blocks().zip(extent.checksums.iter().map(|checksum| checksum.0)));
    }
    Ok(Some(Outline { size, spans, contents: fingerprint(&checksums), verifier }))
}

fn fingerprint(value: &impl Serialize) -> Fingerprint {
    let digest = Sha256::digest(postcard::to_stdvec(value).expect("a vector takes any value"));
    Fingerprint(std::array::from_fn(|index| digest[index]))
}
