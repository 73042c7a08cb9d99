//! The most that each common operation of a mount may cost. A change that makes one dearer fails
//! here, with no clock. `tests/programs/budgets.py` does the same for the kernel's requests.

use std::collections::BTreeSet;

use bytes::Bytes;
use plait_client::{Client, Cookie, File, InodeId, NewKind, RenameMode};
use plait_model::HEAD_BYTES;

use crate::world::{Shape, World, directory_on, in_root, new_file, node, place};

const TIMES: u64 = 200;
const MIB: u64 = 1 << 20;

/// Of all the servers and nodes together.
#[derive(Clone, Copy, Debug)]
struct Cost {
    requests: f64,
    /// Each call and each reply is one, unless it shares a send with others.
    messages: f64,
    flushes: f64,
}

const fn budget(requests: f64, messages: f64, flushes: f64) -> Cost {
    Cost { requests, messages, flushes }
}

/// What is done in the cache, and saved together with much else.
const DEFERRED: Cost = budget(0.03, 0.15, 0.03);
/// But for what the cluster does by itself.
const NOTHING: Cost = budget(0.0, 0.02, 0.0);

async fn requests_and_flushes(world: &World) -> [u64; 2] {
    let (map, groups) = (world.map(), world.groups());
    let (mut seen, mut flushes) = (BTreeSet::new(), 0);
    for (id, group) in map.numbered_groups() {
        for copy in group.current().filter(|copy| seen.insert((copy.device, copy.shard))) {
            let shard = groups.shard(&map, copy.device, copy.shard, id, map.epoch);
            flushes += shard.usage().await.unwrap().traffic.flushes;
        }
    }
    [world.counters(0).await.requests, flushes]
}

struct Meter<'a> {
    world: &'a World,
    client: Client,
    excesses: Vec<String>,
}

impl Meter<'_> {
    /// Runs `operation` so many times, and saves what it has done.
    async fn hold(&mut self, name: &str, times: u64, most: Cost, operation: impl AsyncFn(u64)) {
        let world = self.world;
        // What the last has left to the background.
        world.pass(4).await;
        let (before, sends) = (requests_and_flushes(world).await, world.simulation.sends());
        for number in 0..times {
            Box::pin(operation(number)).await;
        }
        self.client.sync().await.unwrap();
        let messages = (world.simulation.sends() - sends) as f64 / times as f64;
        let after = requests_and_flushes(world).await;
        let [requests, flushes] = [0, 1].map(|at| (after[at] - before[at]) as f64 / times as f64);
        let cost = Cost { requests, messages, flushes };
        println!("{name}: {cost:?}");
        if requests > most.requests || messages > most.messages || flushes > most.flushes {
            self.excesses.push(format!("{name} takes {cost:?}, and may take {most:?}"));
        }
    }
}

fn measure(test: impl AsyncFnOnce(&mut Meter<'_>, &Client, InodeId)) {
    let shape = Shape { cache_bytes: Some(64 << 20), ..Shape::LONE };
    World::run_with(1, shape, async |world| {
        let client = world.caching_client().await;
        let directory = directory_on(&client, in_root("d"), 0).await;
        let mut meter = Meter { world, client: client.clone(), excesses: Vec::new() };
        test(&mut meter, &client, directory).await;
        assert!(meter.excesses.is_empty(), "{}", meter.excesses.join("\n"));
    });
}

#[test]
fn changes_to_names_share_their_requests_and_flushes() {
    measure(async |meter, client, directory| {
        let at = |prefix, number| place(directory, &format!("{prefix}{number}"));
        let make = async |place, kind| client.create(place, node(kind)).await.map(drop).unwrap();
        meter
            .hold("create", TIMES, DEFERRED, async |it| make(at('a', it), NewKind::File).await)
            .await;
        let stat = async |it| client.lookup(at('a', it)).await.map(drop).unwrap();
        meter.hold("stat", TIMES, NOTHING, stat).await;
        let rename = async |it| client.rename(at('a', it), at('b', it), RenameMode::Replace).await;
        meter.hold("rename", TIMES, DEFERRED, async |it| rename(it).await.unwrap()).await;
        let unlink = async |it| client.unlink(at('b', it)).await.unwrap();
        meter.hold("unlink", TIMES, DEFERRED, unlink).await;
        let fill_and_list = async |it| {
            let made = client.create(at('d', it), node(NewKind::Directory)).await.unwrap().id;
            make(place(made, "f"), NewKind::File).await;
            assert_eq!(client.list_fully(made, Cookie(0), 10).await.unwrap().entries.len(), 1);
        };
        meter.hold("mkdir, create and list", TIMES, DEFERRED, fill_and_list).await;
        let synced = async |it| {
            new_file(client, at('s', it), vec![1; 4096]).await.sync().await.unwrap();
        };
        meter.hold("create, write and fsync", TIMES, budget(1.02, 4.2, 1.05), synced).await;
    });
}

#[test]
fn another_clients_files_are_listed_in_bulk_and_removed_with_no_flush_each() {
    measure(async |meter, client, _| {
        let other = meter.world.client().await;
        let directory = directory_on(&other, in_root("theirs"), 0).await;
        let at = |number: u64| place(directory, &number.to_string());
        for number in 0..TIMES {
            other.create(at(number), node(NewKind::File)).await.unwrap();
        }
        let list_and_stat = async |it| {
            if it == 0 {
                client.attributes(directory).await.unwrap();
                client.list_fully(directory, Cookie(0), TIMES as u32).await.unwrap();
            }
            client.lookup(at(it)).await.unwrap();
        };
        meter.hold("list and stat", TIMES, budget(0.01, 0.1, 0.0), list_and_stat).await;
        let unlink = async |it| client.unlink(at(it)).await.unwrap();
        meter.hold("unlink", TIMES, budget(1.1, 2.3, 0.1), unlink).await;
    });
}

#[test]
fn files_that_no_cache_has_are_found_and_changed_in_bulk_in_the_order_of_their_making() {
    measure(async |meter, client, _| {
        let (world, count) = (meter.world, 5 * TIMES);
        let maker = world.caching_client().await;
        let directory = directory_on(&maker, in_root("cold"), 0).await;
        let at = |prefix, number| place(directory, &format!("{prefix}{number}"));
        for number in 0..count {
            maker.create(at('a', number), node(NewKind::File)).await.unwrap();
        }
        maker.disconnect().await.unwrap();
        world.restart_servers();
        let stat = async |it| client.lookup(at('a', it)).await.map(drop).unwrap();
        meter.hold("stat", count, budget(0.03, 0.25, 0.0), stat).await;
        world.restart_servers();
        let unlink = async |it| client.unlink(at('a', it)).await.unwrap();
        meter.hold("unlink", count, budget(0.05, 0.25, 0.03), unlink).await;
    });
}

#[test]
fn data_goes_to_the_nodes_and_hardly_troubles_the_server() {
    measure(async |meter, client, directory| {
        let file: File = new_file(client, place(directory, "f"), Vec::new()).await;
        let (large, small) = (Bytes::from(vec![1; MIB as usize]), Bytes::from(vec![2; 4096]));
        let write = async |it| file.write_at(it * MIB, large.clone()).await.unwrap();
        meter.hold("writing 1 MiB in order", 32, budget(0.55, 3.5, 0.8), write).await;
        let anywhere = |it: u64| HEAD_BYTES + it * 7919 % 8000 * 4096;
        let read = async |it| drop(file.read_at(anywhere(it), 4096).await.unwrap());
        meter.hold("reading 4 KiB", TIMES, budget(0.0, 2.05, 0.0), read).await;
        let overwrite = async |it| {
            file.write_at(anywhere(it), small.clone()).await.unwrap();
            file.sync().await.unwrap();
        };
        meter.hold("overwriting 4 KiB and fsync", TIMES, budget(0.1, 2.4, 1.1), overwrite).await;
    });
}
