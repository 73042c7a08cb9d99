//! Each side of each operation that spans partitions is killed at each of its steps.
//!
//! A server's steps are its messages: to the node, to another server, and to the client. So each
//! case is run once for every message of the operation, with the kill just as that one is sent.

use std::collections::BTreeSet;

use futures_lite::future::or;
use plait_client::{Client, Cookie, InodeId, Kind, PartitionId, RenameMode};
use plait_model::keys::Table;

use plait_model::{Bucket, decode};

use crate::calls::Call;
use crate::world::{World, contents, directory_on, in_root, new_file, place, problems};

/// `/a`, `/b` and `/c` are on partitions 1, 2 and 3. `a/f`, `b/g` and `a/h` are files on 2, 3 and 2,
/// and `c/h` is another name of `a/h`. `a/d` and `b/e` are empty directories on 3 and 0.
struct Tree {
    directories: [InodeId; 3],
    f: InodeId,
}

async fn plant(client: &Client) -> Tree {
    let [a, b, c] = [
        directory_on(client, in_root("a"), 1).await,
        directory_on(client, in_root("b"), 2).await,
        directory_on(client, in_root("c"), 3).await,
    ];
    let mut files = Vec::new();
    for (born_in, parent, name) in [(b, a, "f"), (c, b, "g"), (b, a, "h")] {
        files.push(new_file(client, place(born_in, "new"), name.repeat(70_000).into()).await.id());
        client
            .rename(place(born_in, "new"), place(parent, name), RenameMode::Replace)
            .await
            .unwrap();
    }
    client.link(files[2], place(c, "h")).await.unwrap();
    directory_on(client, place(a, "d"), 3).await;
    directory_on(client, place(b, "e"), 0).await;
    Tree { directories: [a, b, c], f: files[0] }
}

/// Each path, with its link count and what it holds.
async fn describe(client: &Client) -> BTreeSet<(String, u32, Vec<u8>)> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![(String::new(), InodeId::ROOT)]);
    while let Some((path, parent)) = pending.pop() {
        for entry in client.list(parent, Cookie::default(), 100).await.unwrap().entries {
            let (path, links) = (
                format!("{path}/{}", entry.name),
                client.attributes(entry.inode).await.unwrap().links,
            );
            let mut data = Vec::new();
            if entry.kind == Kind::Directory {
                assert_eq!(
                    client.list(entry.inode, Cookie::default(), 1).await.unwrap().parent,
                    parent
                );
                pending.push((path.clone(), entry.inode));
            } else {
                data = contents(client, place(parent, &entry.name.to_string())).await;
                data.dedup();
            }
            found.insert((path, links, data));
        }
    }
    found
}

/// What was durable at the moment of a kill: whether the name's partition had an errand open, how
/// many back-pointers `f` had, and how many entries `a` had.
type Moment = (bool, usize, usize);

async fn moment(world: &World, tree: &Tree) -> Moment {
    let has_errand = world
        .home(1)
        .intentions(None, 100)
        .await
        .unwrap()
        .iter()
        .any(|found| found.id.0 >> 64 == 2);
    let pointers = world.shelf(2).scan(Table::Names.of(tree.f, 0), 10).await.unwrap();
    let buckets = world.shelf(1).scan(Table::Entries.of(tree.directories[0], 0), 10).await.unwrap();
    (
        has_errand,
        pointers.len(),
        buckets.iter().map(|(_, bucket)| decode::<Bucket>(bucket).unwrap().entries().count()).sum(),
    )
}

/// Returns the moments at which the first of the `sides` was killed.
fn kill_at_each_step(sides: &[u8], call: impl Fn(&Tree) -> Call) -> BTreeSet<Moment> {
    let (before, after) = World::run(0, 4, async |world| {
        let client = world.client().await;
        let (call, before) = (call(&plant(&client).await), describe(&client).await);
        call.make(&client).await.unwrap();
        (before, describe(&client).await)
    });
    let mut moments = BTreeSet::new();
    let everyone = [sides];
    let alone = if std::env::var_os("PLAIT_SOAK").is_some() { sides } else { &sides[..1] };
    for victims in alone.chunks(1).chain(everyone) {
        // The client either waits and asks again, or dies too and leaves it all to recovery.
        for step in 1u64.. {
            let client_dies = step % 2 == 0;
            let was_under_way = World::run(0, 4, async |world| {
                let process = world.simulation.process();
                let client = world.client_in(&process.host(), Default::default()).await;
                let tree = plant(&client).await;
                let call = call(&tree);
                world.host.sleep(std::time::Duration::from_millis(1500)).await;
                let mut work = Box::pin(call.make(&client));
                let finished = async {
                    (&mut work).await.unwrap();
                    false
                };
                let step_reached = async {
                    world.simulation.after_sends(step.div_ceil(2)).await;
                    true
                };
                let was_under_way = or(finished, step_reached).await;
                victims.iter().for_each(|&victim| world.kill_server(victim));
                if client_dies {
                    process.kill();
                }
                if victims == &sides[..1] {
                    world.host.sleep(std::time::Duration::from_millis(20)).await;
                    moments.insert(moment(world, &tree).await);
                }
                victims.iter().for_each(|&victim| world.restart_server(victim));

                let context = format!("{call:?}, killing {victims:?} at {step}");
                if was_under_way && !client_dies {
                    assert!(work.await.is_ok(), "{context}");
                }
                let observer = world.client().await;
                assert_eq!(problems(&observer).await, [""; 0], "{context}");
                if client_dies {
                    world.pass(15).await;
                }
                let found = describe(&observer).await;
                assert!(
                    found == after || found == before && client_dies && was_under_way,
                    "{context}: {found:#?}"
                );
                assert_eq!(problems(&observer).await, [""; 0], "{context}");
                observer.disconnect().await.unwrap();
                process.kill();
                world.assert_at_rest().await;
                was_under_way
            });
            if !was_under_way && client_dies {
                break;
            }
        }
    }
    moments
}

#[test]
fn a_link_is_whole_or_absent_after_any_crash() {
    let moments =
        kill_at_each_step(&[1, 2], |tree| Call::Link(place(tree.directories[0], "new"), tree.f));
    // Not begun; the paper's X1 and X2; and done. The entry and the close are one write, so its X3 is that too.
    assert_eq!(moments, [(false, 1, 3), (true, 1, 3), (true, 2, 3), (false, 2, 4)].into());
}

#[test]
fn an_unlink_is_whole_or_absent_after_any_crash() {
    let moments =
        kill_at_each_step(&[1, 2], |tree| Call::Remove(place(tree.directories[0], "f"), false));
    // Not begun; the paper's X2 and X3. The log and the entry are one write, so its X1 is X2 too.
    assert_eq!(moments, [(false, 1, 3), (true, 1, 2), (true, 0, 2)].into());
}

#[test]
fn making_and_removing_a_directory_is_whole_or_absent_after_any_crash() {
    // The next directory in `a` is born on partition 0.
    let moments =
        kill_at_each_step(&[1, 0], |tree| Call::Create(place(tree.directories[0], "new"), true));
    assert!(moments.contains(&(true, 1, 3)), "the directory was not made elsewhere");
    kill_at_each_step(&[1, 3], |tree| Call::Remove(place(tree.directories[0], "d"), true));
}

fn rename(sides: &[u8], from: (usize, &str), to: (usize, &str), mode: RenameMode) {
    kill_at_each_step(sides, |tree| {
        Call::Rename(
            place(tree.directories[from.0], from.1),
            place(tree.directories[to.0], to.1),
            mode,
        )
    });
}

#[test]
fn a_rename_over_a_file_is_whole_or_absent_after_any_crash() {
    rename(&[1, 2, 3], (0, "f"), (1, "g"), RenameMode::Replace);
}

#[test]
fn a_rename_over_a_directory_is_whole_or_absent_after_any_crash() {
    rename(&[1, 0, 2, 3], (1, "e"), (0, "d"), RenameMode::Replace);
}

#[test]
fn an_exchange_is_whole_or_absent_after_any_crash() {
    rename(&[1, 0, 2, 3], (0, "d"), (2, "h"), RenameMode::Exchange);
}

#[test]
fn a_migration_is_whole_or_absent_after_any_crash() {
    kill_at_each_step(&[2, 0], |tree| Call::Migrate(tree.f, PartitionId(0)));
    kill_at_each_step(&[1, 2], |tree| Call::Migrate(tree.directories[0], PartitionId(2)));
}
