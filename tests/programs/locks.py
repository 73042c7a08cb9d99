"""flock, POSIX and OFD locks hold between two mounts."""

import errno
import fcntl
import os
import signal
from functools import partial

from harness import (
    PROCESSES,
    Child,
    check,
    eventually,
    interrupted,
    make,
    opened,
    outcome,
    same,
    together,
)
from syscalls import LOCK_KINDS, READ, UNLOCK, WRITE, lock, obstacle


def try_lock(kind, path, *arguments, **options):
    """The outcome of taking a lock, which is given up at once."""
    with opened(path) as file:
        answer = outcome(lock, kind, file, *arguments, **options)
        lock(kind, file, UNLOCK)
        return answer


def probe(*arguments, **options):
    """The same from another process, since a POSIX lock is never in its own holder's way."""
    return Child(partial(try_lock, *arguments, **options)).result()


@check
def counters_under_locks_lose_no_increment(one, two):
    def count(kind, top, meet):
        with opened(top / kind) as file:
            meet()
            for _ in range(25):
                lock(kind, file, wait=True)
                value = int(os.pread(file, 10, 0))
                os.sched_yield()
                os.pwrite(file, b"%d" % (value + 1), 0)
                lock(kind, file, UNLOCK)

    for kind in LOCK_KINDS:
        make(one / kind, b"0")
        together(*(partial(count, kind, top) for top in [one, two] * 2))
        same([(top / kind).read_bytes() for top in [one, two]], [b"100"] * 2)


@check
def readers_share_and_a_writer_excludes(one, two):
    for kind in LOCK_KINDS:
        with opened(one / kind) as file:
            for held, answers in [
                (READ, ["ok", "EAGAIN"]),
                (WRITE, ["EAGAIN", "EAGAIN"]),
                (READ, ["ok", "EAGAIN"]),
                (UNLOCK, ["ok", "ok"]),
            ]:
                lock(kind, file, held)
                for top in [one, two]:
                    got = [probe(kind, top / kind, access) for access in [READ, WRITE]]
                    same((kind, held, got), (kind, held, answers))


@check
def posix_and_ofd_locks_conflict_and_flock_stands_apart(one, two):
    for held in LOCK_KINDS:
        with opened(one / held) as file:
            lock(held, file)
            for asked in LOCK_KINDS:
                answer = "EAGAIN" if (held == "flock") == (asked == "flock") else "ok"
                same((held, asked, probe(asked, two / held)), (held, asked, answer))


@check
def getlk_reports_ranges_as_they_split_and_merge(one, two):
    def ask(kind, *question):
        def run():
            with opened(two / kind) as file:
                return [
                    obstacle(file, *question, how) for how in [fcntl.F_GETLK, fcntl.F_OFD_GETLK]
                ]

        by_process, by_description = Child(run).result()
        same(by_description, by_process)
        return by_process

    for kind in ["posix", "ofd"]:
        with opened(one / kind) as file:
            lock(kind, file, WRITE, 10, 10)
            lock(kind, file, WRITE, 20, 10)
            same(
                obstacle(file, WRITE, 0, 0, fcntl.F_OFD_GETLK if kind == "ofd" else fcntl.F_GETLK),
                None,
            )
            same(ask(kind, READ, 0, 0), (WRITE, 10, 20))
            same(ask(kind, WRITE, 0, 10), None)
            lock(kind, file, UNLOCK, 14, 2)
            lock(kind, file, READ, 25, 0)
            same(ask(kind, WRITE, 13, 2), (WRITE, 10, 4))
            same(ask(kind, WRITE, 15, 2), (WRITE, 16, 9))
            same(ask(kind, WRITE, 1 << 40, 1), (READ, 25, 0))
            same(ask(kind, READ, 25, 0), None)
            same(probe(kind, two / kind, WRITE, 14, 2), "ok")
            same(probe(kind, two / kind, WRITE, 14, 3), "EAGAIN")


@check
def one_of_two_deadlocked_processes_is_told(one, two):
    def cross(top, mine, theirs, meet):
        with opened(top / "file") as file:
            lock("posix", file, WRITE, mine, 1)
            meet()
            return outcome(lock, "posix", file, WRITE, theirs, 1, wait=True)

    outcomes = together(partial(cross, one, 0, 1), partial(cross, two, 1, 0))
    same(sorted(outcomes), [errno.errorcode[errno.EDEADLK], "ok"])


@check
def a_wait_ends_when_the_lock_is_released(one, two):
    for kind in LOCK_KINDS:
        with opened(one / kind) as file:
            lock(kind, file)
            waiter = Child(partial(try_lock, kind, two / kind, wait=True))
            assert waiter.keeps_waiting(), kind
            lock(kind, file, UNLOCK)
            same(waiter.result(), "ok")


@check
def an_interrupted_wait_takes_no_lock(one, two):
    # The waiter shares a descriptor that outlives it, and so would a lock that it took by mistake.
    for kind in LOCK_KINDS:
        with opened(one / kind) as holding, opened(two / kind) as waiting:
            lock(kind, holding)
            same(interrupted(partial(lock, kind, waiting, wait=True)), "EINTR")
            same(probe(kind, two / kind), "EAGAIN")
            lock(kind, holding, UNLOCK)
            same(probe(kind, one / kind), "ok")


@check
def any_close_frees_a_posix_lock_and_the_last_close_frees_the_others(one, two):
    with opened(one / "posix") as file:
        lock("posix", file)
        # The end of the probing process closes its copy of the descriptor, which frees nothing.
        same([probe("posix", two / "posix") for _ in range(2)], ["EAGAIN"] * 2)
        (one / "posix").read_bytes()
        same(probe("posix", two / "posix"), "ok")
    for kind in ["flock", "ofd"]:
        with opened(one / kind) as file:
            lock(kind, file)
            (one / kind).read_bytes()
            os.close(os.dup(file))
            same(probe(kind, two / kind), "EAGAIN")
        with opened(two / kind) as other:
            for _ in range(200):
                with opened(one / kind) as file:
                    lock(kind, file)
                lock(kind, other)
                lock(kind, other, UNLOCK)


@check
def a_killed_process_neither_holds_nor_waits(one, two):
    def hold(kind, top, has_it):
        with opened(top / kind) as file:
            lock(kind, file, wait=True)
            has_it.set()
            signal.pause()

    for kind in LOCK_KINDS:
        has_it = PROCESSES.Event()
        holder = Child(hold, kind, one, has_it)
        eventually("the lock is taken", has_it.is_set)
        waiter = Child(hold, kind, two, has_it)
        assert waiter.keeps_waiting(), kind
        for child in [waiter, holder]:
            same(probe(kind, two / kind), "EAGAIN")
            child.process.kill()
            same(child.wait(), -signal.SIGKILL)
        same(probe(kind, two / kind, wait=True), "ok")
