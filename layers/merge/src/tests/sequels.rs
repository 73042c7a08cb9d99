//! Sites that go on working after they have met.

use plait_model::{FsError, Kind, Mark, MergeStyle};

use super::outline::{outline, words};
use super::{Desk, STYLES, joined, site, start};

/// Steps, and the outcomes in follow and in split once all sites are joined. `A: ...` is a change
/// set of A's, and `A<B` has A hear from B. In `x | y`, `x` is for follow and `y` for split.
type Row = (&'static [&'static str], &'static str, &'static str);

fn check(rows: &[Row]) {
    let mut wrong = Vec::new();
    for &(steps, follow, split) in rows {
        for (style, expected) in STYLES.into_iter().zip([follow, split]) {
            let mut desk = Desk::new(style);
            let base = start(&mut desk, "");
            let mut sites = [(1, "A"), (2, "B"), (3, "C")].map(|(n, label)| site(n, label, &base));
            let index = |label: &str| usize::from(label.as_bytes()[0] - b'A');
            for step in steps {
                if let Some((own, other)) = step.split_once('<') {
                    sites[index(own)] = joined(&sites[index(own)], &sites[index(other)]);
                } else {
                    let (one, other) =
                        step[2..].split_once('|').unwrap_or((&step[2..], &step[2..]));
                    let script = if style == MergeStyle::Follow { one } else { other };
                    desk.commit(&mut sites[index(step)], script);
                }
            }
            let all = sites.iter().fold(base.clone(), |all, site| joined(&all, site));
            let side = |mark: Mark| ['O', 'A', 'B', 'C'][usize::from(mark.site.0)];
            let got = outline(&base.view(style).unwrap(), &all.view(style).unwrap(), side);
            if got != words(expected) {
                wrong.push(format!("{steps:?} {style:?}: {}", got.join(" ")));
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
#[rustfmt::skip]
fn a_replaced_version_leaves_no_copy() {
    check(&[
        (&["A: write f A1", "B: write f B", "B<A", "A: write f A2"],
            "f=A2 f~B=B Copy(B,A)", "-f f~A=A2 f~B=B Copy(A,B) Copy(B,A)"),
        (&["B: write f B1", "A: write f A", "A<B", "A: create d/n A", "B: write f B2"],
            "f=A f~B=B2 d/n=A Copy(B,A)", "-f f~A=A f~B=B2 d/n=A Copy(A,B) Copy(B,A)"),
        (&["A: mv d e", "B: write d/f B1", "C<A", "C<B", "B: write d/f B2"],
            "-d e/ e/f=B2 e/g=dg", "d/f=B2 e/ e/f=df e/g=dg Fork(B,A)"),
        (&["A: mv d e", "B: write d/f B", "B: chmod d/f 600"],
            "-d e/ e/f=B:600 e/g=dg", "d/f=B:600 e/ e/f=df e/g=dg Fork(B,A)"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_copy_is_changed_like_any_file() {
    const A: &str = "A: write f A";
    const B: &str = "B: write f B";
    check(&[
        (&[A, B, "A<B", "A: write f~B X"], "f=A f~B=X", "-f f~A=A f~B=X"),
        (&[A, B, "A<B", "A: mv f~B g"], "f=A g=B", "-f f~A=A g=B"),
        (&[A, B, "A<B", "A: rm f~B"], "f=A", "-f f~A=A"),
        (&[A, B, "A<B", "A: mv f~B f"], "f=B", "f=B f~A=A"),
        (&[A, B, "A<B", "A: write f X | write f~A X"], "f=X f~B=B", "-f f~A=X f~B=B"),
        (&[A, B, "A<B", "A: rm f | rm f~A"], "-f f~B=B", "-f f~B=B"),
        (&[A, B, "A<B", "B<A", "A: chmod f~B 600", "B: write f~B X"],
            "f=A f~B=X:600", "-f f~A=A f~B=X:600"),
        (&[A, B, "A<B", "B<A", "A: rm f~B", "B: write f X | write f~A X"], "f=X", "-f f~A=X"),
        (&["A: create n A", "B: create n B", "A<B", "A: rm n | rm n~A"], "n~B=B", "n~B=B"),
        (&["A: create n A", "B: create n B", "C<A", "C<B", "C: write n C | create n C"],
            "n=C n~B=B", "n=C n~A=A n~B=B Copy(A,B) Copy(B,A)"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_derived_directory_is_changed_like_any_other() {
    check(&[
        (&["A: mkdir n; mkdir n/m", "B: mkdir n; mkdir n/m; create n/m/b B", "A<B", "A: mv n x"],
            "x/ x/m/ x/m/b=B", "x/ x/m/ x/m/b=B"),
        (&["A: rm -r d", "B: create d/n B", "A<B", "A: rm d/n"], "-d/f -d/g", "-d/f -d/g"),
        (&["A: rm -r d", "B: create d/n B", "B: rm d/n"], "-d", "-d/f -d/g Kept(B,A)"),
        (&["A: mv foo bar/foo", "B: mv bar foo/bar", "A<B", "A: mv bar/foo x"],
            "-foo x/", "foo/bar/ x/"),
        (&["A: mv d e", "B: create d/n B", "A<B", "A: write e/f X"],
            "-d e/ e/f=X e/g=dg e/n=B", "e/ e/f=X e/g=dg d/n=B"),
        // The side of a copy goes on, and has not heard that the copy has become ordinary.
        (&["A: mv d e", "B: create d/n B1", "C<A", "C<B", "C: write e/f X", "B: write d/n B2"],
            "-d e/ e/f=X e/g=dg e/n=B2", "e/ e/f=X e/g=dg d/n=B2 Fork(B,C)"),
    ]);
}

/// Shortened from random histories.
#[test]
#[rustfmt::skip]
fn rare_meetings_lose_nothing() {
    check(&[
        // Two sides make one copy ordinary, each beside another name.
        (&["A: ln f l; write f A", "B: write f B", "C: mv f g", "B<A", "C<B",
            "B: chmod f~B 600", "C: write g C | write f~A C"],
            "-f f~B=B:600 g=C#2 l=C#2", "-f f~A=C#2 l~A=C#2 f~B=B:600 g=f"),
        // One change set writes a file and its copy, and the directory then forks again.
        (&["A: mv d e", "B: rm d/g", "C: create d/n C", "A<B",
            "A: write e/f X | write e/f X; write d/f Y"],
            "-d e/ e/f=X e/n=C", "-d/g d/f=Y d/n=C e/ e/f=X e/g=dg Fork(C,A)"),
        // A copy has a name outside its fork, and a side that has not heard removes the one inside.
        (&["A: write d/f A", "B: mv d e; ln e/f l; write l B", "A<B", "A: mkdir e/n", "B: rm e/f"],
            "-d e/ e/g=dg e/n/ l=A l~B=B Copy(B,A)", "d/f=A e/ e/g=dg e/n/ l=B Fork(B,A)"),
        // Each move goes back to a place that is in the cycle too.
        (&["A: mv foo bar/foo", "A: mkdir bar/n; mv bar/foo bar/n/foo",
            "B: mv bar foo/bar", "B: mkdir foo/m; mv foo/bar foo/m/bar"],
            "-foo -bar bar~B/ bar~B/foo/ bar~B/foo/m/ bar~B/n/ Move(A,B) Move(B,A)",
            "bar/n/ bar/n/foo/ foo/m/ foo/m/bar/ Fork(B,A) Fork(B,A)"),
    ]);
}

#[test]
fn links_that_were_written_and_then_removed_stay_away() {
    let steps = &["A: ln f l", "B<A", "A: write l A", "B<A", "B: rm f; rm l"];
    check(&[(steps, "-f", "-f")]);
}

#[test]
fn times_take_the_later_value() {
    for style in STYLES {
        let mut desk = Desk::new(style);
        let base = start(&mut desk, "");
        let (mut a, mut b) = (site(1, "A", &base), site(2, "B", &base));
        desk.commit(&mut a, "write f A; create d/a A");
        desk.commit(&mut b, "chmod f 600; create d/b B");
        let tree = joined(&a, &b).view(style).unwrap();
        let times = |path| {
            let traits = &tree.inodes[&tree.find(path).unwrap()].traits;
            [traits.modified.seconds, traits.changed.seconds]
        };
        assert_eq!([times("f"), times("d")], [[2, 3], [3, 3]]);
    }
}

#[test]
fn an_unsound_tree_is_refused() {
    let mut desk = Desk::new(MergeStyle::Follow);
    let base = start(&mut desk, "");
    let tree = base.view(desk.style).unwrap();
    let id = |path| tree.find(path).unwrap();
    let [mut orphaned, mut retyped, mut doubled, mut looped] = [(); 4].map(|()| tree.clone());
    orphaned.inodes.remove(&id("d"));
    retyped.inodes.get_mut(&id("f")).unwrap().kind = Kind::Fifo;
    doubled.inodes.get_mut(&id("f")).unwrap().names.insert(tree.place("d/f").unwrap());
    looped.inodes.get_mut(&id("d")).unwrap().names = [tree.place("d/d").unwrap()].into();
    for bad in [orphaned, retyped, doubled, looped] {
        let mut replica = base.clone();
        assert_eq!(replica.commit(desk.style, &bad), Err(FsError::Invalid));
        assert_eq!(replica, base);
    }
}
