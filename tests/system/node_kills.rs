//! A real node, killed again and again under load.

use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::or;
use futures_util::future::join_all;
use nix::sys::signal::{Signal, kill};
use plait_netproto::node::{Batch, CallError, Generation, Group, Op, Stability};

use crate::lone_node::{LoneNode, object, write};
use crate::sandbox::Sandbox;

const KILLS: usize = 100;
const OBJECT_BYTES: usize = 1 << 20;

/// Owns one object, and has one change to it in flight.
struct Writer {
    number: u64,
    random: Rng,
    acknowledged: Vec<u8>,
    in_flight: Option<(usize, Vec<u8>)>,
    changes: u64,
}

impl Writer {
    async fn keep_writing(&mut self, group: &Group) -> Result<(), CallError> {
        let object = object(self.number);
        loop {
            let bytes = [100, 4096, 30_000, 200_000][self.random.usize(..4)];
            let (offset, mut data) = (self.random.usize(..OBJECT_BYTES - bytes), vec![0; bytes]);
            self.random.fill(&mut data);
            self.in_flight = Some((offset, data.clone()));
            let offset = offset as u64;
            match self.random.u8(..3) {
                0 => write(group, object, offset, data).await?,
                1 => {
                    let ops = vec![Op::Write { object, offset, data: data.into() }];
                    group.batch(Batch { ops, ..Batch::default() }).await?;
                }
                _ => {
                    let write = group.write(
                        object,
                        offset,
                        data.into(),
                        Generation(1),
                        Stability::Unstable,
                    );
                    assert_eq!(write.await?, group.commit().await?);
                }
            }
            self.settle();
            self.changes += 1;
        }
    }

    fn settle(&mut self) {
        if let Some((offset, data)) = self.in_flight.take() {
            self.acknowledged[offset..][..data.len()].copy_from_slice(&data);
        }
    }

    async fn check(&mut self, group: &Group) {
        let found = group.read(object(self.number), 0, OBJECT_BYTES as u32).await.unwrap();
        if found != self.acknowledged {
            self.settle();
        }
        assert!(found == self.acknowledged, "writer {} has lost a write", self.number);
    }
}

#[test]
fn a_hundred_kills_under_load_lose_no_acknowledged_write() {
    let (sandbox, mut random) = (Sandbox::new(), Rng::with_seed(1));
    // The small device's journal wraps, and its space is reused, every few kills.
    sandbox.sh("plait format --size 1G large; plait format --size 64M small");
    let writer = |number| Writer {
        number,
        random: random.fork(),
        acknowledged: vec![0; OBJECT_BYTES],
        in_flight: None,
        changes: 0,
    };
    let mut writers: Vec<_> = (0..12).map(writer).collect();
    for round in 0..=KILLS {
        let node = LoneNode::start(&sandbox, "large small --cache 1M --scrub-hours 0");
        node.with_shards(async |host, shards| {
            for (writer, group) in writers.iter_mut().zip(shards.iter().cycle()) {
                if round == 0 {
                    write(group, object(writer.number), 0, vec![0; OBJECT_BYTES]).await.unwrap();
                }
                writer.check(group).await;
            }
            let load = writers.iter_mut().zip(shards.iter().cycle());
            let load = join_all(load.map(|(writer, group)| writer.keep_writing(group)));
            let killing = async {
                // However slow the machine, the kill finds the load under way.
                write(&shards[0], object(99), 0, "x").await.unwrap();
                host.sleep(Duration::from_micros(random.u64(..60_000))).await;
                kill(node.pid(), Signal::SIGKILL).unwrap();
                // Answers that were sent before the kill still count.
                host.sleep(Duration::from_millis(1)).await;
            };
            if round < KILLS {
                or(async { panic!("the load failed: {:?}", load.await) }, killing).await;
            }
        });
    }
    let changes: u64 = writers.iter().map(|writer| writer.changes).sum();
    println!("{changes} writes were acknowledged");
    assert!(changes >= KILLS as u64);
    sandbox.sh("plait inspect large; plait inspect small");
}
