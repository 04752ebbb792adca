"""What a campaign has on record when a session begins."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from mfhpc.arrays import Floats, Ints, Rows
from mfhpc.store.history import History
from mfhpc.store.provenance import Provenance


@dataclass
class Past:
    """The stored steps, decisions, rows and provenance from which a campaign is replayed."""

    history: History = field(default_factory=History)
    stored: Callable[[str, int], Iterable[Rows]] = lambda model, step: ()  # a step's rows
    provenance: Provenance = field(default_factory=Provenance)
    # Errors to run again. By the step's name: their samples, and their rows in the model's table.
    to_redo: dict[str, tuple[Ints, Ints]] = field(default_factory=dict)
    redone: dict[int, list[Rows]] = field(default_factory=dict)  # in this session, by step

    def rows(self, step: str) -> Iterator[Rows]:
        """Yield the stored rows of the named step, with redone rows in place of the old ones."""
        if (note := self.history.steps.get(step)) is None:
            return
        for rows in self.stored(note["model"], note["id"]):
            for new in self.redone.get(note["id"], ()):
                _, here, there = np.intersect1d(rows["sample"], new["sample"], return_indices=True)
                rows = rows.copy()
                for column in rows.dtype.names or ():
                    rows[column][here] = new[column][there]
            yield rows

    def own_earlier_steps(self, model: str) -> list[str]:
        """Return the names of the model's steps that an older revision of the method asked for."""
        before = self.provenance.restart["steps"] if self.provenance.restart else 0
        reused = {part["step"] for part in self.provenance.reused}
        steps = self.history.steps.items()
        return [n for n, s in steps if s["model"] == model and s["id"] < before and n not in reused]


def outputs_of(rows: Rows, width: int) -> Floats:
    """Return the outputs of stored rows, with shape (row, output), and NaN after an error."""
    outputs = rows["outputs"] if width > 1 else rows["response"][:, None]
    return np.where(np.asarray(rows["status"])[:, None] != 0, np.nan, outputs)
