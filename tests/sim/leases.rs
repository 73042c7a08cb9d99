//! What the death or sleep of a client means for its leases, locks and unsaved changes.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::future::pending;
use std::rc::Rc;
use std::time::Duration;

use futures_lite::future::{or, zip};
use plait_client::{
    AttributeChanges, Downstream, File, FsError, InodeId, Lock, LockClass, LockMode, LockOwner,
    PartitionId, RenameMode, Seat,
};
use plait_model::{Attach, LEASE_TIME, Level, Profile, Request};
use plait_runtime::{Host, Pending};

use crate::world::{World, caching, contents, directory_on, in_root, new_file, place, problems};

const SIZE: usize = 300_000;

fn lock(owner: u64, first: u64) -> Lock {
    Lock {
        mode: LockMode::Exclusive,
        first,
        last: first,
        ..Lock::none(LockOwner(owner), LockClass::Range)
    }
}

async fn is_locked(file: &File) -> bool {
    file.test_lock(lock(9, 0)).await.unwrap().is_some()
}

/// Counts the drops of attributes, each of which outlasts a promise.
struct SlowKernel(Host, Rc<Cell<u32>>);

impl Downstream for SlowKernel {
    fn drop_attributes(&self, _: InodeId) -> Pending<'_, bool> {
        Box::pin(async {
            self.0.sleep(Duration::from_millis(600)).await;
            self.1.update(|count| count + 1);
            true
        })
    }

    fn drop_pages(&self, _: InodeId) -> Pending<'_, ()> {
        Box::pin(async {})
    }
}

#[test]
fn a_lease_stays_until_the_kernel_has_dropped_what_it_was_told_to() {
    World::run(1, 1, async |world| {
        let (reader, drops) = (world.client_in(&world.host, caching(1 << 20)).await, Rc::default());
        reader.set_downstream(Box::new(SlowKernel(world.host.clone(), Rc::clone(&drops))));
        let id = new_file(&reader, in_root("f"), "old".into()).await.id();
        assert!(!reader.promise_attributes(&reader.attributes(id).await.unwrap()).is_zero());
        let writer = world.client_in(&world.host, caching(1 << 20)).await;
        writer.open(id).await.unwrap().write_at(3, "more".into()).await.unwrap();
        assert_eq!(drops.get(), 1);
    });
}

#[test]
fn all_that_a_dead_client_held_is_collected() {
    World::run(1, 2, async |world| {
        let (process, client) = world.mortal_client().await;
        let file = new_file(&client, in_root("f"), vec![1; SIZE]).await;
        client.unlink(in_root("f")).await.unwrap();
        file.sync().await.unwrap();
        assert_eq!(world.objects().await, 2);
        process.kill();
        world.assert_at_rest().await;
        assert_eq!(world.objects().await, 0);
    });
}

#[test]
fn a_dead_clients_leases_last_their_time_unless_its_seat_is_taken() {
    for seat in [None, Some(Seat(7))] {
        World::run(1, 2, async |world| {
            let (process, mut options) = (world.simulation.process(), caching(1 << 20));
            options.seat = seat;
            let dead = world.client_in(&process.host(), options.clone()).await;
            new_file(&dead, in_root("f"), "saved".into()).await.sync().await.unwrap();
            process.kill();
            let start = world.host.now();
            assert_eq!(
                contents(&world.client_in(&world.host, options).await, in_root("f")).await,
                b"saved"
            );
            assert_eq!(world.host.now() - start >= LEASE_TIME, seat.is_none());
        });
    }
}

#[test]
fn a_client_that_dies_leaves_the_tree_as_it_was_at_some_moment() {
    let mut outcomes = BTreeSet::new();
    for sends in 1..60 {
        World::run(sends, 2, async |world| {
            let ((process, writer), other) = (world.mortal_client().await, world.client().await);
            let elsewhere = directory_on(&writer, in_root("d"), 1).await;
            // After these it has the directory's lease, and IDs from its partition.
            for name in ["first", "second"] {
                new_file(&writer, place(elsewhere, name), Vec::new()).await;
            }
            new_file(&writer, in_root("f"), vec![1; SIZE]).await.sync().await.unwrap();
            new_file(&writer, in_root("new"), vec![2; SIZE]).await;
            writer.rename(in_root("new"), in_root("f"), RenameMode::Replace).await.unwrap();
            new_file(&writer, place(elsewhere, "done"), Vec::new()).await;
            world.host.within(Duration::from_secs(1), world.simulation.after_sends(sends)).await;
            process.kill();

            let (found, is_done) = (
                contents(&other, in_root("f")).await,
                other.lookup(place(elsewhere, "done")).await.is_ok(),
            );
            assert!(found == [2; SIZE] || found == [1; SIZE] && !is_done, "after {sends} sends");
            // What reached a stripe and was never published must not show when the file grows.
            if let Ok(new) = other.lookup(in_root("new")).await {
                other
                    .set_attributes(
                        new.id,
                        AttributeChanges { size: Some(SIZE as u64), ..Default::default() },
                    )
                    .await
                    .unwrap();
                let grown = contents(&other, in_root("new")).await;
                assert!(
                    grown
                        .iter()
                        .enumerate()
                        .all(|(at, &byte)| byte == if at < new.size as usize { 2 } else { 0 })
                );
            }
            assert_eq!(problems(&other).await, [""; 0]);
            outcomes.insert((found[0], is_done));
        });
    }
    assert_eq!(outcomes, [(1, false), (2, false), (2, true)].into());
}

#[test]
fn a_client_that_wakes_too_late_writes_nothing_and_says_so() {
    let mut was_lost = BTreeSet::new();
    for sends in 0..12 {
        World::run(sends, 1, async |world| {
            let ((process, sleeper), other) =
                (world.mortal_client().await, world.caching_client().await);
            let file = new_file(&sleeper, in_root("f"), vec![1; SIZE]).await;
            file.try_lock(lock(1, 0)).await.unwrap();
            file.sync().await.unwrap();
            // It falls asleep with this write at any point of its way.
            file.write_at(100_000, vec![2; 1000].into()).await.unwrap();
            world.host.within(Duration::from_secs(1), world.simulation.after_sends(sends)).await;
            process.freeze();

            let same = other.open(file.id()).await.unwrap();
            same.lock(lock(1, 0), pending()).await.unwrap();
            same.write_at(0, vec![3; SIZE].into()).await.unwrap();
            same.sync().await.unwrap();
            process.thaw();
            assert_eq!(file.write_at(0, "late".into()).await, Err(FsError::Evicted));
            assert_eq!(file.sync().await, Err(FsError::Evicted));
            was_lost.insert(sleeper.sync().await.is_err());
            world.pass(5).await;
            for client in [&other, &sleeper] {
                assert!(contents(client, in_root("f")).await == [3; SIZE], "after {sends} sends");
            }
        });
    }
    assert_eq!(was_lost.len(), 2, "it must fall asleep on both sides of the save");
}

#[test]
fn a_sleeping_client_keeps_what_nobody_needs() {
    World::run(1, 1, async |world| {
        let (process, sleeper) = world.mortal_client().await;
        let file = new_file(&sleeper, in_root("f"), vec![1; SIZE]).await;
        file.try_lock(lock(1, 0)).await.unwrap();
        file.write_at(0, vec![2; SIZE].into()).await.unwrap();
        process.freeze();
        world.pass(600).await;
        process.thaw();
        file.sync().await.unwrap();
        assert!(
            is_locked(&file).await
                && contents(&world.client().await, in_root("f")).await == [2; SIZE]
        );
    });
}

#[test]
fn leases_locks_and_unsaved_changes_outlast_a_server_however_long_it_is_away() {
    World::run(1, 2, async |world| {
        let (holder, other) = (world.caching_client().await, world.caching_client().await);
        let file = new_file(&holder, in_root("f"), vec![1; SIZE]).await;
        file.try_lock(lock(1, 0)).await.unwrap();
        file.write_at(0, vec![2; SIZE].into()).await.unwrap();
        world.kill_server(0);
        world.pass(300).await;
        world.restart_server(0);
        let same = other.open(file.id()).await.unwrap();
        assert_eq!(same.try_lock(lock(1, 0)).await, Err(FsError::Locked));
        assert!(same.read_at(0, SIZE).await.unwrap() == vec![2; SIZE]);
        assert_eq!(file.sync().await, Ok(()));
    });
}

#[test]
fn a_lock_its_waiter_and_an_open_file_follow_a_migration_through_any_restart() {
    for sends in 1..60 {
        World::run(sends, 2, async |world| {
            let (holder, waiter, mover) =
                (world.caching_client().await, world.caching_client().await, world.client().await);
            let file = new_file(&holder, in_root("f"), vec![1; SIZE]).await;
            file.try_lock(lock(1, 0)).await.unwrap();
            let same = waiter.open(mover.lookup(in_root("f")).await.unwrap().id).await.unwrap();
            let (wait, released) = (same.lock(lock(2, 0), pending()), std::cell::Cell::new(false));
            let disturb = async {
                world.simulation.after_sends(sends).await;
                world.restart_server(sends as u8 % 2);
            };
            let migrate = async {
                assert_eq!(
                    zip(mover.migrate(file.id(), PartitionId(1)), disturb).await.0,
                    Ok(true)
                );
                mover.unlink(in_root("f")).await.unwrap();
                world.pass(30).await;
                assert!(file.read_at(0, SIZE).await.unwrap() == vec![1; SIZE]);
                released.set(true);
                file.unlock_all(LockOwner(1), LockClass::Range).await.unwrap();
            };
            zip(async { assert_eq!((wait.await, released.get()), (Ok(()), true)) }, migrate).await;
            assert_eq!(holder.partition_of(file.id()).await, Ok(PartitionId(1)));
        });
    }
}

#[test]
fn a_wait_that_would_deadlock_is_refused_and_an_interrupted_one_leaves_nothing() {
    World::run(1, 1, async |world| {
        let (first, second) = (world.caching_client().await, world.caching_client().await);
        let one = new_file(&first, in_root("f"), Vec::new()).await;
        let two = second.open(second.lookup(in_root("f")).await.unwrap().id).await.unwrap();
        one.try_lock(lock(1, 0)).await.unwrap();
        two.try_lock(lock(1, 1)).await.unwrap();
        let later = async {
            world.pass(2).await;
            two.lock(lock(1, 0), pending()).await
        };
        let outcomes = zip(one.lock(lock(1, 1), world.pass(5)), later).await;
        assert_eq!(outcomes, (Err(FsError::Interrupted), Err(FsError::Deadlock)));
        assert_eq!(two.lock(lock(1, 0), world.pass(1)).await, Err(FsError::Interrupted));
    });
}

#[test]
fn a_recall_that_nobody_waits_for_does_not_block_readers() {
    World::run(1, 1, async |world| {
        let client = world.client().await;
        let id = new_file(&client, in_root("f"), "x".into()).await.id();
        client.disconnect().await.unwrap();
        let (sleeper, asker) = (world.link(0), world.link(0));
        let attach =
            Attach { profile: Profile::default(), era: None, leases: vec![], locks: vec![] };
        let acquire = |need| Request::Acquire { inode: id, need, wish: Level::None };
        for link in [&sleeper, &asker] {
            link.call(Request::Attach(attach.clone())).await.unwrap().outcome.unwrap();
        }
        sleeper.call(acquire(Level::Shared)).await.unwrap().outcome.unwrap();
        assert!(asker.call(acquire(Level::Exclusive)).await.unwrap().outcome.is_err());
        asker.call(Request::Detach).await.unwrap();
        // It hears of the recall, and falls asleep before it has released.
        sleeper.call(Request::CatchUp).await.unwrap();
        let other = world.client().await;
        let read = contents(&other, in_root("f"));
        assert!(world.host.within(Duration::from_secs(120), read).await.is_some());
    });
}

#[test]
fn a_try_waits_for_an_announced_unlock_but_not_for_ever_nor_after_its_caller() {
    World::run(1, 1, async |world| {
        let (first, second) = (world.caching_client().await, world.caching_client().await);
        let one = new_file(&first, in_root("f"), Vec::new()).await;
        let two = second.open(second.lookup(in_root("f")).await.unwrap().id).await.unwrap();
        let (owner, class, moment) = (LockOwner(1), LockClass::Range, Duration::from_millis(20));
        let unlock_soon = async || {
            world.host.sleep(moment).await;
            one.unlock_all(owner, class).await.unwrap();
        };
        one.try_lock(lock(1, 0)).await.unwrap();
        let keep_announcing = async {
            loop {
                one.announce_unlock(owner, class).await.unwrap();
                world.host.sleep(moment).await;
            }
        };
        one.announce_unlock(owner, class).await.unwrap();
        assert_eq!(or(two.try_lock(lock(1, 0)), keep_announcing).await, Err(FsError::Locked));

        assert_eq!(world.host.within(moment, two.try_lock(lock(1, 0))).await, None);
        unlock_soon().await;
        world.pass(1).await;
        assert!(!is_locked(&one).await);

        one.try_lock(lock(1, 0)).await.unwrap();
        one.announce_unlock(owner, class).await.unwrap();
        assert_eq!(zip(two.try_lock(lock(1, 0)), unlock_soon()).await.0, Ok(()));
    });
}
