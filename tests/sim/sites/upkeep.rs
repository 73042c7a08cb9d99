//! The log and the delete markers stay small, and differences are found and mended.

use plait_geo::tampering::TAMPER;

use super::federation::{FOLLOW, Federation, OWNED, SPLIT};
use crate::trees::{outline, try_run};
use crate::world::Shape;

fn for_each_file(command: &str) -> String {
    (0..40).map(|number| command.replace('#', &number.to_string())).collect()
}

#[test]
fn the_log_and_the_markers_go_once_every_site_has_caught_up() {
    for shape in [FOLLOW, SPLIT, OWNED] {
        Federation::run(0, shape, async |federation, [a, b, c]| {
            let top = if shape.policy == OWNED.policy { "a/d" } else { "d" };
            a.run(&format!("mkdir {top}; {}", for_each_file(&format!("write {top}/f# 1 70000;"))))
                .await;
            federation.converge().await;
            federation.pass(20).await;
            c.pause().await;
            a.run(&format!("{} rmdir {top}", for_each_file(&format!("rm {top}/f#;")))).await;
            federation.pass(60).await;
            let waiting = b.console().list().await.unwrap();
            assert_eq!(waiting.delete_markers, 41);
            assert!(waiting.log_entries >= 41);
            let lagging = a.view_of(c).await;
            assert!(lagging.lag_changes >= 41 && lagging.lag.as_secs() > 50, "{lagging:?}");
            federation.agreed().await;
            federation.pass(30).await;
            for site in [a, b, c] {
                let (overview, books) = (site.console().list().await.unwrap(), site.world.groups());
                assert_eq!((overview.log_entries, overview.delete_markers), (0, 0));
                assert!(overview.sites.iter().all(|view| view.lag_changes == 0));
                // They are gone, and not just uncounted: what is left are the root and the top folders.
                let (books, tops) =
                    (plait_sites::Books::new(&books), if top == "d" { 0 } else { 3 });
                assert_eq!(books.all(plait_sites::keys::LOG).all().await.unwrap().len(), 0);
                assert_eq!(
                    books.all(plait_sites::keys::RECORDS).all().await.unwrap().len(),
                    1 + tops
                );
                assert_eq!(site.world.objects().await, 0);
            }
        });
    }
}

#[test]
fn a_site_that_stays_away_past_the_limit_gets_the_state_and_keeps_its_work() {
    Federation::run(1, FOLLOW, async |federation, sites @ [a, b, c]| {
        for site in sites {
            site.log_entries_max.set(Some(10));
            site.restart_replicator();
        }
        a.run("mkdir d; write d/f 1; write removed 2; write edited 3; write mine 4").await;
        federation.converge().await;
        c.pause().await;
        c.run("write d/offline 5; write edited 6; rm mine").await;
        a.run("rm d/f; rmdir d; rm removed; rm edited").await;
        for round in ["write f# 7;", "rm f#;", "write kept 8;"] {
            a.run(&for_each_file(round)).await;
            federation.pass(20).await;
            for site in [a, b] {
                let ledger = site.ledger().await;
                assert!(ledger.entries <= 10 && ledger.markers <= 10, "{ledger:?}");
            }
        }
        assert_eq!(outline(&federation.agreed().await), "d/ d/offline=5 edited=6 kept=8");
    });
}

#[test]
fn a_site_that_is_cut_off_frees_what_its_users_remove() {
    Federation::run(2, FOLLOW, async |federation, [a, b]| {
        a.run("write f 1 3000000").await;
        federation.converge().await;
        federation.sever(a, b);
        a.run("rm f; write passing 2 3000000").await;
        federation.pass(60).await;
        a.run("rm passing").await;
        federation.pass(90).await;
        assert_eq!(a.world.objects().await, 0);
        federation.simulation.mend();
        assert_eq!(outline(&federation.agreed().await), "");
    });
}

#[test]
fn verify_finds_what_differs_and_a_repair_loses_neither_side() {
    Federation::run(3, FOLLOW, async |federation, [a, b]| {
        a.run("mkdir d; write d/same 1; write d/stale 2 70000; write d/mode 3").await;
        federation.converge().await;
        TAMPER.set(Some(|_, _| false));
        a.run("write d/stale 4 70000; chmod d/mode 600; write d/missing 5").await;
        federation.converge().await;
        TAMPER.set(None);
        let found = a.console().verify(false).await.unwrap().differences;
        let mut found: Vec<_> =
            found.iter().map(|it| format!("{} {}", it.path, it.problem)).collect();
        found.retain(|line| !line.starts_with("/d "));
        found.sort();
        assert_eq!(
            found,
            [
                "/d/missing is missing there",
                "/d/mode has other names or attributes",
                "/d/stale has other bytes"
            ]
        );
        let mended = b.console().verify(true).await.unwrap();
        assert!(mended.differences.is_empty() && mended.repaired.len() >= 3, "{mended:?}");
        let tree = federation.agreed().await;
        assert_eq!(crate::trees::values(&tree), [1, 2, 3, 4, 5].into(), "{}", outline(&tree));
    });
}

#[test]
fn a_repair_replaces_bytes_that_the_disk_has_lost() {
    Federation::run(4, FOLLOW, async |federation, [a, b]| {
        a.run("write f 77 300000").await;
        federation.converge().await;
        federation.pass(30).await;
        let medium = &b.world.node(0).medium;
        for addr in medium.find(|block| block.iter().all(|&byte| byte == 77)) {
            medium.flip_bit(addr, 9);
        }
        let found = a.console().verify(false).await.unwrap().differences;
        assert_eq!(
            found.iter().map(|it| &it.problem).collect::<Vec<_>>(),
            ["cannot be read there"]
        );
        assert!(a.console().verify(true).await.unwrap().differences.is_empty());
        assert_eq!(outline(&federation.agreed().await), "f=77");
    });
}

#[test]
fn long_entries_count_for_their_size_and_cost_no_more_than_that() {
    let sends = |links: usize| {
        Federation::run(5, FOLLOW, async |federation, [a, b, c]| {
            let script: String = (0..links).map(|number| format!("ln f {number:0200};")).collect();
            a.pause().await;
            c.pause().await;
            a.run(&format!("write f 1; {script}")).await;
            let before = federation.simulation.sends();
            a.resume().await;
            federation.pass(10).await;
            assert!(b.ledger().await.entries > links as u64 / 3);
            federation.simulation.sends() - before
        })
    };
    let (few, many) = (sends(100), sends(400));
    assert!(many < 5 * few, "{few} and {many}");
}

#[test]
fn a_site_that_its_own_users_have_filled_goes_on_once_they_remove_something() {
    Federation::run(6, FOLLOW, async |federation, [a]| {
        let b = federation.found_with(|shape| Shape { device_blocks: 50_000, ..shape }).await;
        federation.admit(b.clone()).await;
        a.run("write old 1 30000000").await;
        federation.converge().await;
        b.pause().await;
        let client = a.world.client().await;
        for length in [4_000_000, 100_000, 10] {
            let mut names = 0..;
            while try_run(&client, &format!("write f{length}-{} 2 {length}", names.next().unwrap()))
                .await
                .is_ok()
            {}
        }
        b.resume().await;
        federation.pass(10).await;
        try_run(&client, "rm old").await.unwrap();
        federation.pass(120).await;
        assert!(!federation.agreed().await.contains_key("/old"));
    });
}
