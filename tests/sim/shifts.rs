//! Clients that all keep changing one directory take it in shifts.

use std::cell::Cell;
use std::time::Duration;

use futures_lite::future::zip;
use futures_util::future::join_all;
use plait_client::{Client, FsError, NewKind};

use crate::world::{World, directory_on, in_root, node, place, problems, seeds};

/// What a program and its kernel take between two calls.
const PAUSE: Duration = Duration::from_micros(50);

#[test]
fn each_name_is_made_once_with_few_flushes_and_a_reader_is_not_shut_out() {
    for seed in seeds(2, 100) {
        World::run(seed, 1, async |world| {
            let clients = join_all((0..3).map(|_| world.caching_client())).await;
            let directory = directory_on(&clients[0], in_root("d"), 0).await;
            let (before, latest) = (world.counters(0).await.batches, Cell::new(None));
            let (made, working) = (Cell::new(0), Cell::new(2));
            // The two meet in the middle.
            let work = async |client: &Client, numbers: Vec<u32>| {
                for number in numbers {
                    let name = place(directory, &number.to_string());
                    drop(client.lookup(name.clone()).await);
                    match client.create(name, node(NewKind::File)).await {
                        Err(FsError::Exists) => {}
                        outcome => made.update(|count| outcome.map(|_| count + 1).unwrap()),
                    }
                    latest.set(Some(number));
                    world.host.sleep(PAUSE).await;
                }
                working.update(|count| count - 1);
            };
            let read = async {
                let mut longest = Duration::ZERO;
                while working.get() > 0 {
                    world.host.sleep(Duration::from_millis(40)).await;
                    let (began, Some(number)) = (world.host.now(), latest.get()) else { continue };
                    clients[2].lookup(place(directory, &number.to_string())).await.unwrap();
                    longest = longest.max(world.host.now() - began);
                }
                longest
            };
            let up = work(&clients[0], (0..400).collect());
            let down = work(&clients[1], (200..600).rev().collect());
            let (_, longest) = zip(zip(up, down), read).await;
            join_all(clients.iter().map(Client::sync)).await.into_iter().for_each(Result::unwrap);
            let batches = world.counters(0).await.batches - before;
            assert_eq!(made.get(), 600);
            assert!(batches < 150, "{batches} batches");
            assert!(longest < Duration::from_millis(50), "a lookup has waited for {longest:?}");
            assert_eq!(problems(&clients[2]).await, [""; 0]);
        });
    }
}
