"""The single writer of a campaign folder, and a consistent view for any number of readers."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfhpc.arrays import Rows
from mfhpc.errors import CampaignError
from mfhpc.store import journal, layout
from mfhpc.store.history import History
from mfhpc.store.journal import Journal
from mfhpc.store.records import Record, decode, encode, row_type
from mfhpc.store.replay import Replay
from mfhpc.store.tables import Replacement, Tables

_SYNC_SECONDS = 1.0
_FOLD_SECONDS = 60.0
_FOLD_BYTES = 2**26


def _sort(
    records: Iterable[Record], tables: Tables
) -> tuple[dict[str, Rows], list[Replacement], list[Record]]:
    """Split records into new rows by model, rows that take the place of errors, and all others."""
    data, replacements, others = defaultdict(list), [], []
    types = {model: row_type(columns) for model, columns in tables.attributes["tables"].items()}
    for record in records:
        if record.note["kind"] == "rows":
            data[record.note["model"]].append(record.data)
        elif record.note["kind"] == "redone":
            model, places = record.note["model"], np.array(record.note["rows"])
            replacements.append(
                Replacement(model, places, np.frombuffer(record.data, types[model]))
            )
            others.append(Record(record.note))
        else:
            others.append(record)
    rows = {m: np.frombuffer(b"".join(parts), types[m]) for m, parts in data.items()}
    return rows, replacements, others


def _read_journal(folder: Path, tables: Tables) -> tuple[list[Record], int]:
    """Read the records that are not yet in Zarr, and return them with the last segment's number."""
    records, last = [], tables.committed["segment"]
    for path in journal.segments(folder / layout.JOURNAL, last):
        records += decode(path.read_bytes(), str(path))[0]
        last = int(path.stem)
    return records, last


def _read_log(tables: Tables) -> list[Record]:
    log = tables.read_log()
    records, end = decode(log, str(tables.path / "log"))
    if end != tables.committed["log"]:
        raise CampaignError(f"{tables.path / 'log'} is damaged. Restore it from a backup.")
    return records


class Store:
    """Appends records to the journal, and folds them into Zarr from time to time.

    Opening it folds in whatever an earlier run left in the journal.
    """

    def __init__(self, folder: Path, fence: Callable[[], None]) -> None:
        self._folder, self._fence = folder / layout.JOURNAL, fence
        self._folder.mkdir(exist_ok=True)
        self.tables = Tables(folder)
        self._journal: Journal | None = None
        self._unfolded, self._segment = _read_journal(folder, self.tables)
        self.fold()
        self.history = History(_read_log(self.tables))
        self._synced = time.monotonic()

    def replay(self, model: str) -> Replay:
        return Replay(self.tables, model)

    def append(self, record: Record) -> None:
        if self._journal is None:
            self._fence()  # or this could take the number of a successor's segment
            self._journal = Journal(self._folder, self._segment + 1, self._fence)
            self._segment += 1
        self._journal.append(record)
        self._unfolded.append(record)

    def commit(self, urgent: bool = False) -> None:
        """Write what was appended. It is synced within a second, or at once if `urgent`."""
        if self._journal is None:
            return
        self._journal.flush()
        now = time.monotonic()
        if urgent or now - self._synced > _SYNC_SECONDS:
            self._journal.sync()
            self._synced = now
        if self._journal.size > _FOLD_BYTES or now - self._folded > _FOLD_SECONDS:
            self.fold()

    def fold(self, **attributes: Any) -> None:
        """Move the journal's records into Zarr, and set attributes of the root with them."""
        if self._journal is not None:
            self._journal.sync()
            self.close()
        if self._segment > self.tables.committed["segment"] or attributes:
            self._fence()
            rows, replacements, others = _sort(self._unfolded, self.tables)
            log = b"".join(map(encode, others))
            self.tables.fold(self._segment, rows, replacements, log, **attributes)
            self._unfolded = []
        for path in journal.segments(self._folder, 0):
            if int(path.stem) <= self._segment:
                path.unlink()
        self._folded = time.monotonic()

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()
            self._journal = None


class Snapshot:
    """A campaign at one moment. It takes no lock, and writes nothing."""

    def __init__(self, folder: Path) -> None:
        while True:
            self.tables = Tables(folder, read_only=True)
            try:
                records, _ = _read_journal(folder, self.tables)
            except FileNotFoundError:
                continue  # a segment was folded as we looked
            if layout.read_attributes(folder)["committed"] == self.tables.committed:
                break
        self._recent, self._replacements, others = _sort(records, self.tables)
        self.history = History([*_read_log(self.tables), *others])

    def count(self, model: str) -> int:
        """Return the number of the model's rows, including those still in the journal."""
        return self.tables.committed["rows"][model] + len(self._recent.get(model, ()))

    def slices(self, model: str) -> Iterator[tuple[int, int]]:
        """Return the start and stop of each stretch of rows that is stored together."""
        count, size = self.count(model), self.tables.chunk_rows(model)
        return ((start, min(start + size, count)) for start in range(0, count, size))

    def column(self, model: str, name: str, start: int = 0, stop: int | None = None) -> Rows:
        """Read a range of one column, with the new and redone rows that the journal holds."""
        folded = self.tables.committed["rows"][model]
        stop = self.count(model) if stop is None else stop
        values = self.tables.read(model, name, min(start, folded), min(stop, folded))
        for replacement in self._replacements:
            places = replacement.places - start
            if replacement.model == model and (own := (places >= 0) & (places < len(values))).any():
                values[places[own]] = replacement.rows[name][own]
        if stop <= folded or model not in self._recent:
            return values
        recent = self._recent[model][name][max(0, start - folded) : stop - folded]
        return np.concatenate([values, recent])
