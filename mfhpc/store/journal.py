"""The append-only journal that results reach first."""

import os
from collections.abc import Callable
from pathlib import Path

from mfhpc.store.durable import sync_folder
from mfhpc.store.records import Record, encode


def segments(folder: Path, after: int) -> list[Path]:
    """Return the segments with numbers above `after`, oldest first."""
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
        """Write the appended records, so that they survive the death of the process."""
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
        """Write and sync the appended records, so that they survive the death of the machine."""
        self.flush()
        if self._synced < self.size:
            os.fsync(self._file)
            self._synced = self.size

    def close(self) -> None:
        os.close(self._file)
