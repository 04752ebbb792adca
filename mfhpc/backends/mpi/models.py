"""Imports a study's Python models on all ranks together.

A library such as PETSc calls on every rank as it is imported, and would wait for ever on one.
"""

import contextlib
import importlib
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
    """Import the Python functions that a study file names.

    Any fault in the file itself is reported later, when rank 0 reads it.
    """
    study = study / "study.toml" if study.is_dir() else study
    table: dict[str, Any] = {}
    with contextlib.suppress(OSError, ValueError):
        if study.is_file() and study.stat().st_size <= _MOST_BYTES:
            table = tomllib.loads(read_text(study))
    for key, function in _functions(table):
        from mfhpc.simulators.python.functions import find_function

        with within(key, study), _output_to_stderr():
            find_function(function, study.parent.resolve())


def import_late(module: str, path: list[str]) -> None:
    """Import a module, given by its name or as a model's file, on a worker rank.

    Errors are ignored, since rank 0 imports it too and reports them.
    """
    from mfhpc.simulators.python.functions import FileFunction

    sys.path[:0] = [folder for folder in path if folder not in sys.path]
    with contextlib.suppress(Exception, SystemExit):
        if os.sep in module:
            FileFunction(Path(module), "__name__").load()  # runs the file, and any name will do
        else:
            importlib.import_module(module)


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """Send standard output to standard error, since it is reserved for rank 0's result."""
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def _functions(table: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the study key and the value of each Python function that the models name."""
    for group, models in _entries(table):
        for name, model in _entries(models) if group.strip().lower() == "models" else ():
            for key, value in _entries(model):
                if key.strip().lower() in ("python", "gradient") and isinstance(value, str):
                    yield f"models.{name}.{key}", value


def _entries(table: Any) -> list[tuple[str, Any]]:
    return list(table.items()) if isinstance(table, Mapping) else []
