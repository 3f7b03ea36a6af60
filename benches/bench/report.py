"""A benchmark's result, and how it is written down."""

import json
import os
import platform
import re
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

Cell = str | float | None


@dataclass(frozen=True)
class Bars:
    """A bar for each row, as long as its figure in `column`. `panels` names a column that splits the rows."""

    label: str
    column: str
    panels: str | None = None


@dataclass(frozen=True)
class Percentiles:
    """A curve for each row, through the columns named p50, p99 and so on."""

    label: str
    unit: str


@dataclass
class Table:
    title: str
    method: str
    columns: Sequence[str]
    plot: Bars | Percentiles | None = None
    rows: list[dict[str, Cell]] = field(default_factory=list)

    def add(self, *cells: Cell) -> None:
        self.rows.append(dict(zip(self.columns, cells, strict=True)))

    def markdown(self) -> str:
        numeric = [not any(isinstance(row[column], str) for row in self.rows) for column in self.columns]
        lines = [self.columns, ["--:" if right else "---" for right in numeric]]
        lines += [[figure(cell) for cell in row.values()] for row in self.rows]
        grid = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        return f"## {self.title}\n\n{textwrap.fill(self.method, 120)}\n\n{grid}"


def figure(cell: Cell) -> str:
    if cell is None or isinstance(cell, str):
        return cell or ""
    return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    processor = model[1] if model else platform.machine()
    kernel = platform.release().partition("-")[0]
    return f"{processor}, {len(os.sched_getaffinity(0))} CPUs, {memory:.0f} GiB, Linux {kernel}"


def save(folder: Path, name: str, table: Table, setting: dict[str, str]) -> None:
    """Writes NAME.json and NAME.md. `setting` says what was measured, and on what."""
    result = setting | asdict(table)
    del result["plot"]
    (folder / f"{name}.json").write_text(json.dumps(result, indent=1) + "\n")
    (folder / f"{name}.md").write_text(f"{table.markdown()}\n{'; '.join(setting.values())}.\n")


def publish(page: Path, name: str, text: str) -> None:
    """Replaces what stands between `<!-- NAME -->` and `<!-- end -->`."""
    before, marker, rest = page.read_text().partition(f"<!-- {name} -->\n")
    _, end, after = rest.partition("<!-- end -->\n")
    if not end:
        raise ValueError(f"{page} has no place for {name}")
    page.write_text(f"{before}{marker}{text}{end}{after}")
