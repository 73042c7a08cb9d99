"""Sites on real processes. Site NAME has the cluster `NAME` and the mount `NAME/mnt`."""

import contextlib
import copy
import os
import random
import shutil
import signal
import subprocess
from pathlib import Path

from check import describe
from harness import KIB, SOAK, check, eventually, noise, same
from merges import ROWS, Case
from trees import listing, plait


def at(site, *arguments):
    return plait("--cluster", site, *arguments)


def mount(site):
    return Path(site, "mnt").resolve()


def succeeds(site, *arguments):
    command = ["plait", "--cluster", site, *arguments]
    return subprocess.run(command, capture_output=True, timeout=100).returncode == 0


def assert_identical(sites):
    trees = [describe(mount(site)) for site in sites]
    for site, tree in zip(sites, trees, strict=True):
        same(sorted(tree), sorted(trees[0]))
        for path in tree:
            same((site, path, tree[path]), (site, path, trees[0][path]))
        at(site, "fsck")
    at(sites[0], "site", "verify")


@check
def every_row_holds_at_both_sites(top):
    views = {site: mount(site) / top.name for site in "ab"}
    cases = [
        Case(top / f"{number}-{pair}", row, pair)
        for number, row in enumerate(ROWS)
        for pair in ["ab", "ba"]
    ]
    at("a", "site", "sync")
    at("a", "site", "pause")
    for case in cases:
        case.play(views)
    at("a", "site", "resume")
    at("b", "site", "sync")
    failures = []
    for site, view in views.items():
        style = listing("--cluster", site, "status")["merge_style"]
        listed = listing("--cluster", site, "conflicts")
        for case in map(copy.copy, cases):
            case.mount, case.top = mount(site), view / case.top.name
            failures += [f"at {site}: {it}" for it in [case.failure(style, listed)] if it]
    assert not failures, "\n".join(failures)
    assert_identical("ab")


def targets(top):
    """The directories below `top`, and all paths but the kept ones.

    One listing of each directory tells both. While changes arrive from other sites the mount caches
    little, and a `stat` would cost a call for each part of its path.
    """
    directories, files = [], []
    for parent, inner, others in os.walk(top):
        directories += [Path(parent, name) for name in inner]
        files += [Path(parent, name) for name in others if not name.startswith("kept")]
    return sorted(directories), sorted(directories + files)


def edit(dice, top, kept):
    """One random change, which may fail. Nothing is aimed at the files in `kept`."""
    directories, paths = targets(top)
    parent = dice.choice([top, *directories])
    new = parent / dice.choice("xyz")
    old, data = dice.choice(paths or [new]), noise(dice.choice([9, 200 * KIB]), dice.random())
    match dice.randrange(12):
        case 0 | 1:
            new.mkdir()
        case 2:
            with (parent / f"kept-{dice.random()}").open("wb", buffering=0) as file:
                file.write(data)
                os.fsync(file.fileno())
            kept.append(data)
        case 3 | 4:
            new.write_bytes(data)
        case 5:
            with old.open("r+b") as file:
                file.seek(dice.randrange(300 * KIB))
                file.write(data[:5000])
        case 6 | 7:
            old.rename(new)
        case 8:
            os.link(old, new)
        case 9:
            os.setxattr(old, "user.note", data[:9])
        case _:
            for path in reversed([path for path in paths if path.is_relative_to(old)]):
                path.rmdir() if path.is_dir() else path.unlink()


def cause_trouble(dice, site):
    role = dice.choice(["geo", "geo", "namespace", "node", "pause", "resume"])
    if role in ("pause", "resume"):
        at(site, "site", role)
        return
    processes = listing("--cluster", site, "status")["processes"]
    for process in [process for process in processes if process["role"] == role][:1]:
        os.kill(process["pid"], signal.SIGKILL)


def come_to_rest(sites):
    for site in sites:
        at(site, "site", "resume")
    for site in [*sites, sites[0]]:
        eventually(f"{site} has synced", lambda site=site: succeeds(site, "site", "sync"))


@check
def random_edits_through_kills_pauses_a_join_and_a_removal_end_identical(top):
    """Site `d` is up, and has yet to join."""
    seed = int(os.environ.get("PLAIT_SEED", random.randrange(1 << 32) if SOAK else 8))
    print(f"seed {seed}")
    dice, sites, kept, rounds = random.Random(seed), ["a", "b", "c"], [], 60 if SOAK else 9
    at("a", "site", "sync")
    (mount("d") / top.name).mkdir()
    for number in range(rounds):
        for site in dice.choices("abcd" if "b" in sites else sites, k=12):
            with contextlib.suppress(OSError):
                edit(dice, mount(site) / top.name, kept)
        cause_trouble(dice, dice.choice(sites))
        if number == rounds // 3:
            at("c", "site", "resume")
            at("d", "site", "join", at("c", "site", "invite"))
            sites.append("d")
        elif number == 2 * rounds // 3:
            come_to_rest(sites)
            at("d", "site", "remove", "b")
            sites.remove("b")
    come_to_rest(sites)
    assert_identical(sites)
    found = [path.read_bytes() for path in top.rglob("kept*")]
    assert kept and all(data in found for data in kept)
    # The marker of a conflict's copy stays for as long as the conflict does.
    for path in top.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    come_to_rest(sites)
    for site in sites:

        def is_empty(site=site):
            own = listing("--cluster", site, "site", "list")[0]
            return own["log_entries"] == 0 and own["delete_markers"] == 0

        eventually(f"the log of {site} is empty", is_empty)
