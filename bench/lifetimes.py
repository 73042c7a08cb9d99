"""Takes files through their whole life, and prints the seconds: python3 lifetimes.py FILES DIR...

For each DIR, which may be named twice, a process has a new directory there. All make FILES files of
100 bytes, look at them, rename them and remove them, and sync after each of those steps.
"""

import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

STEPS: list[Callable[[int], object]] = [
    lambda n: Path(f"a{n}").write_bytes(bytes(100)),
    lambda n: os.stat(f"a{n}"),
    lambda n: os.rename(f"a{n}", f"b{n}"),
    lambda n: os.unlink(f"b{n}"),
]


def work(step: int, files: int, directory: str) -> None:
    os.chdir(directory)
    for number in range(files):
        STEPS[step](number)
    descriptor = os.open(".", os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)
    os.chdir("/")


def main(files: int, tops: list[str]) -> None:
    directories = [tempfile.mkdtemp(dir=top) for top in tops]
    seconds = 0.0
    with multiprocessing.get_context("fork").Pool(len(directories)) as pool:
        for step in range(len(STEPS)):
            # Until the kernel trusts no name, or its cache would favour a short run.
            time.sleep(0.5)
            start = time.monotonic()
            pool.starmap(work, [(step, files, it) for it in directories], chunksize=1)
            seconds += time.monotonic() - start
    print(f"{seconds:.3f}")


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(int(sys.argv[1]), sys.argv[2:])
