"""The grid's ratios as a picture: a row for each size, and a column for each kind of data."""

import math

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from .datasets import KINDS


def _row(result):
    classes = f", {result['classes']} classes" * (result["classes"] > 2)
    name = "" if result["kind"] in KINDS else f"{result['kind'].replace('_', ' ')}, "
    return f"{name}{result['rows']:,} x {result['columns']:,}{classes}"


def _column(result):
    kind = result["kind"] if result["kind"] in KINDS else "real or text"
    strength = f"\nl1 {result['l1']:g}" if result["l1"] else ""
    return f"{kind}\n{result['dtype']}{strength}"


def draw(results, largest):
    families = {}
    for result in results:
        families.setdefault(result["family"], []).append(result)
    heights = [len({_row(result) for result in family}) + 3 for family in families.values()]
    figure = Figure(figsize=(9, 0.23 * sum(heights) + 1), layout="constrained")
    panels = figure.subplots(len(families), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (name, family) in zip(panels, families.items(), strict=True):
        rows, columns = (list(dict.fromkeys(map(key, family))) for key in (_row, _column))
        table = [[math.nan] * len(columns) for _ in rows]
        for result in family:
            y, x, ratio = rows.index(_row(result)), columns.index(_column(result)), result["ratio"]
            table[y][x] = max(ratio, 1 / largest)
            text = f"{ratio:.2f}" if ratio < 1 else f"{ratio:.1f}"
            colour = "white" if abs(math.log(table[y][x], largest)) > 0.6 else "black"
            bound = not result["exact"] or ratio >= largest
            axes.text(x, y, f"> {text}" if bound else text, ha="center", va="center", color=colour, size=9)
        axes.imshow(table, cmap="RdBu", norm=LogNorm(1 / largest, largest), aspect="auto")
        axes.set_xticks(range(len(columns)), columns, size=8)
        axes.set_yticks(range(len(rows)), rows, size=8)
        axes.tick_params(length=0)
        axes.set_title(name, loc="left", size=11)
    figure.suptitle("The fastest peer's time over fit's. Blue is faster, red is slower.", size=11)
    return figure
