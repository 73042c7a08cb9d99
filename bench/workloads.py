"""A fixed benchmark for any mounted directory: python3 workloads.py [--second DIR] DIR [NAME...]

Prints one `name value unit` line for each figure, and exits 1 if a workload has failed. Needs root,
for it drops the kernel's caches, and fio and 1.5 GiB.

With --second, which is the same directory through another mount, a workload's processes are dealt
out between the two, and each step changes sides: what one mount has made, the other reads.
"""

import argparse
import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

BIG = ["--filename=../big", "--size=1G"]
NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL

Operation = Callable[[int, int], object]


def report(name: str, value: float, unit: str) -> None:
    print(f"{name} {value:.{0 if value >= 100 else 3}f} {unit}", flush=True)


def drop_caches(*, pages: bool) -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3" if pages else "2")


@dataclass(frozen=True)
class Bench:
    """One workload's empty directory, as each mount shows it."""

    sides: list[Path]
    seconds: float
    tree: Path

    def side(self, turn: int) -> Path:
        return self.sides[turn % len(self.sides)]

    def timed(self) -> list[str]:
        return [
            "--bs=4k",
            "--time_based",
            f"--runtime={self.seconds * 1000:.0f}ms",
            "--randrepeat=0",
        ]

    def fio(self, *options: str, jobs: int = 1, turn: int = 0) -> dict[str, Any]:
        command = ["fio", "--output-format=json", "--ioengine=psync", "--fallocate=none"]
        command += ["--group_reporting", *options]
        for job in range(jobs):
            # From within, as a program would be: a long path costs lookups.
            place = "." if len(self.sides) == 1 else self.side(turn + job)
            command += [f"--name=f{job}", f"--directory={place}"]
        out = subprocess.check_output(command, text=True, cwd=self.side(turn))
        first: dict[str, Any] = json.JSONDecoder().raw_decode(out[out.index("{") :])[0]["jobs"][0]
        return first

    def parallel(
        self, operation: Operation, counts: list[int], seconds: float, turn: int = 0
    ) -> tuple[float, list[int]]:
        """Process p calls operation(p, i) for each i below counts[p], until time is up.

        Returns the rate, and how many each has done.
        """
        context = multiprocessing.get_context("fork")
        barrier = context.Barrier(len(counts))
        done, starts, ends = (context.RawArray(kind, len(counts)) for kind in "ldd")

        def work(p: int) -> None:
            os.chdir(self.side(turn + p))
            barrier.wait()
            starts[p] = time.monotonic()
            i, deadline = 0, starts[p] + seconds
            while i < counts[p] and time.monotonic() < deadline:
                operation(p, i)
                i += 1
            done[p], ends[p] = i, time.monotonic()

        workers = [context.Process(target=work, args=(p,)) for p in range(len(counts))]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        if any(worker.exitcode for worker in workers):
            raise OSError("a worker failed")
        return sum(done) / (max(ends) - min(starts)), list(done)

    def write_big(self) -> dict[str, Any]:
        return self.fio(*BIG, "--rw=write", "--bs=1M", "--end_fsync=1", "--create_on_open=1")

    def chill_big(self) -> None:
        if not (self.side(0) / "../big").exists():
            self.write_big()
        drop_caches(pages=True)


def seq_write(bench: Bench, name: str) -> None:
    """1 GiB in 1 MiB writes to a new file, the closing fsync included."""
    (bench.side(0) / "../big").unlink(missing_ok=True)
    report(name, bench.write_big()["write"]["bw_bytes"] / 2**20, "MiB/s")


def seq_read(bench: Bench, name: str) -> None:
    """1 GiB in buffered 1 MiB reads, from a cold page cache."""
    bench.chill_big()
    job = bench.fio(*BIG, "--rw=read", "--bs=1M", "--runtime=30", turn=1)
    report(name, job["read"]["bw_bytes"] / 2**20, "MiB/s")


def rand_read(jobs: int, bench: Bench, name: str) -> None:
    """4 KiB O_DIRECT reads over the 1 GiB file, from a cold page cache."""
    bench.chill_big()
    job = bench.fio(*BIG, *bench.timed(), "--rw=randread", "--direct=1", jobs=jobs, turn=1)
    report(name, job["read"]["iops"], "ops/s")


def rand_write_fsync(jobs: int, bench: Bench, name: str) -> None:
    """4 KiB overwrites, each followed by fsync; a fully written 16 MiB file for each job."""
    bench.fio("--size=16M", "--rw=write", "--bs=1M", "--end_fsync=1", jobs=jobs)
    drop_caches(pages=True)
    job = bench.fio("--size=16M", *bench.timed(), "--rw=randwrite", "--fsync=1", jobs=jobs, turn=1)
    report(name, job["write"]["iops"], "ops/s")


def create_fsync(processes: int, bench: Bench, name: str) -> None:
    """As fs_mark: create, write 4 KiB, fsync, close. A directory has a process of each mount."""
    data, mounts = os.urandom(4096), len(bench.sides)

    def create(p: int, i: int) -> None:
        fd = os.open(f"{p // mounts}/{p}.{i}", NEW_FILE, 0o644)
        os.write(fd, data)
        os.fsync(fd)
        os.close(fd)

    for p in range(0, processes, mounts):
        (bench.side(0) / str(p // mounts)).mkdir()
    rate, _ = bench.parallel(create, [8000 // processes] * processes, bench.seconds, turn=1)
    report(name, rate, "ops/s")


def meta(processes: int, bench: Bench, name: str) -> None:
    """As mdtest: up to 16,000 empty files in one directory; each step starts without dentries."""
    steps: dict[str, Operation] = {
        "create": lambda p, i: os.close(os.open(f"a.{p}.{i}", NEW_FILE, 0o644)),
        "stat": lambda p, i: os.stat(f"a.{p}.{i}"),
        "rename": lambda p, i: os.rename(f"a.{p}.{i}", f"b.{p}.{i}"),
        "unlink": lambda p, i: os.unlink(f"b.{p}.{i}"),
    }
    counts = [16000 // processes] * processes
    for turn, (step, operation) in enumerate(steps.items()):
        drop_caches(pages=False)
        rate, done = bench.parallel(operation, counts, bench.seconds, turn)
        report(f"{name}_{step}", rate, "ops/s")
        if step != "stat":
            counts = done


def mkdir(bench: Bench, name: str) -> None:
    """10,000 directories under one parent, from two processes."""
    rate, _ = bench.parallel(lambda p, i: os.mkdir(f"{p}.{i}"), [5000, 5000], 3 * bench.seconds)
    report(name, rate, "ops/s")


def tree(bench: Bench, name: str) -> None:
    """Untar, `find -ls` and `rm -rf` of a source tree."""
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as tar:
        listing = subprocess.check_output(["tar", "-cvf", tar.name, "-C", bench.tree, "."])
        report(f"{name}_size", listing.count(b"\n"), "entries")
        (bench.side(0) / "t").mkdir()
        steps = {
            "untar": ["tar", "-xf", tar.name, "--no-same-owner", "-C", "t"],
            "find": ["find", "t", "-ls"],
            "rm": ["rm", "-rf", "t"],
        }
        for turn, (step, command) in enumerate(steps.items()):
            drop_caches(pages=False)
            start = time.monotonic()
            # Not Python's own timeout, under which it looks for the end only every 50 ms.
            subprocess.run(
                ["timeout", "120", *command],
                check=True,
                stdout=subprocess.DEVNULL,
                cwd=bench.side(turn),
            )
            report(f"{name}_{step}", time.monotonic() - start, "s")


WORKLOADS: dict[str, Callable[[Bench, str], None]] = {
    "seq_write": seq_write,
    "seq_read": seq_read,
    **{
        f"{workload.__name__}_{count}": partial(workload, count)
        for workload in (rand_read, rand_write_fsync, create_fsync, meta)
        for count in (1, 16)
    },
    "mkdir_2": mkdir,
    "tree": tree,
}


def await_directory(path: Path) -> None:
    """Some systems take a while to show one mount what another has made."""
    deadline = time.monotonic() + 10
    while not path.is_dir() and time.monotonic() < deadline:
        time.sleep(0.05)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path)
    parser.add_argument("names", nargs="*", help=" ".join(WORKLOADS))
    parser.add_argument("--second", type=Path)
    parser.add_argument("--seconds", type=float, default=5, help="for each timed step")
    parser.add_argument("--tree", type=Path, default=Path("/usr/lib/python3.11"), help="to untar")
    parser.add_argument("--keep", action="store_true", help="leave the files")
    arguments = parser.parse_intermixed_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"no such workload: {' '.join(sorted(unknown))}")
    if os.geteuid() or not shutil.which("fio"):
        parser.error("this needs root and fio (apt-get install fio)")
    mounts = [mount.resolve() for mount in (arguments.directory, arguments.second) if mount]
    scratch = Path(tempfile.mkdtemp(prefix="workloads.", dir=mounts[0]))
    status = 0
    try:
        for name in arguments.names or WORKLOADS:
            place = Path(tempfile.mkdtemp(dir=scratch)).relative_to(mounts[0])
            bench = Bench([mount / place for mount in mounts], arguments.seconds, arguments.tree)
            await_directory(bench.sides[-1])
            os.sync()
            try:
                os.chdir(bench.side(0))
                WORKLOADS[name](bench, name)
            except (OSError, subprocess.SubprocessError) as error:
                print(f"workloads: {name} failed: {error}", file=sys.stderr)
                status = 1
    finally:
        # Only now: a system that deletes in the background would slow the next workload.
        os.chdir("/")
        if not arguments.keep:
            subprocess.run(["rm", "-rf", scratch], check=False)
    return status


if __name__ == "__main__":
    sys.exit(main())
