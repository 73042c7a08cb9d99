//! Counts the references to cloned blocks. A block with one reference has no count.
//!
//! An entry holds the counts of 64 consecutive device blocks, as a postcard list.

use plait_blockdev::{BlockAddr, Run};
use plait_journal::Record;

use crate::draft::{Draft, Setback};
use crate::keys;

const CHUNK_BLOCKS: u64 = 64;

pub(super) fn add_reference(draft: &mut Draft<'_>, run: Run) -> Result<(), Setback> {
    update(draft, run, |_, others| *others += 1)
}

/// Releases those blocks of `run` that have no other reference.
pub(super) fn drop_reference(draft: &mut Draft<'_>, run: Run) -> Result<(), Setback> {
    let mut unused = Vec::new();
    update(draft, run, |addr, others| match others.checked_sub(1) {
        Some(left) => *others = left,
        None => Run::single(addr).append_to(&mut unused),
    })?;
    unused.into_iter().for_each(|run| draft.record(Record::Release(run)));
    Ok(())
}

pub(crate) fn decode(value: &[u8]) -> Option<[u64; CHUNK_BLOCKS as usize]> {
    let counts: Vec<u64> = postcard::from_bytes(value).ok()?;
    counts.iter().all(|&others| others < u64::MAX / 2).then(|| counts.try_into().ok())?
}

fn update(
    draft: &mut Draft<'_>,
    run: Run,
    mut change: impl FnMut(BlockAddr, &mut u64),
) -> Result<(), Setback> {
    for chunk in run.start.0 / CHUNK_BLOCKS..run.end().0.div_ceil(CHUNK_BLOCKS) {
        let key = keys::shares(chunk);
        let counts = draft.get(&key)?.map_or(Some([0; CHUNK_BLOCKS as usize]), decode);
        let mut counts = counts.ok_or_else(|| Setback::unreadable("a share count"))?;
        for addr in run.addrs().filter(|addr| addr.0 / CHUNK_BLOCKS == chunk) {
            change(addr, &mut counts[(addr.0 % CHUNK_BLOCKS) as usize]);
        }
        if counts.iter().all(|&others| others == 0) {
            draft.delete(key);
        } else {
            draft.put(key, postcard::to_stdvec(&counts[..]).expect("a vector takes any list"));
        }
    }
    Ok(())
}
