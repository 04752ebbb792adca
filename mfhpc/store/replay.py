"""Finds a step's stored rows without holding the whole campaign in memory."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from mfhpc.arrays import Rows
from mfhpc.errors import CampaignError
from mfhpc.store.records import row_type
from mfhpc.store.tables import Tables

_NEEDED = ("sample", "u", "g", "response", "outputs", "status", "seconds", "gradient")


class Replay:
    """One model's rows, as they stood when the campaign was resumed."""

    def __init__(self, tables: Tables, model: str) -> None:
        self._tables, self._model = tables, model
        self._type = row_type([c for c in tables.attributes["tables"][model] if c[0] in _NEEDED])
        self._size = tables.chunk_rows(model)
        self._chunk = lru_cache(maxsize=3)(self._read_chunk)
        self._spans: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
        self.calls, self.errors, self.seconds = tables.committed["rows"][model], 0, 0.0
        self.longest = 0.0
        for chunk in range(-(-self.calls // self._size)):
            steps = self._column("step", chunk)
            if len(steps) < min(self._size, self.calls - chunk * self._size) or steps.min() < 0:
                raise CampaignError(f"{tables.path} has lost rows. Restore it from a backup.")
            cuts = [0, *(np.flatnonzero(np.diff(steps)) + 1).tolist(), len(steps)]
            for step, start, stop in zip(steps[cuts[:-1]].tolist(), cuts, cuts[1:], strict=False):
                self._spans[step].append((chunk, start, stop))
            self.errors += int(np.count_nonzero(self._column("status", chunk)))
            seconds = self._column("seconds", chunk)
            self.seconds += float(seconds.sum())
            self.longest = max(self.longest, float(seconds.max()))

    def _column(self, name: str, chunk: int) -> Rows:
        start = chunk * self._size
        return self._tables.read(self._model, name, start, min(start + self._size, self.calls))

    def _read_chunk(self, chunk: int) -> Rows:
        rows = np.empty(min(self._size, self.calls - chunk * self._size), self._type)
        for name in self._type.names or ():
            rows[name] = self._column(name, chunk)
        # A chunk file that has gone missing reads as fill values.
        known = np.isfinite(rows["u"]).all() and not np.isnan(rows["g"][rows["status"] == 0]).any()
        if not known or rows["sample"].min() < 0 or rows["status"].min() < 0:
            raise CampaignError(f"{self._tables.path} has lost rows. Restore it from a backup.")
        return rows

    def take(self, step: int) -> Iterator[Rows]:
        """Return the rows of a step, in parts that are read as they are needed."""
        return (self._chunk(chunk)[start:stop] for chunk, start, stop in self._spans.get(step, ()))
