//! An overwrite of which no server hears is as durable, and as plain to see, as any other write.

use plait_client::{AttributeChanges, Client, File, Sought};
use plait_model::HEAD_BYTES;

use crate::trees::snapshot;
use crate::world::{World, contents, in_root, new_file, problems, seeds};

const BLOCK: u64 = 4096;
const BYTES: usize = 1 << 20;

async fn overwrite(file: &File, model: &mut [u8], offset: u64, byte: u8) {
    model[offset as usize..][..BLOCK as usize].fill(byte);
    file.write_at(offset, vec![byte; BLOCK as usize].into()).await.unwrap();
}

async fn start(client: &Client) -> (File, Vec<u8>) {
    let file = new_file(client, in_root("f"), vec![0; BYTES]).await;
    file.sync().await.unwrap();
    (file, vec![0; BYTES])
}

#[test]
fn synced_overwrites_outlast_their_client_its_server_and_the_node() {
    for seed in seeds(3, 100) {
        World::run(seed, 1, async |world| {
            let (mut random, (process, client)) =
                (fastrand::Rng::with_seed(seed), world.mortal_client().await);
            let (file, mut model) = start(&client).await;
            let (before, count) = (world.counters(0).await.batches, random.u8(20..40));
            for byte in 1..=count {
                let offset = random.u64(HEAD_BYTES..BYTES as u64 - BLOCK);
                overwrite(&file, &mut model, offset, byte).await;
                file.sync().await.unwrap();
            }
            process.kill();
            assert!(world.counters(0).await.batches - before < u64::from(count));
            world.restart_node();
            world.restart_servers();
            let reader = world.client().await;
            assert!(contents(&reader, in_root("f")).await == model);
            assert_eq!(problems(&reader).await, [""; 0]);
        });
    }
}

#[test]
fn whoever_has_seen_a_files_time_sees_a_later_one_after_the_next_write() {
    World::run(1, 1, async |world| {
        let (client, other) = (world.caching_client().await, world.client().await);
        let (file, mut model) = start(&client).await;
        for round in 0..30 {
            overwrite(&file, &mut model, HEAD_BYTES, round).await;
            let seen = match round % 3 {
                0 => client.attributes(file.id()).await,
                1 => other.attributes(file.id()).await,
                _ => {
                    let sealed = world.make_tree(&other, snapshot(&format!("s{round}"))).await;
                    sealed.attributes(file.id()).await
                }
            };
            world.host.sleep(std::time::Duration::from_micros(1)).await;
            overwrite(&file, &mut model, HEAD_BYTES, round + 100).await;
            let now = other.attributes(file.id()).await.unwrap();
            assert!(now.modified > seen.unwrap().modified, "round {round}");
            assert!(contents(&other, in_root("f")).await == model);
        }
    });
}

#[test]
fn a_write_into_a_hole_is_always_recorded() {
    World::run(1, 1, async |world| {
        let (client, other) = (world.caching_client().await, world.client().await);
        let (file, mut model) = start(&client).await;
        let size = Some(2 * BYTES as u64);
        file.set_attributes(AttributeChanges { size, ..Default::default() }).await.unwrap();
        model.resize(2 * BYTES, 0);
        let offsets = [0, 2, 4].map(|block| BYTES as u64 + (block + 1) * BLOCK);
        for offset in offsets {
            overwrite(&file, &mut model, offset, 1).await;
            file.sync().await.unwrap();
        }
        let theirs = other.open(file.id()).await.unwrap();
        for offset in offsets {
            assert_eq!(theirs.seek(offset - BLOCK, Sought::Data).await, Ok(offset));
        }
    });
}

#[test]
fn what_has_been_read_ahead_does_not_hide_an_overwrite() {
    World::run(1, 1, async |world| {
        let client = world.caching_client().await;
        let (file, mut model) = start(&client).await;
        for round in 1..10 {
            overwrite(&file, &mut model, BYTES as u64 - BLOCK, round).await;
            file.sync().await.unwrap();
            for half in [0, BYTES / 4] {
                file.read_at(half as u64, BYTES / 4).await.unwrap();
            }
            file.read_at(BYTES as u64 / 2, 1).await.unwrap();
            overwrite(&file, &mut model, BYTES as u64 - BLOCK, round + 100).await;
            file.sync().await.unwrap();
            let rest = BYTES / 2 + 1;
            assert!(file.read_at(rest as u64, BYTES).await.unwrap() == model[rest..]);
        }
    });
}
