//! The devices fill up.

use std::time::Duration;

use futures_lite::future::{or, zip};
use futures_util::future::join_all;
use plait_client::{FsError, InodeId, Kind, NewKind, PartitionId, Place};
use plait_model::{
    Answer, Attach, Birth, Change, Deferred, Edit, Level, Profile, Request, Sequence, Stored,
    Timestamp, Work, decode, keys,
};
use plait_netproto::node::{Batch, ObjectId, Op, Stability};

use crate::world::{
    World, contents, directory_on, in_root, new_file, node, place, problems, seeds,
};

fn filler(number: u64) -> ObjectId {
    ObjectId::from_words([u64::MAX, number, 0, 0])
}

/// Fills the device with the root's first copy beneath the servers, and says with how many objects.
pub(crate) async fn fill(world: &World) -> u64 {
    let (home, mut count) = (world.copies(world.home(0).id()).remove(0), 0);
    for chunk in [1 << 20, 32 << 10, 4096] {
        while home
            .write(
                filler(count),
                0,
                vec![7; chunk].into(),
                Birth::FIRST.generation,
                Stability::Stable,
            )
            .await
            .is_ok()
        {
            count += 1;
        }
    }
    count
}

pub(crate) async fn unfill(world: &World, count: u64) {
    for number in 0..count {
        let ops = vec![Op::Remove { object: filler(number) }];
        world.home(0).batch(Batch { ops, ..Batch::default() }).await.unwrap();
    }
    world.pass(3).await;
}

#[test]
fn a_full_file_system_refuses_only_what_needs_room_and_refills_at_once() {
    World::run(1, 1, async |world| {
        let client = world.client().await;
        new_file(&client, in_root("kept"), vec![1; 100]).await.close().await.unwrap();
        let capacity = client.usage().await.unwrap().free_bytes;
        for _ in 0..3 {
            let (file, mut size) = (new_file(&client, in_root("big"), Vec::new()).await, 0);
            for chunk in [1 << 20, 4096] {
                while file
                    .write_at(size, vec![7; chunk].into())
                    .await
                    .inspect_err(|error| assert_eq!(*error, FsError::NoSpace))
                    .is_ok()
                {
                    size += chunk as u64;
                }
            }
            assert!(size > capacity * 95 / 100);
            assert_eq!(client.attributes(file.id()).await.unwrap().size, size);
            file.close().await.unwrap();

            world.restart_node();
            world.restart_server(0);
            // These share a round, which the node refuses as a whole.
            let symlink = node(NewKind::Symlink(vec![b'x'; 4000].into()));
            let grow = join_all(
                (0..20).map(|n| client.create(in_root(&format!("{size}-{n}")), symlink.clone())),
            );
            let (_, unlinked) = zip(grow, client.unlink(in_root("big"))).await;
            assert_eq!(unlinked, Ok(()));
            assert_eq!(problems(&client).await, [""; 0]);
            for entry in client.list(InodeId::ROOT, Default::default(), 100).await.unwrap().entries
            {
                if entry.kind == Kind::Symlink {
                    client.unlink(Place { parent: InodeId::ROOT, name: entry.name }).await.unwrap();
                }
            }
        }
    });
}

#[test]
fn clients_that_fill_the_devices_together_hear_of_it_at_the_write_and_lose_nothing() {
    for seed in seeds(3, 50) {
        World::run(seed, 2, async |world| {
            let fill = async |name: &str| {
                let client = world.caching_client().await;
                let (file, mut size) = (new_file(&client, in_root(name), Vec::new()).await, 0);
                let refusal = loop {
                    match file.write_at(size, vec![7; 300_000].into()).await {
                        Ok(()) => size += 300_000,
                        Err(error) => break error,
                    }
                };
                assert_eq!(
                    (refusal, file.sync().await, client.sync().await),
                    (FsError::NoSpace, Ok(()), Ok(()))
                );
                assert!(world.client().await.attributes(file.id()).await.unwrap().size >= size);
                size
            };
            let capacity = world.client().await.usage().await.unwrap().free_bytes;
            let written: u64 = join_all(["a", "b", "c"].map(fill)).await.iter().sum();
            assert!(written > capacity * 9 / 10, "{written} of {capacity}");
        });
    }
}

#[test]
fn a_migration_that_is_replayed_on_a_full_device_leaves_the_file_usable() {
    for sends in 1.. {
        let was_tried = World::run(1, 2, async |world| {
            let client = world.client().await;
            let id = new_file(&client, in_root("f"), vec![1; 60_000]).await.id();
            world.pass(5).await;
            client.migrate(id, PartitionId(1)).await.unwrap();
            world.pass(3).await;
            let mut back = Box::pin(client.migrate(id, PartitionId(0)));
            or(async { panic!("{:?}", (&mut back).await) }, world.simulation.after_sends(sends))
                .await;
            world.kill_server(1);
            world.pass(1).await;
            let stored = world.shelf(0).get(keys::inode(id)).await.unwrap().unwrap();
            if matches!(decode(&stored).unwrap(), Stored::Forward(_)) {
                return false;
            }
            let count = fill(world).await;
            world.restart_server(1);
            let outcome = back.await;
            unfill(world, count).await;
            world.restart_servers();
            let other = world.client().await;
            let found = problems(&other).await;
            let lookup =
                world.host.within(Duration::from_secs(120), other.lookup(in_root("f"))).await;
            assert!(
                lookup.is_some() && found.is_empty(),
                "{outcome:?}, lookup {lookup:?}, {found:?}"
            );
            true
        });
        if was_tried {
            break;
        }
    }
}

#[test]
fn a_create_that_found_no_room_costs_no_other_client_its_writes() {
    let mut failures = Vec::new();
    for seed in 0..6 {
        World::run(seed, 1, async |world| {
            let (refused, writer) = (world.caching_client().await, world.caching_client().await);
            let d = directory_on(&world.client().await, in_root("d"), 0).await;
            world.pass(5).await;
            writer.create(place(d, "first"), node(NewKind::File)).await.unwrap();
            let count = fill(world).await;
            let outcome =
                refused.create(in_root("x"), node(NewKind::Symlink(vec![b'x'; 4000].into()))).await;
            assert_eq!(outcome, Err(FsError::NoSpace));
            unfill(world, count).await;
            assert!(writer.lookup(place(d, "second")).await.is_err());
            writer.create(place(d, "second"), node(NewKind::File)).await.unwrap();
            writer.sync().await.unwrap();
            let id = writer.lookup(place(d, "second")).await.unwrap().id;
            let file = writer.open(id).await.unwrap();
            file.write_at(0, vec![1; 300_000].into()).await.unwrap();
            file.sync().await.unwrap();
            // Any client that comes or goes makes the collector look at all writers.
            world.client().await.attributes(InodeId::ROOT).await.unwrap();
            world.host.sleep(Duration::from_millis(100)).await;
            file.write_at(300_000, vec![2; 300_000].into()).await.unwrap();
            if let Err(error) = file.sync().await {
                failures.push((seed, error, writer.attributes(id).await.unwrap().size));
            }
        });
    }
    assert_eq!(failures, []);
}

#[test]
fn a_deferred_removal_is_not_refused_for_a_later_write() {
    World::run(1, 1, async |world| {
        let client = world.client().await;
        let gone = new_file(&client, in_root("gone"), "x".into()).await.id();
        let kept = new_file(&client, in_root("kept"), "x".into()).await.id();
        client.disconnect().await.unwrap();
        let link = world.link(0);
        let call = async |request| link.call(request).await.unwrap().outcome;
        let attach =
            Attach { profile: Profile::default(), era: None, leases: vec![], locks: vec![] };
        call(Request::Attach(attach)).await.unwrap();
        for inode in [gone, kept, InodeId::ROOT] {
            call(Request::Acquire { inode, need: Level::Exclusive, wish: Level::None })
                .await
                .unwrap();
        }
        fill(world).await;
        let works = [
            Work::Names(Change::Remove { place: in_root("gone"), directory: false }, None),
            Work::Edit(kept, Edit::Write { bytes: 0..60_000, head: vec![1; 60_000].into() }),
        ];
        let all = (1..).zip(works).map(|(n, work)| Deferred {
            sequence: Sequence(n),
            time: Timestamp::default(),
            work,
        });
        assert_eq!(
            call(Request::Deferred(Default::default(), all.collect())).await,
            Ok(Answer::Applied(1))
        );
    });
}

#[test]
fn a_migration_that_finds_no_room_is_undone() {
    World::run(1, 2, async |world| {
        let client = world.client().await;
        let id = new_file(&client, in_root("f"), vec![1; 60_000]).await.id();
        let count = fill(world).await;
        assert_eq!(client.migrate(id, PartitionId(1)).await, Err(FsError::NoSpace));
        unfill(world, count).await;
        assert!(contents(&client, in_root("f")).await == [1; 60_000]);
        assert_eq!(
            (client.partition_of(id).await, problems(&client).await),
            (Ok(PartitionId(0)), Vec::new())
        );
    });
}
