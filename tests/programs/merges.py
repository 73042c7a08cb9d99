"""What a merge makes of two concurrent changes, in the cluster's style, seen through a mount."""

import functools
import os
import re
import shutil

from harness import KIB, check, names, noise, same
from trees import MAIN, branch, listing, plait

START = "f=f d/f=df d/g=dg foo/ bar/"

# What A does, what B does, and the outcome in the follow style and, if it differs, in split.
#
# An outcome is what differs from START, and after `;` the conflicts. `|` parts outcomes that are
# equally right. `-f` is gone, `foo/` is an empty directory, and `f~B` is B's conflict copy of `f`.
# `g,h=A:755:1` is one inode with two names, the bytes that A wrote, mode 755 and owner 1.
# "Experiment" refers to section 10.1 of the thesis on Tofu.
ROWS = [
    # Experiment 3.
    (
        "write f",
        "write f",
        "f=A f~B=B; copy:f~B | f=B f~A=A; copy:f~A",
        "-f f~A=A f~B=B; copy:f~A copy:f~B",
    ),
    ("write f same", "write f same", "f=same", "-f f~A=same f~B=same; copy:f~A copy:f~B"),
    ("rm f", "rm f", "-f"),
    # Experiment 4.
    ("rm f", "write f", "f=B; kept:f", "-f f~B=B; copy:f~B"),
    # Experiment 2, with files and with directories.
    (
        "write n.txt",
        "write n.txt",
        "n.txt=A n~B.txt=B; copy:n~B.txt | n.txt=B n~A.txt=A; copy:n~A.txt",
        "n~A.txt=A n~B.txt=B; copy:n~A.txt copy:n~B.txt",
    ),
    ("mkdir n, write n/a", "mkdir n, write n/b", "n/a=A n/b=B"),
    ("mkdir n", "write n", "n/ n~B=B; copy:n~B"),
    ("rm d", "write d/n", "-d/f -d/g d/n=B; kept:d"),
    ("rm d", "write d/f", "-d/g d/f=B; kept:d kept:d/f", "-d/f -d/g d/f~B=B; kept:d copy:d/f~B"),
    ("mv f g", "write f", "-f g=B", "-f g=f f~B=B; copy:f~B"),
    ("mv f g", "rm f", "-f g=f; kept:g", "-f g~A=f; copy:g~A"),
    ("mv f g", "mv f h", "-f g,h=f"),
    ("ln f n", "ln f n", "-f f,n=f", "-f f,n~A,n~B=f; copy:n~A copy:n~B"),
    ("mv d e", "write d/n", "-d/f -d/g e/f=df e/g=dg e/n=B", "e/f=df e/g=dg d/n=B; fork"),
    (
        "mv d x",
        "mv d y",
        "-d/f -d/g x/f=df x/g=dg; move:x | -d/f -d/g y/f=df y/g=dg; move:y",
        "-d/f -d/g x/f=df x/g=dg y/f=df y/g=dg; fork",
    ),
    # Experiment 5.
    (
        "mv foo bar/foo",
        "mv bar foo/bar",
        "-foo/ -bar/ bar/foo/; move:bar | -foo/ -bar/ foo/bar/; move:foo",
        "-foo/ -bar/ foo/bar/ bar/foo/; fork",
    ),
    ("chmod f 664", "chmod f 640", "f=f:660:0"),
    (
        "chown f 1, chmod f 6755",
        "chown f 2, chmod f 6755",
        "f=f:755:1; owner:f | f=f:755:2; owner:f",
    ),
    ("rm f", "chmod f 600", "-f; removed:f"),
    # Experiment 1.
    ("ln f n", "", "-f f,n=f"),
]

COPY = re.compile(r"\.conflict-(\w+)-[0-9a-f]+")


@functools.cache
def bytes_of(label):
    """Those that conflict reach past a file's head, into a stripe."""
    return noise(70 * KIB if label in ("f", "A", "B") else 100, label)


def act(top, side, script):
    for step in filter(None, script.split(", ")):
        verb, name, *rest = step.split()
        path = top / name
        match verb, rest:
            case "write", _:
                path.write_bytes(bytes_of(rest[0] if rest else side))
            case "rm", []:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            case "mkdir", []:
                path.mkdir()
            case "mv", [target]:
                path.rename(top / target)
            case "ln", [target]:
                os.link(path, top / target)
            case "chmod", [mode]:
                path.chmod(int(mode, 8))
            case "chown", [user]:
                os.chown(path, int(user), -1)
            case _:
                raise ValueError(step)


def expected(outcome):
    """Each alternative as its entries and its conflicts."""
    for alternative in outcome.split("|"):
        changes, _, conflicts = alternative.partition(";")
        entries = {entry.partition("=")[0]: entry for entry in START.split()}
        for change in changes.split():
            if change.startswith("-"):
                del entries[change[1:]]
            else:
                entries[change.partition("=")[0]] = change
        yield sorted(entries.values()), sorted(conflicts.split())


class Case:
    """A row in a directory of its own, with the tree that plays each side."""

    def __init__(self, top, row, trees):
        self.top, self.row, self.sides = top, row, dict(zip(trees, "AB", strict=True))
        self.mount = MAIN
        top.mkdir()
        act(top, None, "write f f, mkdir d, write d/f df, write d/g dg, mkdir foo, mkdir bar")

    def play(self, views):
        for (tree, side), script in zip(self.sides.items(), self.row, strict=False):
            act(views[tree] / self.top.name, side, script)

    def spell(self, path):
        name = str(path.relative_to(self.top))
        return COPY.sub(lambda found: f"~{self.sides.get(found[1], found[1])}", name)

    def entries(self):
        labels = {bytes_of(label): label for label in ["f", "df", "dg", "A", "B", "same"]}
        entries, files = [], {}
        for path in self.top.rglob("*"):
            if not path.is_dir():
                files.setdefault(path.stat().st_ino, []).append(path)
                continue
            children = list(path.iterdir())
            same(path.stat().st_nlink, 2 + sum(child.is_dir() for child in children))
            entries += [] if children else [f"{self.spell(path)}/"]
        for paths in files.values():
            status = paths[0].stat()
            same(status.st_nlink, len(paths))
            label = labels.get(paths[0].read_bytes(), "?")
            access = f":{status.st_mode & 0o7777:o}:{status.st_uid}".replace(":644:0", "")
            entries.append(f"{','.join(sorted(map(self.spell, paths)))}={label}{access}")
        return sorted(entries)

    def conflicts(self, listed):
        found = []
        for conflict in listed:
            kind, path = conflict["kind"], self.mount / conflict["path"][1:]
            if not path.is_relative_to(self.top):
                continue
            same((conflict, sorted(conflict["origins"])), (conflict, sorted(self.sides)))
            if kind == "copy":
                same(conflict["original"], COPY.sub("", conflict["path"]))
                same(conflict["origins"][0], COPY.search(path.name)[1])
            found.append("fork" if kind == "fork" else f"{kind}:{self.spell(path)}")
        # A fork may be listed at any of its places.
        return sorted(
            name for at, name in enumerate(found) if name != "fork" or name not in found[:at]
        )

    def failure(self, style, listed):
        outcome = self.row[-1 if style == "split" else 2]
        got = self.entries(), self.conflicts(listed)
        if got not in expected(outcome):
            return f"{self.top.name} {self.row[:2]} by {self.sides}: got {got}, not {outcome!r}"
        return None


def check_rows(top, pairs, merges):
    """Plays every row on each pair of trees. The branches are made in the order of their names."""
    cases = [
        Case(top / f"{number}-{'-'.join(pair)}", row, pair)
        for number, row in enumerate(ROWS)
        for pair in pairs
    ]
    first, second = sorted(merges)
    with branch(first, top) as one, branch(second, top) as other:
        for case in cases:
            case.play({"main": top, first: one, second: other})
        reported = [one for name in merges for one in listing("branch", "merge", name)["conflicts"]]
    style, listed = listing("status")["merge_style"], listing("conflicts")
    failures = [failure for case in cases if (failure := case.failure(style, listed))]
    assert not failures, "\n".join(failures)
    own = [one for one in listed if (MAIN / one["path"][1:]).is_relative_to(top)]
    same(sorted(map(str, reported)), sorted(map(str, own)))


@check
def every_row_holds_with_either_side_on_main_and_with_the_older_branch_merged_first(top):
    check_rows(top, [("main", "p"), ("p", "main"), ("p", "q")], ["p", "q"])


@check
def every_row_holds_with_the_younger_branch_merged_first(top):
    check_rows(top, [("r", "s")], ["s", "r"])


@check
def a_merged_link_shares_later_writes_and_stays_removed(top):
    """The rest of experiment 1."""
    act(top, "A", "write foo f")
    with branch("link", top) as view:
        act(view, "A", "ln foo bar, write bar")
        plait("branch", "merge", "link")
    assert (top / "foo").samefile(top / "bar")
    same((top / "foo").read_bytes(), bytes_of("A"))
    with branch("unlink", top) as view:
        act(view, "B", "rm foo, rm bar")
        plait("branch", "merge", "unlink")
    same(names(top), [])
