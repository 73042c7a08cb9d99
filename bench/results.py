"""The results of bench/rivals, and which system may be set beside Plait on which row."""

import csv
import statistics
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class System:
    title: str
    is_rival: bool
    # What survives a power cut once the call has returned.
    flushes_data: bool
    names: str
    directory_sync: str
    # Whether one mount sees a change as soon as its call has returned on another.
    is_coherent: bool


SYSTEMS = {
    "plait": System("Plait", False, True, "no; saving starts within 50 ms", "yes", True),
    "ceph": System("CephFS", True, True, "no", "yes", True),
    "gluster": System("Gluster", True, True, "no", "no", False),
    "moosefs": System("MooseFS", True, False, "no", "no", False),
    "juicefs": System("JuiceFS", True, False, "no", "no", False),
    "seaweedfs": System("SeaweedFS", True, False, "no", "not checked", False),
    "bindfs": System("bindfs", False, True, "no", "no", False),
    "native": System("Native", False, True, "no", "yes", True),
}

SETUPS = {
    "one-copy": list(SYSTEMS),
    "two-copies": ["plait", "ceph", "gluster", "moosefs"],
    "two-mounts": ["plait", "ceph", "gluster"],
}
ROWS = 20


@dataclass
class Row:
    setup: str
    name: str
    unit: str
    # Each system's figure in each round.
    figures: dict[str, dict[int, float]] = field(default_factory=dict)

    def median(self, system: str) -> float:
        return statistics.median(self.figures[system].values())

    def speed(self, figure: float) -> float:
        return 1 / figure if self.unit == "s" else figure

    def over(self, system: str, other: str) -> float:
        return self.speed(self.median(system)) / self.speed(self.median(other))

    def spread(self, system: str, other: str) -> list[float]:
        """The same ratio, in each round that has both."""
        ours, theirs = self.figures[system], self.figures[other]
        return [self.speed(ours[n]) / self.speed(theirs[n]) for n in ours if n in theirs]

    def gives_less(self, system: str) -> bool:
        """Whether the system skips some of the work that this row asks of Plait."""
        known = SYSTEMS[system]
        syncs = self.name == "seq_write" or "_fsync_" in self.name
        is_shared = self.setup == "two-mounts"
        return (syncs and not known.flushes_data) or (is_shared and not known.is_coherent)

    def best_rival(self) -> str | None:
        rivals = [it for it in self.figures if SYSTEMS[it].is_rival and not self.gives_less(it)]
        return max(rivals, key=lambda it: self.speed(self.median(it)), default=None)

    def is_whole(self, rounds: int) -> bool:
        """Whether Plait and each rival that counts have a figure for every round."""
        counted = [
            it for it in SETUPS[self.setup] if SYSTEMS[it].is_rival and not self.gives_less(it)
        ]
        return all(len(self.figures.get(it, {})) == rounds for it in ["plait", *counted])

    def aim(self, rival: str) -> float:
        """For Plait's ratio: twice the rival, or bindfs if that is slower, but never below 1."""
        if "bindfs" not in self.figures:
            return 1
        return max(1, min(2, self.over("bindfs", rival)))


def load(path: Path) -> dict[str, list[Row]]:
    """The rows of each setup, in the order in which they run."""
    rows: dict[tuple[str, str], Row] = {}
    with path.open(newline="") as file:
        for line in csv.DictReader(file):
            if line["unit"] != "entries":
                key = line["setup"], line["row"]
                figures = rows.setdefault(key, Row(*key, line["unit"])).figures
                figures.setdefault(line["system"], {})[int(line["round"])] = float(line["value"])
    setups: dict[str, list[Row]] = {}
    for row in rows.values():
        setups.setdefault(row.setup, []).append(row)
    return setups
