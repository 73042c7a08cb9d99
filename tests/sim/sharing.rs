//! What one client's doings mean for another.

use std::time::Duration;

use futures_lite::future::zip;
use futures_util::future::join_all;
use plait_client::{
    AttributeChanges, Cookie, FsError, InodeId, Name, NewKind, PartitionId, RenameMode,
};

use crate::calls::Call;
use crate::cost::file_named_elsewhere;
use crate::world::{World, directory_on, in_root, new_file, node, place, problems, seeds};

const SIZE: usize = 300_000;

#[test]
fn an_open_file_outlives_its_name_and_its_server_but_not_its_last_close() {
    World::run(1, 1, async |world| {
        let (holder, other) = (world.client().await, world.client().await);
        let file = new_file(&holder, in_root("f"), vec![1; SIZE]).await;
        other.unlink(in_root("f")).await.unwrap();
        world.restart_servers();
        world.pass(60).await;
        assert!(file.read_at(0, SIZE).await.unwrap() == vec![1; SIZE]);
        assert_eq!(holder.attributes(file.id()).await.unwrap().links, 0);
        assert_eq!(problems(&other).await, [""; 0]);
        file.close().await.unwrap();
        world.pass(1).await;
        assert_eq!(world.objects().await, 0);
    });
}

#[test]
fn a_listing_shows_each_lasting_entry_once_while_its_directory_changes_and_migrates() {
    World::run(1, 3, async |world| {
        let client = world.caching_client().await;
        let lasting: Vec<_> = (100..600).map(|number| format!("lasting {number}")).collect();
        for name in &lasting {
            new_file(&client, in_root(name), Vec::new()).await;
        }
        let (mut seen, mut after) = (Vec::new(), Cookie::default());
        while let page = client.list(InodeId::ROOT, after, 30).await.unwrap().entries
            && let Some(last) = page.last()
        {
            after = last.cookie;
            seen.extend(
                page.iter()
                    .map(|entry| entry.name.clone())
                    .filter(|name| name.as_bytes().starts_with(b"lasting")),
            );
            // Even the entry that the cookie came from may go.
            client.unlink(in_root(&last.name.to_string())).await.unwrap();
            new_file(&client, in_root(&format!("new {}", after.0)), Vec::new()).await;
            client.migrate(InodeId::ROOT, PartitionId((after.0 / 4 % 3) as u8)).await.unwrap();
            world.restart_servers();
        }
        seen.sort();
        assert_eq!(seen, lasting.iter().map(|name| Name::new(name).unwrap()).collect::<Vec<_>>());
        assert_eq!(problems(&client).await, [""; 0]);
    });
}

/// The conflicts of the DiFFS paper's section 4.4, and the races that it leaves open.
#[test]
fn of_two_changes_that_conflict_across_partitions_just_one_succeeds() {
    for seed in seeds(20, 500) {
        World::run(seed, 4, async |world| {
            let (one, two) = (world.caching_client().await, world.caching_client().await);
            let [a, b] = [
                directory_on(&one, in_root("a"), 1).await,
                directory_on(&one, in_root("b"), 2).await,
            ];
            let [f, g] = [
                new_file(&one, in_root("f"), Vec::new()).await.id(),
                new_file(&one, place(b, "g"), Vec::new()).await.id(),
            ];
            one.sync().await.unwrap();
            let just_one = |outcomes: (Result<(), FsError>, Result<(), FsError>)| {
                assert!(outcomes.0.is_ok() != outcomes.1.is_ok(), "seed {seed}: {outcomes:?}");
            };
            let name = place(a, "x");
            for other in [f, g] {
                let (first, second) =
                    zip(one.link(f, name.clone()), two.link(other, name.clone())).await;
                just_one((first.map(drop), second.map(drop)));
                just_one(zip(one.unlink(name.clone()), two.unlink(name.clone())).await);
            }
            assert_eq!(
                [one.attributes(f).await.unwrap().links, one.attributes(g).await.unwrap().links],
                [1, 1]
            );

            let doomed = directory_on(&one, place(a, "d"), 3).await;
            let create =
                async { two.create(place(doomed, "x"), node(NewKind::Directory)).await.map(drop) };
            just_one(zip(one.remove_directory(place(a, "d")), create).await);

            let [x, y] = [
                directory_on(&one, place(a, "x"), 3).await,
                directory_on(&one, place(b, "y"), 0).await,
            ];
            // Neither changes a directory that the other does, but together they would close a cycle.
            let [below_x, below_y] = [
                directory_on(&one, place(x, "below"), 0).await,
                directory_on(&one, place(y, "below"), 3).await,
            ];
            let moves = [
                (&one, place(a, "x"), place(below_y, "x")),
                (&two, place(b, "y"), place(below_x, "y")),
            ];
            for _ in 0..10 {
                let [first, second] = moves.clone().map(async |(client, from, to)| {
                    world.host.sleep(Duration::from_micros(world.host.random_u64() % 1000)).await;
                    client.rename(from, to, RenameMode::Replace).await
                });
                let outcomes = zip(first, second).await;
                let (client, from, to) = moves[usize::from(outcomes.0.is_err())].clone();
                just_one(outcomes);
                client.rename(to, from, RenameMode::Replace).await.unwrap();
            }
            assert_eq!(problems(&one).await, [""; 0]);
        });
    }
}

#[test]
fn a_link_does_not_overtake_the_unlink_that_has_freed_its_name() {
    for seed in seeds(8, 100) {
        World::run(seed, 2, async |world| {
            let (one, two) = (world.client().await, world.client().await);
            let (directory, file) = file_named_elsewhere(world, &one).await;
            // Whatever waits for this lease is turned back each second, and so loses its place.
            let (process, holder) = world.mortal_client().await;
            let _held = holder.open(file).await.unwrap();
            holder.attributes(file).await.unwrap();
            process.kill();
            let link = async {
                world.host.sleep(Duration::from_millis(10 + world.host.random_u64() % 990)).await;
                two.link(file, place(directory, "f")).await
            };
            let (unlinked, linked) = zip(one.unlink(place(directory, "f")), link).await;
            assert!(unlinked.is_ok() && linked.is_err(), "seed {seed}: {linked:?}");
            assert_eq!(problems(&one).await, [""; 0]);
        });
    }
}

#[test]
fn a_link_does_not_overtake_an_unlink_that_was_answered_early() {
    World::run(1, 2, async |world| {
        let client = world.caching_client().await;
        let (directory, file) = file_named_elsewhere(world, &client).await;
        let _open = client.open(file).await.unwrap();
        world.kill_server(0);
        client.unlink(place(directory, "f")).await.unwrap();
        world.pass(2).await;
        world.restart_server(0);
        assert_eq!(client.link(file, in_root("g")).await.map(drop), Err(FsError::NotFound));
    });
}

/// Its new partition would know nothing of the unlink, and let a link overtake it.
#[test]
fn a_directory_does_not_migrate_until_an_unlink_from_it_has_ended() {
    World::run(1, 3, async |world| {
        let (one, two) = (world.client().await, world.client().await);
        let (directory, _) = file_named_elsewhere(world, &one).await;
        world.kill_server(0);
        let migrate = async {
            world.pass(1).await;
            let mut migration = Box::pin(two.migrate(directory, PartitionId(2)));
            assert_eq!(world.host.within(Duration::from_secs(2), &mut migration).await, None);
            world.restart_server(0);
            migration.await
        };
        assert_eq!(zip(one.unlink(place(directory, "f")), migrate).await, (Ok(()), Ok(true)));
    });
}

#[test]
fn nobody_sees_both_names_of_a_rename_or_neither() {
    for seed in seeds(5, 200) {
        World::run(seed, 4, async |world| {
            let (mover, watcher) = (world.caching_client().await, world.caching_client().await);
            let ends = [
                directory_on(&mover, in_root("a"), 1).await,
                directory_on(&mover, in_root("b"), 2).await,
            ];
            let name = |number: usize| place(ends[number % 2], &number.to_string());
            new_file(&mover, name(0), Vec::new()).await;
            let renames = async {
                for number in 0..30 {
                    mover
                        .rename(name(number), name(number + 1), RenameMode::Replace)
                        .await
                        .unwrap();
                }
            };
            let watch = async {
                let (has, mut at) = (async |number| watcher.lookup(name(number)).await.is_ok(), 0);
                while at < 30 {
                    world.simulation.after_sends(1).await;
                    assert!(!(has(at + 1).await && has(at).await), "seed {seed}: both of {at}");
                    // Chasing it forward must find it, for it never goes back.
                    while !has(at).await {
                        at += 1;
                        assert!(at <= 30, "seed {seed}: neither");
                    }
                }
            };
            zip(renames, watch).await;
        });
    }
}

#[test]
fn a_read_that_races_a_truncate_invents_no_zeros() {
    World::run(1, 1, async |world| {
        let a = world.caching_client().await;
        let file = new_file(&a, in_root("f"), vec![1; 8]).await;
        let empty = AttributeChanges { size: Some(0), ..Default::default() };
        let read = zip(file.read_at(0, 100), file.set_attributes(empty)).await.0.unwrap();
        assert!(!read.contains(&0), "{read:?}");
    });
}

#[test]
fn a_sync_covers_another_clients_write() {
    World::run(1, 1, async |world| {
        let ((process, a), b) = (world.mortal_client().await, world.caching_client().await);
        let file = new_file(&a, in_root("f"), "old".into()).await;
        let same = b.open(b.lookup(in_root("f")).await.unwrap().id).await.unwrap();
        file.write_at(0, "new".into()).await.unwrap();
        same.sync().await.unwrap();
        process.kill();
        assert_eq!(same.read_at(0, 9).await.unwrap(), "new");
    });
}

#[test]
fn an_unlink_that_is_answered_early_and_a_rename_of_its_name_both_end() {
    let mut stuck = Vec::new();
    for seed in 0..40 {
        World::run(seed, 2, async |world| {
            let (a, b) = (world.caching_client().await, world.caching_client().await);
            let id = new_file(&a, in_root("f"), "x".into()).await.id();
            a.migrate(id, PartitionId(1)).await.unwrap();
            world.pass(5).await;
            assert!(b.lookup(in_root("g")).await.is_err());
            a.lookup(in_root("f")).await.unwrap();
            let unlink = async {
                world.host.sleep(Duration::from_micros(seed * 10)).await;
                a.unlink(in_root("f")).await
            };
            let both = zip(b.rename(in_root("f"), in_root("g"), RenameMode::Replace), unlink);
            if world.host.within(Duration::from_secs(600), both).await.is_none() {
                stuck.push(seed);
            }
        });
    }
    assert_eq!(stuck, [0; 0]);
}

#[test]
fn a_crowd_of_calls_on_a_few_files_ends_with_no_failure() {
    for seed in seeds(8, 300) {
        World::run(seed, [1, 3][seed as usize % 2], async |world| {
            let clients = [world.caching_client().await, world.caching_client().await];
            let directories = [
                InodeId::ROOT,
                clients[0].create(in_root("d"), node(NewKind::Directory)).await.unwrap().id,
            ];
            let work = async |worker: u64| {
                let (client, mut random) =
                    (&clients[worker as usize % 2], fastrand::Rng::with_seed(seed << 8 | worker));
                for _ in 0..60 {
                    let [name, other] = [(); 2].map(|()| {
                        place(directories[random.usize(..2)], ["a", "b"][random.usize(..2)])
                    });
                    let call = match (
                        client.lookup(name.clone()).await,
                        client.lookup(other.clone()).await,
                    ) {
                        (Ok(file), found) => match (random.u8(..24), found) {
                            (0, _) => Call::Remove(name, false),
                            (1..3, _) => Call::Rename(name, other, RenameMode::Replace),
                            (3..5, _) => Call::Link(other, file.id),
                            (5..9, Ok(target)) => Call::Copy([file.id, target.id], 0, 0, 1 << 20),
                            (9..13, _) => Call::Read(file.id),
                            (13, _) => Call::Truncate(file.id, random.u64(..200_000)),
                            (14, _) => Call::Punch(file.id, random.u64(..200_000), 10_000),
                            (15..17, _) => Call::SetXattr(file.id, 1),
                            (17, _) => Call::Migrate(file.id, PartitionId(0)),
                            _ => Call::Write(file.id, Some(random.u64(..100_000)), 20_000, 1),
                        },
                        (Err(error), _) => {
                            assert_eq!(error, FsError::NotFound, "seed {seed}");
                            Call::Create(name, false)
                        }
                    };
                    let outcome =
                        world.host.within(Duration::from_secs(60), call.make(client)).await;
                    let is_fair = matches!(
                        outcome,
                        Some(Ok(_) | Err(FsError::NotFound | FsError::Exists | FsError::Stale))
                    );
                    assert!(is_fair, "seed {seed}: {call:?} gave {outcome:?}");
                }
            };
            join_all((0..12).map(work)).await;
            for client in &clients {
                assert_eq!(
                    (client.sync().await, problems(client).await),
                    (Ok(()), Vec::new()),
                    "seed {seed}"
                );
            }
        });
    }
}
