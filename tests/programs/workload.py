"""One host's share of the work on a cluster of three, all of it put on record in a ledger.

    python3 -B workload.py HOST [--race-again PARTITION]

One job writes and renames files of its own. One for each partition races the other hosts to create
the names 0, 1, 2 and so on there. They go on whatever fails, until the file `stop` appears.
"""

import argparse
import errno
import itertools
import os
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import ledger
from harness import KIB, MIB, noise, opened

SECONDS_MAX = 1800
FILE_PAUSE, RACE_PAUSE, FAILURE_PAUSE = 0.1, 0.3, 0.5
# Past a file's first bytes its data is in stripes.
HEAD_BYTES, STRIPED_BYTES_MAX = 64 * KIB, 5 * MIB
EXCLUSIVE = os.O_WRONLY | os.O_CREAT | os.O_EXCL


def attempt(host, job, call, **step):
    ledger.append(host, job=job, **step)
    try:
        outcome = call() or ledger.DURABLE
    except OSError as error:
        outcome = errno.errorcode[error.errno]
    ledger.append(host, job=job, outcome=outcome)
    if outcome not in (ledger.DURABLE, ledger.BEATEN):
        time.sleep(FAILURE_PAUSE)
    return outcome


def write(path, flags, data, offset=0):
    with opened(path, flags) as descriptor:
        while data:
            count = os.pwrite(descriptor, data, offset)
            data, offset = data[count:], offset + count
        os.fsync(descriptor)


class Files:
    """A file whose change has failed is left alone, since that change may yet take effect."""

    def __init__(self, host):
        self.host, self.top, self.choose = host, ledger.mount(host), random.Random()
        self.numbers = itertools.count()
        self.sizes, self.is_well = {}, True

    def run(self):
        while not ledger.STOP.exists():
            # While the mount fails, new files are tried, so that few old ones are put in doubt.
            changes = [self.create, self.overwrite, self.overwrite, self.rename]
            self.choose.choice(changes if self.is_well and self.sizes else [self.create])()
            time.sleep(FILE_PAUSE)

    def attempt(self, call, **step):
        self.is_well = attempt(self.host, "files", call, **step) == ledger.DURABLE
        return self.is_well

    def new_path(self, partitions):
        return f"p{self.choose.choice(partitions)}/host-{self.host}/{next(self.numbers)}"

    def striped(self):
        return [path for path, size in self.sizes.items() if size > HEAD_BYTES]

    def pick(self):
        return self.choose.choice(self.choose.choice([self.striped(), None]) or list(self.sizes))

    def create(self):
        is_large = self.is_well and self.choose.random() < 0.5 / (1 + len(self.striped()))
        size = self.choose.randint(16, STRIPED_BYTES_MAX if is_large else 20 * KIB)
        path, seed = self.new_path(ledger.PARTITIONS), self.choose.getrandbits(48)
        step = {"kind": "create", "path": path, "length": size, "seed": seed}
        if self.attempt(lambda: write(self.top / path, EXCLUSIVE, noise(size, seed)), **step):
            self.sizes[path] = size

    def overwrite(self):
        path, seed = self.pick(), self.choose.getrandbits(48)
        size = self.sizes.pop(path)
        offset = self.choose.randrange(size)
        length = self.choose.randint(1, min(size - offset, 128 * KIB))
        data = noise(length, seed)
        step = {"kind": "overwrite", "path": path, "offset": offset, "length": length, "seed": seed}
        if self.attempt(lambda: write(self.top / path, os.O_WRONLY, data, offset), **step):
            self.sizes[path] = size

    def rename(self):
        path = self.pick()
        size = self.sizes.pop(path)
        to = self.new_path([one for one in ledger.PARTITIONS if not path.startswith(f"p{one}/")])

        def move():
            os.rename(self.top / path, self.top / to)
            write(self.top / to, os.O_WRONLY, b"")

        if self.attempt(move, kind="rename", path=path, to=to):
            self.sizes[to] = size


def claim(host, partition, number):
    path = f"p{partition}/race/{number}"

    def create():
        try:
            write(ledger.mount(host) / path, EXCLUSIVE, ledger.signature(host))
        except FileExistsError:
            return ledger.BEATEN
        return None

    return attempt(host, f"race-{partition}", create, kind="claim", path=path)


def race(host, partition):
    """Every host tries every name, and those that are not held up try it at the same moment."""
    start, number = ledger.marks()[0]["time"], 0
    while not ledger.STOP.exists():
        time.sleep(max(0, start + number * RACE_PAUSE - time.monotonic()))
        number += claim(host, partition, number) in (ledger.DURABLE, ledger.BEATEN)


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("host", type=int)
    parser.add_argument("--race-again", type=int)
    options = parser.parse_args()
    signal.alarm(SECONDS_MAX)
    if options.race_again is not None:
        for number in range(10):
            claim(options.host, options.race_again, number)
        return
    with ThreadPoolExecutor(len(ledger.JOBS)) as pool:
        jobs = [pool.submit(race, options.host, partition) for partition in ledger.PARTITIONS]
        for job in [pool.submit(Files(options.host).run), *jobs]:
            job.result()
    ledger.append(options.host, stopped=True)


if __name__ == "__main__":
    main()
