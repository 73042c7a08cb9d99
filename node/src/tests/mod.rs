//! Real shards on a simulated disk.

mod calls;
mod crashes;
mod model;

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use plait_blockdev::SimDisk;
use plait_netproto::node::*;
use plait_netproto::{ClientId, Service};
use plait_runtime::sim::{Process, Simulation};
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
}

impl Rig {
    fn new(seed: u64) -> Self {
        let (simulation, medium) = (Simulation::new(seed), SimDisk::new(LAYOUT.blocks, seed));
        let process = simulation.process();
        simulation.run(format(&*medium.attach(&process.host()), &LABEL)).unwrap();
        let mut rig = Self { simulation, medium, process, shards: Vec::new() };
        rig.restart().unwrap();
        rig
    }

    fn kill(&mut self) {
        self.process.kill();
        self.shards.clear();
        self.process = self.simulation.process();
    }

    fn cut_power(&mut self) {
        self.kill();
        self.medium.cut_power();
    }

    fn open(&self) -> impl Future<Output = Result<Vec<Rc<Shard>>, ShardError>> + use<> {
        let host = self.process.host();
        let disk = self.medium.attach(&host);
        async move {
            let volume = Volume::new(Label::read(&*disk).await?);
            let (first, second) =
                (volume.recover(disk.clone(), 0, 0).await?, volume.recover(disk, 1, 0).await?);
            Ok(vec![first.start(&host).await?, second.start(&host).await?])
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

    fn free_bytes(&self) -> u64 {
        let Ok(Answer::Usage(usage)) = self.call(Call::Usage) else { panic!("no usage") };
        usage.room.free_bytes
    }
}

async fn ask(shard: &Shard, group: GroupId, call: Call) -> Reply {
    shard.handle(ClientId(0), Request { group, epoch: Epoch(1), call }).await
}

fn object(number: u64) -> ObjectId {
    ObjectId::from_words([0, 0, 0, number])
}

fn batch(ops: Vec<Op>) -> Call {
    Call::Batch(Batch { ops, ..Batch::default() })
}

fn write(number: u64, offset: u64, data: impl Into<Bytes>, stability: Stability) -> Call {
    Call::Write {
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
