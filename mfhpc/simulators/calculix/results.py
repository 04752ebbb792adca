"""Reads the tables that *NODE PRINT and *EL PRINT write to CalculiX's .dat file."""

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.options import Options
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.outputs import no_value, to_number
from mfhpc.text import find_name, suggest

_HEADER = re.compile(
    r"\s*([a-z][^(]*?)\s*(?:\((.*)\))?\s*for set\s*(\S+)\s+and time", re.IGNORECASE
)
_ROW = re.compile(r"\s*(?:[-+]?\.?\d|[-+]?(?:nan|inf)|\*)", re.IGNORECASE)
_LABELS = ("elem", "element", "integ.pnt.", "node")
_CARD_NAMES = {
    "u": "displacements",
    "rf": "forces",
    "nt": "temperatures",
    "s": "stresses",
    "e": "strains",
    "peeq": "equivalent plastic strain",
}
_REDUCTIONS: dict[str, Any] = {
    "max": np.max,
    "min": np.min,
    "max_abs": lambda values: np.abs(values).max(),
    "mean": np.mean,
    "sum": np.sum,
}


@dataclass
class Table:
    quantity: str
    set: str
    components: list[str]
    lines: list[str] = field(default_factory=list)

    def column(self, component: str | None) -> Floats:
        where = f"{self.quantity} of set {self.set}"
        choices = list(self.components)
        choices += ["magnitude"] if len(choices) == 3 else []
        choices += ["mises"] if self.quantity == "stresses" else []
        name = (component or "").strip().lower()
        spellings = {short[1:]: short for short in self.components} | {c: c for c in choices}
        if component is None and len(choices) == 1:
            name = choices[0]
        if not name or name not in spellings:
            problem = f"have no component '{component}'" if component else "need a `component`"
            raise no_value(f"the {where} {problem}", suggest(name, choices))
        if not self.lines:
            raise no_value(f"the table of {where} is empty")
        rows = self._rows(where)
        if name == "magnitude":
            return np.linalg.norm(rows, axis=1)
        if name == "mises":
            differences = rows[:, :3] - rows[:, [1, 2, 0]]
            return np.sqrt((differences**2).sum(axis=1) / 2 + 3 * (rows[:, 3:] ** 2).sum(axis=1))
        return rows[:, self.components.index(spellings[name])]

    def _rows(self, where: str) -> Floats:
        first = self._values(self.lines[0], where)
        with contextlib.suppress(ValueError):  # plain rows are read many times faster
            rows = np.loadtxt(self.lines, ndmin=2, comments=None)[:, -len(first) :]
            if rows[0].tolist() == first:
                return rows
        return np.array([self._values(line, where) for line in self.lines])

    def _values(self, line: str, where: str) -> list[float]:
        """Whole numbers label the row, and the name of a local system may follow its values."""
        cells, width = [cell for cell in line.split() if not cell.isdigit()], len(self.components)
        if len(cells) < width or (cells[width:] and _ROW.match(cells[width]) and "." in cells[-1]):
            raise no_value(f"a row of the {where} does not match its header", f"{line:.200}")
        try:
            return list(map(float, cells[:width]))
        except ValueError:
            return [to_number(cell, f"one of the {where}") for cell in cells[:width]]


def tables(path: Path) -> Iterator[Table]:
    table = None
    with scanning.open_text(path) as file:
        for line in file:
            if _ROW.match(line):
                if table:
                    table.lines.append(line)
            elif line.strip():
                if table:
                    yield table
                table = _start(line)
    if table:
        yield table


def _start(line: str) -> Table | None:
    if not (header := _HEADER.match(line)):
        return None
    names = [name.strip() for name in (header[2] or "value").lower().split(",")]
    components = [name for name in names if name not in _LABELS]
    return Table(" ".join(header[1].lower().split()), header[3].upper(), components)


class CalculixOutput(Options):
    quantity: str
    set: str
    component: str | None = None
    reduce: Literal["max", "min", "max_abs", "mean", "sum"]
    times: Literal["last", "all"] = "last"

    def read(self, path: Path) -> float:
        name = self.quantity.strip().lower()
        spellings = (_CARD_NAMES.get(name, name), f"{name}s", f"{name}es")
        seen: dict[str, dict[str, None]] = {}  # the quantities of each set
        columns, last = [], None
        for table in tables(path):
            seen.setdefault(table.set, {})[table.quantity] = None
            if table.quantity in spellings and table.set == self.set.strip().upper():
                if last and self.times == "all":
                    columns.append(last.column(self.component))
                last = table
        if last:
            return float(
                _REDUCTIONS[self.reduce](np.hstack([*columns, last.column(self.component)]))
            )
        if not seen:
            raise no_value(f"CalculiX exited with status 0, but {path.name} has no results")
        if found := find_name(self.set, seen):
            reason = f"{path.name} has no '{self.quantity}' for set {found}"
            raise no_value(reason, suggest(name, seen[found]))
        raise no_value(f"{path.name} has no results for set '{self.set}'", suggest(self.set, seen))
