"""Describes a study as store format 1 did, so that it can be compared with those campaigns.

These digests of files, functions and distributions see less than today's, and take a comment for a
change. They must stay as they are.
"""

import dis
import functools
import hashlib
import inspect
import textwrap
from typing import Any

import numpy as np

from mfhpc.simulators.python import Python
from mfhpc.simulators.python.functions import FileFunction
from mfhpc.study.description import describe, model_files, text_digest
from mfhpc.study.study import Study


def describe_as_format_1(study: Study) -> dict[str, Any]:
    description = describe(study)
    for distribution in description["inputs"].values():
        distribution.pop("digest", None)
    for name, model in description["models"].items():
        simulator = study.simulators[name]
        files = model_files(simulator)
        model["files"] = {label: text_digest(file) for label, file in files.items()}
        if isinstance(simulator, Python):
            model |= {key: _fingerprint(function) for key, function in simulator.functions.items()}
    return description


def _fingerprint(function: Any) -> str:
    """Return text that changes with a function's code and with the values bound to it."""
    if isinstance(function, FileFunction):
        return f"{function.path.name}:{function.name}"
    target = function.func if isinstance(function, functools.partial) else function
    name = getattr(target, "__name__", type(target).__name__)
    return f"{name} ({_digest(_essence(function, depth=3))})"


def _essence(value: Any, depth: int) -> str:
    """Return text that stands for a value, following what a function holds to `depth` levels.

    Lists, dicts and other objects are left out: they often hold logs and counters.
    """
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
