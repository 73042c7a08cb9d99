//! What goes over a link, and what a receiver makes of it.

use std::time::Duration;

use fastrand::Rng;
use futures_lite::future::or;
use plait_client::{Client, FsError, InodeId};
use plait_geo::tampering::{TAMPER, Tamper};
use plait_geo::{Fault, SiteState};

use super::federation::{FOLLOW, Federation, SPLIT, Site, catch_up};
use crate::trees::{branch, label, outline, run};
use crate::world::{Shape, contents, in_root, new_file, seeds};

const MIB: usize = 1 << 20;

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

async fn store(site: &Site, name: &str, bytes: Vec<u8>) {
    let client = site.client().await;
    new_file(&client, in_root(name), bytes).await.close().await.unwrap();
    client.disconnect().await.unwrap();
}

/// The bytes that go either way for a change at `from`.
async fn cost(from: &Site, to: &Site, change: impl Future<Output = ()>) -> u64 {
    let traffic = async || {
        let view = from.view_of(to).await;
        view.sent_bytes + view.received_bytes
    };
    let before = traffic().await;
    change.await;
    from.sync().await;
    traffic().await - before
}

#[test]
fn only_what_has_changed_is_sent_and_that_compressed() {
    Federation::run(0, FOLLOW, async |federation, [a, b]| {
        let mut bytes = noise(0, 12 * MIB);
        assert!(cost(a, b, store(a, "large", bytes.clone())).await > 12 << 20);
        assert!(cost(a, b, a.run("write plain 1 4000000")).await < 100_000);
        for (from, to, offset) in [(a, b, 9 * MIB), (b, a, 5 * MIB + 100)] {
            let (client, page) = (from.client().await, noise(offset as u64, 4096));
            bytes[offset..][..4096].copy_from_slice(&page);
            let write = async {
                let file = client.open(client.resolve(b"large").await.unwrap().id).await.unwrap();
                file.write_at(offset as u64, page.into()).await.unwrap();
            };
            let sent = cost(from, to, write).await;
            assert!(sent < 16_000, "{sent}");
            assert!(contents(&to.client().await, in_root("large")).await == bytes);
        }
        let files: String = (0..300).map(|number| format!("write d/{number} 2;")).collect();
        a.run(&format!("mkdir d; {files}")).await;
        federation.converge().await;
        let sent = cost(a, b, a.run("mv d e; mv large e/large")).await;
        assert!(sent < 4000, "{sent}");
    });
}

#[test]
fn a_transfer_keeps_to_its_limit_and_goes_on_where_it_was_broken_off() {
    for victim in 0..3 {
        Federation::run(1, FOLLOW, async |federation, [a, b]| {
            a.bytes_per_second.set(Some(MIB as u64));
            a.restart_replicator();
            let (bytes, began, client) =
                (noise(1, 40 * MIB), federation.host.now(), b.client().await);
            store(a, "f", bytes.clone()).await;
            federation.pass(30).await;
            assert_eq!(client.lookup(in_root("f")).await.err(), Some(FsError::NotFound));
            match victim {
                0 => federation.simulation.cut_connections(),
                1 => a.crash(),
                _ => b.crash(),
            }
            federation.converge().await;
            let took = (federation.host.now() - began).as_secs();
            assert!((40..64).contains(&took), "{took} s with victim {victim}");
            assert!(contents(&b.client().await, in_root("f")).await == bytes);
        });
    }
}

#[test]
fn changes_are_relayed_between_sites_that_have_no_link() {
    Federation::run(2, FOLLOW, async |federation, [a, b, c, d]| {
        for (one, other) in [(a, c), (a, d), (b, d)] {
            federation.sever(one, other);
        }
        federation.pass(60).await;
        assert_eq!(a.view_of(d).await.state, SiteState::Relayed);
        a.run("write from-a 1 100000").await;
        d.run("write from-d 2").await;
        a.sync().await;
        assert_eq!([a.outline().await, d.outline().await], ["from-a=1 from-d=2"; 2]);
        c.pause().await;
        assert_eq!(a.console().sync().await, Err(Fault::Unreachable(vec![label("c"), label("d")])));
    });
}

/// Looks at `b` all the time, through crashes of both sites.
#[test]
fn a_merge_and_a_transaction_each_arrive_whole_and_with_their_bytes() {
    let names = ["x/1", "x/2", "y/3", "y/4", "5"];
    let write_all = |value: u8| names.map(|name| format!("write {name} {value} 70000;")).concat();
    let look = async |client: &Client| {
        let (view, mut seen) = (client.begin().await?, Vec::new());
        for name in names {
            seen.extend(view.read(name.as_bytes()).await?.iter().step_by(10_000).copied());
        }
        view.abort().await;
        Ok::<_, FsError>(seen)
    };
    for seed in seeds(3, 200) {
        Federation::run(seed, FOLLOW, async |federation, [a, b]| {
            a.run(&format!("mkdir x; mkdir y; {}", write_all(1))).await;
            federation.converge().await;
            let change = async {
                let main = a.client().await;
                run(&a.world.make_tree(&main, branch("t")).await, &write_all(2)).await;
                main.merge(label("t")).await.unwrap();
                let transaction = main.begin().await.unwrap();
                run(&transaction, &write_all(3)).await;
                transaction.commit().await.unwrap();
                federation.simulation.after_sends(1 + federation.host.random_u64() % 3000).await;
                [a, b][seed as usize % 2].crash();
                std::future::pending().await
            };
            let watch = async {
                loop {
                    let client = b.client().await;
                    while let Ok(seen) = look(&client).await {
                        assert_eq!(seen, [seen[0]; 35], "seed {seed}");
                        if seen[0] == 3 {
                            return;
                        }
                        federation.host.sleep(Duration::from_millis(40)).await;
                    }
                }
            };
            or(Box::pin(change), Box::pin(watch)).await;
        });
    }
}

#[test]
fn a_malformed_change_set_is_rejected_whole() {
    let flaws: [Tamper; 5] = [
        |_, register| {
            register.versions.retain(|version| version.content.size != 11);
            true
        },
        |id, register| {
            let own = register.versions.iter_mut().filter(|version| version.content.size == 11);
            own.for_each(|version| version.links[0].place.parent = id);
            true
        },
        |_, register| {
            let own = register.versions.iter_mut().filter(|version| version.content.size == 11);
            own.for_each(|version| version.links[0].place.parent = InodeId(12_345));
            true
        },
        |_, register| {
            let own = register.versions.iter_mut().filter(|version| version.content.size == 11);
            own.for_each(|version| version.mark.generation.0 += 1000);
            true
        },
        |_, register| {
            let own = register.versions.iter_mut().filter(|version| version.content.size == 11);
            own.for_each(|version| version.content.size = 1 << 30);
            true
        },
    ];
    for (number, flaw) in flaws.into_iter().enumerate() {
        Federation::run(3, FOLLOW, async |federation, [a, b]| {
            b.pause().await;
            TAMPER.set(Some(flaw));
            a.run("write good 1; write bad 2 11; mkdir d").await;
            b.resume().await;
            let outcome = b.console().sync().await;
            assert!(matches!(outcome, Err(Fault::Malformed(_))), "flaw {number}: {outcome:?}");
            assert!(b.view_of(a).await.problem.unwrap().contains("rejected whole"));
            assert_eq!(b.outline().await, "");
            TAMPER.set(None);
            assert_eq!(outline(&federation.agreed().await), "bad=2 d/ good=1");
        });
    }
}

#[test]
fn a_full_receiver_says_so_and_goes_on_once_there_is_room() {
    Federation::run(4, FOLLOW, async |federation, [a]| {
        let small = federation.found_with(|shape| Shape { device_blocks: 12_288, ..shape }).await;
        federation.admit(small.clone()).await;
        store(&small, "own", noise(2, 20 * MIB)).await;
        federation.converge().await;
        store(a, "more", noise(3, 20 * MIB)).await;
        assert_eq!(small.console().sync().await, Err(Fault::Full));
        assert!(small.view_of(a).await.problem.unwrap().contains("full"));
        small.run("write note 1").await;
        federation.pass(30).await;
        assert!(a.client().await.lookup(in_root("note")).await.is_ok());
        small.run("rm own").await;
        federation.pass(120).await;
        assert!(contents(&small.client().await, in_root("more")).await == noise(3, 20 * MIB));
        federation.agreed().await;
    });
}

#[test]
fn clocks_that_are_days_apart_change_no_outcome() {
    let outcome = |ahead: [u64; 2]| {
        Federation::run(5, FOLLOW, async |federation, sites @ [a, b]| {
            a.run("write f 1; mkdir d; write g 2").await;
            federation.converge().await;
            a.pause().await;
            for ((site, days), script) in sites.iter().zip(ahead).zip([
                "write f 3; mv d x; chown g 2; write n 5",
                "write f 4; mv d y; chown g 3; write n 6",
            ]) {
                federation.simulation.set_clock_ahead(site.ip(), Duration::from_hours(24 * days));
                let process = federation.simulation.process_at(site.ip());
                let client =
                    site.world.client_in(&process.host(), crate::world::caching(MIB)).await;
                run(&client, script).await;
                client.disconnect().await.unwrap();
            }
            federation.converge().await;
            b.run("write g 7").await;
            federation.agreed().await
        })
    };
    assert_eq!(outcome([9, 0]), outcome([0, 9]));
}

#[test]
fn a_writer_whose_bytes_have_become_a_copy_cannot_spoil_the_other_sides() {
    for shape in [FOLLOW, SPLIT] {
        Federation::run(6, shape, async |federation, [a, b]| {
            a.run("write f 1").await;
            federation.converge().await;
            a.pause().await;
            let mut files = Vec::new();
            for (site, value) in [(a, 2), (b, 3)] {
                let client = site.client().await;
                let file = client.open(client.resolve(b"f").await.unwrap().id).await.unwrap();
                file.write_at(0, vec![value; 10].into()).await.unwrap();
                files.push((file, value));
            }
            federation.converge().await;
            let mut outcomes = Vec::new();
            for (file, value) in &files {
                outcomes.extend(file.write_at(10, vec![*value; 10].into()).await.err());
                file.sync().await.unwrap();
            }
            assert_eq!(outcomes, [FsError::Stale]);
            let tree = federation.agreed().await;
            let files = tree.values().flat_map(|item| &item.contents);
            assert_eq!(files.map(|contents| contents.values().count()).collect::<Vec<_>>(), [1, 1]);
        });
    }
}

#[test]
fn a_copy_keeps_its_name_outside_a_fork_when_an_unaware_site_removes_the_one_inside() {
    Federation::run(8, SPLIT, async |federation, [a, b, courier]| {
        a.run("mkdir d; write d/f 1").await;
        federation.converge().await;
        a.pause().await;
        a.run("write d/f 2").await;
        b.run("mv d e; ln e/f l; write l 3").await;
        catch_up(courier, b).await;
        b.pause().await;
        a.resume().await;
        catch_up(a, courier).await;
        a.run("mkdir e/n").await;
        b.run("rm e/f").await;
        // Both have written the file, so either name may be tagged.
        let tree = outline(&federation.agreed().await).replace("~a", "").replace("~b", "");
        assert_eq!(tree, "d/ d/f=2 e/ e/n/ l=3");
    });
}

#[test]
fn a_large_transfer_gives_way_to_a_reader_and_still_ends() {
    Federation::run(7, FOLLOW, async |federation, [a, b]| {
        b.pause().await;
        store(a, "f", noise(4, 20 * MIB)).await;
        let (reader, watcher) = (a.world.client().await, b.client().await);
        let file = reader.open(reader.resolve(b"f").await.unwrap().id).await.unwrap();
        let read = async {
            loop {
                let reads = (1..9).map(|at| file.read_at(at << 20, 4096));
                futures_util::future::try_join_all(reads).await.unwrap();
            }
        };
        let watch = async {
            b.resume().await;
            federation.pass(2).await;
            let sent = a.view_of(b).await.sent_bytes;
            assert!((4 << 20..14 << 20).contains(&sent), "{sent}");
            federation.pass(6).await;
            watcher.lookup(in_root("f")).await.unwrap();
        };
        or(read, watch).await;
    });
}
