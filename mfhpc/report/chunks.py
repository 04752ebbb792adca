"""Reads a model's table without holding all of it."""

import numpy as np

from mfhpc.arrays import Bools, Ints, Rows
from mfhpc.backends.messages import run_name
from mfhpc.store.provenance import Provenance
from mfhpc.store.store import Snapshot


def take(snapshot: Snapshot, model: str, column: str, rows: Ints) -> Rows:
    """Read a column at these rows, in their order."""
    empty = snapshot.column(model, column, 0, 0)
    values = np.empty((len(rows), *empty.shape[1:]), empty.dtype)
    for start, stop in snapshot.slices(model):
        if (inside := (start <= rows) & (rows < stop)).any():
            values[inside] = snapshot.column(model, column, start, stop)[rows[inside] - start]
    return values


def thin(rows: Ints, most: int) -> Ints:
    """Return a random sample of at most `most` rows, the same one each time."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def step_names(snapshot: Snapshot) -> dict[int, str]:
    return {step["id"]: name for name, step in snapshot.history.steps.items()}


def reused(snapshot: Snapshot, model: str, only_doubtful: bool = False) -> Bools:
    """Return for each row whether it was copied in.

    With `only_doubtful`, only the runs that had to be checked against the model count.
    """
    parts = Provenance.of(snapshot.tables.attributes).reused
    steps = [part["step"] for part in parts if part["why_check"] or not only_doubtful]
    return np.isin(snapshot.column(model, "step"), [snapshot.history.steps[s]["id"] for s in steps])


def trusted(snapshot: Snapshot, model: str) -> Bools:
    """Return for each row whether it is known to come from this very model.

    Checking two of a set of reused runs does not prove that.
    """
    return ~reused(snapshot, model, only_doubtful=True)


def run_names(snapshot: Snapshot, model: str, rows: Ints) -> list[str]:
    """Return the names of these runs, as their folders have them."""
    names = step_names(snapshot)
    steps, samples = (take(snapshot, model, column, rows) for column in ("step", "sample"))
    return [run_name(model, names[s], sample) for s, sample in zip(steps, samples, strict=True)]
