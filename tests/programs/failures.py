"""Programs go on while Plait's processes die or freeze, and while their files change partition.

These need `plait` and its cluster of four partitions. The first directory is the mount that
`plait up` made, and the second another.
"""

import contextlib
import itertools
import json
import mmap
import os
import random
import signal
import subprocess
import time
from pathlib import Path

from harness import (
    PROCESSES,
    SOAK,
    WAIT_SECONDS_MAX,
    Child,
    check,
    eventually,
    fails,
    interrupted,
    make,
    names,
    noise,
    opened,
    outcome,
    same,
    spread,
)
from locks import probe
from syscalls import LOCK_KINDS, lock, look_up

PARTITIONS = range(4)
SERVERS = [f"namespace-{partition}" for partition in PARTITIONS]


def plait(*arguments):
    return subprocess.check_output(["plait", *map(str, arguments)], timeout=WAIT_SECONDS_MAX)


def pid_of(name):
    """Waits for the process if it is being restarted."""
    pids = {}

    def is_listed():
        # The exit code may tell of the cluster's health, which is not the question.
        status = subprocess.run(["plait", "status", "--json"], stdout=subprocess.PIPE, check=False)
        pids.update((item["name"], item["pid"]) for item in json.loads(status.stdout)["processes"])
        return name in pids

    eventually(f"{name} runs", is_listed)
    return pids[name]


@contextlib.contextmanager
def frozen(*pids):
    def is_stopped(pid):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("T")

    try:
        for pid in pids:
            os.kill(pid, signal.SIGSTOP)
        eventually("the processes stop", lambda: all(map(is_stopped, pids)))
        yield
    finally:
        for pid in pids:
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


class Worker:
    """Runs a generator in another process, step by step until told to stop."""

    def __init__(self, steps):
        self.count = PROCESSES.RawValue("q", 0)
        self.stopping = PROCESSES.Event()

        def run():
            for state in steps:
                self.count.value += 1
                if self.stopping.is_set():
                    steps.close()
                    return state

        self.child = Child(run)

    def goes_on(self):
        goal = self.count.value + 3
        eventually("work goes on", lambda: self.count.value >= goal or not self.child.is_running())
        if not self.child.is_running():
            self.child.result()
            raise AssertionError("the worker stopped early")

    def stop(self):
        """Returns what the last step yielded."""
        self.stopping.set()
        return self.child.result()


def shuffle_names(top, worker):
    """Renames, links and unlinks files of its own. Yields what each of its names should hold."""
    choose = random.Random(worker)
    fresh = (f"d{choose.randrange(8)}/{worker}-{number}" for number in itertools.count())
    model = {}
    while True:
        new = next(fresh)
        if len(set(model.values())) < 8:
            model[new] = new.encode()
            make(top / new, model[new])
            continue
        old, other = choose.sample(list(model), 2)
        match choose.choice(["rename", "replace", "link", "link"]):
            case "replace" if model[old] != model[other]:
                os.rename(top / old, top / other)
                model[other] = model.pop(old)
            case "link" if len(model) < 24:
                os.link(top / old, top / new)
                model[new] = model[old]
            case "link":
                os.unlink(top / old)
                del model[old]
            case _:
                os.rename(top / old, top / new)
                model[new] = model.pop(old)
        yield model


@check
def killed_servers_lose_no_name_and_no_lock(one, two):
    spread(one)
    workers = [Worker(shuffle_names(top, worker)) for worker, top in enumerate([one, two])]
    with contextlib.ExitStack() as stack:
        held = []
        for partition, kind in itertools.product(PARTITIONS, LOCK_KINDS):
            name = f"{kind}-{partition}"
            make(one / name)
            plait("migrate", f"/{one.name}/{name}", "--to", partition)
            file = stack.enter_context(opened(one / name))
            lock(kind, file)
            held.append((kind, name, file))

        end = time.monotonic() + (150 if SOAK else 15)
        for kills, server in enumerate(itertools.cycle(SERVERS)):
            if kills >= len(SERVERS) and time.monotonic() > end:
                break
            os.kill(pid_of(server), signal.SIGKILL)
            # Asked at once, so that it meets the server before the holder may have come back.
            kind = LOCK_KINDS[kills % len(LOCK_KINDS)]
            same(probe(kind, two / f"{kind}-{SERVERS.index(server)}"), "EAGAIN")
            time.sleep(random.uniform(0.7, 1.5))
            for worker in workers:
                worker.goes_on()

        model = workers[0].stop() | workers[1].stop()
        for kind, name, file in held:
            same((name, probe(kind, two / name)), (name, "EAGAIN"))
            os.write(file, b"still mine")
            os.fsync(file)
    for top in [one, two]:
        same(sorted(str(path.relative_to(top)) for path in top.glob("d?/*")), sorted(model))
        for name, contents in model.items():
            links = list(model.values()).count(contents)
            found = (top / name).read_bytes(), (top / name).stat().st_nlink
            same((name, *found), (name, contents, links))


@check
def a_signal_ends_a_wait_for_frozen_servers(one, two):
    # The first mount has never seen these, so it has to ask.
    for name in ["handled", "fatal", "patient"]:
        (two / name).mkdir()
        make(two / name / "file")
    with frozen(*map(pid_of, SERVERS)):
        patient, doomed = (Child(look_up, one / name / "file") for name in ["patient", "fatal"])
        assert doomed.keeps_waiting()
        doomed.process.terminate()
        same(interrupted(look_up, one / "handled/file"), "EINTR")
        same(doomed.wait(), -signal.SIGTERM)
        assert patient.is_running()
    patient.result()
    same(names(one / "handled"), ["file"])


@check
def a_frozen_mount_loses_its_lock_and_cannot_write_when_it_wakes(one, two):
    mount = pid_of("mount-0")
    make(two / "file", b"first")
    make(two / "mapped", b"....")
    mapped = os.open(one / "mapped", os.O_RDWR)
    pages = mmap.mmap(mapped, 4)
    pages[0] = ord("a")
    stale = os.open(one / "file", os.O_RDWR)
    try:
        lock("ofd", stale)
        os.pwrite(stale, b"stale" * 2000, 0)
        # No process may start in here: it would close its copy of `stale`, and wait for the mount.
        with frozen(mount), opened(two / "file") as fresh:
            lock("ofd", fresh, wait=True)
            os.ftruncate(fresh, 0)
            os.pwrite(fresh, b"fresh", 0)
            os.fsync(fresh)
            with opened(two / "mapped") as other:
                os.pwrite(other, b"b", 3)
        # The page that was changed before the sleep must not be written over the newer one.
        fails("EIO", pages.flush)
        same((two / "mapped").read_bytes(), b"...b")
        fails("EIO", os.pwrite, stale, b"woken", 0)
        fails("EIO", os.fsync, stale)
    finally:
        closed = outcome(os.close, stale)
        outcome(pages.close)
        outcome(os.close, mapped)
    assert closed in ["ok", "EIO"], closed

    # The mount itself is none the worse, and has nothing more to write.
    make(one / "later", b"later")
    with opened(one.parent, os.O_RDONLY) as root:
        fails("EIO", os.fsync, root)
    # The kernel tells of the lost page once more, and then that is over too.
    syncs = [subprocess.run(["sync", "-f", one], check=False).returncode for _ in range(2)]
    same(syncs, [1, 0])
    same([(top / "file").read_bytes() for top in [one, two]], [b"fresh"] * 2)
    same((two / "later").read_bytes(), b"later")
    same(probe("ofd", one / "file", wait=True), "ok")


def write_and_rename(tree):
    """Yields the number of records that it has written to the log."""
    with opened(tree / "d0/log", os.O_WRONLY) as log:
        lock("posix", log)
        for step in itertools.count():
            os.write(log, noise(700, step))
            os.rename(tree / f"d{step % 4}/rover", tree / f"d{(step + 1) % 4}/rover")
            yield step + 1
            # Keeps the log small however fast the calls are.
            time.sleep(0.002)


@check
def a_subtree_in_use_migrates_with_its_inode_numbers_contents_and_locks(one, two):
    def listed(field):
        items = json.loads(plait("ls", "--json", "--recursive", f"/{one.name}"))
        return {item["name"]: item[field] for item in items if not item["name"].endswith("rover")}

    def inodes(top):
        return {name: (top / name).lstat().st_ino for name in numbers}

    tree = one / "tree"
    tree.mkdir()
    for directory in spread(tree, 4):
        make(directory / "file", noise(100000))
    (tree / "symlink").symlink_to("d0/file")
    os.link(tree / "d1/file", tree / "d2/link")
    os.setxattr(tree / "d1/file", "user.a", b"kept")
    make(tree / "d0/log")
    rover = make(tree / "d0/rover", b"rover").stat().st_ino
    subprocess.run(["sync", one.parent], check=True)
    numbers = listed("inode")
    same(len(numbers), 12)
    before = inodes(one)

    worker = Worker(write_and_rename(tree))
    for partition in [1, 2, 3, 0, 1]:
        worker.goes_on()
        plait("migrate", f"/{one.name}/tree", "--to", partition)
        same(listed("partition"), dict.fromkeys(numbers, partition))
        same(listed("inode"), numbers)
        same([inodes(one), inodes(two)], [before] * 2)
        same(probe("posix", two / "tree/d0/log"), "EAGAIN")
    worker.goes_on()
    steps = worker.stop()

    for tree in [one / "tree", two / "tree"]:
        same((tree / "d0/log").read_bytes(), b"".join(noise(700, step) for step in range(steps)))
        same(list(tree.glob("*/rover")), [tree / f"d{steps % 4}/rover"])
        same((tree / f"d{steps % 4}/rover").stat().st_ino, rover)
        for name in ["symlink", "d1/file", "d2/link", "d3/file"]:
            same((tree / name).read_bytes(), noise(100000))
        same((tree / "d2/link").stat().st_nlink, 2)
        same(os.getxattr(tree / "d2/link", "user.a"), b"kept")
