"""The Zarr store, into which the journal is folded.

Zarr neither syncs nor orders its writes. Here chunks become durable first, then the arrays'
shapes, and last the root's "committed" attribute, which says how much of each array is data.
"""

import asyncio
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.buffer import Buffer
from zarr.storage import LocalStore

from mfhpc.arrays import Ints, Rows
from mfhpc.errors import CampaignError
from mfhpc.store import durable, layout

_WRITERS = 6
_CHUNK_ROWS = 2**18
_CHUNK_VALUES = 2**20
_CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())


class _OrderedStore(LocalStore):
    """Syncs what it writes, and holds metadata back until `publish`."""

    def __init__(self, root: Path, *, read_only: bool = False) -> None:
        super().__init__(root, read_only=read_only)
        self._held: dict[Path, bytes] = {}
        self._touched: set[Path] = set()

    async def set(self, key: str, value: Buffer) -> None:
        if key.endswith("zarr.json"):
            self._held[self.root / key] = value.to_bytes()
        else:
            await asyncio.to_thread(self._write, self.root / key, value.as_numpy_array().data)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if self.root / key not in self._held and not (self.root / key).exists():
            await self.set(key, value)

    def _write(self, path: Path, data: bytes | memoryview) -> None:
        if not path.parent.is_dir():
            path.parent.mkdir(parents=True, exist_ok=True)
            self._touched.update(p for p in path.parents if p.is_relative_to(self.root))
        durable.replace(path, data)
        self._touched.add(path.parent)

    def publish(self) -> None:
        """Make the chunks durable, and then write the metadata that was held back."""
        self._sync_folders()
        held, self._held = self._held, {}
        for path, data in held.items():
            self._write(path, data)
        self._sync_folders()

    def _sync_folders(self) -> None:
        while self._touched:
            durable.sync_folder(self._touched.pop())


class Replacement(NamedTuple):
    """Runs that were redone, and the rows of a model's table that they take."""

    model: str
    places: Ints
    rows: Rows


class Tables:
    """One table for each model, and the log of steps, decisions and events."""

    def __init__(self, folder: Path, read_only: bool = False) -> None:
        self.attributes = layout.read_attributes(folder)
        self.path = folder / layout.RESULTS
        self._store = _OrderedStore(self.path, read_only=read_only)
        self._arrays: dict[str, Any] = {}

    @classmethod
    def create(
        cls, folder: Path, attributes: dict[str, Any], fill: Callable[[Self], object]
    ) -> None:
        """Create the store, which appears whole, with what `fill` puts into it, or not at all."""
        draft = folder / f".{layout.RESULTS}.partial"
        shutil.rmtree(draft, ignore_errors=True)
        store = _OrderedStore(draft / layout.RESULTS)
        committed = {"segment": 0, "log": 0, "rows": dict.fromkeys(attributes["tables"], 0)}
        attributes = {"format_version": layout.FORMAT_VERSION, **attributes, "committed": committed}
        root = zarr.create_group(store, zarr_format=3, attributes=attributes)
        _create_array(root, "log", np.dtype("u1"), ["byte"])
        evaluations = root.create_group("evaluations")
        for model, columns in attributes["tables"].items():
            _create_table(evaluations, model, columns, attributes["input_names"])
        store.publish()
        try:
            fill(cls(draft))
            (draft / layout.RESULTS).rename(folder / layout.RESULTS)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        durable.sync_folder(folder)

    @property
    def committed(self) -> dict[str, Any]:
        """What is committed: the last journal segment, the log's bytes and each model's rows."""
        return self.attributes["committed"]

    def _array(self, path: str) -> Any:
        if path not in self._arrays:
            self._arrays[path] = zarr.open_array(self._store, path=path, mode=self._mode)
        return self._arrays[path]

    @property
    def _mode(self) -> Any:
        return "r" if self._store.read_only else "r+"

    def chunk_rows(self, model: str) -> int:
        return self._array(f"evaluations/{model}/u").chunks[0]

    def read(self, model: str, column: str, start: int, stop: int) -> Rows:
        with self._checked():
            return self._array(f"evaluations/{model}/{column}")[start:stop]

    def read_log(self) -> bytes:
        with self._checked():
            return self._array("log")[: self.committed["log"]].tobytes()

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """Turn a failure to read into a `CampaignError` that says the store is damaged."""
        try:
            yield
        except (ValueError, RuntimeError, FileNotFoundError) as error:
            problem = f"{self.path} is damaged ({error}). Restore it from a backup."
            raise CampaignError(problem) from error

    def fold(
        self,
        segment: int,
        rows: Mapping[str, Rows],
        replacements: Iterable[Replacement],
        log: bytes,
        **changes: Any,
    ) -> None:
        """Append the journal's contents up to `segment`. It is safe to repeat after a crash."""
        counts = dict(self.committed["rows"])
        writes = [("log", self.committed["log"], np.frombuffer(log, np.uint8))] if log else []
        for model, table in rows.items():
            names = table.dtype.names or ()
            writes += [(f"evaluations/{model}/{c}", counts[model], table[c]) for c in names]
            counts[model] += len(table)
        with ThreadPoolExecutor(_WRITERS) as pool:  # one column compresses while another syncs
            list(pool.map(lambda write: self._write(*write), writes))
        for model, places, table in replacements:
            for column in table.dtype.names or ():
                self._array(f"evaluations/{model}/{column}").oindex[places] = table[column]
        self._store.publish()
        committed = {"segment": segment, "log": self.committed["log"] + len(log), "rows": counts}
        self.update(committed=committed, **changes)

    def _write(self, path: str, start: int, values: Rows) -> None:
        array = self._array(path)
        array.resize((start + len(values), *array.shape[1:]))
        array[start:] = values

    def update(self, **changes: Any) -> None:
        """Set attributes of the root, in one durable write."""
        attributes = self.attributes | changes
        zarr.open_group(self._store, mode="r+").attrs.put(attributes)
        self._store.publish()
        self.attributes = attributes

    def replace_sample(self, columns: Mapping[str, tuple[list[str], Rows]] | None) -> None:
        """Store the weighted sample in place of any earlier one.

        It counts only once the root has a result, which is set later.
        """
        shutil.rmtree(self.path / layout.SAMPLE, ignore_errors=True)
        if columns:
            group = zarr.open_group(self._store, mode="r+").create_group(layout.SAMPLE)
            for name, (dimensions, values) in columns.items():
                array = _create_array(group, name, values.dtype, dimensions, values.shape[1:])
                array.resize(values.shape)
                array[:] = values
        self._store.publish()

    def read_sample(self) -> dict[str, tuple[list[str], Rows]]:
        """Read the weighted sample's columns, each with its dimensions, if the campaign has one."""
        if not (self.attributes["result"] and (self.path / layout.SAMPLE).exists()):
            return {}
        with self._checked():
            group: Any = zarr.open_group(self._store, path=layout.SAMPLE, mode="r")
            arrays = sorted(group.arrays())
            return {name: (list(a.metadata.dimension_names), a[:]) for name, a in arrays}

    def renew(self, model: str, columns: list[list[Any]]) -> None:
        """Give a model that has no rows yet other columns."""
        shutil.rmtree(self.path / "evaluations" / model, ignore_errors=True)
        evaluations = zarr.open_group(self._store, path="evaluations", mode="r+")
        _create_table(evaluations, model, columns, self.attributes["input_names"])
        self._store.publish()
        self._arrays.clear()
        self.update(tables=self.attributes["tables"] | {model: columns})


def _create_table(parent: Any, model: str, columns: list[list[Any]], inputs: list[str]) -> None:
    group = parent.create_group(model, attributes={"inputs": inputs})
    for name, kind, shape in columns:
        flags = list(range(len(layout.STATUS_NAMES)))
        meanings = {"flag_values": flags, "flag_meanings": " ".join(layout.STATUS_NAMES)}
        attributes = meanings if name == "status" else {}
        _create_array(
            group, name, np.dtype(kind), layout.dimensions(name), tuple(shape), attributes
        )


def _create_array(
    group: Any,
    name: str,
    kind: np.dtype[Any],
    dimensions: list[str],
    shape: tuple[int, ...] = (),
    attributes: dict[str, Any] | None = None,
) -> Any:
    # The chunks' lengths are powers of two, so that those of all columns line up.
    rows = min(_CHUNK_ROWS, 2 ** int(np.log2(_CHUNK_VALUES / np.prod(shape))))
    return group.create_array(
        name,
        shape=(0, *shape),
        chunks=(rows, *shape),
        dtype=kind,
        fill_value={"f": np.nan, "i": -1, "u": 0}[kind.kind],  # none can pass for a result
        compressors=_CODECS,
        dimension_names=dimensions,
        attributes=attributes,
        chunk_key_encoding={"name": "default", "separator": "."},
    )
