"""The most requests that the kernel may send a mount for each common operation.

MOUNT_PID names the mount's process. Its sockets are on io_uring, so each write call that the kernel
counts for it is one reply. Names that expire meanwhile add a few, for which there is half a request
to spare.
"""

import os
import time
from pathlib import Path

from harness import KIB, MIB, check

TIMES = 300
NEW = os.O_WRONLY | os.O_CREAT | os.O_EXCL


def replies():
    counts = Path(f"/proc/{os.environ['MOUNT_PID']}/io").read_text()
    return int(counts.split("syscw:")[1].split()[0])


def hold(name, most, operation, times=TIMES):
    before = replies()
    for number in range(times):
        operation(number)
    each = (replies() - before) / times
    print(f"        {name}: {each:.2f} requests")
    assert 0 < each < most + 0.5, f"{name} takes {each:.2f} requests, and may take {most}"


def create(name, data=b"", sync=False):
    file = os.open(name, NEW)
    if data:
        os.write(file, data)
    if sync:
        os.fsync(file)
    os.close(file)


@check
def changes_to_names(here):
    os.chdir(here)
    # Most kernels ask for a directory's attributes after each change to it, to check permissions.
    before = replies()
    for number in range(TIMES):
        os.mkdir(f"d{number}")
        os.access(".", os.X_OK)
    again = round((replies() - before) / TIMES) - 2
    assert again in (0, 1), f"a mkdir takes {again + 2} requests"

    hold("create", 4 + again, lambda n: create(f"a{n}"))
    hold("stat", 1, lambda n: os.path.exists(f"a{n}-not"))
    hold("rename", 3 + again, lambda n: os.rename(f"a{n}", f"b{n}"))
    hold("unlink", 2 + again, lambda n: os.unlink(f"b{n}"))
    hold("create, write and fsync", 7 + again, lambda n: create(f"s{n}", b"x" * 4 * KIB, True))
    os.chdir("/")


@check
def reads_and_writes(here):
    # The kernel would split a write of memory that has never been touched.
    file, data = os.open(here / "file", NEW), b"x" * MIB
    hold("writing 1 MiB", 1, lambda _: os.write(file, data), times=32)
    os.close(file)
    file = os.open(here / "file", os.O_RDWR)
    hold("overwriting 4 KiB", 1, lambda n: os.pwrite(file, data[: 4 * KIB], n * 8 * KIB))
    os.close(file)


@check
def a_listing_brings_its_attributes(here):
    for number in range(20):
        (here / str(number)).mkdir()
        for name in range(20):
            create(here / str(number) / str(name))
    os.chdir(here)
    # The kernel then trusts none of the names.
    time.sleep(0.3)
    hold("listing and stat of 20", 8, lambda n: [it.stat() for it in os.scandir(str(n))], times=20)
    os.chdir("/")
