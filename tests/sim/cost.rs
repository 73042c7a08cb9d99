//! What operations cost, by the servers' counters.

use std::time::Duration;

use plait_client::{Client, InodeId, NewKind, Proxy, RenameMode};
use plait_model::{Change, Counters};

use crate::proxies::{tag, wanted};
use crate::world::{
    SERVER_CACHE_BYTES, World, caching, directory_on, in_root, new_file, node, place,
};

/// What all servers together have counted by the time that `work` returns.
async fn count(
    world: &World,
    field: fn(Counters) -> [u64; 2],
    work: impl Future<Output = ()>,
) -> [u64; 2] {
    let total = async || {
        let mut total = [0; 2];
        for id in world.cluster.map.partition_ids() {
            let counted = field(world.counters(id.0).await);
            total = [total[0] + counted[0], total[1] + counted[1]];
        }
        total
    };
    let before = total().await;
    work.await;
    let after = total().await;
    [after[0] - before[0], after[1] - before[1]]
}

/// A directory on partition 1 with the only name, `f`, of a file on partition 0.
pub(crate) async fn file_named_elsewhere(world: &World, client: &Client) -> (InodeId, InodeId) {
    let directory = directory_on(client, in_root("d"), 1).await;
    let file = new_file(client, in_root("f"), "text".into()).await.id();
    client.rename(in_root("f"), place(directory, "f"), RenameMode::Replace).await.unwrap();
    client.lookup(place(directory, "f")).await.unwrap();
    // To the middle of two of the servers' ticks, at which they write what has found no batch.
    world.host.sleep(Duration::from_millis(4500)).await;
    (directory, file)
}

#[test]
fn a_link_or_mkdir_across_partitions_takes_one_round_trip_and_three_writes() {
    World::run(1, 2, async |world| {
        let client = world.caching_client().await;
        let (directory, file) = file_named_elsewhere(world, &client).await;
        let trips_and_writes = |counters: Counters| [counters.peer_calls, counters.batches];
        let link = async { client.link(file, place(directory, "g")).await.map(drop).unwrap() };
        assert_eq!(count(world, trips_and_writes, link).await, [1, 3]);

        let make = async {
            assert_eq!(
                client
                    .create(place(directory, "e"), node(NewKind::Directory))
                    .await
                    .unwrap()
                    .id
                    .birthplace()
                    .0,
                0
            )
        };
        assert_eq!(count(world, trips_and_writes, make).await, [1, 3]);

        // The intention's close waits for a batch to ride with.
        let unlink = async { client.unlink(place(directory, "g")).await.unwrap() };
        assert_eq!(count(world, trips_and_writes, unlink).await, [1, 2]);
    });
}

#[test]
fn unlinking_a_last_name_needs_no_round_trip_unless_another_client_holds_the_file() {
    for is_held in [false, true] {
        World::run(1, 2, async |world| {
            let (client, other) = (world.caching_client().await, world.caching_client().await);
            let (directory, file) = file_named_elsewhere(world, &client).await;
            let _held = if is_held { Some(other.open(file).await.unwrap()) } else { None };
            let own =
                client.open(client.lookup(place(directory, "f")).await.unwrap().id).await.unwrap();
            // With the file's partition dead, an answer cannot have waited for it.
            world.kill_server(0);
            let mut unlink = Box::pin(client.unlink(place(directory, "f")));
            let answer = world.host.within(Duration::from_secs(3), &mut unlink).await;
            assert_eq!(answer, (!is_held).then_some(Ok(())));
            world.restart_server(0);
            if is_held {
                unlink.await.unwrap();
            }
            for client in [&other, &client] {
                assert_eq!(client.attributes(own.id()).await.unwrap().links, 0);
            }
        });
    }
}

#[test]
fn changes_under_an_exclusive_lease_share_requests_and_writes() {
    World::run(1, 1, async |world| {
        let client = world.caching_client().await;
        let directory = directory_on(&client, in_root("d"), 0).await;
        let work = async {
            for number in 0..500 {
                let [new, name] =
                    ["new".into(), format!("{number}")].map(|name| place(directory, &name));
                assert!(client.lookup(name.clone()).await.is_err());
                new_file(&client, new.clone(), vec![1; 100]).await;
                client.rename(new, name, RenameMode::Replace).await.unwrap();
            }
            client.sync().await.unwrap();
        };
        let [requests, writes] =
            count(world, |counters| [counters.requests, counters.batches], work).await;
        assert!(
            requests < 30 && writes < 30,
            "{requests} requests and {writes} writes for 1,500 changes"
        );
    });
}

#[test]
fn a_create_or_lookup_costs_no_more_in_a_directory_that_has_outgrown_every_cache() {
    World::run(1, 1, async |world| {
        let client = world.client_in(&world.host, caching(1 << 20)).await;
        let (directory, mut made) = (directory_on(&client, in_root("d"), 0).await, 0);
        // The server that has made a directory needs no reads for it while it is small.
        client.sync().await.unwrap();
        world.restart_servers();
        let mut costs = Vec::new();
        for size in [200, 20_000] {
            let requests_and_reads = |counters: Counters| [counters.requests, counters.misses];
            let mut make = async |until| {
                for number in std::mem::replace(&mut made, until)..until {
                    let name = place(directory, &format!("{number}"));
                    assert!(client.lookup(name.clone()).await.is_err());
                    client.create(name, node(NewKind::File)).await.unwrap();
                }
                client.sync().await.unwrap();
            };
            make(size).await;
            let creates = count(world, requests_and_reads, make(size + 200)).await;
            let cold = world.client().await;
            let look_up = async {
                for number in 0..200 {
                    cold.lookup(place(directory, &format!("{}", number * size / 200)))
                        .await
                        .unwrap();
                }
            };
            costs.push([creates, count(world, requests_and_reads, look_up).await].concat());
            cold.disconnect().await.unwrap();
            world.pass(4).await;
            // Beside its own cache, a server keeps the leases on what the client has in its cache.
            let memory_bytes = world.counters(0).await.memory_bytes as usize;
            assert!(memory_bytes < SERVER_CACHE_BYTES + 40_000, "{memory_bytes}");
            client
                .create(place(directory, &format!("lease {size}")), node(NewKind::File))
                .await
                .unwrap();
        }
        // A few more for each of the 200: the filter of names is not exact.
        assert!(
            costs[0].iter().zip(&costs[1]).all(|(small, large)| *large <= small * 2 + 20),
            "{costs:?}"
        );
    });
}

#[test]
fn a_gateways_create_takes_one_request_one_write_and_no_read() {
    World::run(1, 1, async |world| {
        let proxy = Proxy(world.caching_client().await);
        let directory = directory_on(&proxy.0, in_root("d"), 0).await;
        let create = async |number: u8| {
            let change = Change::Create(place(directory, &number.to_string()), node(NewKind::File));
            proxy.change(tag(number.into()), change, wanted).await.unwrap();
        };
        create(0).await;
        let (before, sends) = (world.counters(0).await, world.simulation.sends());
        for number in 1..=20 {
            create(number).await;
        }
        let (sends, after) = (world.simulation.sends() - sends, world.counters(0).await);
        assert_eq!([after.requests - before.requests, after.batches - before.batches], [20, 20]);
        // Each call and its reply, and a few that are about other things. No poll is answered.
        assert!(sends < 20 * 4 + 16, "{sends}");
    });
}
