"""Finds the function that a study names, and tells whether it has changed."""

import ast
import dis
import functools
import hashlib
import inspect
import pkgutil
import sys
import textwrap
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mfhpc.errors import StudyError
from mfhpc.text import read_text, suggest


class FileFunction:
    """A function in a file. It carries the source, so later edits never reach a worker."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name, self.source = path, name, read_text(path)

    def __call__(self, x: Any, **keywords: Any) -> Any:
        return self.load()(x, **keywords)

    def load(self) -> Callable[..., Any]:
        return getattr(_execute(self.path, self.source), self.name)

    def files(self) -> list[Path]:
        """The file, and the modules beside it that it imports."""
        found = [self.path]
        for file in found:
            for module in _imports(read_text(file)):
                stem = self.path.parent / module.partition(".")[0]
                near = [stem.with_suffix(".py")]
                if (stem / "__init__.py").is_file():
                    near += sorted(stem.rglob("*.py"))
                found += [path for path in near if path.is_file() and path not in found]
        return found


def _imports(source: str) -> list[str]:
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except SyntaxError:
        return []
    plain = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    return plain + [n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.module]


@functools.cache
def _execute(path: Path, source: str) -> types.ModuleType:
    # Named by content, because two studies in one process may both have a models.py.
    module = types.ModuleType(f"mfhpc_model_{_digest(str(path) + source)}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) in sys.path:
        sys.path.remove(str(path.parent))
    sys.path.insert(0, str(path.parent))
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def find_function(spec: Any, directory: Path) -> Callable[..., Any]:
    """From a callable, "file.py:name" or "module:name"."""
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
        module = _execute(path, read_text(path)) if path.is_file() else pkgutil.resolve_name(home)
    except (Exception, SystemExit) as error:
        problem = f"importing {home} raised {type(error).__name__}: {error}. Repair it."
        raise StudyError(problem) from error
    if not callable(getattr(module, name, None)):
        names = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise StudyError(f"{home} has no function '{name}'. {suggest(name, names)}")
    return FileFunction(path, name) if path.is_file() else getattr(module, name)


def fingerprint(function: Any) -> str:
    """Text that changes with a function's code and with the values bound to it."""
    if isinstance(function, FileFunction):
        return f"{function.path.name}:{function.name}"
    target = function.func if isinstance(function, functools.partial) else function
    name = getattr(target, "__name__", type(target).__name__)
    return f"{name} ({_digest(_essence(function, depth=3))})"


def _essence(value: Any, depth: int) -> str:
    """Lists, dicts and other objects are left out: they often hold logs and counters."""
    if isinstance(value, bool | int | float | str | np.number):
        return repr(value)
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    if depth == 0 or not (callable(value) or isinstance(value, tuple)):
        return ""
    if isinstance(value, tuple):
        return ",".join(_essence(item, depth - 1) for item in value)
    if isinstance(value, functools.partial):
        bound = (value.func, *value.args, *(value.keywords[key] for key in sorted(value.keywords)))
        return ",".join(_essence(item, depth - 1) for item in bound)
    if not inspect.isfunction(value):
        return _source(value if inspect.isroutine(value) else type(value))
    counters = {op.argval for op in dis.get_instructions(value) if op.opname == "STORE_DEREF"}
    closure = inspect.getclosurevars(value).nonlocals
    held = [*(value.__defaults__ or ()), *(v for k, v in closure.items() if k not in counters)]
    return _source(value) + ",".join(_essence(item, depth - 1) for item in held)


def _source(target: Any) -> str:
    code = getattr(target, "__code__", None)
    if code is None or code.co_name != "<lambda>":  # a lambda's "source" is its whole line
        try:
            return textwrap.dedent(inspect.getsource(target))
        except (OSError, TypeError):
            pass
    if code is None:
        return getattr(target, "__qualname__", "")
    constants = [value for value in code.co_consts if not inspect.iscode(value)]
    return f"{code.co_code.hex()}{code.co_names}{constants}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
