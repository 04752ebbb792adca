"""Imports a study's Python models on all ranks together, before they part ways.

A library such as PETSc calls on every rank as it is imported, and would wait for ever on one.
"""

import contextlib
import os
import sys
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mfhpc.errors import within
from mfhpc.text import read_text

_MOST_BYTES = 2**24


def import_models(study: Path) -> None:
    """Whatever is wrong with the file itself is told when rank 0 reads it."""
    study = study / "study.toml" if study.is_dir() else study
    table: dict[str, Any] = {}
    with contextlib.suppress(OSError, ValueError):
        if study.is_file() and study.stat().st_size <= _MOST_BYTES:
            table = tomllib.loads(read_text(study))
    for key, function in _functions(table):
        from mfhpc.simulators.python.functions import find_function

        with within(key, study), _output_to_stderr():
            find_function(function, study.parent.resolve())


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Standard output is for rank 0's result."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def _functions(table: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for group, models in _entries(table):
        for name, model in _entries(models) if group.strip().lower() == "models" else ():
            for key, value in _entries(model):
                if key.strip().lower() in ("python", "gradient") and isinstance(value, str):
                    yield f"models.{name}.{key}", value


def _entries(table: Any) -> list[tuple[str, Any]]:
    return list(table.items()) if isinstance(table, Mapping) else []
