"""Reading a model's table without holding all of it."""

import numpy as np

from mfhpc.arrays import Ints, Rows
from mfhpc.backends.messages import run_name
from mfhpc.store.store import Snapshot


def take(snapshot: Snapshot, model: str, column: str, rows: Ints) -> Rows:
    """A column at some rows, in their order."""
    empty = snapshot.column(model, column, 0, 0)
    values = np.empty((len(rows), *empty.shape[1:]), empty.dtype)
    for start, stop in snapshot.slices(model):
        if (inside := (start <= rows) & (rows < stop)).any():
            values[inside] = snapshot.column(model, column, start, stop)[rows[inside] - start]
    return values


def thin(rows: Ints, most: int) -> Ints:
    """A fair sample, and the same one each time."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def step_names(snapshot: Snapshot) -> dict[int, str]:
    return {step["id"]: name for name, step in snapshot.history.steps.items()}


def run_names(snapshot: Snapshot, model: str, rows: Ints) -> list[str]:
    """As in the names of run folders."""
    names = step_names(snapshot)
    steps, samples = (take(snapshot, model, column, rows) for column in ("step", "sample"))
    return [run_name(model, names[s], sample) for s, sample in zip(steps, samples, strict=True)]
