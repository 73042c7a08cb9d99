//! Loads a node through netproto, with no file system above it.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use plait_netproto::node::{
    Batch, Epoch, Generation, Group, GroupId, NodeLink, ObjectId, Op, Stability, Usage,
};

use plait_runtime::Host;

use crate::pattern::{BLOCK_BYTES, MIB_BLOCKS, Pattern};
use crate::row::{Cost, Unit};
use crate::{BenchError, Plan, Row};

/// No cluster map gets this far, so no file's data is in it.
const SCRATCH_GROUP: GroupId = GroupId(u32::MAX);
const OBJECT_BLOCKS: u64 = 4 * MIB_BLOCKS;

const KEYS_PER_BATCH: u64 = 4;
const PAGE: u32 = 512;
/// How often a row that writes asks whether a checkpoint is running.
const WATCH_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy)]
enum Load {
    /// So many blocks at a time: at random if one, else in order.
    Read(u64),
    Write(u64),
    Batch,
    Get,
}

/// Names, loads and requests in flight. Reads come first: small writes wait in the node's memory
/// for a checkpoint, and would be read from there.
const ROWS: [(&str, Load, u64); 8] = [
    ("rand_read_4k_d1", Load::Read(1), 1),
    ("rand_read_4k_d32", Load::Read(1), 32),
    ("seq_read_1m", Load::Read(MIB_BLOCKS), 8),
    ("seq_write_1m", Load::Write(MIB_BLOCKS), 8),
    ("durable_write_4k_d1", Load::Write(1), 1),
    ("durable_write_4k_d32", Load::Write(1), 32),
    ("meta_batch_d32", Load::Batch, 32),
    ("meta_get_d32", Load::Get, 32),
];

/// The shards under test. Only one benchmark at a time may use them.
pub struct Target(Vec<Group>);

impl Target {
    pub fn new(links: impl IntoIterator<Item = Rc<NodeLink>>) -> Self {
        Self(
            links
                .into_iter()
                .map(|link| Group::new(link, SCRATCH_GROUP, Epoch::default()))
                .collect(),
        )
    }

    /// Runs the plan. Call [`clean`](Self::clean) afterwards, however it ended.
    pub async fn run(
        &self,
        host: &Host,
        plan: &Plan,
        keys: u64,
        mut report: impl FnMut(&Row) -> std::io::Result<()>,
    ) -> Result<(), BenchError> {
        plan.check_rows(&ROWS.map(|(name, ..)| name))?;
        let run = Run {
            host,
            target: self,
            pattern: Pattern::new(plan.data_bytes),
            batches: keys / KEYS_PER_BATCH,
        };
        run.each_mebibyte(Load::Write(MIB_BLOCKS)).await?;
        let mut has_keys = false;
        for (name, load, depth) in ROWS.into_iter().filter(|(name, ..)| plan.wants(name)) {
            if matches!(load, Load::Batch | Load::Get) && !std::mem::replace(&mut has_keys, true) {
                run.put_all_keys().await?;
            }
            report(&run.measure(name, load, depth, plan.row_time).await?)?;
        }
        run.each_mebibyte(Load::Read(MIB_BLOCKS)).await
    }

    /// Removes all that any benchmark has left.
    pub async fn clean(&self) -> Result<(), BenchError> {
        for group in &self.0 {
            // What an interrupted run has in flight ends before a new connection is served.
            group.link.hang_up();
            loop {
                let keys = group
                    .scan(Bytes::new(), Bytes::new(), PAGE)
                    .await?
                    .into_iter()
                    .map(|(key, _)| Op::Delete { key });
                let objects = group
                    .objects(None, 4)
                    .await?
                    .into_iter()
                    .map(|info| Op::Remove { object: info.id });
                let ops: Vec<_> = keys.chain(objects).collect();
                if ops.is_empty() {
                    break;
                }
                group.batch(Batch { ops, ..Batch::default() }).await?;
            }
        }
        Ok(())
    }

    fn shard(&self, number: u64) -> &Group {
        &self.0[number as usize % self.0.len()]
    }

    pub async fn free_bytes(&self) -> Result<u64, BenchError> {
        let one_per_device = self.0.iter().filter(|group| group.link.route().endpoint.index == 0);
        let devices = try_join_all(one_per_device.map(Group::usage)).await?;
        Ok(devices.iter().map(|usage| usage.room.free_bytes).sum())
    }

    /// What all shards have asked of their devices so far.
    async fn cost(&self) -> Result<Cost, BenchError> {
        let shards = try_join_all(self.0.iter().map(Group::usage)).await?;
        let total = |field: fn(&Usage) -> u64| shards.iter().map(field).sum();
        Ok(Cost {
            read_bytes: total(|usage| usage.traffic.read_bytes),
            written_bytes: total(|usage| usage.traffic.written_bytes),
            writes: total(|usage| usage.traffic.writes),
            flushes: total(|usage| usage.traffic.flushes),
            checkpoints: total(|usage| usage.checkpoints),
        })
    }
}

struct Run<'a> {
    host: &'a Host,
    target: &'a Target,
    pattern: Pattern,
    /// How many different batches there are, each with keys of its own.
    batches: u64,
}

impl Run<'_> {
    async fn measure(
        &self,
        name: &'static str,
        load: Load,
        depth: u64,
        time: Duration,
    ) -> Result<Row, BenchError> {
        let (unit, items) = match load {
            Load::Read(1) | Load::Write(1) => (Unit::Operations, self.pattern.blocks()),
            Load::Read(blocks) | Load::Write(blocks) => {
                (Unit::Mebibytes, self.pattern.blocks() / blocks)
            }
            Load::Batch => (Unit::Operations, self.batches),
            Load::Get => (Unit::Operations, self.batches * KEYS_PER_BATCH),
        };
        let before = self.target.cost().await?;
        let row = RefCell::new(Row::start(name, unit));
        // Each worker has its own items, so that no two writes to one are in flight together.
        let worker = async |number: u64| {
            for turn in (0..items / depth).cycle().take_while(|_| row.borrow().elapsed() < time) {
                let turn = if matches!(unit, Unit::Mebibytes) {
                    turn
                } else {
                    fastrand::u64(..items / depth)
                };
                let began = Instant::now();
                self.perform(load, turn * depth + number).await?;
                row.borrow_mut().record(began);
            }
            Ok::<_, BenchError>(())
        };
        let writes = matches!(load, Load::Write(_) | Load::Batch);
        let watcher = self.watch_checkpoints(&row, if writes { time } else { Duration::ZERO });
        try_join(try_join_all((0..depth).map(worker)), watcher).await?;
        let mut row = row.into_inner();
        let cost = self.target.cost().await?.since(before);
        if let Load::Read(blocks) = load
            && cost.read_bytes < row.operations() * blocks * BLOCK_BYTES as u64
        {
            return Err(BenchError::Cached);
        }
        row.cost = writes.then_some(cost);
        Ok(row)
    }

    async fn watch_checkpoints(
        &self,
        row: &RefCell<Row>,
        time: Duration,
    ) -> Result<(), BenchError> {
        let mut before = None;
        while row.borrow().elapsed() < time {
            let shards = try_join_all(self.target.0.iter().map(Group::usage)).await?;
            let idle = shards.iter().all(|usage| !usage.checkpointing);
            let finished = idle.then(|| shards.iter().map(|usage| usage.checkpoints).sum::<u64>());
            row.borrow_mut().sift(idle && finished == before);
            before = finished;
            self.host.sleep(WATCH_INTERVAL).await;
        }
        Ok(())
    }

    async fn each_mebibyte(&self, load: Load) -> Result<(), BenchError> {
        const DEPTH: u64 = 8;
        let worker = async |first: u64| {
            for item in (first..self.pattern.blocks() / MIB_BLOCKS).step_by(DEPTH as usize) {
                self.perform(load, item).await?;
            }
            Ok(())
        };
        try_join_all((0..DEPTH).map(worker)).await.map(drop)
    }

    async fn put_all_keys(&self) -> Result<(), BenchError> {
        let shards = self.target.0.len() as u64;
        let fill = async |(shard, group): (u64, &Group)| {
            // In key order, which fills each page once however small the node's cache is.
            let span = (self.batches * KEYS_PER_BATCH).next_power_of_two();
            let numbers = (0..span).map(|rank| rank.reverse_bits() >> (64 - span.ilog2()));
            let own = |number: &u64| {
                number / KEYS_PER_BATCH < self.batches && number / KEYS_PER_BATCH % shards == shard
            };
            let mut ops = numbers.filter(own).map(put).peekable();
            while ops.peek().is_some() {
                let ops = ops.by_ref().take(PAGE as usize).collect();
                group.batch(Batch { ops, ..Batch::default() }).await?;
            }
            Ok(())
        };
        try_join_all((0..).zip(&self.target.0).map(fill)).await.map(drop)
    }

    async fn perform(&self, load: Load, item: u64) -> Result<(), BenchError> {
        let place = |block: u64| {
            let number = block / OBJECT_BLOCKS;
            (
                self.target.shard(number),
                ObjectId::from_words([0, 0, 0, number]),
                block % OBJECT_BLOCKS * BLOCK_BYTES as u64,
            )
        };
        match load {
            Load::Read(blocks) => {
                let (group, object, offset) = place(item * blocks);
                let data =
                    group.read(object, offset, (blocks as usize * BLOCK_BYTES) as u32).await?;
                self.pattern.check(item * blocks, blocks, &data)?;
            }
            Load::Write(blocks) => {
                let ((group, object, offset), data) =
                    (place(item * blocks), self.pattern.next(item * blocks, blocks));
                group
                    .write(object, offset, data.freeze(), Generation::default(), Stability::Stable)
                    .await?;
            }
            Load::Batch => drop(
                self.target
                    .shard(item)
                    .batch(Batch { ops: puts(item).collect(), ..Batch::default() })
                    .await?,
            ),
            Load::Get => {
                let (key, value) = entry(item);
                if self.target.shard(item / KEYS_PER_BATCH).get(key).await? != Some(value) {
                    return Err(BenchError::WrongData(format!("key {item}")));
                }
            }
        }
        Ok(())
    }
}

fn puts(batch: u64) -> impl Iterator<Item = Op> {
    (batch * KEYS_PER_BATCH..(batch + 1) * KEYS_PER_BATCH).map(put)
}

fn put(number: u64) -> Op {
    let (key, value) = entry(number);
    Op::Put { key, value }
}

/// A key of 32 bytes and a value of 96. Neighbouring numbers get keys that lie far apart.
fn entry(number: u64) -> (Bytes, Bytes) {
    (number.reverse_bits().to_be_bytes().repeat(4).into(), number.to_le_bytes().repeat(12).into())
}
