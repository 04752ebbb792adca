"""Writes earlier runs into a new store, as steps whose names begin with "reused/"."""

import hashlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mfhpc.arrays import Bools, Floats, Rows
from mfhpc.campaign.core.coordinator import table_columns
from mfhpc.campaign.reuse.campaigns import read_campaign
from mfhpc.campaign.reuse.csv_files import read_csv
from mfhpc.campaign.reuse.source import Offer
from mfhpc.errors import StudyError
from mfhpc.store import layout
from mfhpc.store.provenance import Reused
from mfhpc.store.records import Record, encode, row_type
from mfhpc.store.tables import Tables
from mfhpc.study.study import Study

_ROUND_OFF = 1e-9  # of an output's size


def _path(study: Study, source: str) -> Path:
    return study.directory / Path(source).expanduser()


def stamp(study: Study, source: str) -> str:
    """Return a text that changes when the source does."""
    path = _path(study, source)
    if path.is_file():  # by its contents, since copying a study's folder changes its date
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    path = path / layout.RESULTS / "zarr.json"
    return f"{path.stat().st_size} {path.stat().st_mtime_ns}" if path.exists() else ""


def edited_files(study: Study, reused: list[Reused]) -> list[str]:
    """Return the CSV files that have changed since their runs were copied in."""
    stamps = {part["source"]: part["stamp"] for part in reused}
    files = [source for source in stamps if _path(study, source).is_file()]
    return [source for source in files if stamp(study, source) != stamps[source]]


def import_runs(study: Study, folder: Path, tables: Tables | None) -> list[Reused]:
    """Copy the runs that the study reuses into `tables`, and return a summary of each part.

    Without `tables`, they are only counted.
    """
    reused: list[Reused] = []
    seen: dict[str, set[bytes]] = {model: set() for model in study.models}
    for source in study.reuse:
        for offer in _offers(study, folder, source):
            copy = _Copy(study, offer, len(reused), seen[offer.model])
            for rows in copy.rows():
                if tables is not None:
                    tables.fold(0, {offer.model: rows}, [], b"")
            reused.append(copy.summary(source, f"reused/{len(reused)}/{offer.model}"))
    if tables is not None and reused:
        steps = [
            {
                "kind": "step",
                "id": i,
                "name": p["step"],
                "model": p["model"],
                "size": p["rows"],
                "after": [],
            }
            for i, p in enumerate(reused)
        ]
        tables.fold(0, {}, [], b"".join(encode(Record(step)) for step in steps), reused=reused)
    return reused


def _offers(study: Study, folder: Path, source: str) -> list[Offer]:
    """Read one source. Raise `StudyError` if it has no runs for this study."""
    path = _path(study, source)
    try:
        if path.resolve() == folder.resolve():
            raise StudyError("is this campaign's own folder. Give another --out for the new one.")
        if not path.exists():
            raise StudyError(f"does not exist in {study.directory}. Correct the path.")
        offers = list(read_campaign(study, path) if path.is_dir() else read_csv(study, path))
        if not offers:
            raise StudyError("has no run of this study's models. Take that source out.")
    except StudyError as error:
        raise StudyError(f"{source}: {error.problem}", "reuse", study.path) from None
    return offers


class _Copy:
    """Converts one offer into rows of a model's table."""

    def __init__(self, study: Study, offer: Offer, step: int, seen: set[bytes]) -> None:
        self._study, self._offer, self._step, self._seen = study, offer, step, seen
        self._model = study.models[offer.model]
        self._left_out: Counter[str] = Counter(offer.left_out)
        self._outputs: list[Floats] = [np.empty((0, len(self._model.outputs)))]
        self._distances = [np.empty(0)]

    def rows(self) -> Iterator[Rows]:
        kind = row_type(table_columns(self._study, self._offer.model))
        for x, outputs in self._offer.parts:
            u, possible = self._study.space.to_normal(x)
            kept = self._sift(x, outputs, possible)
            rows, first = np.zeros(np.count_nonzero(kept), kind), sum(map(len, self._distances))
            rows["x"], rows["u"], outputs = x[kept], u[kept], outputs[kept]
            rows["response"], rows["g"] = outputs[:, 0], self._model.limit_state(outputs)
            for name, value in (("outputs", outputs), ("gradient", np.nan), ("started", np.nan)):
                if name in (kind.names or ()):
                    rows[name] = value
            rows["step"], rows["sample"] = self._step, first + np.arange(len(rows))
            rows["worker"] = rows["reason"] = -1
            self._outputs.append(outputs)
            self._distances.append(np.linalg.norm(rows["u"], axis=1))
            if len(rows):
                yield rows

    def _sift(self, x: Floats, outputs: Floats, possible: Bools) -> Bools:
        """Return which rows to keep, and count the errors and impossible points by reason."""
        error, names = np.isnan(outputs).any(axis=1), self._study.inputs.names
        self._left_out["ended in an error"] += int(error.sum())
        impossible = ~possible.all(axis=1) & ~error
        for column, count in Counter(possible[impossible].argmin(axis=1).tolist()).items():
            self._left_out[
                f"have a value of {names[column]} that its distribution cannot give"
            ] += count
        kept = np.asarray(~error & ~impossible)
        for row in np.flatnonzero(kept):  # a point that two sources share counts once
            key = hashlib.blake2b(x[row].tobytes(), digest_size=12).digest()
            kept[row] = key not in self._seen
            self._seen.add(key)
        return kept

    def summary(self, source: str, step: str) -> Reused:
        """Summarise the rows that `rows` has yielded, and choose those to repeat as a check."""
        outputs, distances = np.concatenate(self._outputs), np.concatenate(self._distances)
        finite = np.flatnonzero(np.isfinite(outputs).all(axis=1))
        check, tolerance = [], np.zeros(outputs.shape[1])
        if self._offer.why_check and len(finite):
            low, high = np.quantile(outputs[finite], [0.16, 0.84], axis=0)
            # The likelier points, where a solver is surest to work. One is near the limit, since
            # that is where the runs matter. One is far from it, to show a wrong scale.
            likely = finite[distances[finite] <= np.quantile(distances[finite], 0.75)]
            order = likely[np.argsort(np.abs(self._model.limit_state(outputs[likely])))]
            check = sorted({int(order[0]), int(order[int(0.9 * len(order))])})
            size = np.abs(outputs[check]).max(axis=0)
            tolerance = (
                self._offer.tolerance * np.maximum((high - low) / 2, size / 100) + _ROUND_OFF * size
            )
        return Reused(
            source=source,
            stamp=stamp(self._study, source),
            model=self._offer.model,
            step=step,
            rows=len(outputs),
            left_out=dict(+self._left_out),
            why_check=self._offer.why_check,
            check=check,
            tolerance=tolerance.tolist(),
        )
