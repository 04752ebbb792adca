"""From a backend's name and options to the backend."""

from pathlib import Path
from typing import Any

from mfhpc.backends.base import Backend
from mfhpc.errors import StudyError
from mfhpc.text import suggest

NAMES = ("serial", "local", "dask")


def choose(name: str, folder: Path, workers: int | None, scheduler: Any) -> Backend:
    """A backend that has not started. Each is imported only when it is chosen."""
    name = name.strip().lower()
    if name not in NAMES:
        raise StudyError(f"'{name}' is not known. {suggest(name, NAMES)}", "backend")
    if workers is not None and workers < 1:
        raise StudyError(f"must be at least 1 (got {workers}).", "workers")
    if scheduler is not None and name != "dask":
        raise StudyError(f"applies to backend dask, not to {name}. Remove one.", "scheduler")
    if name == "serial":
        from mfhpc.backends.serial import Serial

        return Serial()
    if name == "local":
        from mfhpc.backends.local import Local

        return Local(folder, workers)
    if scheduler is None:
        raise StudyError("dask needs a scheduler. Give --scheduler, or client=.", "backend")
    from mfhpc.backends.dask import Dask

    return Dask(scheduler, workers)
