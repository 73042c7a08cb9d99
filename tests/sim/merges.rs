//! What merges of real branches come to.

use std::collections::BTreeSet;
use std::ops::RangeFrom;

use fastrand::Rng;
use plait_client::{Client, ConflictKind, MergeStyle, PartitionId};

use crate::model::Runs;
use crate::trees::{Picture, branch, label, outline, picture, run, scramble, short, values};
use crate::world::{Shape, World, problems, seeds};

fn in_style<T>(seed: u64, merge_style: MergeStyle, test: impl AsyncFnOnce(&World) -> T) -> T {
    World::run_with(
        seed,
        Shape { partitions: 1 + seed as u16 % 3, merge_style, ..Shape::LONE },
        test,
    )
}

/// Scrambles a tree, and notes the values that have lost a name by that.
async fn change(
    client: &Client,
    (random, unused): &mut (Rng, RangeFrom<u8>),
    count: usize,
    ended: &mut BTreeSet<u8>,
) {
    let names = |tree: &Picture, value| {
        tree.values()
            .filter(|item| item.contents.iter().flat_map(Runs::values).any(|own| own == value))
            .count()
    };
    for _ in 0..count {
        let before = picture(client).await;
        scramble(client, random, unused, 1).await;
        let after = picture(client).await;
        ended.extend(
            values(&before)
                .into_iter()
                .filter(|&value| names(&after, value) < names(&before, value)),
        );
    }
}

/// Makes three branches, changes them and main, and merges them in this order.
fn merge_in_order(seed: u64, style: MergeStyle, order: [&str; 3]) -> Picture {
    in_style(seed, style, async |world| {
        let (main, mut random, mut unused) =
            (world.caching_client().await, Rng::with_seed(seed), 1..);
        scramble(&main, &mut random, &mut unused, 14).await;
        let (base, mut sides) = (picture(&main).await, Vec::new());
        for name in ["a", "b", "c"] {
            sides.push(world.make_tree(&main, branch(name)).await);
        }
        let mut written = BTreeSet::new();
        for side in sides.iter().chain([&main]) {
            let count = random.usize(..7);
            let script = scramble(side, &mut random, &mut unused, count).await;
            if std::env::var_os("PLAIT_SEED").is_some() {
                eprintln!("{}: {}", outline(&base), script.join("; "));
            }
            written.extend(&values(&picture(side).await) - &values(&base));
        }
        let partitions = world.shape.partitions as u8;
        for item in picture(&main).await.values().filter(|_| random.u8(..4) == 0) {
            main.migrate(item.id, PartitionId(item.id.0 as u8 % partitions)).await.unwrap();
        }
        for name in order {
            let before = picture(&main).await;
            let preview = main.preview_merge(label(name)).await.unwrap();
            assert_eq!(picture(&main).await, before);
            let merged = main.merge(label(name)).await.unwrap();
            let paths = |all: &[plait_client::OpenConflict]| {
                all.iter().map(|one| one.path.clone()).collect::<Vec<_>>()
            };
            assert_eq!(paths(&preview.conflicts), paths(&merged.conflicts));
            assert_eq!(problems(&main).await, [""; 0]);
        }
        let result = picture(&main).await;
        assert!(
            written.is_subset(&values(&result)),
            "{written:?} are not all in {}",
            outline(&result)
        );
        let listed: Vec<_> = main
            .conflicts()
            .await
            .unwrap()
            .into_iter()
            .map(|one| String::from_utf8(one.path).unwrap())
            .collect();
        for copy in
            result.keys().filter(|path| path.rsplit('/').next().unwrap().contains(".conflict-"))
        {
            assert!(listed.contains(copy), "{copy} is not among {listed:?}");
        }
        for side in sides {
            side.disconnect().await.unwrap();
        }
        world.assert_nothing_leaks(main).await;
        result
    })
}

#[test]
fn any_order_of_merges_gives_one_tree_and_loses_no_write() {
    for seed in seeds(24, 2000) {
        eprintln!("seed {seed}");
        let style = [MergeStyle::Follow, MergeStyle::Split][seed as usize % 2];
        let other = [["c", "b", "a"], ["b", "c", "a"], ["c", "a", "b"]][seed as usize / 2 % 3];
        let [one, other] = [["a", "b", "c"], other].map(|order| merge_in_order(seed, style, order));
        assert_eq!(outline(&one), outline(&other));
        // Which side of a fork keeps the inode numbers depends on which came first.
        if style == MergeStyle::Follow {
            assert_eq!(one, other);
        }
    }
}

#[test]
fn branches_that_start_at_different_times_lose_no_write() {
    for seed in seeds(16, 2000) {
        eprintln!("seed {seed}");
        in_style(seed, [MergeStyle::Follow, MergeStyle::Split][seed as usize % 2], async |world| {
            let (main, mut dice) = (world.caching_client().await, (Rng::with_seed(seed), 1..));
            let (mut open, mut ended) = (Vec::new(), BTreeSet::new());
            scramble(&main, &mut dice.0, &mut dice.1, 10).await;
            for name in (0..12).map(|number| format!("b{number}")) {
                let side = world.make_tree(&main, branch(&name)).await;
                change(&side, &mut dice, 3, &mut ended).await;
                open.push((name, side));
                let count = dice.0.usize(..2);
                change(&main, &mut dice, count, &mut ended).await;
                while open.len() > dice.0.usize(..4) {
                    let (name, side) = open.swap_remove(dice.0.usize(..open.len()));
                    let sides = [picture(&main).await, picture(&side).await];
                    main.merge(label(&name)).await.unwrap();
                    let result = picture(&main).await;
                    let due = &(&values(&sides[0]) | &values(&sides[1])) - &ended;
                    assert!(
                        due.is_subset(&values(&result)),
                        "{due:?} {:#?}",
                        [&sides[0], &sides[1], &result].map(outline)
                    );
                    assert_eq!(problems(&main).await, [""; 0]);
                    side.disconnect().await.unwrap();
                }
            }
            for (_, side) in open {
                side.disconnect().await.unwrap();
            }
            world.assert_nothing_leaks(main).await;
        });
    }
}

#[test]
fn a_branch_that_meets_nothing_becomes_main() {
    for seed in seeds(6, 300) {
        in_style(seed, [MergeStyle::Follow, MergeStyle::Split][seed as usize % 2], async |world| {
            let (main, mut random, mut unused) =
                (world.caching_client().await, Rng::with_seed(seed), 1..);
            scramble(&main, &mut random, &mut unused, 20).await;
            let side = world.make_tree(&main, branch("b")).await;
            scramble(&side, &mut random, &mut unused, 20).await;
            let (preview, changes) = (
                main.preview_merge(label("b")).await.unwrap(),
                main.branch_diff(label("b")).await.unwrap(),
            );
            assert_eq!(preview.differences, changes);
            assert!(main.merge(label("b")).await.unwrap().conflicts.is_empty());
            assert_eq!(picture(&main).await, picture(&side).await, "seed {seed}");
        });
    }
}

/// A step is `+b` to make a branch, `=b` to merge it, or `b: commands`.
fn check(start: &str, steps: &[&str], [follow, split]: [&str; 2]) {
    for (style, expected) in [(MergeStyle::Follow, follow), (MergeStyle::Split, split)] {
        in_style(1, style, async |world| {
            let main = world.caching_client().await;
            run(&main, start).await;
            for step in steps {
                match (step.split_at(1), step.split_once(':')) {
                    (_, Some(("main", script))) => {
                        run(&main, &with_copies(&main, script).await).await
                    }
                    (_, Some((name, script))) => {
                        let side = world.client_of(&branch(name)).await;
                        run(&side, &with_copies(&side, script).await).await;
                        side.disconnect().await.unwrap();
                    }
                    (("+", name), _) => drop(main.create_tree(branch(name), None).await.unwrap()),
                    ((_, name), _) => drop(main.merge(label(name)).await.unwrap()),
                }
            }
            assert_eq!(outline(&picture(&main).await), expected, "{style:?} {steps:?}");
            world.assert_nothing_leaks(main).await;
        });
    }
}

/// Spells out the names of conflict copies. `f~a` is `f` if that has kept its name.
async fn with_copies(client: &Client, script: &str) -> String {
    let tree = picture(client).await;
    let word = |word: &str| match word.split_once('~') {
        Some((stem, _)) => tree
            .keys()
            .find(|path| short(path) == format!("/{word}"))
            .cloned()
            .unwrap_or(stem.into()),
        None => word.into(),
    };
    script.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_version_that_has_been_followed_leaves_no_copy() {
    let [a1, a2, b] = ["a: write f 2", "c: write f 3", "b: write f 4"];
    let expected = ["f=4 f~c=3", "f~b=4 f~c=3"];
    check("write f 1", &["+a", "+b", a1, b, "=a", "+c", a2, "=b", "=c"], expected);
    check("write f 1", &["+a", "+b", a1, b, "=a", "+c", a2, "=c", "=b"], expected);
}

#[test]
fn changing_what_a_merge_has_left_is_an_ordinary_change() {
    let start = ["+a", "+b", "+c", "a: write f 2", "b: write f 3", "c: chmod f 700", "=a", "=b"];
    let rows: [(&[_], _); 4] = [
        (&["main: write f~a 5", "=c"], ["f=5 f~b=3", "f~a=5 f~b=3"]),
        (&["main: rm f~b", "=c"], ["f=2", "f~a=2"]),
        (&["main: mv f~b g", "=c"], ["f=2 g=3", "f~a=2 g=3"]),
        (&["+d", "d: write f~b 6", "=c", "=d"], ["f=2 f~b=6", "f~a=2 f~b=6"]),
    ];
    for (steps, expected) in rows {
        check("write f 1", &[&start, steps].concat(), expected);
    }
}

#[test]
fn a_directory_stays_only_while_something_lives_in_it() {
    let steps =
        ["+a", "+b", "a: rm d/f; rmdir d", "b: write d/n 2", "=b", "+c", "c: rm d/n", "=a", "=c"];
    check("mkdir d; write d/f 1", &steps, ["", "d/"]);
}

/// The steps change main, and branches `a` and `b`, which are then merged.
fn check_in_both_orders(start: &str, steps: &[&str], outcomes: [&str; 2]) {
    for order in [["=a", "=b"], ["=b", "=a"]] {
        check(start, &[&["+a", "+b"], steps, &order].concat(), outcomes);
    }
}

#[test]
fn each_side_of_a_fork_keeps_its_own_bytes() {
    check_in_both_orders(
        "mkdir d; write d/f 1; write d/g 3",
        &["a: mv d e", "b: write d/f 2; rm d/g"],
        ["e/ e/f=2", "d/ d/f=2 e/ e/f=1 e/g=3"],
    );
}

#[test]
fn a_change_of_attributes_does_not_hide_a_fork() {
    let steps = ["main: mv d e", "a: chmod d 700", "b: rm d/f"];
    check_in_both_orders("mkdir d; write d/f 1", &steps, ["e/", "d/ e/ e/f=1"]);
}

#[test]
fn what_a_side_moves_out_of_a_fork_stays_in_the_other_place() {
    let steps = ["a: mv d/f h", "b: mv d e"];
    check_in_both_orders("mkdir d; write d/f 1", &steps, ["e/ h=1", "d/ e/ e/f=1 h=1"]);
    check_in_both_orders(
        "mkdir c; mkdir d; mkdir d/x",
        &["a: mv d/x c/x; write c/x/n 2", "b: mv d e; mv c g"],
        ["e/ g/ g/x/ g/x/n=2", "c/ c/x/ c/x/n=2 d/ e/ e/x/ g/"],
    );
}

#[test]
fn a_fork_within_a_fork_is_the_same_in_any_order() {
    check_in_both_orders(
        "mkdir d; mkdir d/s; write d/s/f 1",
        &["main: mv d e", "a: write d/s/f 2", "b: mv d/s d/t"],
        ["e/ e/t/ e/t/f=2", "d/ d/s/ d/s/f=2 d/t/ d/t/f=1 e/ e/s/ e/s/f=1"],
    );
}

#[test]
fn resolving_keeps_the_chosen_version_and_a_copy_shares_its_blocks() {
    for (style, chosen, expected) in [
        (MergeStyle::Follow, "f~b", "f=3"),
        (MergeStyle::Follow, "f", "f=2"),
        (MergeStyle::Split, "f~b", "f=3"),
    ] {
        in_style(1, style, async |world| {
            let main = world.caching_client().await;
            run(&main, "write f 1").await;
            let side = world.make_tree(&main, branch("b")).await;
            run(&main, "write f 2").await;
            run(&side, "write f 3 20000000").await;
            let free = side.usage().await.unwrap().free_bytes;
            let conflicts = main.merge(label("b")).await.unwrap().conflicts;
            assert!(free.saturating_sub(main.usage().await.unwrap().free_bytes) < 1 << 20);
            let copy = conflicts.iter().find(|one| one.origins[0] == label("b")).unwrap();
            assert_eq!(
                (copy.kind, &copy.origins[1], copy.original.as_deref()),
                (ConflictKind::Copy, &label("main"), Some(&b"/f"[..]))
            );
            let path = format!("/{}", with_copies(&main, chosen).await.trim_start_matches('/'));
            assert_eq!(
                main.resolve_conflicts(path.as_bytes()).await.unwrap().len(),
                conflicts.len()
            );
            assert_eq!(outline(&picture(&main).await), expected);
            assert!(main.conflicts().await.unwrap().is_empty());
        });
    }
}

#[test]
fn what_a_branch_has_left_alone_does_not_undo_an_older_branchs_change() {
    in_style(1, MergeStyle::Follow, async |world| {
        let main = world.caching_client().await;
        run(&main, "write f 1; write gone 1").await;
        for (name, script) in [
            ("a", "chmod f 775; rm gone"),
            ("b", "chown f 3; chmod gone 700"),
            ("c", "xattr f x 1"),
        ] {
            run(&world.make_tree(&main, branch(name)).await, script).await;
            run(&main, "write f 2").await;
        }
        for name in ["a", "b", "c"] {
            main.merge(label(name)).await.unwrap();
        }
        let file = &picture(&main).await["/f"];
        assert_eq!((file.mode, file.user, file.xattrs.len()), (0o775, 3, 1));
        let conflicts = main.conflicts().await.unwrap();
        let conflicts: Vec<_> = conflicts.iter().map(|one| (one.kind, &one.origins)).collect();
        assert_eq!(conflicts, [(ConflictKind::Removed, &[label("a"), label("b")])]);
    });
}

#[test]
fn bytes_that_a_merge_has_moved_to_another_inode_are_new_to_a_branch() {
    let steps = [
        "+b",
        "main: write f 2",
        "+d",
        "b: write f 3",
        "=b",
        "+c",
        "d: rm f",
        "=d",
        "c: write f~main 4",
        "=c",
    ];
    check("write f 1", &steps, ["f=3 f~c=4", "f~b=3 f~c=4"]);
}
