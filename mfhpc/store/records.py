"""The checksummed records that the journal and the log are made of.

A record is a header (magic, two lengths, a CRC-32), a JSON object, and raw bytes.
"""

import json
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from mfhpc.errors import CampaignError

MAGIC = b"\xf7MFJ"
_HEADER = struct.Struct("<4sIQI")
_LENGTHS = struct.Struct("<IQ")


class Record(NamedTuple):
    """One entry of the journal or the log: a JSON object, and raw bytes."""

    note: dict[str, Any]  # its "kind" says what the record is
    data: bytes | memoryview = b""


def columns(inputs: int, dim: int, outputs: int, gradient: bool) -> list[list[Any]]:
    """Return [name, type, shape] for each column of a model's table."""
    return [
        ["x", "<f8", [inputs]],
        ["u", "<f8", [dim]],
        ["response", "<f8", []],
        ["g", "<f8", []],
        *([["outputs", "<f8", [outputs]]] if outputs > 1 else []),
        *([["gradient", "<f8", [inputs]]] if gradient else []),
        ["started", "<f8", []],
        ["seconds", "<f8", []],
        ["step", "<i4", []],
        ["sample", "<i4", []],
        ["worker", "<i4", []],
        ["reason", "<i2", []],
        ["status", "<i2", []],
    ]


def row_type(columns: list[list[Any]]) -> np.dtype[Any]:
    """Return the layout of the raw bytes in a record of kind "rows"."""
    return np.dtype([(name, kind, tuple(shape)) for name, kind, shape in columns])


def encode(record: Record) -> bytes:
    note = json.dumps(record.note, separators=(",", ":")).encode()
    check = _checksum(note, record.data)
    return b"".join((_HEADER.pack(MAGIC, len(note), len(record.data), check), note, record.data))


def _checksum(note: bytes | memoryview, data: bytes | memoryview) -> int:
    return zlib.crc32(data, zlib.crc32(note, zlib.crc32(_LENGTHS.pack(len(note), len(data)))))


def _decode_at(buffer: bytes, start: int) -> tuple[Record, int] | None:
    """Return the record at `start` and where it ends, or None if no intact one is there."""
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
    """Return the whole records, and where they end.

    What follows them is a torn tail. Raise `CampaignError` if whole records follow a damaged one.
    """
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
