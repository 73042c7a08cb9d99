"""Holds a cluster of three hosts to what their ledgers say that it promised.

python3 -B audit.py mark EVENT [HOST]     Notes what the test does
python3 -B audit.py progress HOST...      Waits until all jobs on these hosts get on
python3 -B audit.py stop                  Ends the work
python3 -B audit.py verify --through HOST [--of HOST] [--list]
                                          Reads back all that was acknowledged
python3 -B audit.py history               Checks the ledgers against each other, and sums up
"""

import argparse
import collections
import dataclasses
import itertools
import sys
import time

import ledger
from harness import WAIT_SECONDS_MAX, noise
from ledger import BEATEN, DURABLE

STEPS_MIN = 4


def follow(hosts, take, missing):
    """Gives each line of the hosts' ledgers to `take`, until nothing is `missing`."""
    readers = {host: ledger.Reader(host) for host in hosts}
    deadline = time.monotonic() + 2 * WAIT_SECONDS_MAX
    while missing():
        if time.monotonic() > deadline:
            sys.exit(f"gave up waiting for {missing()}")
        time.sleep(0.1)
        for host, reader in readers.items():
            for line in reader.news():
                take(host, line)


def progress(hosts):
    """Each job has to end a step, each host to change files, and each partition to see wins."""
    since = time.monotonic()
    wanted = collections.Counter({(host, "files"): STEPS_MIN for host in hosts})
    wanted.update({job: STEPS_MIN for job in ledger.JOBS if job != "files"})
    wanted.update({(host, job): 1 for host in hosts for job in ledger.JOBS})
    began = {}

    def take(host, line):
        if "outcome" not in line:
            began[host, line["job"]] = line["time"]
        elif began[host, line["job"]] > since and line["outcome"] in (DURABLE, BEATEN):
            wanted[host, line["job"]] -= 1
            wanted[line["job"]] -= line["outcome"] == DURABLE

    follow(hosts, take, lambda: list(+wanted))


def stop():
    ledger.STOP.touch()
    running = set(ledger.HOSTS)

    def take(host, line):
        if "stopped" in line:
            running.remove(host)

    follow(ledger.HOSTS, take, lambda: running)


@dataclasses.dataclass
class Promise:
    """A file as acknowledged. A last step without an acknowledgement may have taken effect."""

    data: bytearray
    other_data: bytearray | None = None
    other_path: str | None = None

    def allows(self, found):
        if found == self.data or self.other_data is None or len(found) != len(self.data):
            return found == self.data
        choices = zip(found, self.data, self.other_data, strict=True)
        return all(byte in (old, new) for byte, old, new in choices)


def promises(host):
    files = {}
    for step in ledger.steps(host):
        path, is_sure = step["path"], step["outcome"] == DURABLE
        match step["kind"]:
            case "claim" if is_sure:
                files[path] = Promise(bytearray(ledger.signature(host)))
            case "create" if is_sure:
                files[path] = Promise(bytearray(noise(step["length"], step["seed"])))
            case "overwrite":
                if not is_sure:
                    files[path].other_data = files[path].data.copy()
                data = files[path].data if is_sure else files[path].other_data
                start, length = step["offset"], step["length"]
                data[start : start + length] = noise(length, step["seed"])
            case "rename" if is_sure:
                files[step["to"]], files[path] = files[path], None
            case "rename":
                files[path].other_path = step["to"]
    return files


def broken_promises(top, files):
    for path, promise in files.items():
        paths = [path, promise.other_path] if promise and promise.other_path else [path]
        found = [one for one in paths if (top / one).exists()]
        if promise is None:
            if found:
                yield f"{path} was renamed, and is back"
        elif len(found) != 1:
            yield f"{path} is there under both its names" if found else f"{path} is missing"
        elif not promise.allows((top / found[0]).read_bytes()):
            yield f"{path} has lost a write"


def verify(owner, through, only):
    files = promises(owner)
    conclude(broken_promises(ledger.mount(through), {only: files[only]} if only else files))


def sample(owner):
    sure = [path for path, one in promises(owner).items() if one and one == Promise(one.data)]
    print(next(path for path in sure if "/race/" not in path))


@dataclasses.dataclass
class Outage:
    kind: str
    host: int | None
    # By event: its kind, and then "away", "returning" and "settled".
    times: dict

    def holds(self, time, first, last):
        return time is not None and self.times[first] <= time <= self.times[last]


def outages():
    found = []
    for mark in ledger.marks()[1:]:
        if mark["event"] in ("kill", "cut", "etcd"):
            found.append(Outage(mark["event"], mark["host"], {}))
        found[-1].times[mark["event"]] = mark["time"]
    return found


def contradictions(steps):
    winners = collections.defaultdict(list)
    for step in steps:
        if step["kind"] == "claim" and step["outcome"] == DURABLE:
            winners[step["path"]].append(step["host"])
    for path, hosts in winners.items():
        if len(hosts) > 1:
            yield f"{path} was created by two, on hosts {hosts}"

    everything = outages()
    for step in steps:
        own = [outage for outage in everything if outage.host == step["host"]]
        if step["outcome"] == DURABLE:
            # Each group has a copy on some other host.
            for outage in own:
                if all(outage.holds(step[end], "away", "returning") for end in ("time", "ended")):
                    yield f"a host that was away acknowledged {step}"
        elif step["outcome"] != BEATEN:
            if not any(outage.holds(step["ended"], outage.kind, "settled") for outage in own):
                yield f"a host that was well failed {step}"


def summary(steps):
    def seconds(chosen):
        return f"{max((step['ended'] - step['time'] for step in chosen), default=0):.1f} s"

    for outage in outages():
        name = "no etcd" if outage.host is None else f"{outage.kind} host {outage.host}"
        others = [step for step in steps if step["host"] != outage.host]
        away = [step for step in others if outage.holds(step["time"], outage.kind, "returning")]
        # The step that was under way as the fault came.
        away += [
            step for step in others if step["time"] < outage.times[outage.kind] < step["ended"]
        ]
        back = [step for step in others if outage.holds(step["time"], "returning", "settled")]
        yield (
            f"{name}: others paused {seconds(away)}, and {seconds(back)} at its return, which took "
            f"{outage.times['settled'] - outage.times['returning']:.1f} s"
        )
    counts = collections.Counter((step["kind"], step["outcome"]) for step in steps)
    for (kind, outcome), count in sorted(counts.items()):
        yield f"{kind} {outcome}: {count}"
    won = [step["host"] for step in steps if (step["kind"], step["outcome"]) == ("claim", DURABLE)]
    yield f"races won by each host: {[won.count(host) for host in ledger.HOSTS]}"


def history():
    steps = [step for host in ledger.HOSTS for step in ledger.steps(host)]
    print(*summary(steps), sep="\n")
    conclude(contradictions(steps))


def conclude(complaints):
    if complaints := list(itertools.islice(complaints, 20)):
        sys.exit("\n".join(complaints))


def main():
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("command")
    parser.add_argument("words", nargs="*")
    parser.add_argument("--through", type=int)
    parser.add_argument("--of", type=int)
    parser.add_argument("--only")
    options = parser.parse_args()
    match options.command, options.words:
        case "mark", [event, *host]:
            ledger.append("test", event=event, host=int(host[0]) if host else None)
        case "progress", hosts:
            progress([int(host) for host in hosts])
        case "stop", []:
            stop()
        case "verify", []:
            verify(options.of, options.through, options.only)
        case "sample", []:
            sample(options.of)
        case "history", []:
            history()
        case _:
            parser.error("wrong arguments")


if __name__ == "__main__":
    main()
