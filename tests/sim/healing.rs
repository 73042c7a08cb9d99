//! Copies are made again and moved while they are in use, and no more moves than has to.

use std::time::Duration;

use futures_util::future::join_all;
use plait_cluster::{AmendError, Amendment, Health, NodeId, Objection};
use plait_model::HEAD_BYTES;

use crate::mirrors::{MIB, pattern, store};
use crate::operator::is_in_sync;
use crate::trees::snapshot;
use crate::world::{Shape, World, caching, contents, in_root, new_file, problems};

#[test]
fn two_disks_are_lost_one_after_the_other_and_nothing_else_is() {
    World::run_with(1, Shape { partitions: 3, ..Shape::MIRRORED }, async |world| {
        let (client, mut sizes) = (world.caching_client().await, vec![0, 20 * MIB]);
        sizes.extend((1..300).map(|number| number * 400));
        for (number, &size) in sizes.iter().enumerate() {
            store(&client, &format!("{number}"), &pattern(number as u64, size)).await;
        }
        for lost in 0..3 {
            world.node(lost).kill();
            let reader = world.client().await;
            for (number, &size) in sizes.iter().enumerate() {
                assert!(
                    contents(&reader, in_root(&format!("{number}"))).await
                        == pattern(number as u64, size)
                );
            }
            world.replace_disk(lost, false).await.unwrap();
            let next = world.replace_disk((lost + 1) % 3, false).await;
            assert!(matches!(next, Err(AmendError::Refused(Objection::LastCopy { .. }))));
            world.healed().await;
        }
        assert_eq!(problems(&client).await, [""; 0]);
        world.assert_mirrored().await;
    });
}

#[test]
fn a_node_that_has_missed_one_percent_is_sent_under_two() {
    const SIZE: usize = 64 * MIB;
    World::run_with(1, Shape { nodes: 2, ..Shape::MIRRORED }, async |world| {
        let client = world.client().await;
        let file = client.open(store(&client, "f", &pattern(1, SIZE)).await).await.unwrap();
        world.node(1).kill();
        // Scattered, so that every stripe has changed.
        for block in (20..SIZE / 4096).step_by(100) {
            file.write_at(block as u64 * 4096, pattern(block as u64, 4096).into()).await.unwrap();
        }
        file.close().await.unwrap();
        let before = world.simulation.bytes_sent();
        world.node(1).restart(&world.cluster.key);
        world.healed().await;
        // Each byte travels to the healer and on from there, and all else that is sent counts too.
        let (healed, sent) =
            (world.healed_bytes().await, (world.simulation.bytes_sent() - before) / 2);
        let percent = |bytes| bytes as f64 * 100.0 / SIZE as f64;
        eprintln!("copied {:.2}%, sent {:.2}%", percent(healed), percent(sent));
        assert!(percent(healed) >= 1.0 && percent(sent) < 2.0);
        world.assert_mirrored().await;
    });
}

#[test]
fn pages_that_end_in_their_own_checksum_are_healed_too() {
    let page = |seed| {
        let body = pattern(seed, 4092);
        [&body[..], &plait_runtime::Checksum::of(&body).0.to_le_bytes()].concat()
    };
    assert_eq!(plait_runtime::Checksum::of(&page(1)), plait_runtime::Checksum::of(&page(2)));
    World::run_with(1, Shape { nodes: 2, ..Shape::MIRRORED }, async |world| {
        let client = world.client().await;
        let file = client.open(store(&client, "f", &page(1).repeat(32)).await).await.unwrap();
        world.node(1).kill();
        file.write_at(0, page(2).repeat(32).into()).await.unwrap();
        file.close().await.unwrap();
        world.node(1).restart(&world.cluster.key);
        world.assert_mirrored().await;
    });
}

#[test]
fn healing_keeps_to_its_rate() {
    World::run_with(1, Shape { nodes: 2, ..Shape::MIRRORED }, async |world| {
        store(&world.client().await, "f", &pattern(1, 20 * MIB)).await;
        world.amend(Amendment::SetHealRate { bytes_per_second: MIB as u64 }).await.unwrap();
        world.replace_disk(1, false).await.unwrap();
        world.pass(10).await;
        let healed = world.healed_bytes().await as usize / MIB;
        assert!((8..=11).contains(&healed) && !is_in_sync(&world.map()), "{healed}");
        world.assert_mirrored().await;
    });
}

#[test]
fn nodes_come_and_go_under_a_writer_that_is_never_held_up_for_long() {
    World::run_with(
        1,
        Shape { stripe_groups: 24, partitions: 2, ..Shape::MIRRORED },
        async |world| {
            let (client, mut data) = (world.client().await, pattern(1, 60 * MIB));
            let file = client.open(store(&client, "f", &data).await).await.unwrap();
            let (mut longest, mut random) = (Duration::ZERO, fastrand::Rng::with_seed(1));
            let stop = std::cell::Cell::new(false);
            let write = async {
                while !stop.get() {
                    let (at, started) = (random.usize(..data.len() - 9000), world.host.now());
                    let at = if random.bool() { at } else { at % HEAD_BYTES as usize };
                    random.fill(&mut data[at..at + 9000]);
                    file.write_at(at as u64, data[at..at + 9000].to_vec().into()).await.unwrap();
                    longest = longest.max(world.host.now() - started);
                }
            };
            let change = async {
                world.add_node(0).await;
                world.healed().await;
                // A quarter of two copies.
                let moved = world.healed_bytes().await as usize / MIB;
                assert!((20..=42).contains(&moved), "{moved}");
                world.amend(Amendment::Drain(NodeId(0))).await.unwrap();
                world.until(|map| map.node(NodeId(0)).is_none()).await;
                world.node(0).kill();
                world.amend(Amendment::SetCopies(3)).await.unwrap();
                world.healed().await;
                let refused = world.amend(Amendment::Drain(NodeId(1))).await;
                assert_eq!(refused, Err(Objection::TooFewNodes { copies: 3, nodes: 2 }.into()));
                world.amend(Amendment::SetCopies(2)).await.unwrap();
                world.healed().await;
                stop.set(true);
            };
            futures_lite::future::zip(write, change).await;
            assert!(longest < Duration::from_secs(1), "{longest:?}");
            file.close().await.unwrap();
            assert!(contents(&world.client().await, in_root("f")).await == data);
            world.assert_mirrored().await;
        },
    );
}

#[test]
fn a_drain_that_would_not_fit_is_refused() {
    World::run_with(1, Shape::MIRRORED, async |world| {
        let client = world.client().await;
        for name in ["a", "b"] {
            store(&client, name, &pattern(1, 48 * MIB)).await;
        }
        let refused = world.amend(Amendment::Drain(NodeId(2))).await;
        assert!(
            matches!(refused, Err(AmendError::Refused(Objection::NoRoom { .. }))),
            "{refused:?}"
        );
        client.unlink(in_root("b")).await.unwrap();
        world.pass(5).await;
        world.amend(Amendment::Drain(NodeId(2))).await.unwrap();
        world.assert_mirrored().await;
    });
}

#[test]
fn the_copies_of_a_node_that_stays_away_are_made_again_and_what_it_had_is_erased_on_its_return() {
    World::run_with(1, Shape::MIRRORED, async |world| {
        let (client, data) = (world.client().await, pattern(1, 24 * MIB));
        store(&client, "f", &data).await;
        store(&client, "freed", &data).await;
        world.node(0).kill();
        client.unlink(in_root("freed")).await.unwrap();
        world.pass(500).await;
        world.until(|map| map.groups.iter().all(|group| group.current().count() == 2)).await;
        assert_eq!(world.map().devices[0].health, Health::Out);
        world.node(1).kill();
        assert!(contents(&client, in_root("f")).await == data);
        (0..2).for_each(|node| world.node(node).restart(&world.cluster.key));
        world.pass(10).await;
        world.assert_mirrored().await;
        assert_eq!(world.objects().await, 7);
    });
}

/// In MiB a second of virtual time, for writing and for reading.
fn throughput(nodes: u8, stream_bytes: usize) -> [f64; 2] {
    let shape = Shape {
        nodes,
        stripe_groups: 128,
        device_blocks: 1 << 19,
        cache_bytes: Some(64 * MIB),
        ..Shape::LONE
    };
    World::run_with(1, shape, async |world| {
        (0..nodes).for_each(|node| world.node(node).medium.set_speed(100 << 20));
        // Four streams to a node, each from a client of its own. Two would leave some disks idle.
        let mut files = Vec::new();
        for number in 0..4 * nodes {
            let client = world.client_in(&world.host, caching(64 << 20)).await;
            files.push(new_file(&client, in_root(&format!("{number}")), Vec::new()).await);
        }
        let (part, mut rates) = (bytes::Bytes::from(vec![1; MIB]), [0.0; 2]);
        for (phase, rate) in rates.iter_mut().enumerate() {
            let stream = async |file: &plait_client::File| {
                for at in (0..stream_bytes as u64).step_by([MIB, 16 * MIB][phase]) {
                    match phase {
                        0 => file.write_at(at, part.clone()).await.unwrap(),
                        _ => drop(file.read_at(at, 16 * MIB).await.unwrap()),
                    }
                }
                file.sync().await.unwrap();
            };
            let started = world.host.now();
            join_all(files.iter().map(stream)).await;
            *rate = (files.len() * stream_bytes / MIB) as f64
                / (world.host.now() - started).as_secs_f64();
        }
        rates
    })
}

#[test]
fn throughput_on_disks_of_fixed_speed_grows_with_the_nodes() {
    // The more nodes, the longer the streams have to be for their start and end not to count.
    let soaks = std::env::var_os("PLAIT_SOAK").is_some();
    let (counts, stream_bytes) =
        if soaks { (&[4, 16][..], 256 * MIB) } else { (&[4][..], 32 * MIB) };
    let one = throughput(1, stream_bytes);
    for &nodes in counts {
        let rates = throughput(nodes, stream_bytes);
        let linearity = [0, 1].map(|phase| rates[phase] / one[phase] / f64::from(nodes));
        eprintln!("{nodes} nodes: {rates:.0?} against {one:.0?}, {linearity:.2?} of linear");
        assert!(linearity.iter().all(|&share| share >= 0.8));
    }
}

#[test]
fn healed_snapshots_share_their_blocks() {
    World::run_with(1, Shape { nodes: 2, ..Shape::MIRRORED }, async |world| {
        let (client, mut expected, mut kept) =
            (world.client().await, pattern(1, 4 * MIB), Vec::new());
        let file = client.open(store(&client, "f", &expected).await).await.unwrap();
        for number in 0..10 {
            kept.push((
                world.make_tree(&client, snapshot(&format!("s{number}"))).await,
                expected.clone(),
            ));
            for offset in [number * 4096, MIB + number * 4096] {
                expected[offset..][..4096].fill(0xff);
                file.write_at(offset as u64, vec![0xff; 4096].into()).await.unwrap();
            }
        }
        world.node(1).kill();
        world.replace_disk(1, false).await.unwrap();
        world.healed().await;
        assert!(world.healed_bytes().await < 4 * MIB as u64 + 200_000);
        world.node(0).kill();
        for (view, expected) in kept {
            assert!(contents(&view, in_root("f")).await == expected);
        }
    });
}
