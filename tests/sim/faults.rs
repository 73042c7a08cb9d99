//! Servers die and connections break, and a client notices nothing but a pause.

use std::time::Duration;

use futures_lite::future::{or, zip};
use futures_util::future::join_all;
use plait_client::{Client, FsError, InodeId, Kind, NewKind, NewNode, Place};
use plait_namespace::PartitionError;

use crate::model::Model;
use crate::world::{OWNER, World, in_root, new_file, problems};

async fn wreak_havoc(world: &World) {
    loop {
        world.host.sleep(Duration::from_micros(world.host.random_u64() % 80_000)).await;
        match world.host.random_u64() % 4 {
            0 => world.restart_node(),
            1 => world.simulation.cut_connections(),
            _ => world.restart_namespace(),
        }
    }
}

async fn keep_checking(world: &World) {
    let client = world.client().await;
    loop {
        assert_eq!(problems(&client).await, [""; 0]);
        world.host.sleep(Duration::from_millis(50)).await;
    }
}

#[test]
fn each_call_takes_effect_once_through_crashes_and_cuts() {
    let seeds = if std::env::var_os("PLAIT_SOAK").is_some() { 1000 } else { 25 };
    for seed in 0..seeds {
        eprintln!("seed {seed}");
        World::run(seed, async |world| {
            let client = world.client().await;
            let mut model = Model::new(client.clone(), seed);
            let work = async {
                for _ in 0..300 {
                    model.step().await;
                }
                model.check_all().await;
                model.remove_all().await;
            };
            or(work, or(wreak_havoc(world), keep_checking(world))).await;
            world.pass(15).await;
            assert_eq!(problems(&client).await, [""; 0]);
            assert_eq!((world.objects().await, client.usage().await.unwrap().inodes), (0, 1));
        });
    }
}

#[test]
fn a_server_that_has_been_replaced_changes_nothing() {
    World::run(1, async |world| {
        let at_port = |port| {
            let mut cluster = world.cluster.clone();
            cluster.map.partitions[0].address.set_port(port);
            cluster
        };
        world.client().await.disconnect().await.unwrap();
        let old = world.serve_namespace(&world.simulation.process(), at_port(3));
        let use_both = async {
            let through_old = Client::connect(&world.host, &at_port(3)).await.unwrap();
            world.restart_namespace();
            world.client().await.disconnect().await.unwrap();
            panic!(
                "it answered {:?}",
                through_old.create_file(in_root("late"), 0o644.into(), OWNER).await.map(drop)
            );
        };
        assert!(matches!(or(old, use_both).await, PartitionError::Deposed(_)));
        assert_eq!(world.client().await.lookup(in_root("late")).await, Err(FsError::NotFound));
    });
}

#[test]
fn a_full_file_system_refuses_only_what_needs_room_and_refills_at_once() {
    World::run(1, async |world| {
        let client = world.client().await;
        new_file(&client, "kept", vec![1; 100]).await.close().await.unwrap();
        let capacity = client.usage().await.unwrap().free_bytes;
        for _ in 0..3 {
            let (file, mut size) = (new_file(&client, "big", Vec::new()).await, 0);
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
            world.restart_namespace();
            // These share a round, which the node refuses as a whole.
            let symlink = NewNode {
                kind: NewKind::Symlink(vec![b'x'; 4000].into()),
                mode: 0.into(),
                owner: OWNER,
            };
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
