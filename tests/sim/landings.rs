//! Seals, merges, restores and commits are whole or absent: to readers, after crashes, and on a full device.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::or;
use plait_client::{Client, FsError, Position, TransactionOptions};

use crate::snapshots::Ring;
use crate::trees::{Picture, branch, label, picture, run, snapshot, try_run};
use crate::world::{Shape, World, directory_on, in_root, problems, seeds};

/// A directory on each of three partitions, and a branch that changes all of them.
async fn plant(world: &World, main: &Client) -> Client {
    for (partition, name) in (0..).zip(["a", "b", "c"]) {
        directory_on(main, in_root(name), partition).await;
        run(main, &format!("write {name}/f 1 70000; write {name}/g 1")).await;
    }
    let side = world.make_tree(main, branch("b")).await;
    run(&side, "write a/f 2 70000; write b/f 2; write c/f 2 70000; rm a/g; mv b/g c/moved; mkdir a/new; write a/new/n 2").await;
    run(main, "write c/f 3").await;
    side
}

/// Runs `order` once for each of its messages, and kills some processes just as that one is sent.
/// In every other run its client dies too. Returns how often it took effect, and how often not.
fn kill_at_each_step(
    stride: u64,
    order: impl AsyncFn(&Client) -> Result<(), FsError>,
    has_taken_effect: impl AsyncFn(&World, &Client, &Picture) -> bool,
) -> [u32; 2] {
    // A soak takes each message in all eight ways, and a quick run takes some of them in one.
    let (mut counts, eighths) =
        ([0; 2], if std::env::var_os("PLAIT_SOAK").is_some() { 1 } else { 8 * stride });
    for step in (0u64..).map(|run| 1 + run * eighths / 8) {
        let was_under_way = World::run(0, 3, async |world| {
            let (process, main) = (world.simulation.process(), world.caching_client().await);
            let (side, admin) = (
                plant(world, &main).await,
                world.client_in(&process.host(), Default::default()).await,
            );
            let (before, in_branch) = (picture(&main).await, picture(&side).await);
            // These are deferred, and in a stripe that is being written.
            run(&side, "write c/f 2 70000").await;
            run(&main, "write b/f 1 70000").await;
            let mut work = Box::pin(order(&admin));
            let finished = async { (&mut work).await.map(|()| false).unwrap() };
            let reached = async {
                world.simulation.after_sends(step).await;
                true
            };
            let (was_under_way, run) = (or(finished, reached).await, counts[0] + counts[1]);
            let client_dies = run % 2 == 1;
            if client_dies {
                process.kill();
            }
            match run / 2 % 4 {
                0 => world.restart_server(0),
                1 => world.restart_server(1 + step as u8 % 2),
                2 => world.restart_servers(),
                _ => {
                    world.restart_node();
                    world.restart_servers();
                }
            }
            if was_under_way && !client_dies {
                work.await.unwrap();
            }
            world.pass(15).await;
            eprintln!("at message {step}");
            let has = has_taken_effect(world, &main, &before).await;
            assert!(has || client_dies && was_under_way);
            counts[usize::from(!has)] += 1;
            assert_eq!(picture(&side).await, in_branch);
            side.disconnect().await.unwrap();
            process.kill();
            world.assert_nothing_leaks(main).await;
            was_under_way
        });
        if !was_under_way {
            break;
        }
    }
    counts
}

#[test]
fn a_seal_is_whole_or_absent_after_any_crash() {
    let order = async |admin: &Client| admin.create_tree(snapshot("s"), None).await.map(drop);
    let [whole, absent] = kill_at_each_step(3, order, async |world, main, before| {
        run(main, "write a/f 4 70000; write b/f 4 70000; write c/f 4").await;
        let exists = main.trees().await.unwrap().len() == 2;
        if exists {
            let view = world.client_of(&snapshot("s")).await;
            assert_eq!(picture(&view).await, *before);
            view.disconnect().await.unwrap();
        }
        exists
    });
    assert!(whole > 5, "{whole} and {absent}");
}

#[test]
fn a_merge_is_whole_or_absent_after_any_crash() {
    // The hash that ends a conflict copy's name depends on how often main has been sealed.
    let outline = |tree: Picture| {
        let stem = |path: &str| path.rsplit_once('-').map_or(path, |(stem, _)| stem).to_owned();
        tree.into_iter()
            .map(|(path, item)| (stem(&path), item.links, item.contents))
            .collect::<Vec<_>>()
    };
    let order = async |admin: &Client| admin.merge(label("b")).await.map(drop);
    let after = World::run(0, 3, async |world| {
        let main = world.caching_client().await;
        let _side = plant(world, &main).await;
        run(&main, "write b/f 1 70000").await;
        order(&main).await.unwrap();
        outline(picture(&main).await)
    });
    let [whole, absent] = kill_at_each_step(11, order, async |_, main, before| {
        let is_merged = main.trees().await.unwrap().is_empty();
        assert_eq!(
            outline(picture(main).await),
            if is_merged { after.clone() } else { outline(before.clone()) }
        );
        is_merged
    });
    assert!(whole > 20, "{whole} and {absent}");
}

#[test]
fn a_commit_is_whole_or_absent_after_any_crash_and_leaves_no_lock() {
    let order = async |admin: &Client| {
        let mut options = TransactionOptions::default();
        options.locks.push("a".into());
        let transaction = admin.begin_with(&options).await?;
        run(&transaction, "write a/f 5 70000; mv b/g a/moved; write c/new 5").await;
        transaction.commit().await
    };
    let [whole, absent] = kill_at_each_step(23, order, async |_, main, before| {
        let now = picture(main).await;
        let has_committed = now != *before;
        if has_committed {
            assert!(now["/a/f"].contents.as_ref().unwrap().values().eq([5]));
            assert!(now["/a/moved"] == before["/b/g"] && now.contains_key("/c/new"));
            assert_eq!(now.len(), before.len() + 1);
        }
        has_committed
    });
    assert!(whole > 10 && absent > 5, "{whole} and {absent}");
}

#[test]
fn an_import_is_whole_or_absent_after_any_crash() {
    let (mut archive, mut original) = (Vec::new(), Picture::new());
    World::run(1, 1, async |world| {
        let main = world.client().await;
        run(&main, "mkdir d; write d/f 6 70000; ln d/f g").await;
        main.create_tree(snapshot("s"), None).await.unwrap();
        main.export(label("s"), None, &mut archive).await.unwrap();
        original = picture(&main).await;
    });
    let order = async |admin: &Client| {
        admin.import(&mut bytes::Bytes::from(archive.clone()), None).await.unwrap();
        Ok(())
    };
    let [whole, absent] = kill_at_each_step(11, order, async |world, main, _| {
        let exists = main.trees().await.unwrap().len() == 2;
        if exists {
            let view = world.client_of(&snapshot("s")).await;
            assert_eq!(picture(&view).await["/g"].contents, original["/g"].contents);
            view.disconnect().await.unwrap();
        }
        exists
    });
    assert!(whole > 3 && absent > 2, "{whole} and {absent}");
}

#[test]
fn a_reader_sees_all_of_a_merge_or_none_and_writers_go_on() {
    for seed in seeds(6, 300) {
        World::run(seed, 4, async |world| {
            let (one, other, reader) = (
                world.caching_client().await,
                world.caching_client().await,
                world.caching_client().await,
            );
            let (ring, done) = (Ring::new([&one, &other]).await, Cell::new(0));
            run(&one, "write 0/v 0; write 1/v 0; write 2/v 0; write 3/v 0").await;
            let merge = async {
                for version in 1..6 {
                    let side = world.make_tree(&one, branch("b")).await;
                    for directory in 0..4 {
                        run(
                            &side,
                            &format!(
                                "write {directory}/new {version}; mv {directory}/new {directory}/v"
                            ),
                        )
                        .await;
                    }
                    assert!(one.merge(label("b")).await.unwrap().conflicts.is_empty());
                }
            };
            let latest = Cell::new(0);
            let read = async {
                loop {
                    let client = if seed % 2 == 0 { &reader } else { &other };
                    let path = format!("{}/v", world.host.random_u64() % 4);
                    let file = client.open(client.resolve(path.as_bytes()).await.unwrap().id).await;
                    if let Ok(Ok(data)) = match file {
                        Ok(file) => Ok(file.read_at(0, 1).await),
                        Err(error) => Err(error),
                    } {
                        assert!(data[0] >= latest.replace(data[0]), "seed {seed}");
                    }
                    world.host.sleep(Duration::from_micros(50)).await;
                }
            };
            // These change the very directories that the merges do.
            let create = async {
                for number in 0.. {
                    run(&other, &format!("write {}/n{number} 1; rm {0}/n{number}", number % 4))
                        .await;
                    world.host.sleep(Duration::from_millis(2)).await;
                }
            };
            or(or(merge, read), or(create, ring.turn(&done))).await;
            assert!(latest.get() >= 4 && done.get() > 5);
            Ring::read(&reader).await;
            assert_eq!(problems(&reader).await, [""; 0]);
        });
    }
}

#[test]
fn a_file_that_main_keeps_writing_neither_starves_a_merge_nor_loses_a_write() {
    for seed in seeds(3, 100) {
        World::run(seed, 2, async |world| {
            let (main, admin, done) =
                (world.caching_client().await, world.client().await, Cell::new(0));
            run(&main, "write log 1 70000").await;
            let side = world.make_tree(&admin, branch("b")).await;
            run(&side, "write log 2").await;
            let log = main.open(main.resolve(b"log").await.unwrap().id).await.unwrap();
            let append = async |until: u64| {
                while done.get() < until {
                    log.write(Position::End, vec![1].into(), false).await.unwrap();
                    done.update(|count| count + 1);
                    world.host.sleep(Duration::from_micros(200)).await;
                }
            };
            append(1).await;
            let (merged, ()) = futures_lite::future::zip(admin.merge(label("b")), async {
                while !admin.trees().await.unwrap().is_empty() {
                    append(done.get() + 1).await;
                }
            })
            .await;
            append(done.get() + 10).await;
            assert_eq!(merged.unwrap().conflicts.len(), 1);
            assert_eq!(
                log.read_at(0, usize::MAX).await.unwrap(),
                vec![1; 70_000 + done.get() as usize]
            );
            assert_eq!(picture(&admin).await.len(), 3);
        });
    }
}

#[test]
fn a_merge_or_restore_without_room_leaves_both_sides_as_they_were() {
    World::run_with(
        1,
        Shape { partitions: 3, device_blocks: 16_384, ..Shape::LONE },
        async |world| {
            let main = world.client().await;
            run(&main, "write ballast 1 8000000").await;
            let side = plant(world, &main).await;
            main.create_tree(snapshot("s"), None).await.unwrap();
            run(&main, "rm a/f").await;
            side.sync().await.unwrap();
            let mut fillers = 0;
            for length in [1 << 20, 60_000, 1] {
                while try_run(&main, &format!("write filler{fillers} 1 {length}")).await.is_ok() {
                    fillers += 1;
                }
            }
            let before = (picture(&main).await, picture(&side).await, main.trees().await.unwrap());
            assert_eq!(main.merge(label("b")).await.map(drop), Err(FsError::NoSpace));
            assert_eq!(main.restore(label("s"), b"a").await.map(drop), Err(FsError::NoSpace));
            assert_eq!(
                (picture(&main).await, picture(&side).await, main.trees().await.unwrap()),
                before
            );
            run(&main, "rm filler0; rm filler1; rm filler2; rm filler3").await;
            world.pass(15).await;
            run(&side, "write later 5").await;
            main.merge(label("b")).await.unwrap();
            assert!(picture(&main).await.contains_key("/later"));
            side.disconnect().await.unwrap();
            world.assert_nothing_leaks(main).await;
        },
    );
}

#[test]
fn a_merge_costs_as_much_as_its_change_and_may_outgrow_memory() {
    World::run(1, 1, async |world| {
        let main = world.client().await;
        let mut costs = Vec::new();
        for (name, count) in [("small", 20), ("large", 2000)] {
            // Its server has room for a few dozen notes.
            let side = world.make_tree(&main, branch(name)).await;
            run(&side, &format!("mkdir {name}")).await;
            for number in 0..count {
                run(&side, &format!("write {name}/{number} 1")).await;
            }
            main.merge(label(name)).await.unwrap();
            assert_eq!(picture(&main).await, picture(&side).await);
            side.disconnect().await.unwrap();

            world.pass(15).await;
            let before = world.simulation.sends();
            let side = world.make_tree(&main, branch(name)).await;
            for number in 0..10 {
                run(&side, &format!("write {name}/{number} 2")).await;
            }
            side.disconnect().await.unwrap();

            main.merge(label(name)).await.unwrap();
            costs.push(world.simulation.sends() - before);
        }
        assert!(costs[1] < costs[0] * 5 / 4, "{costs:?}");
    });
}

#[test]
fn a_branch_can_be_dropped_on_a_device_that_its_removals_have_filled() {
    World::run_with(
        1,
        Shape { partitions: 2, device_blocks: 16_384, ..Shape::LONE },
        async |world| {
            let main = world.client().await;
            directory_on(&main, in_root("d"), 1).await;
            let name = |number| format!("{number}{}", "x".repeat(240));
            for number in 0..1200 {
                run(&main, &format!("write new 1; mv new d/{}", name(number))).await;
            }
            let mut fillers = 0;
            for length in [1 << 20, 60_000, 1] {
                while try_run(&main, &format!("write filler{fillers} 1 {length}")).await.is_ok() {
                    fillers += 1;
                }
            }
            let side = world.make_tree(&main, branch("b")).await;
            for number in 0..1200 {
                for client in [&side, &main] {
                    let removed = try_run(client, &format!("rm d/{}", name(number))).await;
                    assert!(matches!(removed, Ok(()) | Err(FsError::NoSpace)), "{removed:?}");
                }
            }
            main.end_tree(branch("b")).await.unwrap();
            side.disconnect().await.unwrap();
            world.assert_nothing_leaks(main).await;
        },
    );
}
