"""Writes report.md and the charts from what bench/rivals has left: python3 report.py FOLDER"""

import statistics
import sys
from collections.abc import Iterable
from pathlib import Path

import chart
from results import ROWS, SETUPS, SYSTEMS, Row, load

TITLES = {"one-copy": "One copy", "two-copies": "Two copies", "two-mounts": "Two mounts"}
SETTINGS = """## Settings

All have their defaults, but for these. Ceph has its settings for flash and no authentication,
Gluster the `metadata-cache` group, MooseFS and JuiceFS no trash, and JuiceFS no disk cache. bindfs
is threaded and forwards `O_DIRECT`. Plait and Ceph have image files that were written in full
first, and the others folders. Between steps the kernel's caches are dropped, but no system's own:
Plait's mount has up to 256 MiB of names and inodes. All but Plait, Ceph and bindfs serve `O_DIRECT`
reads through a page cache.
"""


def table(headings: list[str], lines: Iterable[list[str]]) -> str:
    rule = ["---"] + ["--:"] * (len(headings) - 1)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [headings, rule, *lines])


def spell(figure: float) -> str:
    return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"


def label(row: Row) -> str:
    return f"`{row.name}`" + ("" if row.unit == "ops/s" else f", {row.unit}")


def median(row: Row, system: str) -> str:
    if system not in row.figures:
        return "failed"
    figure = spell(row.median(system))
    return f"({figure})" if row.gives_less(system) else figure


def extremes(row: Row, system: str, rounds: int) -> str:
    figures = row.figures.get(system, {}).values()
    failed = f"{rounds - len(figures)} failed" if len(figures) < rounds else ""
    return f"{spell(min(figures))}–{spell(max(figures))} {failed}".strip() if figures else failed


def verdict(row: Row) -> list[str]:
    best = row.best_rival()
    if best is None or "plait" not in row.figures:
        return ["", ""]
    ratio, aim, spread = row.over("plait", best), row.aim(best), row.spread("plait", best)
    shown = f"{ratio:.2f}" if ratio >= aim else f"**{ratio:.2f}**"
    return [shown + (f" ({min(spread):.1f}–{max(spread):.1f})" if spread else ""), f"{aim:.2g}"]


def overall(rows: list[Row], system: str) -> str:
    """The geometric mean, which would mean nothing with a row left out."""
    pairs = [(row, row.best_rival()) for row in rows]
    ratios = [row.over(system, best) for row, best in pairs if best and system in row.figures]
    return f"{statistics.geometric_mean(ratios):.2f}" if len(ratios) == len(rows) else ""


def section(setup: str, rows: list[Row]) -> str:
    shown = SETUPS[setup]
    headings = ["Row", *(SYSTEMS[it].title for it in shown)]
    rounds = max(len(figures) for row in rows for figures in row.figures.values())
    medians = [[label(row), *(median(row, it) for it in shown), *verdict(row)] for row in rows]
    medians.append(
        ["**Geometric mean over the best**", *(overall(rows, it) for it in shown), "", ""]
    )
    ranges = ([label(row), *(extremes(row, it, rounds) for it in shown)] for row in rows)
    return (
        f"## {TITLES[setup]}\n\n![Each row's speed over the best rival's]({setup}.svg)\n\n"
        f"Medians of {rounds} rounds, in operations a second unless marked. A system in brackets\n"
        "promises less on that row, and does not count. A ratio in bold misses its aim.\n\n"
        f"{table([*headings, 'Plait over the best (range)', 'Aim'], medians)}\n"
        f"The lowest and the highest of those rounds:\n\n{table(headings, ranges)}"
    )


def guarantees() -> str:
    def say(holds: bool) -> str:
        return "yes" if holds else "no"

    headings = ["System", "Data, after `fsync`", "Names, after their call"]
    headings += ["Names, after `fsync` of their directory", "Mounts always agree"]
    lines = (
        [it.title, say(it.flushes_data), it.names, it.directory_sync, say(it.is_coherent)]
        for it in SYSTEMS.values()
    )
    return f"## What survives a power cut once a call has returned\n\n{table(headings, lines)}"


def gaps(setup: str, rows: list[Row]) -> list[str]:
    """What would make a comparison flatter Plait, or leave it out."""
    rounds = max(len(figures) for row in rows for figures in row.figures.values())
    found = [f"{setup}: a system has failed `{it.name}`" for it in rows if not it.is_whole(rounds)]
    return found if len(rows) == ROWS else [*found, f"{setup}: {len(rows)} rows of {ROWS} ran"]


def main(folder: Path) -> int:
    problems: list[str] = []
    machine = "".join(f"- {line}\n" for line in (folder / "machine.txt").read_text().splitlines())
    parts = [f"# Plait beside its rivals\n\n{machine}"]
    for setup, rows in load(folder / "results.csv").items():
        if missing := gaps(setup, rows):
            problems += missing
            (folder / f"{setup}.svg").unlink(missing_ok=True)
            parts.append(f"## {TITLES[setup]}\n\nNo comparison; {'; '.join(missing)}.\n")
            continue
        (folder / f"{setup}.svg").write_text(chart.draw(TITLES[setup], rows))
        parts.append(section(setup, rows))
    (folder / "report.md").write_text("\n".join([*parts, guarantees(), SETTINGS]))
    for problem in problems:
        print(f"{problem}; run that setup again", file=sys.stderr)
    return 1 if problems else 0


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.exit(main(Path(sys.argv[1])))
