//! Snapshots keep what they have, branches are file systems of their own, and both give their
//! space back.

use std::cell::Cell;

use fastrand::Rng;
use futures_lite::future::{or, zip};
use plait_client::{
    AttributeChanges, Client, Denial, DifferenceKind, FsError, PartitionId, TreeError, TreeKind,
    TreeName,
};
use plait_model::{HEAD_BYTES, STRIPE_BYTES};

use crate::calls::Driver;
use crate::faults::wreak_havoc;
use crate::trees::{Picture, branch, label, picture, run, scramble, snapshot, try_run};
use crate::world::{Shape, World, directory_on, in_root, new_file, place, problems, seeds};

#[test]
fn every_tree_agrees_with_its_model_through_crashes_and_a_bad_network() {
    for seed in seeds(10, 600) {
        eprintln!("seed {seed}");
        let shape = if seed % 5 == 4 { Shape::MIRRORED } else { Shape::LONE };
        World::run_with(
            seed,
            Shape { partitions: [1, 2, 4][seed as usize % 3], ..shape },
            async |world| {
                let (admin, steps, mut random) =
                    (world.client().await, Cell::new(0), Rng::with_seed(seed));
                let mut main = Driver::new(
                    world,
                    vec![
                        world.caching_client().await,
                        world.caching_client().await,
                        world.client().await,
                    ],
                    seed,
                );
                let mut others = Vec::<(TreeName, Driver)>::new();
                let work = async {
                    for number in 0..10 {
                        for _ in 0..20 {
                            steps.update(|count| count + 1);
                            main.step().await;
                            let branches =
                                others.iter_mut().filter(|(name, _)| name.kind == TreeKind::Branch);
                            if let Some((_, driver)) = random.choice(branches.collect::<Vec<_>>()) {
                                driver.step().await;
                            }
                        }
                        let name = if random.u8(..3) == 0 { branch } else { snapshot }(&format!(
                            "t{number}"
                        ));
                        let clients = vec![
                            world.make_tree(&admin, name.clone()).await,
                            world.client_of(&name).await,
                        ];
                        others.push((name, main.fork(clients, seed + number)));
                        let (name, driver) = random.choice(&mut others).unwrap();
                        driver.check_all().await;
                        assert_eq!(problems(&driver.clients[0]).await, [""; 0], "{name}");
                        if name.kind == TreeKind::Snapshot && random.u8(..3) == 0 {
                            let before = admin
                                .restore(name.label.clone(), b"/")
                                .await
                                .unwrap()
                                .name
                                .unwrap();
                            let kept = main.fork(vec![world.client_of(&before).await], seed);
                            main.adopt(driver);
                            assert_eq!(admin.diff(name, None).await.unwrap(), []);
                            others.push((before, kept));
                        }
                        if random.bool() {
                            let (name, mut driver) =
                                others.swap_remove(random.usize(..others.len()));
                            assert!(admin.end_tree(name).await.unwrap());
                            driver.check_all().await;
                            leave(driver).await;
                        }
                        assert_eq!(problems(&admin).await, [""; 0]);
                    }
                };
                or(work, wreak_havoc(world, &steps, &Cell::new(0))).await;
                for mut driver in others.into_iter().map(|(_, driver)| driver).chain([main]) {
                    driver.check_all().await;
                    leave(driver).await;
                }
                world.assert_nothing_leaks(admin).await;
            },
        );
    }
}

async fn leave(driver: Driver<'_>) {
    for client in driver.clients {
        client.disconnect().await.unwrap();
    }
}

/// Two clients take turns to count up in a ring of files: in a head, in a stripe that is written in
/// place, and on every partition. So at any one moment the counts fall along the ring, by one in all.
pub(crate) struct Ring(Vec<(plait_client::File, u64)>);

impl Ring {
    pub(crate) async fn new(clients: [&Client; 2]) -> Self {
        let mut files = Vec::new();
        for (number, offset) in [0, HEAD_BYTES, STRIPE_BYTES, 0].into_iter().enumerate() {
            let client = clients[number % 2];
            let directory = directory_on(client, in_root(&number.to_string()), number as u8).await;
            let file = new_file(client, place(directory, "count"), Vec::new()).await;
            file.write_at(offset, vec![0; 4].into()).await.unwrap();
            files.push((file, offset));
        }
        Self(files)
    }

    pub(crate) async fn turn(&self, done: &Cell<u32>) {
        loop {
            for (file, offset) in &self.0 {
                file.write_at(*offset, (done.get() + 1).to_le_bytes().to_vec().into())
                    .await
                    .unwrap();
                file.sync().await.unwrap();
            }
            done.update(|count| count + 1);
        }
    }

    pub(crate) async fn read(client: &Client) -> Vec<u32> {
        let mut counts = Vec::new();
        for number in 0..4 {
            let found = client.resolve(format!("{number}/count").as_bytes()).await.unwrap();
            let data =
                client.open(found.id).await.unwrap().read_at(found.size - 4, 4).await.unwrap();
            counts.push(u32::from_le_bytes(data[..].try_into().unwrap()));
        }
        assert!(
            counts.is_sorted_by(|one, next| one >= next) && counts[0] <= counts[3] + 1,
            "{counts:?}"
        );
        counts
    }
}

#[test]
fn a_snapshot_under_load_is_of_one_moment_and_stays_so() {
    for seed in seeds(3, 100) {
        World::run(seed, 4, async |world| {
            let (one, other, admin) =
                (world.caching_client().await, world.caching_client().await, world.client().await);
            let (ring, done, mut taken) =
                (Ring::new([&one, &other]).await, Cell::new(0), Vec::new());
            let recalls = world.counters(1).await.recalls;
            let take = async {
                for number in 0..30 {
                    world.simulation.after_sends(1 + world.host.random_u64() % 100).await;
                    let before = done.get();
                    let view = world.make_tree(&admin, snapshot(&format!("s{number}"))).await;
                    let counts = Ring::read(&view).await;
                    assert!((before..=done.get() + 1).contains(&counts[3]), "{before} {counts:?}");
                    taken.push((view, counts));
                }
            };
            or(take, ring.turn(&done)).await;
            assert!(done.get() > 30);
            assert_eq!(world.counters(1).await.recalls, recalls, "a seal keeps the leases");
            for (view, counts) in taken {
                assert_eq!(Ring::read(&view).await, counts);
            }
        });
    }
}

#[test]
fn a_snapshot_copies_nothing_and_its_deletion_frees_what_only_it_held() {
    World::run(1, 2, async |world| {
        let (client, admin) = (world.caching_client().await, world.client().await);
        let used = async || {
            world.pass(15).await;
            let usage = client.usage().await.unwrap();
            (usage.capacity_bytes - usage.free_bytes + (1 << 19)) >> 20
        };
        let empty = used().await;
        run(&client, "write both 1 4194304; write first 2 2097152").await;
        admin.create_tree(snapshot("one"), None).await.unwrap();
        assert_eq!(used().await - empty, 6);
        let both = client.open(client.resolve(b"both").await.unwrap().id).await.unwrap();
        both.write_at(1 << 20, vec![3; 1 << 20].into()).await.unwrap();
        drop(both);
        run(&client, "rm first; write second 4 3145728").await;
        admin.create_tree(snapshot("two"), None).await.unwrap();
        run(&client, "rm both; rm second").await;
        assert_eq!(used().await - empty, 10);
        assert!(!admin.end_tree(snapshot("one")).await.unwrap());
        assert_eq!(used().await - empty, 7);
        admin.end_tree(snapshot("two")).await.unwrap();
        assert_eq!(used().await, empty);
    });
}

#[test]
fn a_diff_names_what_has_changed() {
    World::run(1, 2, async |world| {
        let client = world.caching_client().await;
        run(&client, "mkdir d; write d/f 1; write gone 2; write same 3; write saved 4; write edited 5; write mode 6").await;
        client.create_tree(snapshot("s"), None).await.unwrap();
        run(&client, "mv d e; rm gone; write new 7; mv new saved; write edited 8; chmod mode 600; ln same e/link; write passing 9; rm passing").await;
        let found = client.diff(&snapshot("s"), None).await.unwrap();
        let found: Vec<_> = found
            .iter()
            .map(|one| (str::from_utf8(&one.path).unwrap(), one.change.clone()))
            .collect();
        let expected = [
            ("/e", DifferenceKind::Renamed("/d".into())),
            ("/e/link", DifferenceKind::Added),
            ("/edited", DifferenceKind::Changed),
            ("/gone", DifferenceKind::Removed),
            ("/mode", DifferenceKind::Changed),
            ("/saved", DifferenceKind::Changed),
        ];
        assert_eq!(found, expected);
    });
}

fn part(
    tree: &Picture,
    path: &str,
    is_inside: bool,
) -> Vec<(String, u32, Option<crate::model::Runs>)> {
    let items = tree
        .iter()
        .filter(|(own, _)| format!("{own}/").starts_with(&format!("{path}/")) == is_inside);
    items.map(|(path, item)| (path.clone(), item.mode, item.contents.clone())).collect()
}

#[test]
fn restoring_a_path_brings_it_back_and_leaves_the_rest() {
    let mut restored = 0;
    for seed in seeds(30, 1000) {
        eprintln!("seed {seed}");
        World::run(seed, 2, async |world| {
            let (client, mut random, mut values) =
                (world.caching_client().await, Rng::with_seed(seed), 1..);
            scramble(&client, &mut random, &mut values, 25).await;
            client.create_tree(snapshot("s"), None).await.unwrap();
            let then = picture(&client).await;
            scramble(&client, &mut random, &mut values, 8).await;
            let (now, path) = (picture(&client).await, random.choice(then.keys()).unwrap());
            let outcome = client.restore(label("s"), path.as_bytes()).await;
            let after = picture(&client).await;
            if outcome == Err(FsError::NotDirectory) {
                assert_eq!((after, client.trees().await.unwrap().len()), (now, 1));
            } else {
                restored += 1;
                assert_eq!(part(&after, path, true), part(&then, path, true));
                // But for the directories above it, and for other names of the files in it.
                for (other, mode, contents) in part(&now, path, false) {
                    let is_linked =
                        after.iter().any(|(own, item)| *own != other && item.id == now[&other].id);
                    assert!(
                        is_linked
                            || (mode, contents)
                                == (after[&other].mode, after[&other].contents.clone()),
                        "{other}"
                    );
                }
                let kept = world.client_of(&outcome.unwrap().name.unwrap()).await;
                assert_eq!(picture(&kept).await, now);
                kept.disconnect().await.unwrap();
            }
            world.assert_nothing_leaks(client).await;
        });
    }
    assert!(restored > 0);
}

#[test]
fn bad_names_and_writes_to_what_cannot_be_written_are_refused() {
    World::run(1, 2, async |world| {
        let admin = world.client().await;
        run(&admin, "write f 1").await;
        let (view, fork) = (
            world.make_tree(&admin, snapshot("x")).await,
            world.make_tree(&admin, branch("x")).await,
        );
        assert_eq!(
            admin.create_tree(branch("x"), None).await,
            Err(TreeError::Repeated(branch("x")).into())
        );
        assert_eq!(admin.create_tree(branch("main"), None).await, Err(TreeError::Reserved.into()));
        assert_eq!(
            admin.end_tree(snapshot("y")).await,
            Err(TreeError::Unknown(snapshot("y")).into())
        );
        assert_eq!(admin.restore(label("x"), b"/nothing").await, Err(FsError::NotFound));
        assert_eq!(try_run(&view, "write f 2").await, Err(Denial::Snapshot.into()));
        run(&fork, "write f 2").await;
        admin.end_tree(branch("x")).await.unwrap();
        for command in ["write f 3", "mkdir d", "rm f"] {
            assert_eq!(try_run(&fork, command).await, Err(Denial::Ended.into()));
        }
        assert_eq!(picture(&view).await, picture(&admin).await);
        assert_eq!(admin.trees().await.unwrap().len(), 1);
    });
}

#[test]
fn a_stripe_that_a_trim_has_cloned_is_found_again() {
    for sends in 1..12 {
        World::run(1, 1, async |world| {
            let (writer, reader) = (world.client().await, world.caching_client().await);
            run(&writer, "write f 1 300000").await;
            let id = writer.resolve(b"f").await.unwrap().id;
            let file = reader.open(id).await.unwrap();
            writer.create_tree(snapshot("s"), None).await.unwrap();
            let shrink = writer
                .set_attributes(id, AttributeChanges { size: Some(200_000), ..Default::default() });
            let read = async {
                world.simulation.after_sends(sends).await;
                file.read_at(100_000, 1).await.unwrap();
            };
            zip(shrink, read).await.0.unwrap();
            file.read_at(100_000, 1).await.unwrap();
            writer.end_tree(snapshot("s")).await.unwrap();
            world.pass(2).await;
            assert_eq!(file.read_at(100_000, 1).await.unwrap()[..], [1]);
        });
    }
}

#[test]
fn what_had_migrated_is_found_at_its_birthplace_once_it_is_restored() {
    World::run(1, 3, async |world| {
        let client = world.caching_client().await;
        let directory = directory_on(&client, in_root("d"), 1).await;
        client.migrate(directory, PartitionId(2)).await.unwrap();
        run(&client, "write d/f 1").await;
        client.create_tree(snapshot("s"), None).await.unwrap();
        let before = picture(&client).await;
        run(&client, "rm d/f; rmdir d").await;
        world.pass(3).await;
        client.restore(label("s"), b"").await.unwrap();
        assert_eq!(try_run(&client, "rmdir d").await, Err(FsError::NotEmpty));
        assert_eq!(picture(&client).await, before);
    });
}
