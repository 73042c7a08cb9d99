"""What checks are written with: assertions, other users and other processes."""

import contextlib
import errno
import multiprocessing
import os
import random
import signal
import time
import traceback

KIB, MIB = 1 << 10, 1 << 20
SOAK = "PLAIT_SOAK" in os.environ
# To end a hang. A soak has up to seven times the rounds, and so seven times as long.
CHECK_SECONDS_MAX = 840 if SOAK else 120
WAIT_SECONDS_MAX = 60

PROCESSES = multiprocessing.get_context("fork")


class Overdue(Exception):
    """Unlike TimeoutError, this cannot be taken for the error of a system call."""


def check(function):
    function.is_check = True
    return function


def same(got, wanted):
    if got == wanted:
        return
    if isinstance(got, bytes | bytearray) and max(len(got), len(wanted)) > 100:
        at = len(os.path.commonprefix([bytes(got), bytes(wanted)]))
        raise AssertionError(
            f"got {len(got)} bytes for {len(wanted)}, and at {at} "
            f"{got[at : at + 16]!r} for {wanted[at : at + 16]!r}"
        )
    raise AssertionError(f"got {got!r}, not {wanted!r}")


def outcome(call, *arguments, **options):
    """Makes a call, and returns "ok" or the name of its error."""
    try:
        call(*arguments, **options)
    except OSError as error:
        return errno.errorcode[error.errno]
    return "ok"


def fails(error, call, *arguments, **options):
    same(outcome(call, *arguments, **options), errno.errorcode[getattr(errno, error)])


def eventually(what, holds, seconds=WAIT_SECONDS_MAX):
    deadline = time.monotonic() + seconds
    while not holds():
        if time.monotonic() > deadline:
            raise Overdue(f"gave up waiting until {what}")
        time.sleep(0.01)


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def mode(path):
    """In octal, as chmod takes it."""
    return f"{os.stat(path).st_mode & 0o7777:o}"


def names(directory):
    return sorted(os.listdir(directory))


def spread(top, count=8):
    """New directories, enough of them that they lie on several partitions."""
    directories = [top / f"d{number}" for number in range(count)]
    for directory in directories:
        directory.mkdir()
    return directories


def make(path, contents=b"", permissions=0o644, owner=(0, 0)):
    path.write_bytes(contents)
    os.chown(path, *owner)
    path.chmod(permissions)
    return path


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, permissions=0o644):
    descriptor = os.open(path, flags, permissions)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def open_and_close(path, flags):
    os.close(os.open(path, flags, 0o644))


@contextlib.contextmanager
def as_user(user, groups=()):
    """Acts with no privileges, as a user whose own group has the same number."""
    groups_before = os.getgroups()
    os.setgroups(groups)
    os.setegid(user)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(0)
        os.setgroups(groups_before)


class Child:
    """A call in a process of its own, which ends with the check at the latest."""

    def __init__(self, call, *arguments):
        self.answer, sender = PROCESSES.Pipe(duplex=False)

        def run():
            try:
                sender.send((call(*arguments), None))
            except Exception:  # noqa: BLE001
                sender.send((None, traceback.format_exc()))

        self.process = PROCESSES.Process(target=run)
        self.process.start()
        sender.close()

    def is_running(self):
        return not self.answer.poll()

    def keeps_waiting(self):
        """A slow machine can make this true by mistake, but never false."""
        return not self.answer.poll(0.1)

    def result(self):
        if not self.answer.poll(WAIT_SECONDS_MAX):
            raise Overdue("a child process did not answer")
        value, failure = self.answer.recv()
        assert not failure, f"in a child process:\n{failure}"
        self.wait()
        return value

    def wait(self):
        self.process.join(WAIT_SECONDS_MAX)
        if self.process.exitcode is None:
            raise Overdue("a child process did not end")
        return self.process.exitcode


def end_children():
    for process in PROCESSES.active_children():
        process.kill()
        process.join(5)


def together(*calls):
    """Makes each call in a process of its own, and returns their results.

    Each is given a function that returns once all of them have called it.
    """
    barrier = PROCESSES.Barrier(len(calls), timeout=WAIT_SECONDS_MAX)
    children = [Child(call, barrier.wait) for call in calls]
    # In the order in which they end: one that fails leaves the others waiting for it.
    results = {}
    while pending := [child for child in children if child not in results]:
        eventually("one ends", lambda: not all(map(Child.is_running, pending)), CHECK_SECONDS_MAX)
        results |= {child: child.result() for child in pending if not child.is_running()}
    return [results[child] for child in children]


def interrupted(call, *arguments):
    """The outcome of a call that waits, and is then sent a signal that it handles."""
    ready = PROCESSES.Event()

    def run():
        signal.signal(signal.SIGUSR1, lambda *_: None)
        ready.set()
        return outcome(call, *arguments)

    child = Child(run)
    eventually("the process starts", ready.is_set)
    # A signal that comes before the call begins is lost on it, so there may have to be more.
    deadline = time.monotonic() + WAIT_SECONDS_MAX
    while child.keeps_waiting() and time.monotonic() < deadline:
        os.kill(child.process.pid, signal.SIGUSR1)
    return child.result()
