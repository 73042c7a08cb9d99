//! Real shards on a simulated disk.

mod calls;
mod crashes;
mod damage;
mod decoders;
mod model;
mod planted;
mod scrub;
mod space;
mod workload;

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use plait_blockdev::{BlockAddr, Mishap, SimDisk};
use plait_netproto::node::*;
use plait_netproto::{ClientId, Service};
use plait_runtime::sim::{Process, Simulation, seeds};
use uuid::Uuid;

use crate::*;

/// Small, so that journals wrap, caches evict and space is reused all the time.
const LAYOUT: Layout = Layout { blocks: 4096, shards: 2, journal_blocks: 256 };
const LABEL: Label = Label { device: Uuid::from_u128(1), cluster: None, layout: LAYOUT };

struct Rig {
    simulation: Simulation,
    medium: SimDisk,
    process: Process,
    shards: Vec<Rc<Shard>>,
    /// For each shard, from its next start. With none it has the fewest pages that it can work with.
    cache_bytes: usize,
}

impl Rig {
    fn new(seed: u64) -> Self {
        let (simulation, medium) = (Simulation::new(seed), SimDisk::new(LAYOUT.blocks, seed));
        let process = simulation.process();
        simulation.run(format(&*medium.attach(&process.host()), &LABEL)).unwrap();
        let mut rig = Self { simulation, medium, process, shards: Vec::new(), cache_bytes: 0 };
        rig.restart().unwrap();
        rig
    }

    fn kill(&mut self) {
        self.process.kill();
        let indexes: Vec<_> =
            self.shards.drain(..).map(|it| Rc::downgrade(&it.store.index)).collect();
        assert!(indexes.iter().all(|it| it.strong_count() == 0), "an index outlives its process");
        self.process = self.simulation.process();
    }

    fn cut_power(&mut self) {
        self.kill();
        self.medium.cut_power();
    }

    fn open(&self) -> impl Future<Output = Result<Vec<Rc<Shard>>, ShardError>> + use<> {
        let host = self.process.host();
        let (disk, cache_bytes) = (self.medium.attach(&host), self.cache_bytes);
        async move {
            let volume = Volume::new(Label::read(&*disk).await?);
            let (first, second) = (
                volume.recover(&host, disk.clone(), 0, cache_bytes).await?,
                volume.recover(&host, disk, 1, cache_bytes).await?,
            );
            Ok(vec![first.start().await?, second.start().await?])
        }
    }

    fn restart(&mut self) -> Result<(), ShardError> {
        self.shards = self.simulation.run(self.open())?;
        Ok(())
    }

    fn crash_and_restart(&mut self) {
        self.cut_power();
        self.restart().unwrap();
    }

    fn pass(&self, time: Duration) {
        self.simulation.run(self.process.host().sleep(time));
    }

    fn call(&self, call: Call) -> Reply {
        self.simulation.run(ask(&self.shards[0], GroupId(1), call))
    }

    fn checkpoint(&self) {
        self.shards.iter().for_each(|shard| self.simulation.run(shard.checkpoint()).unwrap());
    }

    /// A whole pass over each shard.
    fn scrub(&self) -> Vec<Finding> {
        let pass = |shard: &Rc<Shard>| self.simulation.run(scrub_pass(shard)).unwrap();
        self.shards.iter().flat_map(pass).collect()
    }

    fn inspect(&self) -> Result<Inspection, ShardError> {
        let disk = self.medium.attach(&self.process.host());
        self.simulation.run(inspect(disk, Depth::Everything, |_| ()))
    }

    /// The one block that is full of `byte`.
    fn block_of(&self, byte: u8) -> BlockAddr {
        let [addr] = self.medium.find(|block| block == [byte; 4096])[..] else { panic!("not one") };
        addr
    }

    fn usage(&self) -> Usage {
        let Ok(Answer::Usage(usage)) = self.call(Call::Usage) else { panic!("no usage") };
        usage
    }

    fn free_bytes(&self) -> u64 {
        self.usage().room.free_bytes
    }
}

/// Names the seed if `run` fails.
fn with_seed<T>(seed: u64, run: impl FnOnce(u64) -> T) -> T {
    struct Note(u64);
    impl Drop for Note {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("PLAIT_SEED={} replays this", self.0);
            }
        }
    }
    let _note = Note(seed);
    run(seed)
}

async fn scrub_pass(shard: &Shard) -> Result<Vec<Finding>, NodeError> {
    let (mut findings, mut next) = (Vec::new(), Some(Bytes::new()));
    while let Some(cursor) = next {
        let Answer::Scrubbed(step) = ask(shard, GroupId(0), Call::Scrub { cursor }).await? else {
            panic!("not a step of scrub")
        };
        findings.extend(step.findings);
        next = step.next;
    }
    Ok(findings)
}

async fn ask(shard: &Shard, group: GroupId, call: Call) -> Reply {
    shard.handle(ClientId(0), Request::new(group, Epoch(1), call)).await
}

fn object(number: u64) -> ObjectId {
    ObjectId::from_words([0, 0, 0, number])
}

fn batch(ops: Vec<Op>) -> Call {
    Call::Batch(Batch { ops, ..Batch::default() })
}

fn write(number: u64, offset: u64, data: impl Into<Bytes>, stability: Stability) -> Call {
    Call::Write {
        stamp: Default::default(),
        condition: None,
        object: object(number),
        offset,
        generation: Generation(1),
        stability,
        data: data.into(),
    }
}

fn read(number: u64) -> Call {
    Call::Read { object: object(number), offset: 0, length: 4 << 20 }
}

fn put(key: impl Into<Bytes>, value: impl Into<Bytes>) -> Op {
    Op::Put { key: key.into(), value: value.into() }
}

fn get(key: impl Into<Bytes>) -> Call {
    Call::Get { keys: vec![key.into()] }
}

fn value(value: Option<&'static str>) -> Reply {
    Ok(Answer::Values(vec![value.map(Bytes::from)]))
}
