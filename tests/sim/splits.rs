//! Hosts die and networks split. No acknowledged write is lost, and no partition has two writers.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_lite::future::{or, zip};
use futures_util::future::join_all;
use plait_client::{FsError, NewKind, PartitionId};
use plait_cluster::{Amendment, ClusterMap, HostId, NodeId};

use crate::calls::Driver;
use crate::machines::serve;
use crate::mirrors::{MIB, pattern, store};
use crate::operator::is_in_sync;
use crate::world::{
    Shape, World, address_of, caching, contents, directory_on, in_root, new_file, node, place,
    problems, seeds,
};

const THREE_HOSTS: Shape = Shape { hosts: 3, partitions: 3, ..Shape::MIRRORED };

#[test]
fn a_standby_takes_over_from_any_dead_host_within_ten_seconds() {
    for dead in 0..3 {
        World::run_with(dead.into(), THREE_HOSTS, async |world| {
            let client = world.client().await;
            let directory = directory_on(&client, in_root("d"), dead).await;
            let started = world.host.now();
            world.cut_off(dead);
            world.kill_host(dead);
            new_file(&client, place(directory, "f"), pattern(1, 24 * MIB))
                .await
                .close()
                .await
                .unwrap();
            let pause = world.host.now() - started;
            eprintln!("without host {dead}: {pause:?}");
            assert!(pause < Duration::from_secs(10));
            assert!(world.map().partitions.iter().all(|partition| partition.host != HostId(dead)));

            world.mend();
            world.start_host(dead);
            world
                .until(|map| map.partitions.iter().any(|partition| partition.host == HostId(dead)))
                .await;
            assert!(contents(&client, place(directory, "f")).await == pattern(1, 24 * MIB));
            world.pass(3).await;
            world.assert_mirrored().await;
        });
    }
}

#[test]
fn io_goes_on_while_the_store_is_away_and_a_server_restarts() {
    World::run_with(1, THREE_HOSTS, async |world| {
        world.registry.cut_off.replace((0..3).map(HostId).collect());
        for round in 0..5 {
            let (client, name) = (world.client().await, format!("{round}"));
            store(&client, &name, &pattern(round, 9 * MIB)).await;
            world.restart_servers();
            world.pass(20).await;
            assert!(contents(&client, in_root(&name)).await == pattern(round, 9 * MIB));
        }
        world.mend();
        world.pass(10).await;
        assert_eq!(world.map().epoch, ClusterMap::FIRST_EPOCH);
    });
}

#[test]
fn a_client_that_is_cut_off_with_its_server_stops_trusting_its_cache_before_others_write() {
    for seed in 0..4 {
        World::run_with(seed, Shape { copies: 3, ..THREE_HOSTS }, async |world| {
            let (inside, outside) =
                (world.simulation.process_at(address_of(0)), world.client().await);
            let inside = world.client_in(&inside.host(), caching(MIB)).await;
            let id = store(&outside, "f", &pattern(1, MIB)).await;
            assert_eq!(inside.lookup(in_root("f")).await.unwrap().size, MIB as u64);
            world.cut_off(0);
            let is_removed = Cell::new(false);
            let look = async {
                loop {
                    let was_removed = is_removed.get();
                    match inside.lookup(in_root("f")).await {
                        Ok(found) => assert!(found.id == id && !was_removed, "it sees the past"),
                        Err(error) => return assert_eq!(error, FsError::NotFound),
                    }
                    world.host.sleep(Duration::from_millis(20)).await;
                }
            };
            let remove = async {
                outside.unlink(in_root("f")).await.unwrap();
                is_removed.set(true);
                world.pass(20).await;
                world.mend();
            };
            zip(look, remove).await;
        });
    }
}

/// One blow, and its end. No more than one copy of a group is out of action at a time.
async fn strike(world: &World, host: u8) {
    let random = |below: u64| world.host.random_u64() % below;
    let pause = async || world.host.sleep(Duration::from_millis(1 << random(16))).await;
    let (node, other) = (world.node(host), (host + 1) % 3);
    match random(7) {
        0 => {
            world.kill_host(host);
            pause().await;
            world.start_host(host);
        }
        1 | 2 => {
            world.cut_off(host);
            pause().await;
        }
        3 => {
            // Both still reach the store and the third.
            world.simulation.sever(address_of(host), address_of(other));
            pause().await;
        }
        4 => {
            let machine = &world.machines[usize::from(host)];
            let all = |act: fn(&plait_runtime::sim::Process)| {
                act(&node.process.borrow());
                act(&machine.supervisor.borrow());
                machine.servers.borrow().values().for_each(|(_, server)| act(server));
            };
            all(|process| process.freeze());
            pause().await;
            all(|process| process.thaw());
        }
        5 => world.machines[usize::from(host)].restart_warden(),
        _ => {
            node.kill();
            pause().await;
            node.restart(&world.cluster.key);
        }
    }
    world.mend();
}

#[test]
fn clients_on_every_host_race_for_names_through_splits_and_each_name_has_one_winner() {
    for seed in seeds(6, 400) {
        eprintln!("seed {seed}");
        World::run_with(seed, THREE_HOSTS, async |world| {
            let (referee, mut directories) = (world.client().await, Vec::new());
            for partition in 0..3 {
                directories.push(
                    directory_on(&referee, in_root(&format!("{partition}")), partition).await,
                );
            }
            let (won, stop) = (RefCell::new(Vec::new()), Cell::new(false));
            let data = |number: u64, host: u8| pattern(number * 3 + u64::from(host), 80_000);
            let race = async |host: u8| {
                let process = world.simulation.process_at(address_of(host));
                let client = world.client_in(&process.host(), caching(MIB)).await;
                for number in (0..).take_while(|_| !stop.get()) {
                    let name = place(directories[number as usize % 3], &format!("{number}"));
                    let claim = async {
                        let id = client.create(name.clone(), node(NewKind::File)).await?.id;
                        let file = client.open(id).await?;
                        file.write_at(0, data(number, host).into()).await?;
                        file.sync().await
                    };
                    match claim.await {
                        Ok(()) => {
                            won.borrow_mut().push((name, number, host));
                            world.host.sleep(Duration::from_millis(400)).await;
                        }
                        Err(FsError::Exists | FsError::Evicted | FsError::Stale) => {}
                        Err(error) => panic!("{error}"),
                    }
                }
                drop(client.disconnect().await);
            };
            let havoc = async {
                world.registry.is_flaky.set(true);
                for round in 0..8 {
                    world.simulation.after_sends(world.host.random_u64() % 2000).await;
                    strike(world, round % 3).await;
                }
                stop.set(true);
            };
            zip(join_all((0..3).map(race)), havoc).await;
            assert!(won.borrow().len() > 10);
            for (name, number, host) in won.take() {
                assert!(
                    contents(&referee, name).await == data(number, host),
                    "{number} from {host}"
                );
            }
            world.pass(40).await;
            assert_eq!(problems(&referee).await, [""; 0]);
            world.assert_mirrored().await;
        });
    }
}

async fn wreak_havoc(world: &World, steps: &Cell<u32>) {
    let random = |below: u8| (world.host.random_u64() % u64::from(below)) as u8;
    loop {
        let before = steps.get();
        while steps.get() < before + 3 {
            world.host.sleep(Duration::from_micros(300)).await;
        }
        world.simulation.after_sends(1 + u64::from(random(200))).await;
        let (map, count) = (world.map(), world.nodes.borrow().len() as u8);
        let node = Some(random(count)).filter(|&id| map.node(NodeId(id)).is_some());
        match (random(14), node) {
            (0 | 1, Some(node)) => world.node(node).restart(&world.cluster.key),
            (2, _) => world.simulation.cut_connections(),
            (3, _) => world.simulation.drop_messages(),
            (4, _) => world.restart_server(random(map.partitions.len() as u8)),
            (5, _) => world.machines[0].restart_warden(),
            (6..9, Some(node)) => {
                let node = world.node(node);
                node.process.borrow().freeze();
                world.pass(4 + u64::from(random(8))).await;
                if random(2) == 0 {
                    node.restart(&world.cluster.key)
                } else {
                    node.process.borrow().thaw()
                }
            }
            // These are refused if they would lose anything.
            (9 | 10, Some(node)) => drop(world.replace_disk(node, false).await),
            (11, Some(node)) => drop(world.amend(Amendment::Drain(NodeId(node))).await),
            (12, _) => drop(world.amend(Amendment::SetCopies(1 + random(3))).await),
            (13, _) if map.nodes.len() < 5 => world.add_node(0).await,
            _ => {}
        }
    }
}

#[test]
fn calls_agree_with_the_model_while_nodes_fail_heal_come_and_go() {
    let (seeds, mut epochs) = (seeds(10, 1000), 0);
    for seed in seeds.clone() {
        eprintln!("seed {seed}");
        let shape = Shape { partitions: 1 + seed as u16 % 3, stripe_groups: 3, ..Shape::MIRRORED };
        World::run_with(seed, shape, async |world| {
            let clients = vec![
                world.caching_client().await,
                world.caching_client().await,
                world.client().await,
            ];
            let (mut driver, steps) = (Driver::new(world, clients, seed), Cell::new(0));
            let work = async {
                while steps.replace(steps.get() + 1) < 300 {
                    driver.step().await;
                }
                // The blow that is under way runs to its end.
                world.pass(40).await;
            };
            let havoc = async {
                let over = async {
                    while steps.get() <= 300 {
                        world.pass(1).await;
                    }
                    world.pass(30).await;
                };
                or(wreak_havoc(world, &steps), over).await;
            };
            zip(work, havoc).await;
            world.until(is_in_sync).await;
            driver.check_all().await;
            assert_eq!(problems(&driver.clients[0]).await, [""; 0]);
            for client in driver.clients {
                client.disconnect().await.unwrap();
            }
            world.assert_at_rest().await;
            world.assert_mirrored().await;
            epochs += world.map().epoch.0;
        });
    }
    assert!(epochs > 25 * (seeds.count() as u64 - 1), "the map has hardly changed");
}

#[test]
fn a_server_from_an_old_map_cannot_take_its_partition_back() {
    World::run_with(1, THREE_HOSTS, async |world| {
        world.kill_host(1);
        world.until(|map| map.partition(PartitionId(1)).host != HostId(1)).await;
        world.pass(3).await;
        let process = world.simulation.process_at(address_of(1));
        let serving = serve(&process, world.cluster.clone(), PartitionId(1));
        let end = world.host.within(Duration::from_secs(20), serving).await.expect("it serves");
        assert!(end.to_string().contains("given to another host"), "{end}");
    });
}
