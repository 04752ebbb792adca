"""Writes that survive a power cut."""

import contextlib
import os
from pathlib import Path


def replace(path: Path, data: bytes | memoryview, sync: bool = True) -> None:
    """Write a file atomically: readers see the old contents or the new, never a mixture."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        partial.unlink(missing_ok=True)
        raise


def sync_folder(path: Path) -> None:
    """Make the creation and renaming of its entries durable."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # some network file systems refuse, and need none
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
