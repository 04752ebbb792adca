"""Reduces each row of a table to one number: a column, a magnitude or the von Mises stress."""

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.simulators.calculix.quantities import FREQUENCY, TABLES
from mfhpc.simulators.calculix.results.tables import ResultTable
from mfhpc.simulators.files.outputs import no_value
from mfhpc.text import suggest

NORMS = ("magnitude", "mises")
_DEFAULTS = {FREQUENCY: "cycles"}
_SYMMETRIC = {"zx": "xz", "yx": "xy", "zy": "yz"}


def resolve(component: str | None, table: ResultTable, columns: list[str]) -> str:
    """Return the name of the column or the norm that the user's `component` means."""
    choices = list(columns)
    vector = [name[-1:] for name in columns[:3]] == ["x", "y", "z"] and "xx" not in columns[0]
    if table.quantity != "area" and (vector or len(columns) == 3):
        choices.append("magnitude")
    if table.quantity in (TABLES["S"], "zzstr") and len(columns) == 6:
        choices.append("mises")
    if component is None and (len(choices) == 1 or table.quantity in _DEFAULTS):
        return _DEFAULTS.get(table.quantity, choices[0])
    name = (component or "").strip().lower()
    name = name[:-2] + _SYMMETRIC.get(name[-2:], name[-2:])
    # Of fx and mx, "x" is the first.
    short = {column[1:]: column for column in reversed(columns) if column[:1] not in "xyz"}
    spellings = short | {choice: choice for choice in choices}
    if not name or not (found := spellings.get(name) or spellings.get(component or "")):
        problem = f"have no component '{component}'" if component else "need a `component`"
        raise no_value(f"the {table.title} {problem}", suggest(name, choices))
    return found


def real_values(name: str, columns: list[str], values: Floats) -> Floats:
    """Return the column or the norm called `name`, for each row."""
    if name == "magnitude":
        return np.linalg.norm(values[:, :3], axis=1)
    if name == "mises":
        differences = values[:, :3] - values[:, [1, 2, 0]]
        return np.sqrt((differences**2).sum(axis=1) / 2 + 3 * (values[:, 3:] ** 2).sum(axis=1))
    return values[:, columns.index(name)]


def amplitudes(name: str, columns: list[str], real: Floats, imaginary: Floats) -> Floats:
    """Return each row's peak over one cycle of a harmonic response.

    For a norm, this is not the norm of the components' peaks.
    """
    # The square is a quadratic form of real cos(t) + imaginary sin(t), so a sinusoid in 2t.
    a, b, both = (real_values(name, columns, v) ** 2 for v in (real, imaginary, real + imaginary))
    return np.sqrt((a + b + np.hypot(a - b, both - a - b)) / 2)
