//! Concurrent change sets and their outcomes, in the words of [`outline`](super::outline).

use plait_model::{Mark, MergeStyle, TreeId};

use super::outline::{outline, words};
use super::{Desk, STYLES, joined, site, start};

/// What A, B and so on do, and the outcomes in follow and in split.
///
/// In `x | y`, `x` holds where A is preferred and `y` where B is. Three sides have A preferred to B
/// and B to C.
type Row = (&'static [&'static str], &'static str, &'static str);

const SAME: &str = "as in follow";
const LABELS: [&str; 3] = ["A", "B", "C"];

/// How the sides' change sets are marked.
#[derive(Clone, Copy, Debug)]
enum Form {
    Sites,
    /// The preferred side is main, and the others are branches.
    MainAndBranches,
    Branches,
}

fn orders(sides: usize) -> Vec<Vec<usize>> {
    let all = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
    let fitting = all.iter().filter(|order| order[sides..].iter().all(|&side| side >= sides));
    fitting.map(|order| order[..sides].to_vec()).collect()
}

/// `ranking` has the preferred side first. Every order of arrival must give the same tree.
fn merge(
    style: MergeStyle,
    setup: &str,
    scripts: &[&str],
    ranking: &[usize],
    form: Form,
) -> Vec<String> {
    let mut desk = Desk::new(style);
    let base = site(1, LABELS[ranking[0]], &start(&mut desk, setup));
    let trees: Vec<_> = ranking.iter().map(|&side| desk.edited(&base, scripts[side])).collect();
    let is_main = |rank| matches!(form, Form::MainAndBranches) && rank == 0;
    let arrive = |order: &Vec<usize>| {
        let mut all = base.clone();
        // A branch's generation is that of its merge, so main's own changes come before any.
        let (main, others): (Vec<usize>, Vec<_>) = order.iter().partition(|&&rank| is_main(rank));
        for rank in main.into_iter().chain(others) {
            let (label, tree) = (LABELS[ranking[rank]], &trees[rank]);
            if let Form::Sites = form {
                let mut own = site(rank as u16 + 1, label, &base);
                own.commit(style, tree).unwrap();
                all = joined(&own, &all);
            } else if is_main(rank) {
                all.commit(style, tree).unwrap();
            } else {
                let branch = (TreeId(rank as u64 + 1), label.parse().unwrap());
                all.merge_branch(style, &base, branch, tree).unwrap();
            }
        }
        all.view(style).unwrap()
    };
    let side = |mark: Mark| match u64::from(mark.site.0).max(mark.author.0) {
        0 => 'O',
        number => char::from(b'A' + ranking[number as usize - 1] as u8),
    };
    let (before, views) =
        (base.view(style).unwrap(), orders(scripts.len()).iter().map(arrive).collect::<Vec<_>>());
    for view in &views {
        assert_eq!(view.inodes, views[0].inodes, "{scripts:?} in {style:?} as {form:?}");
        assert_eq!(outline(&before, view, side), outline(&before, &views[0], side));
    }
    outline(&before, &views[0], side)
}

fn check(setup: &str, rows: &[Row]) {
    let mut wrong = Vec::new();
    for &(scripts, follow, split) in rows {
        for (style, outcomes) in STYLES.into_iter().zip([follow, split]) {
            let outcomes = if outcomes == SAME { follow } else { outcomes };
            let (first, second) = outcomes.split_once('|').unwrap_or((outcomes, outcomes));
            let cases: &[(&[usize], _)] = match scripts.len() {
                2 => &[(&[0, 1], first), (&[1, 0], second)],
                _ => &[(&[0, 1, 2], first)],
            };
            for (ranking, expected) in cases {
                let forms = [Form::Sites, Form::MainAndBranches, Form::Branches];
                let got = forms.map(|form| (form, merge(style, setup, scripts, ranking, form)));
                if let Some((form, got)) = got.iter().find(|(_, got)| *got != words(expected)) {
                    let got = got.join(" ");
                    wrong.push(format!("{scripts:?} {style:?} {ranking:?} {form:?}: {got}"));
                }
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
#[rustfmt::skip]
fn two_sides_merge_as_each_style_says() {
    check("", &[
        (&["write f A", "write f B"],
            "f=A f~B=B Copy(B,A) | f=B f~A=A Copy(A,B)",
            "-f f~A=A f~B=B Copy(A,B) Copy(B,A)"),
        (&["write f X", "write f X"], "f=X", "-f f~A=X f~B=X Copy(A,B) Copy(B,A)"),
        (&["rm f", "rm f"], "-f", SAME),
        (&["rm f", "write f B"], "f=B Kept(B,A)", "-f f~B=B Copy(B,A)"),
        (&["create n A", "create n B"],
            "n=A n~B=B Copy(B,A) | n=B n~A=A Copy(A,B)",
            "n~A=A n~B=B Copy(A,B) Copy(B,A)"),
        (&["mkdir n; create n/a A", "mkdir n; create n/b B"], "n/ n/a=A n/b=B", SAME),
        (&["mkdir n", "create n B"], "n/ n~B=B Copy(B,A)", SAME),
        (&["rm -r d", "create d/n B"], "-d/f -d/g d/n=B Kept(B,A)", SAME),
        (&["rm -r d", "write d/f B"],
            "d/f=B -d/g Kept(B,A) Kept(B,A)",
            "-d/f -d/g d/f~B=B Kept(B,A) Copy(B,A)"),
        (&["mv f g", "write f B"], "-f g=B", "-f g=f f~B=B Copy(B,A)"),
        (&["mv f g", "rm f"], "-f g=f Kept(A,B)", "-f g~A=f Copy(A,B)"),
        (&["mv f g", "mv f h"], "-f g=f#2 h=f#2", SAME),
        (&["ln f n", "ln f n"], "f=f#2 n=f#2", "f=f#3 n~A=f#3 n~B=f#3 Copy(A,B) Copy(B,A)"),
        (&["mv d e", "create d/n B"],
            "-d e/ e/f=df e/g=dg e/n=B",
            "e/ e/f=df e/g=dg d/n=B Fork(B,A) | e/ e/f=df e/g=dg d/n=B Fork(A,B)"),
        (&["mv d x", "mv d y"],
            "-d x/ x/f=df x/g=dg Move(A,B) | -d y/ y/f=df y/g=dg Move(B,A)",
            "-d x/ x/f=df x/g=dg y/ y/f=df y/g=dg Fork(B,A) \
             | -d x/ x/f=df x/g=dg y/ y/f=df y/g=dg Fork(A,B)"),
        (&["mv foo bar/foo", "mv bar foo/bar"],
            "-foo bar/foo/ Move(A,B) | -bar foo/bar/ Move(B,A)",
            "foo/bar/ bar/foo/ Fork(B,A) Fork(B,A) | foo/bar/ bar/foo/ Fork(A,B) Fork(A,B)"),
        (&["chmod f 664", "chmod f 640"], "f=f:660", SAME),
    ]);
    check("chmod f 6755", &[(&["chown f 7 0", "chown f 8 0"], "f=f:755@8.0 Owner(B,A)", SAME)]);
}

#[test]
#[rustfmt::skip]
fn attributes_merge_one_by_one_and_make_no_copy() {
    check("xattr f old 0", &[
        (&["xattr f a 1", "xattr f b 2"], "f=f[a=1][b=2][old=0]", SAME),
        (&["xattr f old 1", "xattr f old 2"], "f=f[old=2] Attribute(B,A)", SAME),
        (&["xattr f old", "xattr f a 1"], "f=f[a=1]", SAME),
        (&["xattr f old", "xattr f old 2"], "f=f[old=2] Attribute(B,A)", SAME),
    ]);
    check("", &[
        (&["chown f 7 0", "chown f 0 8"], "f=f@7.8", SAME),
        (&["chown f 7 0", "chown f 7 0"], "f=f@7.0", SAME),
        (&["chown f 7 0", "chmod f 4644"], "f=f@7.0 Attribute(A,B)", SAME),
        (&["chmod f 600", "write f B"], "f=B:600", SAME),
        (&["chmod f 600", "mv f g"], "-f g=f:600", SAME),
        (&["chmod f 600", "rm f"], "-f Removed(B,A)", SAME),
        (&["chmod d 700", "rm -r d"], "-d Removed(B,A)", SAME),
        (&["chmod d 700", "create d/n B"], "d/:700 d/n=B", SAME),
        (&["mv d e", "chmod d 700"], "-d e/:700 e/f=df e/g=dg", SAME),
        (&["mv d e", "chmod d/f 600"], "-d e/ e/f=df:600 e/g=dg", SAME),
        (&["mkdir n; chmod n 700", "mkdir n"], "n/:700 Attribute(A,B) | n/ Attribute(B,A)", SAME),
    ]);
}

#[test]
#[rustfmt::skip]
fn directories_follow_their_moves_or_fork() {
    check("", &[
        (&["mv d e", "write d/f B"],
            "-d e/ e/f=B e/g=dg",
            "d/f=B e/ e/f=df e/g=dg Fork(B,A) | d/f=B e/ e/f=df e/g=dg Fork(A,B)"),
        (&["mv d e", "rm -r d"],
            "-d Removed(B,A)",
            "-d e/ e/f=df e/g=dg Fork(B,A) | -d e/ e/f=df e/g=dg Fork(A,B)"),
        (&["mv d e", "mv d e"], "-d e/ e/f=df e/g=dg", SAME),
        (&["mv d e; write e/f A", "write d/f B"],
            "-d e/ e/f=A e/f~B=B e/g=dg Copy(B,A) | -d e/ e/f=B e/f~A=A e/g=dg Copy(A,B)",
            "d/f=B e/ e/f=A e/g=dg Fork(B,A) | d/f=B e/ e/f=A e/g=dg Fork(A,B)"),
        (&["mv d e", "mv f d/n"],
            "-d -f e/ e/f=df e/g=dg e/n=f",
            "-f d/n=f e/ e/f=df e/g=dg Fork(B,A) | -f d/n=f e/ e/f=df e/g=dg Fork(A,B)"),
        
        (&["mv d e", "mv d/f h"],
            "-d e/ e/g=dg h=df",
            "-d/f h=df e/ e/f=df e/g=dg Fork(B,A) | -d/f h=df e/ e/f=df e/g=dg Fork(A,B)"),
        (&["mv d n", "mkdir n; create n/f B"],
            "-d n/ n/f=df n/f~B=B n/g=dg Copy(B,O)",
            "-d n/ n/f~O=df n/f~B=B n/g=dg Copy(B,O) Copy(O,B)"),
        (&["rm -r d", "rm d/f"], "-d", "-d/f -d/g Kept(B,A)"),
        (&["rm foo", "mv d foo/d"], "-d foo/d/ foo/d/f=df foo/d/g=dg Kept(B,A)", SAME),
        (&["mkdir n; mkdir n/m; create n/m/a A", "mkdir n; mkdir n/m; create n/m/b B"],
            "n/ n/m/ n/m/a=A n/m/b=B", SAME),
    ]);
}

#[test]
#[rustfmt::skip]
fn hard_links_stay_one_inode() {
    check("ln f l", &[
        (&["write f A", "write l B"],
            "f=A#2 l=A#2 f~B=B Copy(B,A) | f=B#2 l=B#2 f~A=A Copy(A,B)",
            "-f -l f~A=A#2 l~A=A#2 f~B=B#2 l~B=B#2 Copy(A,B) Copy(A,B) Copy(B,A) Copy(B,A)"),
        (&["rm f", "rm l"], "-f -l", SAME),
        (&["rm f", "write l B"], "-f l=B", "-f l=f f~B=B#2 l~B=B#2 Copy(B,A) Copy(B,A)"),
        (&["rm f", "mv l m"], "-f -l m=f", SAME),
        (&["ln f a", "ln l b"], "f=f#4 l=f#4 a=f#4 b=f#4", SAME),
        (&["rm f; rm l", "ln f n"],
            "-f -l n=f Kept(B,A)",
            "-f -l f~B=f#3 l~B=f#3 n~B=f#3 Copy(B,A) Copy(B,A) Copy(B,A)"),
    ]);
}

#[test]
#[rustfmt::skip]
fn no_moves_close_a_cycle() {
    // Figure 6.1 of the thesis.
    check("mkdir foo/p; mkdir foo/p/q; mkdir bar/r; mkdir bar/r/s", &[
        (&["mv foo/p bar/r/s/p", "mv bar/r foo/p/q/r"],
            "-foo/p bar/r/s/p/ bar/r/s/p/q/ Move(A,B) | -bar/r foo/p/q/r/ foo/p/q/r/s/ Move(B,A)",
            "bar/r/s/p/ bar/r/s/p/q/ foo/p/q/r/ foo/p/q/r/s/ Fork(B,A) Fork(B,A) \
             | bar/r/s/p/ bar/r/s/p/q/ foo/p/q/r/ foo/p/q/r/s/ Fork(A,B) Fork(A,B)"),
    ]);
    check("mkdir baz", &[
        (&["mv foo bar/foo", "mv bar baz/bar", "mv baz foo/baz"],
            "-foo -bar baz/bar/ baz/bar/foo/ Move(A,C)",
            "bar/foo/ baz/bar/ foo/baz/ Fork(C,A) Fork(B,A) Fork(C,B)"),
    ]);
}

#[test]
#[rustfmt::skip]
fn three_sides_give_one_result_in_any_order() {
    check("", &[
        (&["write f A", "write f B", "write f C"],
            "f=A f~B=B f~C=C Copy(B,A) Copy(C,A)",
            "-f f~A=A f~B=B f~C=C Copy(A,B) Copy(B,A) Copy(C,A)"),
        (&["rm f", "rm f", "rm f"], "-f", SAME),
        (&["rm f", "rm f", "write f C"], "f=C Kept(C,A)", "-f f~C=C Copy(C,A)"),
        (&["rm f", "write f B", "write f C"],
            "f=B f~C=C Kept(B,A) Copy(C,B)",
            "-f f~B=B f~C=C Copy(B,C) Copy(C,B)"),
        (&["write f A", "write f B", "mv f g"],
            "-f g=A g~B=B Copy(B,A)",
            "-f g=f f~A=A f~B=B Copy(A,B) Copy(B,A)"),
        (&["mv f g", "mv f h", "write f C"], "-f g=C#2 h=C#2", "-f g=f#2 h=f#2 f~C=C Copy(C,A)"),
        (&["mv f g", "mv f h", "mv f i"], "-f g=f#3 h=f#3 i=f#3", SAME),
        (&["create n A", "mkdir n", "create n C"], "n/ n~A=A n~C=C Copy(A,B) Copy(C,B)", SAME),
        (&["mv d e", "create d/b B", "create d/c C"],
            "-d e/ e/f=df e/g=dg e/b=B e/c=C",
            "e/ e/f=df e/g=dg d/b=B d/c=C Fork(B,A)"),
        (&["mv foo x", "mv foo y", "mv foo z"], "-foo x/ Move(A,B)", "-foo x/ y/ z/ Fork(B,A) Fork(C,A)"),
    ]);
}

/// Those of section 10.1 of the thesis. The rest of the first is among the sequels.
#[test]
#[rustfmt::skip]
fn the_five_experiments_hold() {
    check("mkdir t; create t/foo 0", &[
        (&["ln t/foo t/bar", ""], "t/foo=0#2 t/bar=0#2", SAME),
        (&["create t/n A", "create t/n B"],
            "t/n=A t/n~B=B Copy(B,A) | t/n=B t/n~A=A Copy(A,B)",
            "t/n~A=A t/n~B=B Copy(A,B) Copy(B,A)"),
        (&["mkdir t/n; create t/n/a A", "mkdir t/n; create t/n/b B"], "t/n/ t/n/a=A t/n/b=B", SAME),
        (&["write t/foo A", "write t/foo B"],
            "t/foo=A t/foo~B=B Copy(B,A) | t/foo=B t/foo~A=A Copy(A,B)",
            "-t/foo t/foo~A=A t/foo~B=B Copy(A,B) Copy(B,A)"),
        (&["rm t/foo", "write t/foo B"], "t/foo=B Kept(B,A)", "-t/foo t/foo~B=B Copy(B,A)"),
    ]);
    check("mkdir t; mkdir t/foo; mkdir t/bar", &[
        (&["mv t/foo t/bar/foo", "mv t/bar t/foo/bar"],
            "-t/foo t/bar/foo/ Move(A,B) | -t/bar t/foo/bar/ Move(B,A)",
            "t/foo/bar/ t/bar/foo/ Fork(B,A) Fork(B,A) | t/foo/bar/ t/bar/foo/ Fork(A,B) Fork(A,B)"),
    ]);
}
