"""Digests of all that decides what a Python callable computes: its code, and what that uses.

State that the code itself changes as it runs, such as a counter, a log or a cache, is left out.
So is the code of installed libraries.
"""

import contextlib
import functools
import hashlib
import importlib.util
import inspect
import io
import random
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableSequence, Set
from pathlib import Path
from typing import Any

import numpy as np

from mfhpc.simulators.files.scripts import parse_python, with_imports
from mfhpc.simulators.python import bytecode
from mfhpc.simulators.python.source import essence

_DEEPEST = 24
_MOST_OBJECTS = 200_000
_KEPT_BITS = 40  # of a number in an array: another machine may round the last few differently
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic)
# These change as they are used, and what they will give cannot be told from them.
_RUNNING = (Iterator, io.IOBase, random.Random, np.random.Generator, np.random.RandomState)
# Code that mentions one of these may read attributes that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple", "fields", "model_dump"}


def fingerprint(function: Callable[..., Any]) -> tuple[str, dict[str, str]]:
    """Its name, and a digest for each thing that it uses, under the name that it has there."""
    target = function.func if isinstance(function, functools.partial) else function
    target = target.pyfunc if isinstance(target, np.vectorize) else target
    walk = _Walk(getattr(target, "__module__", None) or "")
    while True:  # which attributes count is known only once all the code has been reached
        known = walk.knowledge()
        uses = walk.run(function)
        if walk.knowledge() == known:
            return getattr(target, "__name__", type(target).__name__), uses


@functools.cache
def _is_installed(file: str) -> bool:
    homes = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return Path(file).is_relative_to(Path(__file__).parents[2]) or any(
        map(Path(file).is_relative_to, homes)
    )


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:16]


class _Walk:
    def __init__(self, module: str) -> None:
        self._home = module  # the callable's own module counts even if it is installed
        self._mentioned: set[str] = set()
        self._rebound: set[str] = set()
        self._mutated: set[tuple[str, str]] = set()

    def knowledge(self) -> tuple[int, ...]:
        return len(self._mentioned), len(self._rebound), len(self._mutated)

    def run(self, function: Any) -> dict[str, str]:
        self._seen: dict[int, tuple[Any, str]] = {}  # holding each object keeps its id its own
        self._uses: dict[str, str] = {}
        whole = self._value(function, 0)
        return {"": whole, **self._uses}

    def _is_users(self, module: str | None) -> bool:
        if module == self._home or module not in sys.modules:
            return True
        if module == "__main__" or (file := getattr(sys.modules[module], "__file__", None)) is None:
            return (
                module == "__main__"
                or hasattr(sys.modules[module], "__path__")
                or module not in sys.builtin_module_names
            )
        return not _is_installed(file)

    def _named(
        self, items: Iterable[tuple[str, Any]], depth: int, listed: bool = True
    ) -> list[tuple[str, str]]:
        digests = []
        for name, value in items:
            if name in self._rebound:
                continue
            keys = {key for container, key in self._mutated if container == name}
            digests.append((name, self._value(_fixed_part(value, keys) if keys else value, depth)))
            if listed and not isinstance(value, types.ModuleType):
                self._uses[name] = _digest(self._uses.get(name), digests[-1][1])
        return digests

    def _value(self, value: Any, depth: int) -> str:
        if isinstance(value, _PLAIN):
            return _digest(value.item() if isinstance(value, np.generic) else value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            if depth < _DEEPEST and len(self._seen) < _MOST_OBJECTS:
                self._seen[id(value)] = value, _digest(self._parts(value, depth + 1))
        return self._seen[id(value)][1]

    def _parts(self, value: Any, depth: int) -> object:
        def each(values: Iterable[Any]) -> list[str]:
            return [self._value(item, depth) for item in values]

        match value:
            case np.ndarray():
                return value.shape, each(value.flat) if value.dtype.hasobject else _numbers(value)
            case types.FunctionType():
                return self._function(value, depth)
            case types.MethodType():
                return each([value.__func__, value.__self__])
            case functools.partial():
                return each([value.func, *value.args]), self._named(
                    sorted(value.keywords.items()), depth
                )
            case property() | staticmethod() | classmethod():
                return each([value.fget if isinstance(value, property) else value.__func__])
            case functools.cached_property():
                self._rebound.add(value.attrname or "")
                return each([value.func])
            case np.vectorize():
                return each([value.pyfunc])
            case types.ModuleType():
                mentioned = sorted(self._mentioned & vars(value).keys())
                items = [(name, vars(value)[name]) for name in mentioned if name[:2] != "__"]
                return (
                    self._named(items, depth) if self._is_users(value.__name__) else value.__name__
                )
            case type():
                return self._class(value, depth)
            case dict() | types.MappingProxyType():
                return each(value), each(value.values()), each([type(value)])
            case list() | tuple():
                return each(value), each([type(value)])
            case Set():
                return sorted(each(value))
        if isinstance(value, _RUNNING):
            return None
        if self._is_users(type(value).__module__):
            return each([type(value)]), self._named(self._attributes(value), depth)
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # a cache, a compiler
            return each([wrapped])
        with contextlib.suppress(Exception):  # a lock or a connection has no state to give
            reduced = value.__reduce_ex__(2)
            return (
                each(list(p) if isinstance(p, Iterator) else p for p in reduced[1:])
                if isinstance(reduced, tuple)
                else reduced
            )
        return getattr(value, "__name__", type(value).__name__)

    def _function(self, function: types.FunctionType, depth: int) -> object:
        code = function.__code__
        cells = []
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # it has no value yet
                cells.append((name, cell.cell_contents))
        if not self._is_users(function.__globals__.get("__name__")):
            # A library's wrapper may hold a function of the user's.
            return function.__qualname__, [self._value(v, depth) for _, v in cells if callable(v)]
        read = bytecode.read(code)
        self._mentioned |= read.mentioned
        self._rebound |= read.rebound
        self._mutated |= read.mutated
        arguments = code.co_varnames[: code.co_argcount]
        used = [
            *(
                (name, function.__globals__[name])
                for name in read.globals
                if name in function.__globals__
            ),
            *cells,
            *zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False),
            *(function.__kwdefaults__ or {}).items(),
            *((name, value) for name, value in vars(function).items() if name in self._mentioned),
        ]
        return read.text, self._named(used, depth), [_imported(name) for name in read.imports]

    def _class(self, cls: type, depth: int) -> object:
        """The methods that can be called. What `__init__` has done shows in the instance."""
        own = [base for base in reversed(cls.__mro__) if self._is_users(base.__module__)]
        members = {name: member for base in own for name, member in vars(base).items()}
        used = []
        for name, member in sorted(members.items()):
            special = name.startswith("__") and isinstance(member, types.FunctionType)
            if name in ("__init__", "__post_init__", "__new__") and special:
                if cls.__name__ in self._mentioned:  # it is made anew, so its stores are no state
                    rebound = set(self._rebound)
                    used.append((name, self._value(member, depth)))
                    self._rebound = rebound
            elif (
                name in self._mentioned
                if not name.startswith("__")
                else special and name not in _HOUSEKEEPING
            ):
                used += (
                    [(name, self._value(member, depth))]
                    if callable(member) or hasattr(member, "__get__")
                    else self._named([(name, member)], depth)
                )
        return used if own else cls.__qualname__

    def _attributes(self, instance: Any) -> list[tuple[str, Any]]:
        slots = [
            n
            for cls in type(instance).__mro__
            for n, m in vars(cls).items()
            if isinstance(m, types.MemberDescriptorType)
        ]
        state = {n: getattr(instance, n) for n in slots if hasattr(instance, n)} | getattr(
            instance, "__dict__", {}
        )
        # A library's base class may read attributes that the user's code never names.
        derived = not all(
            self._is_users(c.__module__) or c.__module__ in ("builtins", "abc", "typing")
            for c in type(instance).__mro__
        )
        everything = derived or self._mentioned & _REFLECTION
        return [(n, v) for n, v in sorted(state.items()) if everything or n in self._mentioned]


_HOUSEKEEPING = (
    "__repr__",
    "__str__",
    "__eq__",
    "__hash__",
    "__setattr__",
    "__delattr__",
    "__getstate__",
    "__setstate__",
    "__del__",
)


def _fixed_part(value: Any, keys: set[str]) -> Any:
    """Of a container that the code changes. Named entries that it never sets are parameters."""
    if isinstance(value, Mapping) and type(value) is dict:
        named = {k: v for k, v in value.items() if isinstance(k, str) and k.isidentifier()}
        return {key: item for key, item in named.items() if key not in keys}
    changing = isinstance(value, Mapping | MutableSequence | Set | np.ndarray)
    return None if changing or hasattr(value, "qsize") else value


def _numbers(array: np.ndarray) -> str:
    if array.dtype.kind == "f":
        fractions, exponents = np.frexp(array.astype(float))
        array = np.ldexp(np.round(fractions * 2.0**_KEPT_BITS), exponents) + 0.0
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()


def _imported(name: str) -> object:
    """A module of the user's that is imported inside a function, by its source."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(name.partition(".")[0])
        if spec and spec.has_location and spec.origin and not _is_installed(spec.origin):
            trees = map(parse_python, with_imports([Path(spec.origin)]))
            return [essence(tree) for tree in trees if tree]
    return name
