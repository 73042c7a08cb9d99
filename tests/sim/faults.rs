//! Servers die and the network misbehaves, and clients notice nothing but a pause.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::or;
use plait_client::{Client, FsError, NewKind};
use plait_model::{PartitionId, encode, keys};
use plait_namespace::PartitionError;
use plait_netproto::node::{Batch, Op};

use crate::calls::{Call, Driver};
use crate::machines::serve;
use crate::world::{World, caching, in_root, node, problems, seeds};

/// Counts in `repeats` the changes that reached a server twice.
pub(crate) async fn wreak_havoc(world: &World, steps: &Cell<u32>, repeats: &Cell<u64>) {
    let (host, partitions) = (&world.host, world.cluster.map.partitions.len() as u64);
    loop {
        // Some calls get through between two blows, or no lease could be kept up.
        let before = steps.get();
        while steps.get() < before + 2 {
            host.sleep(Duration::from_micros(300)).await;
        }
        world.simulation.after_sends(1 + host.random_u64() % 100).await;
        let partition = (host.random_u64() % partitions) as u8;
        match host.random_u64() % 12 {
            0 => world.restart_node(),
            1 | 2 => world.simulation.cut_connections(),
            3 => world.restart_servers(),
            4 | 5 => world.simulation.drop_messages(),
            6 | 7 => world
                .simulation
                .delay_messages(Duration::from_micros(1 << (host.random_u64() % 22))),
            8 => repeats.set(repeats.get() + world.counters(partition).await.repeats),
            _ => world.restart_server(partition),
        }
    }
}

async fn keep_checking(world: &World, client: &Client) {
    loop {
        assert_eq!(problems(client).await, [""; 0]);
        world.simulation.after_sends(1 + world.host.random_u64() % 2000).await;
    }
}

#[test]
fn calls_agree_with_the_model_through_crashes_and_a_bad_network() {
    let (seeds, repeats) = (seeds(24, 2000), Cell::new(0));
    for seed in seeds.clone() {
        eprintln!("seed {seed}");
        World::run(seed, [1, 2, 4, 4][seed as usize % 4], async |world| {
            // One's cache is so small that it forgets all the time.
            let cramped = world.client_in(&world.host, caching(12_000)).await;
            // Another makes two calls at a time.
            let busy = world.caching_client().await;
            let clients = vec![
                busy.clone(),
                busy,
                cramped,
                world.caching_client().await,
                world.client().await,
            ];
            let (mut driver, checker, steps) =
                (Driver::new(world, clients, seed), world.client().await, Cell::new(0));
            let work = async {
                while steps.replace(steps.get() + 1) < 300 {
                    driver.step().await;
                }
                driver.check_all().await;
                driver.remove_all().await;
            };
            or(work, or(wreak_havoc(world, &steps, &repeats), keep_checking(world, &checker)))
                .await;
            assert_eq!(problems(&checker).await, [""; 0]);
            for client in driver.clients {
                client.disconnect().await.unwrap();
            }
            world.pass(15).await;
            assert_eq!((world.objects().await, checker.usage().await.unwrap().inodes), (0, 1));
            assert_eq!(problems(&checker).await, [""; 0]);
            checker.disconnect().await.unwrap();
            world.assert_at_rest().await;
        });
    }
    assert!(repeats.get() > 0 || seeds.count() == 1, "no change was ever repeated");
}

#[test]
#[should_panic = "no order explains"]
fn the_model_notices_a_change_that_it_was_not_told_of() {
    World::run(1, 2, async |world| {
        let mut driver = Driver::new(world, vec![world.caching_client().await], 1);
        driver.make(&[Call::Create(in_root("a"), false)]).await;
        world.client().await.unlink(in_root("a")).await.unwrap();
        driver.check_all().await;
    });
}

#[test]
fn a_server_that_has_been_replaced_changes_nothing() {
    World::run(1, 1, async |world| {
        let mut elsewhere = world.cluster.clone();
        elsewhere.map.hosts[0].partitions[0].set_port(9);
        world.kill_server(0);
        let old = serve(&world.simulation.process(), elsewhere.clone(), PartitionId(0));
        let use_both = async {
            let through_old = Client::connect(&world.host, &elsewhere).await.unwrap();
            world.restart_server(0);
            world.client().await.disconnect().await.unwrap();
            panic!(
                "it answered {:?}",
                through_old.create(in_root("late"), node(NewKind::File)).await
            );
        };
        assert!(matches!(or(old, use_both).await, PartitionError::Deposed(_)));
        assert_eq!(world.client().await.lookup(in_root("late")).await, Err(FsError::NotFound));
    });
}

#[test]
fn an_idle_server_notices_that_it_has_been_replaced() {
    World::run(1, 1, async |world| {
        let mut elsewhere = world.cluster.clone();
        elsewhere.map.hosts[0].partitions[0].set_port(9);
        world.kill_server(0);
        let old = serve(&world.simulation.process(), elsewhere, PartitionId(0));
        let replace = async {
            world.pass(1).await;
            world.restart_server(0);
            world.pass(2).await;
            panic!("it goes on renewing leases");
        };
        assert!(matches!(or(old, replace).await, PartitionError::Deposed(_)));
    });
}

#[test]
fn a_server_leaves_a_partition_of_another_format_alone() {
    World::run(1, 1, async |world| {
        world.client().await.disconnect().await.unwrap();
        world.kill_server(0);
        let home = world.home(0);
        let ops = vec![Op::Put { key: keys::HEADER, value: encode(&(1000_u32, "unknown")) }];
        home.batch(Batch { ops, ..Batch::default() }).await.unwrap();
        let ballot = home.get(keys::BALLOT).await.unwrap().unwrap();

        let error = serve(&world.simulation.process(), world.cluster.clone(), PartitionId(0)).await;
        assert!(matches!(error, PartitionError::Format(1000)), "{error}");
        assert_eq!(home.get(keys::BALLOT).await.unwrap(), Some(ballot), "it has cast its own");
    });
}
