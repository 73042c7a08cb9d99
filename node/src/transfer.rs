//! Moves object data between the network and the device, and checks all that is read.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::join_all;
use plait_blockdev::{BLOCK_BYTES, Disk, Durability, Run};
use plait_journal::{Lsn, Ordering};
use plait_netproto::node::{Condition, Generation, NodeError, ObjectId, Purpose, Stamp};
use plait_runtime::{Buffer, Checksum};

use crate::checked::read_run;
use crate::draft::{Draft, Setback};
use crate::faults::Fault;
use crate::objects::{self, BLOCK, Edit, Extent};
use crate::shard::Caller;

use crate::{Shard, ShardError, batch};

/// A write up to this size travels in the journal: one device write and one flush. A larger one is
/// written once, to its place, and the journal gets the pointers.
const JOURNALLED_BYTES_MAX: usize = 64 << 10;

/// Where the blocks of a read come from. Those in neither list are holes.
struct Sources {
    bytes: Range<u64>,
    in_memory: Vec<(u64, Bytes)>,
    on_device: Vec<Stretch>,
}

/// Blocks that one device read brings in.
struct Stretch {
    first: u64,
    run: Run,
    checksums: Vec<Checksum>,
}

impl Sources {
    fn find(
        draft: &Draft<'_>,
        object: ObjectId,
        offset: u64,
        length: u32,
    ) -> Result<Self, Setback> {
        let size = objects::size_of(draft, object)?.ok_or(NodeError::NoSuchObject)?;
        let bytes = offset.min(size)..size.min(offset + u64::from(length));
        let mut sources = Self { bytes, in_memory: Vec::new(), on_device: Vec::new() };
        let blocks = sources.blocks();
        for extent in Extent::overlapping(draft, object, blocks.clone())? {
            for (block, ptr) in extent.pointers(blocks.clone()) {
                match (draft.unplaced(ptr.addr), sources.on_device.last_mut()) {
                    (Some(prefix), _) => sources.in_memory.push((block, prefix)),
                    (None, Some(last))
                        if last.first + last.run.blocks == block && last.run.end() == ptr.addr =>
                    {
                        last.run.blocks += 1;
                        last.checksums.push(ptr.checksum);
                    }
                    (None, _) => sources.on_device.push(Stretch {
                        first: block,
                        run: Run::single(ptr.addr),
                        checksums: vec![ptr.checksum],
                    }),
                }
            }
        }
        Ok(sources)
    }

    fn blocks(&self) -> Range<u64> {
        if self.bytes.is_empty() {
            0..0
        } else {
            self.bytes.start / BLOCK..self.bytes.end.div_ceil(BLOCK)
        }
    }

    async fn read(&self, disk: &dyn Disk) -> Result<Bytes, ShardError> {
        let blocks = self.blocks();
        let whole = match &self.on_device[..] {
            _ if blocks.is_empty() => return Ok(Bytes::new()),
            [only] if only.run.blocks == blocks.end - blocks.start => {
                read_run(disk, only.run, &only.checksums).await?
            }
            stretches => {
                let reads = join_all(
                    stretches.iter().map(|stretch| read_run(disk, stretch.run, &stretch.checksums)),
                )
                .await;
                let mut whole = Buffer::zeroed((blocks.end - blocks.start) as usize * BLOCK_BYTES);
                let mut place = |block: u64, bytes: &[u8]| {
                    whole[(block - blocks.start) as usize * BLOCK_BYTES..][..bytes.len()]
                        .copy_from_slice(bytes)
                };
                for (stretch, read) in stretches.iter().zip(reads) {
                    place(stretch.first, &read?);
                }
                self.in_memory.iter().for_each(|(block, prefix)| place(*block, prefix));
                whole
            }
        };
        let skip = (self.bytes.start % BLOCK) as usize;
        Ok(whole.freeze().slice(skip..skip + (self.bytes.end - self.bytes.start) as usize))
    }
}

pub(crate) async fn read(
    shard: &Shard,
    caller: Caller,
    object: ObjectId,
    offset: u64,
    length: u32,
) -> Result<Bytes, NodeError> {
    let sources = shard.plan(caller, |draft| Sources::find(&draft, object, offset, length)).await;
    let revealed = shard.last_stable_batch.get();
    let data = async {
        let (sources, _pin) = (sources?, shard.pin());
        Ok(sources.read(&*shard.disk).await?)
    };
    let data = data.await;
    // This also frees what only the pin held, which another shard may be in need of.
    shard.sync(revealed).await.and(data)
}

/// Makes a write visible, and returns the journal entry that will make it durable.
pub(crate) async fn write(
    shard: &Shard,
    caller: Caller,
    conditions: &[Condition],
    object: ObjectId,
    (generation, stamp): (Generation, Stamp),
    offset: u64,
    data: Bytes,
) -> Result<Lsn, NodeError> {
    if data.len() <= JOURNALLED_BYTES_MAX {
        return shard
            .plan(caller, |mut draft| {
                batch::require(&draft, conditions)?;
                Edit { draft: &mut draft, object, generation, stamp }.write(offset, &data)?;
                shard.commit(draft, Ordering::SelfContained)
            })
            .await;
    }
    // Partial blocks at the ends still go through the journal.
    let end = offset + data.len() as u64;
    let whole = offset.div_ceil(BLOCK)..end / BLOCK;
    let (from, to) =
        ((whole.start * BLOCK - offset) as usize, (whole.end * BLOCK - offset) as usize);
    let (head, mut middle, tail) = (
        Bytes::copy_from_slice(&data[..from]),
        data.slice(from..to),
        Bytes::copy_from_slice(&data[to..]),
    );

    let claim = |_: Draft<'_>| {
        shard
            .space
            .claim(whole.end - whole.start, Purpose::Growth)
            .ok_or(Setback::Full(Purpose::Growth))
    };
    let passage = shard.bulk.enter(middle.len()).await;
    let claim = shard.plan(caller, claim).await?;
    let checksums: Vec<_> = middle.chunks(BLOCK_BYTES).map(Checksum::of).collect();
    let writes = claim
        .runs
        .iter()
        .map(|run| shard.disk.write(run.start, middle.split_to(run.bytes()), Durability::Cached));
    let writes = join_all(writes);
    let (claim, outcomes) = claim.during(writes).await;
    drop(passage);
    outcomes.into_iter().collect::<Result<(), _>>().map_err(ShardError::from)?;

    let dropped = Fault::DroppedDataFlush.is_planted();
    let ordering = if dropped { Ordering::SelfContained } else { Ordering::AfterFlush };
    let lsn = shard.plan(caller, |mut draft| {
        batch::require(&draft, conditions)?;
        let mut edit = Edit { draft: &mut draft, object, generation, stamp };
        edit.attach(whole.start, &claim.runs, &checksums, stamp)?;
        edit.extend_to(end)?;
        edit.write(offset, &head)?;
        edit.write(whole.end * BLOCK, &tail)?;
        shard.commit(draft, ordering)
    });
    let lsn = lsn.await?;
    claim.keep();
    Ok(lsn)
}
