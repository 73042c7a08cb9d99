"""The record of what each host tried and was told, which `workload.py` writes and `audit.py` reads.

A ledger is a file of JSON lines in the working directory. A step has one line from before it can
take effect, and another with its outcome. All times are of the machine's one monotonic clock.
"""

import json
import os
import time
from pathlib import Path

HOSTS = PARTITIONS = range(3)
JOBS = ["files", *(f"race-{partition}" for partition in PARTITIONS)]
STOP = Path("stop")

# A step's outcome is one of these, the name of an error, or None while it is under way.
DURABLE, BEATEN = "durable", "beaten"


def mount(host):
    return Path(f"host-{host}/mnt")


def signature(host):
    """What the winner of a race writes."""
    return f"host {host}".encode()


def append(owner, **fields):
    descriptor = os.open(f"ledger-{owner}", os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
    os.write(descriptor, json.dumps({"time": time.monotonic(), **fields}).encode() + b"\n")
    os.close(descriptor)


class Reader:
    """Follows a ledger as it grows."""

    def __init__(self, owner):
        self.path, self.offset = Path(f"ledger-{owner}"), 0

    def news(self):
        if not self.path.exists():
            return []
        with self.path.open("rb") as file:
            file.seek(self.offset)
            whole, end, _ = file.read().rpartition(b"\n")
        self.offset += len(whole + end)
        return [json.loads(line) for line in whole.splitlines()]


def marks():
    """What the test did to the hosts."""
    return Reader("test").news()


def steps(host):
    """In the order in which they began, each with `time`, `outcome` and `ended`."""
    found, latest = [], {}
    for line in Reader(host).news():
        if "outcome" in line:
            latest[line["job"]].update(outcome=line["outcome"], ended=line["time"])
        elif "job" in line:
            latest[line["job"]] = {**line, "host": host, "outcome": None, "ended": None}
            found.append(latest[line["job"]])
    return found
