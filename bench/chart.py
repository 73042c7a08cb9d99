"""Draws one setup of bench/rivals as SVG: each system's speed over the best rival's, row by row."""

import math
from xml.etree import ElementTree

from results import SYSTEMS, Row

WIDTH, LEFT, RIGHT, TOP, STEP = 860, 160, 70, 78, 24
# The axis runs from an eighth to 32 times, in powers of two. What lies beyond stands at its end.
LOWEST, HIGHEST = -3, 5
# Okabe and Ito's colours, which the colour-blind can tell apart.
COLOURS = ["#0072b2", "#d55e00", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#999999", "#000000"]


def across(ratio: float) -> float:
    power = min(HIGHEST, max(LOWEST, math.log2(ratio)))
    return LEFT + (power - LOWEST) / (HIGHEST - LOWEST) * (WIDTH - LEFT - RIGHT)


class Chart:
    def __init__(self, height: int) -> None:
        self.root = ElementTree.Element("svg", xmlns="http://www.w3.org/2000/svg")
        self.root.attrib |= {"viewBox": f"0 0 {WIDTH} {height}", "font-family": "sans-serif"}
        self.root.set("font-size", "12")
        self.add("rect", width=WIDTH, height=height, fill="white")

    def add(self, tag: str, text: str | None = None, **values: str | float) -> None:
        def spell(value: str | float) -> str:
            return value if isinstance(value, str) else f"{value:.0f}"

        attributes = {key.replace("_", "-"): spell(value) for key, value in values.items()}
        ElementTree.SubElement(self.root, tag, attributes).text = text

    def dot(self, system: str, x: float, y: float, *, is_hollow: bool = False) -> None:
        colour = COLOURS[list(SYSTEMS).index(system)]
        fill, radius = "none" if is_hollow else colour, 6 if system == "plait" else 4
        self.add("circle", cx=x, cy=y, r=radius, fill=fill, stroke=colour)

    def row(self, row: Row, y: float) -> None:
        self.add("text", row.name, x=LEFT - 12, y=y + 4, text_anchor="end")
        self.add("line", x1=LEFT, x2=WIDTH - RIGHT, y1=y, y2=y, stroke="#eeeeee")
        best = row.best_rival()
        if best is None or "plait" not in row.figures:
            return
        for system in reversed([it for it in SYSTEMS if it in row.figures]):
            self.dot(system, across(row.over(system, best)), y, is_hollow=row.gives_less(system))
        if spread := [across(ratio) for ratio in row.spread("plait", best)]:
            ends = {"x1": min(spread), "x2": max(spread)}
            self.add("line", None, **ends, y1=y, y2=y, stroke=COLOURS[0], stroke_width=2)
        label = f"{row.over('plait', best):.1f}×"
        self.add("text", label, x=WIDTH - 16, y=y + 4, text_anchor="end", fill=COLOURS[0])


def draw(title: str, rows: list[Row]) -> str:
    bottom = TOP + len(rows) * STEP
    chart = Chart(bottom + 44)
    chart.add("text", f"{title}: speed over the best rival", x=16, y=24, font_size=15)
    shown = [it for it in SYSTEMS if any(it in row.figures for row in rows)]
    for number, system in enumerate(shown):
        chart.dot(system, 22 + number * 100, 46)
        chart.add("text", SYSTEMS[system].title, x=33 + number * 100, y=50)
    for power in range(LOWEST, HIGHEST + 1):
        x, colour = across(2.0**power), "#dddddd" if power else "#555555"
        chart.add("line", x1=x, x2=x, y1=TOP - STEP / 2, y2=bottom - STEP / 2, stroke=colour)
        label = f"{2**power}×" if power >= 0 else f"1/{2**-power}"
        chart.add("text", label, x=x, y=bottom + 4, text_anchor="middle")
    for number, row in enumerate(rows):
        chart.row(row, TOP + number * STEP)
    note = "Medians. The bar is Plait's range. A hollow dot promises less, and does not count."
    chart.add("text", note, x=16, y=bottom + 30, fill="#555555")
    ElementTree.indent(chart.root, space="")
    return ElementTree.tostring(chart.root, encoding="unicode") + "\n"
