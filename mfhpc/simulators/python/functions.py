"""Finds the function that a study names."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pkgutil
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mfhpc.errors import StudyError
from mfhpc.simulators.files.scripts import with_imports
from mfhpc.text import read_text, suggest


class FileFunction:
    """A function in a file. It carries the source, so later edits never reach a worker."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name, self.source = path, name, read_text(path)
        self.helpers = _read_helpers(path)

    def __call__(self, x: Any, **keywords: Any) -> Any:
        return self.load()(x, **keywords)

    def load(self) -> Callable[..., Any]:
        return getattr(_execute(self.path, self.source, self.helpers), self.name)


Helpers = tuple[tuple[Path, str], ...]  # the modules beside a file that it imports, with digests
_imported: dict[Path, str] = {}  # the digest that each had when this process last imported it


def _read_helpers(path: Path) -> Helpers:
    helpers = [file for file in with_imports([path])[1:] if file.suffix == ".py"]
    return tuple((file, _digest(read_text(file))) for file in helpers)


def _forget_stale(folder: Path, helpers: Helpers) -> None:
    """Unload the helper modules that must be imported anew.

    Python imports a name once, though the file may have changed, or be another study's.
    """
    names = {
        file.relative_to(folder).parts[0].removesuffix(".py")
        for file, _ in helpers
        if file.is_relative_to(folder)
    }
    changed = any(_imported.get(file, digest) != digest for file, digest in helpers)
    for name, module in list(sys.modules.items()):
        file = (
            Path(getattr(module, "__file__", None) or "")
            if name.partition(".")[0] in names
            else None
        )
        if file in _imported and (changed or not file.is_relative_to(folder)):
            del sys.modules[name]
            # Python's own cache misses an edit that keeps the size, within the same second.
            with contextlib.suppress(OSError):
                os.unlink(importlib.util.cache_from_source(str(file)))
    _imported.update(helpers)


@functools.cache
def _execute(path: Path, source: str, helpers: Helpers) -> types.ModuleType:
    """Run a model's source as a module, with its folder first on the import path."""
    # The module is named by content, since two studies in one process may both have a models.py.
    module = types.ModuleType(f"mfhpc_model_{_digest(f'{path}{source}{helpers}')}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) in sys.path:
        sys.path.remove(str(path.parent))
    sys.path.insert(0, str(path.parent))
    _forget_stale(path.parent, helpers)
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def find_function(spec: Any, directory: Path) -> Callable[..., Any]:
    """Return the function that `spec` gives: a callable, "file.py:name" or "module:name"."""
    if callable(spec):
        return spec
    home, _, name = str(spec).strip().rpartition(":")
    if not isinstance(spec, str) or not home or not name:
        raise StudyError(f'must name a function, like "models.py:drift" (got {spec!r}).')
    in_file = home.lower().endswith(".py")
    path = directory / (home if in_file else f"{home}.py")
    if in_file and not path.is_file():
        raise StudyError(f"{path} does not exist. Paths are relative to the study file.")
    try:
        module = (
            _execute(path, read_text(path), _read_helpers(path))
            if path.is_file()
            else pkgutil.resolve_name(home)
        )
    except (Exception, SystemExit) as error:
        problem = f"importing {home} raised {type(error).__name__}: {error}. Repair it."
        raise StudyError(problem) from error
    if not callable(getattr(module, name, None)):
        names = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise StudyError(f"{home} has no function '{name}'. {suggest(name, names)}")
    return FileFunction(path, name) if path.is_file() else getattr(module, name)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
