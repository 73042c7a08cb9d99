//! What conflicts with a transaction and what does not, and what one costs.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::or;
use futures_util::future::{join_all, try_join_all};
use plait_client::{
    Client, Cookie, FsError, NewKind, Position, Transaction, TransactionOptions, TreeError,
};
use plait_model::{FOOTPRINT_ITEMS_MAX, HEAD_BYTES, STRIPE_BYTES};

use crate::trees::{branch, picture, run, try_run};
use crate::world::{Shape, World, contents, directory_on, in_root, node, place, seeds};

const PAGE: u64 = 4096;

pub(crate) fn conflict(path: &str) -> Result<(), FsError> {
    Err(TreeError::Conflict(plait_client::PlainPath::new(path.as_bytes()).unwrap()).into())
}

/// As [`run`], with reads as well. `put PATH PAGE VALUE` and `get PATH PAGE` leave the size unread.
async fn act(client: &Client, admin: &Client, script: &str) {
    for command in script.split(';') {
        let id = async |path: &str| admin.resolve(path.as_bytes()).await.unwrap().id;
        let open = async |path| client.open(id(path).await).await.unwrap();
        let offset = |page: &str| page.parse::<u64>().unwrap() * PAGE;
        match command.split_whitespace().collect::<Vec<_>>()[..] {
            ["look", path] => drop(client.resolve(path.as_bytes()).await),
            ["ls", path] => {
                drop(client.list(id(path).await, Cookie::default(), 100).await.unwrap())
            }
            ["get", path, page] => drop(open(path).await.read_at(offset(page), 1).await.unwrap()),
            ["put", path, page, value] => {
                let file = open(path).await;
                file.write_at(offset(page), vec![value.parse().unwrap()].into()).await.unwrap();
                file.close().await.unwrap();
            }
            _ => run(client, command).await,
        }
    }
}

async fn plant(main: &Client) {
    for (partition, name) in (0..).zip(["d", "e"]) {
        directory_on(main, in_root(name), partition).await;
    }
    run(main, "write d/f 1; write d/big 1 100000; mkdir d/empty; write e/g 1").await;
}

/// What a transaction does, what main does meanwhile, and the path that conflicts.
const ROWS: &[(&str, &str, Option<&str>)] = &[
    ("write d/f 2", "write d/f 3", Some("/d/f")),
    ("get d/f 0; write e/g 2", "write d/f 3", Some("/d/f")),
    ("get d/f 0", "write d/f 3", None),
    ("write d/f 2", "write e/g 3", None),
    ("write d/one 2", "write d/two 3; mkdir d/three", None),
    ("write d/new 2", "write d/new 2", Some("/d/new")),
    ("look d/new; write e/g 2", "write d/new 3", Some("/d/new")),
    ("look d/f; write e/g 2", "put d/f 0 3", None),
    ("look d/f; write e/g 2", "write d/f 3 11", Some("/d/f")),
    ("look d/f; write e/g 2", "chmod d/f 600", Some("/d/f")),
    ("look d/f; write e/g 2", "xattr d/f a 1", Some("/d/f")),
    ("look d/f; write e/g 2", "ln d/f e/link", Some("/d/f")),
    ("ls d; write e/g 2", "write d/new 3", Some("/d")),
    ("ls d; write e/g 2", "mv d/f d/moved", Some("/d/f")),
    ("ls d; write e/g 2", "write d/f 3 20; write d/empty/new 3", None),
    ("rmdir d/empty", "write d/empty/new 3", Some("/d/empty")),
    ("write d/empty/new 2", "rmdir d/empty", Some("/d/empty")),
    ("put d/f 0 2", "rm d/f", Some("/d/f")),
    ("mv d e/d", "mv e d/empty/e", Some("/e")),
    ("put d/big 1 2", "put d/big 2 3", None),
    ("put d/big 1 2; put d/big 20 2", "put d/big 2 3; put d/big 21 3", None),
    ("put d/big 30 2", "put d/big 40 3", None),
    ("put d/big 40 2", "put d/big 30 3", None),
    ("put d/big 20 2", "put d/big 20 3", Some("/d/big")),
    ("put d/big 1 2", "put d/big 1 3", Some("/d/big")),
    ("put d/big 20 2", "write d/big 1", Some("/d/big")),
    ("get d/big 20; write e/g 2", "put d/big 21 3", None),
    ("get d/big 20; write e/g 2", "put d/big 20 3", Some("/d/big")),
    ("get d/big 30; write e/g 2", "put d/big 40 3", Some("/d/big")),
];

#[test]
fn a_commit_has_the_effect_of_running_last_or_names_what_conflicts() {
    let outline = async |client: &Client| {
        let items = picture(client).await.into_iter();
        Vec::from_iter(
            items.map(|(path, item)| (path, item.links, item.mode, item.xattrs, item.contents)),
        )
    };
    for (seed, &(own, other, path)) in (0..).zip(ROWS) {
        World::run(seed, 2, async |world| {
            let (main, client) = (world.caching_client().await, world.client().await);
            plant(&main).await;
            let (serial, transaction) =
                (world.make_tree(&main, branch("b")).await, client.begin().await.unwrap());
            act(&transaction, &client, own).await;
            for tree in [&serial, &main] {
                act(tree, tree, other).await;
            }
            assert_eq!(
                transaction.commit().await,
                path.map_or(Ok(()), conflict),
                "{own} | {other}"
            );
            if path.is_none() {
                act(&serial, &serial, own).await;
            }
            assert_eq!(outline(&main).await, outline(&serial).await, "{own} | {other}");
            for client in [serial, client] {
                client.disconnect().await.unwrap();
            }
            world.assert_nothing_leaks(main).await;
        });
    }
}

#[test]
fn writers_of_different_pages_all_commit_at_the_first_try() {
    for seed in seeds(3, 100) {
        World::run(seed, 2, async |world| {
            let (main, mut random) = (world.client().await, fastrand::Rng::with_seed(seed));
            let mut expected = vec![1; 2 * HEAD_BYTES as usize];
            run(&main, &format!("write f 1 {}", expected.len())).await;
            let mut pages: Vec<_> =
                (0..40).chain(STRIPE_BYTES / PAGE - 4..STRIPE_BYTES / PAGE + 20).collect();
            random.shuffle(&mut pages);
            let mut transactions = Vec::new();
            for (value, pages) in (2..8).zip(pages.chunks(8)) {
                let transaction = main.begin().await.unwrap();
                let file = transaction.open_path(b"f").await.unwrap();
                for page in pages {
                    let start = (page * PAGE + random.u64(..PAGE - 100)) as usize;
                    expected.resize(expected.len().max(start + 100), 0);
                    expected[start..start + 100].fill(value);
                    file.write_at(start as u64, vec![value; 100].into()).await.unwrap();
                }
                transactions.push(transaction);
            }
            assert_eq!(
                join_all(transactions.into_iter().map(Transaction::commit)).await,
                vec![Ok(()); 6]
            );
            assert!(contents(&main, in_root("f")).await == expected, "seed {seed}");
            world.assert_nothing_leaks(main).await;
        });
    }
}

#[test]
fn a_file_that_main_keeps_writing_is_seen_at_one_moment_and_starves_nobody() {
    for seed in seeds(2, 100) {
        World::run(seed, 2, async |world| {
            let (main, client, done) =
                (world.caching_client().await, world.client().await, Cell::new(0));
            run(&main, "write log 1 70000").await;
            let log = main.open(main.resolve(b"log").await.unwrap().id).await.unwrap();
            let append = async {
                while done.get() < 6 {
                    log.write(Position::End, vec![1; 10].into(), false).await.unwrap();
                    world.host.sleep(Duration::from_millis(1)).await;
                }
            };
            let copy = async {
                let body = async |transaction: &Transaction| {
                    let data = transaction.read(b"log").await?;
                    assert!(data.iter().all(|&byte| byte == 1));
                    transaction.write(b"copy", data).await
                };
                for _ in 0..6 {
                    client.transact(&TransactionOptions::default(), body).await.unwrap();
                    done.update(|count| count + 1);
                }
            };
            futures_lite::future::zip(append, copy).await;
            assert!(
                contents(&client, in_root("log"))
                    .await
                    .starts_with(&contents(&client, in_root("copy")).await)
            );
        });
    }
}

#[test]
fn a_directory_that_one_commit_only_touches_can_be_removed_by_the_next_of_its_stage() {
    let mut in_order = 0;
    for seed in seeds(8, 100) {
        World::run(seed, 2, async |world| {
            let (main, mut transactions) = (world.client().await, Vec::new());
            plant(&main).await;
            // The first keeps the sequencer busy while the others arrive.
            for script in ["write e/g 2", "write d/empty/lock 2; rm d/empty/lock", "rmdir d/empty"]
            {
                transactions.push(main.begin().await.unwrap());
                run(transactions.last().unwrap(), script).await;
                transactions.last().unwrap().sync().await.unwrap();
            }
            let commits = (0..).zip(transactions).map(async |(number, transaction)| {
                world.host.sleep(Duration::from_millis(1) * number).await;
                transaction.commit().await
            });
            let outcomes = join_all(commits).await;
            assert!(outcomes[2].is_ok() && [Ok(()), conflict("/d/empty")].contains(&outcomes[1]));
            in_order += u32::from(outcomes[1].is_ok());
            world.assert_nothing_leaks(main).await;
        });
    }
    assert!(in_order > 0);
}

#[test]
fn reads_past_the_limit_still_count() {
    World::run_with(1, Shape { cache_bytes: Some(64 << 20), ..Shape::LONE }, async |world| {
        let (main, mut ids) = (world.caching_client().await, Vec::new());
        let directory = directory_on(&main, in_root("d"), 0).await;
        for number in 0..FOOTPRINT_ITEMS_MAX {
            let name = place(directory, &format!("{number}"));
            assert!(main.lookup(name.clone()).await.is_err());
            ids.push(main.create(name, node(NewKind::File)).await.unwrap().id);
        }
        run(&main, "write own 1; write late 1; write unread 1").await;
        for (other, outcome) in [("write late 2", conflict("/late")), ("write unread 2", Ok(()))] {
            let transaction = main.begin().await.unwrap();
            run(&transaction, "write own 2").await;
            for some in ids.chunks(64) {
                try_join_all(some.iter().map(|&id| transaction.attributes(id))).await.unwrap();
            }
            transaction.read(b"late").await.unwrap();
            run(&main, other).await;
            assert_eq!(transaction.commit().await, outcome, "{other}");
        }
    });
}

#[test]
fn pages_are_kept_between_transactions_and_only_those_that_changed_are_fetched() {
    World::run(1, 1, async |world| {
        let (main, client) = (world.client().await, world.client().await);
        run(&main, "write f 1 1000000").await;
        let read = async || {
            let before = world.simulation.bytes_sent();
            let transaction = client.begin().await.unwrap();
            let data = transaction.read(b"f").await.unwrap();
            let cost = world.simulation.bytes_sent() - before;
            assert!(data == contents(&main, in_root("f")).await);
            (transaction, cost)
        };
        assert!(read().await.1 > 1_000_000);
        assert!(read().await.1 < 20_000);
        act(&main, &main, "put f 100 2").await;
        let (transaction, cost) = read().await;
        assert!(cost < 40_000, "{cost}");
        // What the cache has answered counts as read.
        run(&transaction, "write other 1").await;
        act(&main, &main, "put f 7 2").await;
        assert_eq!(transaction.commit().await, conflict("/f"));
    });
}

#[test]
fn a_transaction_costs_the_same_in_any_tree_and_recalls_no_other_lease() {
    World::run(1, 2, async |world| {
        let (main, client) = (world.caching_client().await, world.client().await);
        plant(&client).await;
        let (mut costs, mut made) = (Vec::new(), 0);
        for count in [10, 2000] {
            for number in std::mem::replace(&mut made, count)..count {
                run(&main, &format!("write e/{number} 1")).await;
            }
            main.sync().await.unwrap();
            world.pass(15).await;
            let before = world.simulation.sends();
            for value in 0..10 {
                let transaction = client.begin().await.unwrap();
                run(&transaction, &format!("write d/f {value}; write d/{count}.{value} 1")).await;
                transaction.commit().await.unwrap();
            }
            costs.push(world.simulation.sends() - before);
        }
        assert!(costs[1] < costs[0] * 5 / 4, "{costs:?}");

        // With its leases, the other client still needs no server.
        run(&main, "write e/last 1").await;
        let transaction = client.begin().await.unwrap();
        run(&transaction, "write d/f 99").await;
        transaction.commit().await.unwrap();
        world.kill_server(1);
        let write = or(async { Some(try_run(&main, "write e/last 2").await) }, async { None });
        assert_eq!(write.await, Some(Ok(())));
    });
}
