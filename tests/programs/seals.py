"""A snapshot is of one moment, and stays so, while programs on two mounts go on writing."""

import itertools
import os
import subprocess
from pathlib import Path

from harness import KIB, PROCESSES, SOAK, Child, check, eventually, noise, same, spread
from trees import contents, mounted, plait

SNAPSHOTS = 20 if SOAK else 3


def record(number):
    return noise(80 * KIB if number % 8 == 0 else 100, number)


@check
def a_snapshot_under_load_has_all_up_to_a_moment_and_nothing_after(top, other):
    directories, written, stop = spread(top), PROCESSES.Value("q", 0), PROCESSES.Event()
    (directories[0] / "token").touch()

    def write():
        while not stop.wait(0.005):
            number = written.value
            (directories[number % len(directories)] / str(number)).write_bytes(record(number))
            written.value += 1

    def move():
        places = itertools.cycle(other / directory.name / "token" for directory in directories)
        for source, target in itertools.pairwise(places):
            if stop.is_set():
                return
            source.rename(target)

    load, bounds = [Child(write), Child(move)], []
    for number in range(SNAPSHOTS):
        wanted = written.value + 10
        eventually("more has been written", lambda wanted=wanted: written.value >= wanted)
        before = written.value
        plait("snapshot", "create", f"load-{number}")
        bounds.append(range(before, written.value + 2))
    stop.set()
    for child in load:
        child.result()
    for number, counts in enumerate(bounds):
        with mounted("snapshot", f"load-{number}", top) as view:
            files = [(Path(path).name, data) for path, data in contents(view).items()]
        same([name for name, _ in files].count("token"), 1)
        records = sorted((int(name), data) for name, data in files if name != "token")
        same([name for name, _ in records], list(range(len(records))))
        assert len(records) in counts, (len(records), counts)
        for name, data in records:
            # The last may have been made, and not yet written.
            same(data, record(name)[: len(data) if name == len(records) - 1 else None])


@check
def a_snapshot_keeps_its_bytes_while_fsx_runs_on_main(top, _):
    tools = Path(os.environ.get("PLAIT_TOOLS", Path.home() / ".cache/plait"))
    Path("fsx.toml").write_text("flen = 2097152\n[opsize]\nmax = 131072\n")
    command = [tools / "bin/fsx", "-f", "fsx.toml", "-S", "1", "-P", ".", top / "f"]
    seen = []

    def let_it_write():
        for _ in range(20):
            before = (top / "f").stat().st_mtime_ns
            eventually(
                "fsx writes",
                lambda old=before: fsx.poll() is not None or (top / "f").stat().st_mtime_ns != old,
            )
        assert fsx.poll() is None, "fsx has found a fault"

    with subprocess.Popen(command) as fsx:
        try:
            eventually("fsx starts", (top / "f").exists)
            for number in range(SNAPSHOTS):
                let_it_write()
                plait("snapshot", "create", f"fsx-{number}")
                plait("get", "--snapshot", f"fsx-{number}", f"/{top.name}/f", "fetched")
                seen.append(Path("fetched").read_bytes())
            let_it_write()
        finally:
            fsx.kill()
    assert len(set(seen)) > 1
    for number, data in enumerate(seen):
        with mounted("snapshot", f"fsx-{number}", top) as view:
            same((view / "f").read_bytes(), data)
