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

fn update(
    draft: &mut Draft<'_>,
    run: Run,
    mut change: impl FnMut(BlockAddr, &mut u64),
) -> Result<(), Setback> {
    for chunk in run.start.0 / CHUNK_BLOCKS..run.end().0.div_ceil(CHUNK_BLOCKS) {
        let key = keys::shares(chunk);
        let mut counts: Vec<u64> = match draft.get(&key)? {
            Some(value) => {
                postcard::from_bytes(value).map_err(|_| Setback::unreadable("a share count"))?
            }
            None => Vec::new(),
        };
        counts.resize(CHUNK_BLOCKS as usize, 0);
        for addr in run.addrs().filter(|addr| addr.0 / CHUNK_BLOCKS == chunk) {
            change(addr, &mut counts[(addr.0 % CHUNK_BLOCKS) as usize]);
        }
        if counts.iter().all(|&others| others == 0) {
            draft.delete(key);
        } else {
            draft.put(key, postcard::to_stdvec(&counts).expect("a vector takes any list"));
        }
    }
    Ok(())
}
