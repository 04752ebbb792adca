"""The append-only, checksummed journal that results reach first.

A record is a header (magic, two lengths, a CRC-32), a JSON object, and raw bytes.
"""

import json
import os
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfhpc.errors import CampaignError
from mfhpc.store.durable import sync_folder

MAGIC = b"\xf7MFJ"
_HEADER = struct.Struct("<4sIQI")
_LENGTHS = struct.Struct("<IQ")


class Record(NamedTuple):
    note: dict[str, Any]  # its "kind" says what the record is
    data: bytes | memoryview = b""


def row_type(columns: list[list[Any]]) -> np.dtype[Any]:
    """The layout of the raw bytes in a record of kind "rows"."""
    return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in columns])


def encode(record: Record) -> bytes:
    note = json.dumps(record.note, separators=(",", ":")).encode()
    check = _checksum(note, record.data)
    return b"".join((_HEADER.pack(MAGIC, len(note), len(record.data), check), note, record.data))


def _checksum(note: bytes | memoryview, data: bytes | memoryview) -> int:
    return zlib.crc32(data, zlib.crc32(note, zlib.crc32(_LENGTHS.pack(len(note), len(data)))))


def _decode_at(buffer: bytes, start: int) -> tuple[Record, int] | None:
    if start + _HEADER.size > len(buffer):
        return None
    magic, note_size, data_size, check = _HEADER.unpack_from(buffer, start)
    middle = start + _HEADER.size + note_size
    end = middle + data_size
    if magic != MAGIC or end > len(buffer):
        return None
    note, data = buffer[start + _HEADER.size : middle], memoryview(buffer)[middle:end]
    return (Record(json.loads(note), data), end) if _checksum(note, data) == check else None


def decode(buffer: bytes, name: str) -> tuple[list[Record], int]:
    """The whole records, and where they end. What follows them is a torn tail."""
    records, end = [], 0
    while found := _decode_at(buffer, end):
        record, end = found
        records.append(record)
    later = end
    while (later := buffer.find(MAGIC, later + 1)) > 0:
        if _decode_at(buffer, later):
            raise CampaignError(
                f"{name} is damaged at byte {end}, and whole records follow. Restore it from a "
                f"backup, or cut it there (truncate -s {end}) to repeat the runs after that point."
            )
    return records, end


def segments(folder: Path, after: int) -> list[Path]:
    """The segments with numbers above `after`, oldest first."""
    found = sorted(path for path in folder.glob("*.journal") if path.stem.isdigit())
    return [path for path in found if int(path.stem) > after]


class Journal:
    """Writes one new segment. `fence` is called before each write, and raises to forbid it."""

    def __init__(self, folder: Path, number: int, fence: Callable[[], None]) -> None:
        self.number, self.size, self._fence = number, 0, fence
        self.path = folder / f"{number:08d}.journal"
        self._file = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_APPEND, 0o666)
        self._waiting: list[bytes] = []
        self._synced = 0
        self._torn = False
        sync_folder(folder)

    def append(self, record: Record) -> None:
        self._waiting.append(encode(record))

    def flush(self) -> None:
        """After this, the records survive the death of the process."""
        if not self._waiting:
            return
        self._fence()
        if self._torn:  # never append after half a record
            os.ftruncate(self._file, self.size)
        data = memoryview(b"".join(self._waiting))
        self._torn, written = True, 0
        while written < len(data):
            written += os.write(self._file, data[written:])
        self._torn, self._waiting = False, []
        self.size += written

    def sync(self) -> None:
        """After this, they survive the death of the machine."""
        self.flush()
        if self._synced < self.size:
            os.fsync(self._file)
            self._synced = self.size

    def close(self) -> None:
        os.close(self._file)
