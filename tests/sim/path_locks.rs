//! Transactions that lock subtrees.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_lite::future::{or, zip};
use futures_util::future::join_all;
use plait_client::{Client, FsError, PlainPath, Transaction, TransactionOptions, TreeError};

use crate::transactions::conflict;
use crate::trees::{branch, label, picture, run, try_run};
use crate::world::{World, contents, directory_on, in_root, seeds};

fn locking(paths: &[&str]) -> TransactionOptions {
    let mut options = TransactionOptions::default();
    options.locks = paths.iter().map(|&path| path.into()).collect();
    options
}

async fn plant(main: &Client) {
    for (partition, name) in (0..).zip(["up", "out"]) {
        directory_on(main, in_root(name), partition).await;
    }
    run(main, "mkdir up/d; mkdir up/d/e; write up/d/e/f 1 70000; write up/d/g 1").await;
    run(main, "ln up/d/g out/link; write out/h 1").await;
}

async fn increment(transaction: &Transaction, path: &[u8]) -> Result<(), FsError> {
    let value = transaction.read(path).await?[0];
    transaction.write(path, vec![value + 1]).await
}

#[test]
fn a_lock_holds_back_every_change_within_it_and_nothing_else() {
    let held = [
        "write up/d/e/f 3 70000",
        "write up/d/e/new 3",
        "rm up/d/g",
        "write out/link 3",
        "rm out/link",
        "ln up/d/e/f out/new",
        "mv out/h up/d/h",
        "mv up/d/e out/e",
        "mv up/d up/moved",
        "mv up moved",
        "chmod up 700",
    ];
    let free = ["write up/new 3", "write out/h 3", "mv out moved", "mkdir new"];
    let rows =
        held.map(|change| (change, true)).into_iter().chain(free.map(|change| (change, false)));
    for (seed, (change, is_held)) in (0..).zip(rows) {
        World::run(seed, 2, async |world| {
            // This one has leases on everything from before the lock.
            let (main, client, reader) =
                (world.caching_client().await, world.client().await, world.client().await);
            plant(&main).await;
            let transaction = client.begin_with(&locking(&["up/d"])).await.unwrap();
            for path in ["up/d/e/f", "up/d/g"] {
                increment(&transaction, path.as_bytes()).await.unwrap();
            }
            let mut other = Box::pin(try_run(&main, change));
            let early = world.host.within(Duration::from_secs(5), &mut other).await;
            assert_eq!(early, (!is_held).then_some(Ok(())), "{change}");
            assert!(picture(&reader).await["/up/d/g"].contents.as_ref().unwrap().values().eq([1]));
            let (committed, ()) = zip(transaction.commit(), async {
                if is_held {
                    other.await.unwrap();
                }
            })
            .await;
            assert_eq!(committed, Ok(()), "{change}");
        });
    }
}

#[test]
fn waiters_are_served_in_order_and_never_lose_or_deadlock() {
    for seed in seeds(2, 100) {
        World::run(seed, 2, async |world| {
            let (main, served) = (world.client().await, RefCell::new(Vec::new()));
            run(&main, "write a 0; write b 0").await;
            let wishes: [&[&str]; 6] = [&["a"], &["b", "a"], &["b"], &["/"], &["a", "b"], &["a"]];
            join_all((0..).zip(wishes).map(async |(number, paths)| {
                world.host.sleep(Duration::from_millis(300) * number).await;
                let transaction = main.begin_with(&locking(paths)).await.unwrap();
                served.borrow_mut().push(number);
                world.pass(4).await;
                for path in paths.iter().filter(|&&path| path != "/") {
                    increment(&transaction, path.as_bytes()).await.unwrap();
                }
                transaction.commit().await.unwrap();
            }))
            .await;
            assert_eq!(served.take(), [0, 1, 2, 3, 4, 5]);
            assert_eq!(
                [contents(&main, in_root("a")).await, contents(&main, in_root("b")).await],
                [[4], [3]]
            );
        });
    }
}

#[test]
fn a_dead_holders_lock_clears_and_what_waited_goes_on() {
    World::run(1, 2, async |world| {
        let (main, (process, holder)) = (world.caching_client().await, world.mortal_client().await);
        plant(&main).await;
        let side = world.make_tree(&main, branch("b")).await;
        run(&side, "write up/d/merged 4").await;
        let transaction = holder.begin_with(&locking(&["up"])).await.unwrap();
        run(&transaction, "write up/d/never 2 70000").await;
        transaction.sync().await.unwrap();
        let options = TransactionOptions::default();
        let commit = main.transact(&options, async |other| increment(other, b"up/d/g").await);
        let mut waiters = Box::pin(zip(commit, main.merge(label("b"))));
        world.restart_servers();
        assert!(world.host.within(Duration::from_secs(20), &mut waiters).await.is_none());
        process.kill();
        let (committed, merged) =
            world.host.within(Duration::from_secs(30), waiters).await.unwrap();
        committed.and(merged).unwrap();
        let tree = picture(&main).await;
        assert!(tree.contains_key("/up/d/merged") && !tree.contains_key("/up/d/never"));
        side.disconnect().await.unwrap();
        world.assert_nothing_leaks(main).await;
    });
}

#[test]
fn one_holder_cannot_move_what_is_above_another() {
    World::run(1, 2, async |world| {
        let main = world.client().await;
        plant(&main).await;
        let holder = main.begin_with(&locking(&["up/d/e"])).await.unwrap();
        run(&holder, "write up/d/e/f 2").await;
        for change in ["mv up moved", "chmod up 700"] {
            let mover = main.begin_with(&locking(&["up/d/g"])).await.unwrap();
            run(&mover, change).await;
            assert_eq!(mover.commit().await, conflict("/up"));
        }
        holder.commit().await.unwrap();
    });
}

#[test]
fn a_dead_waiter_holds_nobody_up() {
    World::run(1, 2, async |world| {
        let (main, (process, waiter)) = (world.client().await, world.mortal_client().await);
        plant(&main).await;
        let (_holder, both) =
            (main.begin_with(&locking(&["up"])).await.unwrap(), locking(&["up", "out"]));
        assert!(
            world.host.within(Duration::from_secs(2), waiter.begin_with(&both)).await.is_none()
        );
        process.kill();
        world
            .host
            .within(Duration::from_secs(10), main.begin_with(&locking(&["out"])))
            .await
            .unwrap()
            .unwrap();
    });
}

#[test]
fn locks_that_overlap_in_time_cannot_starve_a_merge() {
    World::run(1, 2, async |world| {
        let main = world.client().await;
        plant(&main).await;
        main.create_tree(branch("b"), None).await.unwrap();
        let relay = join_all((0..).zip(["up", "out"]).map(async |(delay, path)| {
            world.pass(2 * delay).await;
            for _ in 0..10 {
                let _holder = main.begin_with(&locking(&[path])).await.unwrap();
                world.pass(4).await;
            }
        }));
        let merge = async {
            world.pass(3).await;
            main.merge(label("b")).await.is_ok()
        };
        assert!(or(merge, async { relay.await.is_empty() }).await);
    });
}

#[test]
fn a_slow_transaction_wins_in_the_end_against_quick_writers() {
    World::run(1, 2, async |world| {
        let (main, client, tries) =
            (world.caching_client().await, world.client().await, Cell::new(0));
        plant(&main).await;
        let quick = async {
            for value in (0..200).cycle() {
                run(&main, &format!("write up/d/g {value}; write out/h {value}")).await;
                world.host.sleep(Duration::from_millis(100)).await;
            }
            unreachable!()
        };
        let slow = async |transaction: &Transaction| {
            tries.update(|count| count + 1);
            world.pass(2).await;
            increment(transaction, b"up/d/g").await.and(increment(transaction, b"out/h").await)
        };
        or(quick, client.transact(&TransactionOptions::default(), slow)).await.unwrap();
        assert!((3..=4).contains(&tries.get()), "{tries:?}");
    });
}

#[test]
fn what_cannot_be_locked_or_begun_is_refused() {
    World::run(1, 1, async |world| {
        let main = world.client().await;
        let refusal =
            async |client: &Client, paths: &[&str]| client.begin_with(&locking(paths)).await.err();
        let missing = TreeError::NothingToLock(PlainPath::new(b"a/b").unwrap());
        assert_eq!(refusal(&main, &["a/b"]).await, Some(missing.into()));
        assert_eq!(refusal(&main, &["a/../b"]).await, Some(FsError::Invalid));
        assert_eq!(refusal(&main, &["a"; 17]).await, Some(TreeError::TooManyLocks.into()));
        let (side, transaction) =
            (world.make_tree(&main, branch("b")).await, main.begin().await.unwrap());
        for client in [&side, &*transaction] {
            assert_eq!(refusal(client, &[]).await, Some(TreeError::NotOnMain.into()));
        }
        drop((side, transaction));
        world.assert_nothing_leaks(main).await;
    });
}
