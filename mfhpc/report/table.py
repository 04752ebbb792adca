"""Exports every model's runs as one CSV file."""

import csv
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.campaign.stored import Campaign
from mfhpc.errors import StudyError
from mfhpc.report.chunks import step_names
from mfhpc.store import layout

_BEFORE = ("model", "step", "sample", "status")
_AFTER = ("response", "g", "started", "seconds", "worker", "reason")
_CELLS = 2**18  # Python objects held at a time


def write_table(campaign: Campaign, file: Path) -> int:
    """Write the runs, and return the number of rows. The file appears whole or not at all."""
    # The suffix keeps a slip of the hand from overwriting a study or a store.
    if file.suffix.lower() != ".csv" or file.is_dir():
        raise StudyError("is not a CSV file's name. Give one like runs.csv.", file=file)
    if not file.parent.is_dir():
        raise StudyError(f"the folder {file.parent} does not exist. Make it first.", file=file)
    models = campaign.study["models"]
    several = [keys["outputs"] for keys in models.values() if len(keys["outputs"]) > 1]
    outputs = list(dict.fromkeys(name for names in several for name in names))
    partial = file.with_name(f".{file.name}.{os.getpid()}.partial")
    try:
        with partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
            # With all text quoted, a semicolon in it cannot start a cell in any locale.
            writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(_header(campaign.snapshot.tables.attributes["input_names"], outputs))
            for model in models:
                writer.writerows(_rows(campaign, model, outputs))
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)
    return sum(map(campaign.snapshot.count, models))


def as_text(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet might otherwise run as a formula."""
    risky = cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r\n"))
    return f"'{cell}" if risky else cell


def _header(inputs: list[str], outputs: list[str]) -> list[str]:
    """Return the columns' names. An input or output whose name is taken gets a prefix."""
    taken, own = {*_BEFORE, *_AFTER}, []
    for kind, names in (("input", inputs), ("output", outputs)):
        for name in names:
            while name in taken:
                name = f"{kind}.{name}"
            taken.add(name)
            own.append(as_text(name))
    return [*_BEFORE, *own, *_AFTER]


def _rows(campaign: Campaign, model: str, outputs: list[str]) -> Iterator[tuple[Any, ...]]:
    snapshot, own = campaign.snapshot, list(campaign.study["models"][model]["outputs"])
    steps, names = step_names(snapshot), snapshot.history.names
    texts = {  # -1, for none, picks the empty text at the end
        column: np.array([*map(as_text, words), ""], object)
        for column, words in {
            "step": [steps.get(i, "") for i in range(max(steps, default=0) + 1)],
            "status": layout.STATUS_NAMES,
            **names,
        }.items()
    }
    for start, stop in snapshot.slices(model):
        read = {c: snapshot.column(model, c, start, stop) for c in (*_BEFORE[1:], "x", *_AFTER)}
        read |= {column: words[read[column]] for column, words in texts.items()}
        values = read["response"][:, None]
        if len(own) > 1:
            values = snapshot.column(model, "outputs", start, stop)
        blank = np.full(stop - start, "", object)
        columns = [
            np.full(stop - start, model, object),
            *(read[column] for column in _BEFORE[1:]),
            *read["x"].T,
            *(values[:, own.index(name)] if name in own else blank for name in outputs),
            *(read[column] for column in _AFTER),
        ]
        size = max(1, _CELLS // len(columns))
        for first in range(0, stop - start, size):
            yield from zip(*(_cells(c[first : first + size]) for c in columns), strict=True)


def _cells(values: Floats) -> list[Any]:
    """Convert a column to cells, with NaN as an empty cell and infinity as text."""
    cells = values.tolist()
    if values.dtype.kind == "f":
        for row in np.flatnonzero(~np.isfinite(values)):
            cells[row] = "" if np.isnan(values[row]) else as_text(str(cells[row]))
    return cells
