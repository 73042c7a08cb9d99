//! Copies stay alike, and no reader sees one that is behind, whoever dies in the middle of a write.

use std::time::Duration;

use futures_lite::future::{or, zip};
use plait_client::{AttributeChanges, Client, FsError, InodeId, NewKind, PartitionId};
use plait_cluster::{ClusterMap, Health, scrub_step};
use plait_model::{Birth, HEAD_BYTES, STRIPE_BYTES, StripeIndex, keys};
use plait_netproto::node::{Batch, Group, GroupId, ObjectId, Op, Stability};

use crate::operator::is_in_sync;
use crate::space::{fill, unfill};
use crate::world::{Shape, World, contents, in_root, new_file, node, problems, seeds};

pub(crate) const MIB: usize = 1 << 20;
const PAIR: Shape = Shape { nodes: 2, stripe_groups: 2, ..Shape::MIRRORED };

/// No two blocks are alike.
pub(crate) fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub(crate) async fn store(client: &Client, name: &str, data: &[u8]) -> InodeId {
    let file = new_file(client, in_root(name), data.into()).await;
    file.sync().await.unwrap();
    file.id()
}

/// The group of a file's first stripe, and that stripe's object.
fn first_stripe(map: &ClusterMap, file: InodeId) -> (GroupId, ObjectId) {
    (map.place(file, StripeIndex(0)), keys::object(file, Some(StripeIndex(0)), Birth::FIRST))
}

async fn read_each(copies: &[Group], object: ObjectId) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for copy in copies {
        all.push(copy.read(object, 0, STRIPE_BYTES as u32).await.unwrap().to_vec());
    }
    all
}

pub(crate) async fn bytes_moved(
    world: &World,
    count: fn(plait_netproto::node::Traffic) -> u64,
) -> Vec<u64> {
    let (map, groups, mut totals) = (world.map(), world.groups(), Vec::new());
    for device in &map.devices {
        let mut total = 0;
        for shard in 0..device.shards {
            let shard = groups.shard(&map, device.id, shard, GroupId(0), map.epoch);
            total += count(shard.usage().await.unwrap().traffic);
        }
        totals.push(total);
    }
    totals
}

#[test]
fn a_stream_logs_one_intention_and_is_read_from_both_copies() {
    World::run_with(1, PAIR, async |world| {
        let (client, data) = (world.caching_client().await, pattern(1, 32 * MIB));
        let file = new_file(&client, in_root("stream"), Vec::new()).await;
        for (at, part) in data.chunks(128 << 10).enumerate() {
            file.write_at((at as u64) << 17, part.to_vec().into()).await.unwrap();
        }
        file.sync().await.unwrap();
        assert_eq!(world.counters(0).await.write_intentions, 1);
        // The client's session, and the file's.
        assert_eq!(world.home(0).intentions(None, 10).await.unwrap().len(), 2);

        let before = bytes_moved(world, |traffic| traffic.read_bytes).await;
        for (at, part) in data.chunks(MIB).enumerate() {
            assert!(file.read_at((at * MIB) as u64, MIB).await.unwrap() == part);
        }
        let after = bytes_moved(world, |traffic| traffic.read_bytes).await;
        let shares = [0, 1].map(|node| (after[node] - before[node]) as usize / MIB);
        assert!(shares.iter().all(|share| (14..=18).contains(share)), "{shares:?}");
    });
}

#[test]
fn a_writer_killed_between_its_copies_leaves_them_alike_and_no_reader_sees_a_flip() {
    let mut torn = 0;
    for sends in 1..=12 {
        World::run_with(sends, PAIR, async |world| {
            let (old, new) = (pattern(1, 3 * MIB), pattern(2, 2 * MIB));
            let ((process, writer), reader) = (world.mortal_client().await, world.client().await);
            let id = store(&writer, "f", &old).await;
            let (group, object) = first_stripe(&world.map(), id);
            let (file, copies) = (writer.open(id).await.unwrap(), world.copies(group));
            // It is the file's writer from here on, and needs no server for what follows.
            file.write_at(HEAD_BYTES, vec![old[HEAD_BYTES as usize]].into()).await.unwrap();
            file.sync().await.unwrap();
            let laggard = world.node(sends as u8 % 2);
            let write = async {
                file.write_at(HEAD_BYTES + 100, new.clone().into()).await.unwrap();
                drop(file.sync().await);
                std::future::pending().await
            };
            let blow = async {
                world.simulation.after_sends(sends / 2).await;
                laggard.process.borrow().freeze();
                world.host.sleep(Duration::from_millis(200)).await;
            };
            or(write, blow).await;
            process.kill();
            // What was on its way to the one, and what the other has yet to make durable, are lost.
            laggard.restart(&world.cluster.key);
            let before = read_each(&copies, object).await;
            torn += u32::from(before[0] != before[1]);

            let file = reader.open(id).await.unwrap();
            let seen = file.read_at(0, usize::MAX).await.unwrap();
            for other in 0..2 {
                world.node(other).restart(&world.cluster.key);
                let after = read_each(&copies, object).await;
                assert!(
                    after
                        .iter()
                        .all(|copy| copy[HEAD_BYTES as usize..] == seen[HEAD_BYTES as usize..])
                );
                assert!(file.read_at(0, usize::MAX).await.unwrap() == seen);
            }
            assert_eq!(problems(&reader).await, [""; 0]);
            assert_eq!(world.map().epoch, ClusterMap::FIRST_EPOCH, "a copy was demoted");
        });
    }
    assert!(torn >= 2, "only {torn} runs left the copies unlike");
}

#[test]
fn a_server_killed_between_its_copies_is_followed_by_one_that_levels_them() {
    let mut torn = 0;
    for seed in seeds(24, 400) {
        World::run_with(
            seed,
            Shape { copies: 2 + seed as u8 % 2, ..Shape::MIRRORED },
            async |world| {
                let (client, laggard) = (world.caching_client().await, world.node(seed as u8 % 3));
                let work = async {
                    for number in 0..3 {
                        let id = store(&client, &format!("{number}"), &pattern(number, 9000)).await;
                        client.link(id, in_root(&format!("link {number}"))).await.unwrap();
                        client.open(id).await.unwrap().punch(100..5000).await.unwrap();
                        client.unlink(in_root(&format!("{number}"))).await.unwrap();
                    }
                    client.sync().await.unwrap();
                };
                let blow = async {
                    world.simulation.after_sends(1 + world.host.random_u64() % 70).await;
                    laggard.kill();
                    world.host.sleep(Duration::from_millis(50)).await;
                    world.kill_server(0);
                    laggard.restart(&world.cluster.key);
                    torn += world.unlike_groups().await.len();
                    // Its successor dies too, perhaps while it is levelling.
                    world.restart_server(0);
                    world.simulation.after_sends(1 + world.host.random_u64() % 50).await;
                    world.restart_server(0);
                };
                let both = world.host.within(Duration::from_secs(5), zip(work, blow)).await;
                assert!(both.is_some(), "no server has taken over");
                assert_eq!(problems(&client).await, [""; 0]);
                client.disconnect().await.unwrap();
                world.assert_mirrored().await;
                assert_eq!(world.map().epoch, ClusterMap::FIRST_EPOCH, "a copy was demoted");
            },
        );
    }
    assert!(torn >= 3 || seeds(24, 400).count() == 1, "only {torn} runs left the copies unlike");
}

#[test]
fn unstable_writes_are_sent_again_when_a_verifier_changes() {
    for seed in seeds(30, 500) {
        World::run_with(seed, PAIR, async |world| {
            let client = world.caching_client().await;
            let mut data = pattern(seed, MIB);
            let file = client.open(store(&client, "f", &data).await).await.unwrap();
            // It is the file's writer from here on, so the next that it sends are the writes.
            file.write_at(HEAD_BYTES, vec![data[HEAD_BYTES as usize]].into()).await.unwrap();
            file.sync().await.unwrap();
            // Small and apart, so that they stay in a node's memory until the commit.
            for at in (100_000..900_000).step_by(100_000) {
                data[at..at + 5000].fill(7);
                file.write_at(at as u64, vec![7; 5000].into()).await.unwrap();
            }
            let blow = async {
                world.host.sleep(Duration::from_micros(100 + world.host.random_u64() % 500)).await;
                world.node(seed as u8 % 2).restart(&world.cluster.key);
            };
            zip(file.sync(), blow).await.0.unwrap();
            let (group, object) = first_stripe(&world.map(), file.id());
            for copy in read_each(&world.copies(group), object).await {
                assert!(copy[HEAD_BYTES as usize..] == data[HEAD_BYTES as usize..], "seed {seed}");
            }
        });
    }
}

#[test]
fn a_frozen_node_pauses_writes_for_under_ten_seconds_and_serves_nothing_stale_when_it_wakes() {
    for frozen in 0..3 {
        World::run_with(frozen.into(), Shape::MIRRORED, async |world| {
            let (writer, reader) = (world.client().await, world.client().await);
            let id = store(&writer, "f", &pattern(1, 24 * MIB)).await;
            // It keeps the first map, by which the frozen node has current copies.
            assert!(contents(&reader, in_root("f")).await == pattern(1, 24 * MIB));

            let (started, new) = (world.host.now(), pattern(2, 24 * MIB));
            world.node(frozen).process.borrow().freeze();
            writer.open(id).await.unwrap().write_at(0, new.clone().into()).await.unwrap();
            assert!(world.host.now() - started < Duration::from_secs(7));
            assert!(!is_in_sync(&world.map()));

            // Without the store nobody heals it, or tells it that it has been fenced.
            world.registry.cut_off.borrow_mut().insert(world.map().leader);
            world.node(frozen).process.borrow().thaw();
            let file = reader.open(id).await.unwrap();
            for (at, part) in new.chunks(MIB / 2).enumerate() {
                assert!(file.read_at((at * MIB / 2) as u64, MIB / 2).await.unwrap() == part);
            }
            drop(file);
            world.mend();
            world.pass(3).await;
            world.assert_mirrored().await;
        });
    }
}

/// Flips a bit in the block of a node's disk that holds `block`, if one does.
fn damage(world: &World, node: u8, block: &[u8]) -> bool {
    let medium = &world.node(node).medium;
    let found = medium.find(|found| found == block);
    found.iter().for_each(|&addr| medium.flip_bit(addr, 5));
    !found.is_empty()
}

/// How many places a pass over all shards has repaired, and how many are lost.
async fn scrub(world: &World, repairs: bool) -> (usize, usize) {
    let (map, groups, mut counts) = (world.map(), world.groups(), (0, 0));
    for (device, shard) in
        map.devices.iter().flat_map(|device| [0, 1].map(|shard| (device.id, shard)))
    {
        let shard = groups.shard(&map, device, shard, GroupId(0), map.epoch);
        let mut next = Some(Default::default());
        while let Some(cursor) = next {
            let step = scrub_step(repairs.then_some(&groups), &shard, cursor).await.unwrap();
            (counts, next) =
                ((counts.0 + step.repaired.len(), counts.1 + step.lost.len()), step.next);
        }
    }
    counts
}

#[test]
fn a_damaged_copy_is_read_from_another_and_repaired_by_a_read_a_scrub_or_the_warden() {
    World::run_with(1, PAIR, async |world| {
        let (client, data) = (world.client().await, pattern(1, MIB));
        store(&client, "f", &data).await;
        // Until a checkpoint, the head is served from memory.
        world.pass(15).await;
        let spoil = |first: usize| {
            for (node, block) in [(0, first), (1, first + 1), (0, first + 100), (1, first + 103)] {
                assert!(damage(world, node, &data[block * 4096..][..4096]));
            }
        };
        spoil(2);
        assert!(contents(&client, in_root("f")).await == data);
        assert_eq!(scrub(world, false).await, (0, 0));

        spoil(6);
        assert_eq!(scrub(world, true).await, (4, 0));
        assert_eq!(scrub(world, false).await, (0, 0));

        // As after a node's own scrub, which only counts what it finds.
        spoil(10);
        assert_eq!(scrub(world, false).await, (0, 4));
        world.pass(5).await;
        assert_eq!(scrub(world, false).await, (0, 0));
        world.assert_mirrored().await;
    });
}

#[test]
fn a_write_into_a_damaged_block_goes_on_with_the_sound_copy() {
    World::run_with(1, PAIR, async |world| {
        let (client, mut data) = (world.client().await, pattern(1, MIB));
        let file = client.open(store(&client, "f", &data).await).await.unwrap();
        world.pass(15).await;
        for (node, block) in [(0, 3), (1, 100)] {
            assert!(damage(world, node, &data[block * 4096..][..4096]));
            data[block * 4096 + 9] = 0;
            file.write_at(block as u64 * 4096 + 9, vec![0].into()).await.unwrap();
        }
        file.close().await.unwrap();
        assert!(contents(&client, in_root("f")).await == data);
        world.assert_mirrored().await;
        assert_eq!(scrub(world, false).await, (0, 0));
    });
}

#[test]
fn a_block_that_is_lost_stays_an_error_on_the_copy_that_is_healed_from_it() {
    World::run_with(1, PAIR, async |world| {
        let (client, data) = (world.client().await, pattern(1, MIB - 100));
        let file = client.open(store(&client, "f", &data).await).await.unwrap();
        assert!(damage(world, 0, &data[100 * 4096..][..4096]));
        world.replace_disk(1, false).await.unwrap();
        world.healed().await;
        world.replace_disk(0, false).await.unwrap();
        world.healed().await;
        assert!(matches!(file.read_at(100 * 4096, 1).await, Err(FsError::Io(_))));
        assert!(file.read_at(0, 100 * 4096).await.unwrap() == data[..100 * 4096]);
        assert!(file.read_at(101 * 4096, MIB).await.unwrap() == data[101 * 4096..]);
    });
}

#[test]
fn one_full_device_refuses_writes_for_both_copies_and_neither_is_dropped() {
    World::run_with(1, PAIR, async |world| {
        let (client, data) = (world.client().await, pattern(1, MIB));
        let file = client.open(store(&client, "f", &data).await).await.unwrap();
        let count = fill(world).await;
        let mut made = 0;
        while client.create(in_root(&format!("{made}")), node(NewKind::File)).await.is_ok() {
            made += 1;
            assert!(made < 50, "the reserve is being used up");
        }
        let write = file.write_at(HEAD_BYTES, pattern(2, 2 * MIB).into()).await;
        assert_eq!(write, Err(FsError::NoSpace));
        assert!(contents(&client, in_root("f")).await == data);

        unfill(world, count).await;
        store(&client, "later", &data).await;
        assert_eq!(problems(&client).await, [""; 0]);
        assert_eq!(world.map().epoch, ClusterMap::FIRST_EPOCH, "a copy was demoted");
        world.assert_mirrored().await;
    });
}

#[test]
fn fsck_and_the_comparison_notice_copies_that_differ() {
    World::run_with(1, PAIR, async |world| {
        let client = world.client().await;
        let id = store(&client, "f", &pattern(1, MIB)).await;
        client.sync().await.unwrap();
        let ((group, stripe), home) = (first_stripe(&world.map(), id), world.home(0).id());
        for (group, object) in [(group, stripe), (home, keys::object(id, None, Birth::FIRST))] {
            let copy = world.copies(group).remove(1);
            copy.write(object, 70, "x".into(), Birth::FIRST.generation, Stability::Stable)
                .await
                .unwrap();
        }
        let ops = vec![Op::Put { key: "Z".into(), value: "z".into() }];
        world.copies(home)[1].batch(Batch { ops, ..Batch::default() }).await.unwrap();
        assert_eq!(world.unlike_groups().await, [group.0, home.0]);
        let found = problems(&client).await.join("\n");
        for part in ["its stripe 0", "its first bytes", "its records"] {
            assert!(found.contains(&format!("has copies of {part} that differ")), "{found}");
        }
    });
}

#[test]
fn with_no_copy_left_the_rest_is_served_until_the_node_returns_or_is_given_up() {
    let shape = Shape { copies: 1, partitions: 1, ..Shape::MIRRORED };
    World::run_with(1, shape, async |world| {
        let (client, data, map) = (world.caching_client().await, pattern(1, MIB), world.map());
        let holder = |group| map.node_of(map.group(group).unwrap().replicas[0].device).id.0;
        let victim = (holder(map.partition(PartitionId(0)).group) + 1) % 3;
        let mut files = Vec::new();
        for number in 0..16 {
            let id = store(&client, &format!("{number}"), &data).await;
            files
                .push((client.open(id).await.unwrap(), holder(first_stripe(&map, id).0) == victim));
        }
        let check = async |is_away: bool| {
            for (file, is_hit) in &files {
                let expected =
                    if *is_hit && is_away { Err(FsError::Unavailable) } else { Ok(true) };
                assert_eq!(file.read_at(0, MIB).await.map(|read| read == data), expected);
            }
        };
        let hit: Vec<_> = (0..16).filter(|&number| files[number].1).collect();
        assert!((2..14).contains(&hit.len()));

        // These wait in one backlog. The write is lost, and so the removal after it has to be.
        let (doomed, spared) =
            (&files[hit[0]].0, new_file(&client, in_root("new"), Vec::new()).await);
        store(&client, "original", b"only here").await;
        world.node(victim).kill();
        let same = || data[HEAD_BYTES as usize..].to_vec().into();
        doomed.write_at(HEAD_BYTES, same()).await.unwrap();
        client.unlink(in_root("original")).await.unwrap();
        spared.write_at(0, pattern(2, 9000).into()).await.unwrap();
        // A gateway's verifier follows this count.
        let losses = || plait_client::Proxy(client.clone()).losses();
        assert_eq!(losses(), 0);
        assert_eq!(doomed.sync().await, Err(FsError::Unavailable));
        assert_ne!(losses(), 0);
        spared.sync().await.unwrap();
        assert_eq!(client.sync().await, Err(FsError::Unavailable));
        assert_eq!(contents(&client, in_root("original")).await, b"only here");
        assert_eq!(files[hit[1]].0.write_at(HEAD_BYTES, same()).await, Err(FsError::Unavailable));
        check(true).await;
        world.restart_server(0);
        spared.write_at(0, pattern(2, 24 * MIB).into()).await.unwrap();
        world.node(victim).restart(&world.cluster.key);
        world.until(|map| map.devices.iter().all(|device| device.health == Health::Up)).await;
        world.pass(3).await;
        check(false).await;
        client
            .open(files[hit[1]].0.id())
            .await
            .unwrap()
            .write_at(MIB as u64 - 1, vec![data[MIB - 1]].into())
            .await
            .unwrap();
        client.sync().await.unwrap();

        world.node(victim).kill();
        world.pass(10).await;
        assert!(
            world
                .replace_disk(victim, false)
                .await
                .unwrap_err()
                .to_string()
                .contains("last current copy")
        );
        world.replace_disk(victim, true).await.unwrap();
        check(true).await;
        drop(files);
        for number in hit {
            client.unlink(in_root(&format!("{number}"))).await.unwrap();
        }
        store(&client, "after", &pattern(3, 24 * MIB)).await;
        world.pass(5).await;
        assert_eq!(problems(&client).await, [""; 0]);
        assert!(contents(&client, in_root("new")).await == pattern(2, 24 * MIB));
    });
}

#[test]
fn on_an_operators_word_a_partition_goes_on_from_a_stale_copy_and_uses_no_id_twice() {
    World::run_with(1, PAIR, async |world| {
        let (client, data) = (world.caching_client().await, pattern(1, MIB));
        store(&client, "early", &data).await;
        world.node(0).kill();
        let late = store(&world.client().await, "late", b"late").await;
        world.node(1).kill();
        world.node(0).restart(&world.cluster.key);
        world.pass(70).await;
        assert_eq!(client.lookup(in_root("early")).await, Err(FsError::Unavailable));
        assert!(world.replace_disk(1, false).await.is_err());
        world.replace_disk(1, true).await.unwrap();
        assert_eq!(client.lookup(in_root("late")).await, Err(FsError::NotFound));
        assert!(contents(&client, in_root("early")).await == data);
        assert!(store(&client, "later", &data).await > late);
        world.pass(15).await;
        assert_eq!(problems(&client).await, [""; 0]);
        world.assert_mirrored().await;
    });
}

#[test]
fn a_file_that_cannot_be_trimmed_is_read_all_the_same_and_can_be_removed() {
    World::run(1, 1, async |world| {
        let ((process, writer), client) = (world.mortal_client().await, world.client().await);
        let mut data = pattern(1, MIB - 100);
        let file = new_file(&writer, in_root("f"), data.clone()).await;
        file.sync().await.unwrap();
        world.pass(15).await;
        data.resize(MIB, 0);
        assert!(damage(world, 0, &data[MIB - 4096..]));
        process.kill();
        let file = client.open(file.id()).await.unwrap();
        assert!(file.read_at(0, MIB - 4096).await.unwrap() == data[..MIB - 4096]);
        assert!(matches!(file.write_at(MIB as u64, "x".into()).await, Err(FsError::Io(_))));
        drop(file);
        client.unlink(in_root("f")).await.unwrap();
        world.pass(10).await;
        assert_eq!(world.objects().await, 0);
    });
}

#[test]
fn a_write_that_failed_while_its_partition_was_away_too_is_reconciled_on_their_return() {
    World::run_with(1, Shape::MIRRORED, async |world| {
        let (client, map) = (world.caching_client().await, world.map());
        let nodes_of = |group| {
            let copies = map.group(group).unwrap().current();
            copies
                .map(|copy| map.node_of(copy.device).id.0)
                .collect::<std::collections::BTreeSet<_>>()
        };
        let both = nodes_of(world.home(0).id());
        let mut number = 0;
        let file = loop {
            number += 1;
            let file = new_file(&client, in_root(&format!("{number}")), pattern(1, MIB)).await;
            if nodes_of(first_stripe(&map, file.id()).0) == both {
                break file;
            }
        };
        file.sync().await.unwrap();
        world.node(*both.first().unwrap()).kill();
        file.write_at(HEAD_BYTES, pattern(2, 9000).into()).await.unwrap();
        world.host.sleep(Duration::from_millis(200)).await;
        world.node(*both.last().unwrap()).kill();
        assert_eq!(file.sync().await, Err(FsError::Unavailable));
        world.pass(5).await;
        both.iter().for_each(|&node| world.node(node).restart(&world.cluster.key));
        world.pass(5).await;
        assert_eq!(world.unlike_groups().await.len(), 1);
        file.read_at(0, MIB).await.unwrap();
        world.assert_mirrored().await;
    });
}

#[test]
fn an_eviction_that_waits_for_a_dead_node_costs_other_clients_nothing() {
    World::run_with(1, Shape::MIRRORED, async |world| {
        let ((process, dying), client, map) =
            (world.mortal_client().await, world.caching_client().await, world.map());
        store(&dying, "other", b"x").await;
        let file = client.open(store(&client, "f", &pattern(1, 24 * MIB)).await).await.unwrap();
        let home = map.group(world.home(0).id()).unwrap();
        let spare = map.devices.iter().find(|device| home.on(device.id).is_none()).unwrap();
        process.kill();
        world.pass(9).await;
        world.node(spare.node.0).kill();
        world.pass(2).await;
        file.set_attributes(AttributeChanges { size: Some(0), ..Default::default() })
            .await
            .unwrap();
        file.write_at(0, pattern(2, MIB).into()).await.unwrap();
        file.sync().await.unwrap();
    });
}
