"""Digests of all that decides what a Python callable computes: its code, and what that uses.

State that the code itself changes as it runs, such as a counter, a log or a cache, is left out.
So is the code of installed libraries.
"""

import contextlib
import dataclasses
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
from collections.abc import Callable, Iterable, Iterator, Set
from pathlib import Path
from typing import Any

import numpy as np

from mfhpc.simulators.files.scripts import parse_python, with_imports
from mfhpc.simulators.python import bytecode
from mfhpc.simulators.python.source import essence
from mfhpc.simulators.python.state import State

_DEEPEST = 100
_MOST_PASSES = 50  # a library may hand out new objects in each
_MOST_OBJECTS = 50_000  # of libraries, one of which may lead to all the others
_KEPT_BITS = 40  # of a number in an array: another machine may round the last few differently
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic)
# These change as they are used, and what they will give cannot be told from them.
_RUNNING = (Iterator, io.IOBase, random.Random, np.random.Generator, np.random.RandomState)
# Code that mentions one of these may read attributes that it does not name.
_REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple", "fields", "model_dump"}
_CONSTRUCTORS = ("__init__", "__post_init__", "__new__")
_HOUSEKEEPING = {"__repr__", "__str__", "__eq__", "__hash__", "__setattr__", "__delattr__"}
_HOUSEKEEPING |= {"__getstate__", "__setstate__", "__del__"}
# Each of these wrappers is digested as the function that it holds in this attribute.
_WRAPPERS: dict[type, str] = {
    property: "fget",
    staticmethod: "__func__",
    classmethod: "__func__",
    functools.cached_property: "func",
    np.vectorize: "pyfunc",
}

Fingerprint = tuple[str, dict[str, str]]
_before_running: dict[str, Fingerprint] = {}  # by the digest that a campaign left a function with


def fingerprint(function: Callable[..., Any]) -> Fingerprint:
    """Return a callable's name, and a digest of each thing that it uses, by its name there."""
    found = _as_it_stands(function)
    return _before_running.get(_digest(found), found)


@contextlib.contextmanager
def running(function: Callable[..., Any]) -> Iterator[None]:
    """Keep the function's fingerprint as it was, whatever changes within this block.

    Such changes are the function's own state, even if its code does not show it.
    """
    before = fingerprint(function)
    try:
        yield
    finally:
        _before_running[_digest(_as_it_stands(function))] = before


def _as_it_stands(function: Callable[..., Any]) -> Fingerprint:
    """Return the fingerprint of the function in its present state."""
    target = function.func if isinstance(function, functools.partial) else function
    target = target.pyfunc if isinstance(target, np.vectorize) else target
    walk = _Walk(getattr(target, "__module__", None) or "")
    for _ in range(_MOST_PASSES):  # what counts is known only once all the code has been reached
        known = walk.knowledge()
        uses = walk.run(function)
        if walk.knowledge() == known:
            break
    return getattr(target, "__name__", type(target).__name__), uses


@functools.cache
def _is_installed(file: str) -> bool:
    """Return whether a file belongs to mfhpc, the standard library or an installed package."""
    homes = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return Path(file).is_relative_to(Path(__file__).parents[2]) or any(
        map(Path(file).is_relative_to, homes)
    )


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode(errors="replace")).hexdigest()[:16]


def _is_local(module: str | None) -> bool:
    """Return whether a module is the user's own, and no library."""
    if module == "__main__" or module not in sys.modules:
        return True
    file = getattr(sys.modules[module], "__file__", None)
    return module not in sys.builtin_module_names if file is None else not _is_installed(file)


class _Walk:
    """A walk over all that a callable reaches, which digests each object that it meets.

    Each pass learns more of the names that the code mentions and the state that it changes, so
    `run` is repeated until `knowledge` stays the same.
    """

    def __init__(self, module: str) -> None:
        self._home = module  # the callable's own module counts even if it is installed
        self._mentioned: set[str] = set()
        self._reached: set[types.CodeType] = set()
        self._state = State()
        self._reflects = False

    def knowledge(self) -> tuple[int, ...]:
        """Return a measure of what the passes have learnt so far."""
        return len(self._mentioned), len(self._reached), len(self._state), self._reflects

    def run(self, function: Any) -> dict[str, str]:
        """Make one pass, and return the digests by name. That of the whole has the name ""."""
        self._seen: dict[int, tuple[Any, str]] = {}  # holding each object keeps its id its own
        self._classes: dict[type, str] = {}
        self._uses: dict[str, str] = {}
        self._library_objects = 0
        whole = self._value(function, 0)
        return {"": whole, **self._uses}

    def _is_users(self, module: str | None) -> bool:
        return module == self._home or _is_local(module)

    def _named(
        self, items: Iterable[tuple[str, Any]], depth: int, owner: Any = None
    ) -> list[tuple[str, str]]:
        """Digest and record named values, but for those that the code rebinds in `owner`."""
        digests = []
        for name, value in items:
            if owner is not None and self._state.is_rebound(owner, name):
                continue
            digests.append((name, self._value(value, depth)))
            if not isinstance(value, types.ModuleType):
                self._uses[name] = _digest(self._uses.get(name), digests[-1][1])
        return digests

    def _value(self, value: Any, depth: int) -> str:
        """Return the digest of any value. An object is digested once in a pass."""
        if isinstance(value, str):
            self._mentioned.update(bytecode.words(value))
        if isinstance(value, _PLAIN):
            return _digest(value.item() if isinstance(value, np.generic) else value)
        if id(value) not in self._seen:
            if depth >= _DEEPEST:
                return "too deep"
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, _digest(self._parts(value, depth + 1))
        return self._seen[id(value)][1]

    def _each(self, values: Iterable[Any], depth: int) -> list[str]:
        return [self._value(value, depth) for value in values]

    def _parts(self, value: Any, depth: int) -> object:
        """Return what an object's digest is made from, according to its type."""
        match value:
            case types.FunctionType():
                return self._function(value, depth)
            case types.MethodType():
                self._bind(value.__func__, value.__self__)
                return self._each([value.__func__, value.__self__], depth)
            case functools.partial():
                self._bind(value.func, *value.args, **value.keywords)
                keywords = self._named(sorted(value.keywords.items()), depth)
                return self._each([value.func, *value.args], depth), keywords
            case _ if attribute := _wrapped_in(value):
                return self._value(getattr(value, attribute), depth)
            case types.ModuleType():
                return self._module(value, depth)
            case type():
                made = [(n, m) for n, m in self._members(value) if n in _CONSTRUCTORS]
                return self._class(value, depth), self._each((m for _, m in made), depth)
        if isinstance(value, _RUNNING) or (
            (part := self._state.fixed_part(value, self._mentioned)) is None
        ):
            return None
        if (contents := self._contents(part, depth)) is None:
            return self._object(value, depth)
        # A subclass may hold more, such as a mask or a default.
        more = [getattr(value, "default_factory", None), getattr(value, "__dict__", None)]
        return contents, self._class(type(value), depth), self._each(filter(None, more), depth)

    def _contents(self, value: Any, depth: int) -> object:
        """Return the digests of what a container holds, or None if `value` is no container."""
        match value:
            case np.ndarray():
                plain = np.asarray(value)
                held = self._each(plain.flat, depth) if plain.dtype.hasobject else _numbers(plain)
                return plain.shape, held
            case dict() | types.MappingProxyType():
                return self._each(list(value), depth), self._each(list(value.values()), depth)
            case list() | tuple():
                return self._each(value, depth)
            case Set():
                return sorted(self._each(value, depth))
        return None

    def _module(self, module: types.ModuleType, depth: int) -> object:
        if not self._is_users(module.__name__):
            return module.__name__
        names = sorted(name for name in self._mentioned & vars(module).keys() if name[:2] != "__")
        return self._named([(name, vars(module)[name]) for name in names], depth, module)

    def _object(self, value: Any, depth: int) -> object:
        """Return an instance's parts: its class and attributes, or a library's pickled state."""
        if self._is_users(type(value).__module__):
            for name, member in self._members(type(value)):
                if isinstance(member, functools.cached_property):
                    self._state.add(value, bytecode.Link(False, name))
                if name not in _CONSTRUCTORS:
                    self._bind(member.fget if isinstance(member, property) else member, value)
            return self._class(type(value), depth), self._named(
                self._attributes(value), depth, value
            )
        if wrapped := inspect.getattr_static(value, "__wrapped__", None):  # a cache, a compiler
            return self._value(wrapped, depth)
        self._library_objects += 1
        if self._library_objects > _MOST_OBJECTS:
            return None
        try:
            reduced = value.__reduce_ex__(2)
        except Exception:  # a lock has no state to give, but a factorisation shows its arrays
            return getattr(value, "__name__", type(value).__name__), self._each(
                _arrays(value), depth
            )
        if not isinstance(reduced, tuple):
            return reduced
        parts = [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
        if len(parts) > 1 and isinstance(parts[1], dict):
            parts[1] = {n: v for n, v in parts[1].items() if not self._state.is_rebound(value, n)}
        return self._each(parts, depth)

    def _bind(self, function: Any, /, *values: Any, **keywords: Any) -> None:
        """Note what a function that the model may call writes to, given these arguments."""
        function = inspect.unwrap(function) if inspect.isfunction(function) else function
        if inspect.isfunction(function) and (code := function.__code__) in self._reached:
            variables = dict(zip(code.co_varnames[: code.co_argcount], values, strict=False))
            writes = [write for write in bytecode.read(code).writes if not write.is_global]
            self._state.add_writes(writes, variables | keywords)

    def _function(self, function: types.FunctionType, depth: int) -> object:
        """Return the parts of a function: its code, globals, closure, defaults and imports."""
        code, names = function.__code__, function.__globals__
        read = bytecode.read(code)
        self._reached.add(code)
        held = self._closure(function, read)
        if not self._is_users(names.get("__name__")):
            # A library's wrapper may hold a function of the user's, or data that it was given.
            kinds = (*_PLAIN, np.ndarray, dict, list, tuple)
            given = [
                value for value in held.values() if callable(value) or isinstance(value, kinds)
            ]
            return function.__qualname__, self._each(given, depth)
        self._mentioned |= read.mentioned
        self._reflects |= not _REFLECTION.isdisjoint(read.names)
        arguments = code.co_varnames[: code.co_argcount]
        held |= zip(reversed(arguments), reversed(function.__defaults__ or ()), strict=False)
        held |= function.__kwdefaults__ or {}
        self._bind(function, **held)
        writes = [write for write in read.writes if write.is_global]
        self._state.add_writes(writes, names)
        for write in writes:
            if not write.links:
                self._state.add(names, bytecode.Link(False, write.root))
        by_text = sorted(self._mentioned) if {"globals", "eval", "exec"} & set(read.globals) else []
        used = [(name, names[name]) for name in (*read.globals, *by_text) if name in names]
        attributes = [item for item in vars(function).items() if item[0] in self._mentioned]
        return (
            read.text,
            self._named(used, depth, names),
            self._named(held.items(), depth),
            self._named(attributes, depth, function),
            [_imported(name) for name in read.imports],
        )

    def _closure(self, function: types.FunctionType, read: bytecode.Code) -> dict[str, Any]:
        """Return the values in a function's closure, except in cells that get new values."""
        held = {}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            if bytecode.Write(False, name) in read.writes:
                self._state.add(cell, bytecode.Link(False, ""))
            if not self._state.is_rebound(cell, ""):
                with contextlib.suppress(ValueError):  # it has no value yet
                    held[name] = cell.cell_contents
        self._state.add_writes((write for write in read.writes if not write.is_global), held)
        return held

    def _members(self, cls: type) -> list[tuple[str, Any]]:
        """Return the members that a class has from the user's code, but for those it rebinds."""
        own = [base for base in reversed(cls.__mro__) if self._is_users(base.__module__)]
        members = {
            name: member
            for base in own
            for name, member in vars(base).items()
            if not self._state.is_rebound(base, name)
        }
        return sorted(members.items())

    def _class(self, cls: type, depth: int) -> str:
        """Return the digest of the members of a class that can be used.

        Constructors are left out, since what they have done shows in the instance.
        """
        if cls not in self._classes:
            self._classes[cls], used = "itself", list[tuple[str, str]]()
            for name, member in self._members(cls):
                is_code = callable(member) or hasattr(member, "__get__")
                if name.startswith("__"):
                    wanted = inspect.isfunction(member) and name not in {
                        *_HOUSEKEEPING,
                        *_CONSTRUCTORS,
                    }
                else:
                    wanted = name in self._mentioned or (name[0] != "_" and self._reflects)
                if wanted and is_code:
                    used.append((name, self._value(member, depth)))
                elif wanted:
                    used += self._named([(name, member)], depth)
            self._classes[cls] = _digest(
                used if self._is_users(cls.__module__) else cls.__qualname__
            )
        return self._classes[cls]

    def _attributes(self, instance: Any) -> list[tuple[str, Any]]:
        """Return the attributes of an instance that the model may read."""
        classes = type(instance).__mro__
        slots = [
            name
            for cls in classes
            for name, member in vars(cls).items()
            if isinstance(member, types.MemberDescriptorType) and hasattr(instance, name)
        ]
        state = {name: getattr(instance, name) for name in slots} | getattr(
            instance, "__dict__", {}
        )
        # A library may read attributes that the user's code never names.
        derived = not all(
            _is_local(cls.__module__) or cls.__module__ in ("builtins", "abc", "typing")
            for cls in classes
        )
        everything = derived or dataclasses.is_dataclass(instance) or self._reflects
        return [(n, v) for n, v in sorted(state.items()) if everything or n in self._mentioned]


def _wrapped_in(value: Any) -> str | None:
    """Return the attribute that holds a wrapper's function, or None if `value` is no wrapper."""
    return next((name for kind, name in _WRAPPERS.items() if isinstance(value, kind)), None)


def _arrays(value: Any) -> Iterator[Any]:
    """Yield an object's public attributes that are arrays."""
    for name in dir(value):
        with contextlib.suppress(Exception):
            if name[0] != "_" and hasattr(found := getattr(value, name), "dtype"):
                yield found


def _numbers(array: np.ndarray) -> str:
    """Return the digest of an array, with floats rounded to `_KEPT_BITS` bits."""
    if array.dtype.kind == "f":
        fractions, exponents = np.frexp(array.astype(float))
        array = np.ldexp(np.round(fractions * 2.0**_KEPT_BITS), exponents) + 0.0
    return hashlib.sha256(np.ascontiguousarray(array).tobytes()).hexdigest()


def _imported(name: str) -> object:
    """Return the source of a user's module that a function imports, or the name of any other."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(name.partition(".")[0])
        if spec and spec.has_location and spec.origin and not _is_installed(spec.origin):
            trees = map(parse_python, with_imports([Path(spec.origin)]))
            return [essence(tree) for tree in trees if tree]
    return name
