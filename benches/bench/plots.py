"""Tables as SVG plots."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from bench.report import Bars, Cell, Percentiles, Table, figure

OURS, OTHERS = "#0e7c86", "#a3aeba"
WIDTH = 7.5

# Text stays text, and the same figures give the same file.
matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "flowfold", "font.size": 9})
matplotlib.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})


def draw(table: Table, path: Path) -> None:
    if table.plot is not None:
        canvas = bars(table, table.plot) if isinstance(table.plot, Bars) else percentiles(table, table.plot)
        canvas.suptitle(table.title, fontweight="bold")
        canvas.savefig(path, metadata={"Date": None})


def number(cell: Cell) -> float:
    return float(cell) if cell is not None else float("nan")


def bars(table: Table, plot: Bars) -> Figure:
    panels: dict[str, dict[str, float]] = {}
    for row in table.rows:
        panel = panels.setdefault(str(row[plot.panels]) if plot.panels else "", {})
        panel[str(row[plot.label])] = number(row[plot.column])
    canvas = Figure(figsize=(WIDTH, 0.6 + 0.6 * len(panels) + 0.26 * len(table.rows)), layout="constrained")
    grid = canvas.add_gridspec(len(panels), height_ratios=[len(panel) for panel in panels.values()])
    for position, (title, lengths) in enumerate(panels.items()):
        axes = canvas.add_subplot(grid[position])
        ours = [label for label in lengths if label.startswith("flowfold")] or list(lengths)
        colours = [OURS if label in ours else OTHERS for label in lengths]
        drawn = axes.barh(list(lengths), list(lengths.values()), color=colours, height=0.7)
        axes.bar_label(drawn, [figure(length) for length in lengths.values()], padding=3)
        axes.invert_yaxis()
        axes.margins(x=0.1, y=0.02)
        axes.set_title(title, loc="left", fontsize=9)
    axes.set_xlabel(plot.column)
    return canvas


def percentiles(table: Table, plot: Percentiles) -> Figure:
    columns = [column for column in table.columns if column[0] == "p" and column[1].isdigit()]
    tails = [100 / (100 - float(column[1:])) for column in columns]
    canvas = Figure(figsize=(WIDTH, 3.6), layout="constrained")
    axes = canvas.add_subplot()
    for row in table.rows:
        axes.loglog(tails, [number(row[column]) for column in columns], marker="o", label=str(row[plot.label]))
    axes.set_xticks(tails, columns)
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel(plot.unit)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return canvas
