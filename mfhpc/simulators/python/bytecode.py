"""Finds what a function's code does, and which names it reads and changes.

It is read from the bytecode, because the source may be gone, or may have been edited since.
"""

import bisect
import dis
import functools
import re
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

_LAYOUT = ("NOP", "EXTENDED_ARG", "RESUME", "NOT_TAKEN")  # these come and go with line breaks
_VARIABLES = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "STORE_ATTR", "DELETE_ATTR")
_ITEMS = ("BINARY_SUBSCR", "STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE")
_STORES = ("STORE_", "DELETE_")
_MUTATORS = {"append", "appendleft", "add", "clear", "discard", "extend", "insert", "move_to_end"}
_MUTATORS |= {"pop", "popitem", "popleft", "put", "remove", "setdefault", "update", "fill"}
ANY_KEY = object()


class Link(NamedTuple):
    """One access in a path: an item, `[key]`, or an attribute, `.key`."""

    is_item: bool
    key: Any


class Write(NamedTuple):
    """The target of an assignment such as `root.a[b] = v`. Without links, it is the variable."""

    is_global: bool
    root: str
    links: tuple[Link, ...] = ()


class Code(NamedTuple):
    """A summary of a code object, with the functions that are nested in it."""

    text: str  # the same for the same steps, whatever their layout or their local names
    globals: tuple[str, ...]
    imports: tuple[str, ...]
    names: frozenset[str]  # of globals and attributes
    mentioned: frozenset[str]  # those, and text that may be one
    writes: frozenset[Write]  # through globals, cells and arguments


@functools.lru_cache(maxsize=4096)
def read(code: types.CodeType) -> Code:
    """Summarise a code object from its bytecode."""
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT]
    codes = [value for value in code.co_consts if isinstance(value, types.CodeType)]
    inner = list(map(read, codes))
    texts = {s.argval for s in steps if s.opcode in dis.hasconst and isinstance(s.argval, str)}
    texts = texts.union(*map(words, texts))
    writes = set(_writes(steps))
    writes |= {
        w
        for c, held in zip(codes, inner, strict=True)
        for w in held.writes
        if w.is_global or w.root in c.co_freevars
    }
    # After `p = dict(p)`, the name no longer stands for what was passed in.
    own = {w.root for w in writes if not (w.is_global or w.links)} - set(code.co_freevars)

    def names(operation: str, field: str) -> tuple[str, ...]:
        own = [step.argval for step in steps if step.opname == operation]
        return tuple(dict.fromkeys([*own, *(name for c in inner for name in getattr(c, field))]))

    return Code(
        "\n".join(_describe(code, steps)),
        names("LOAD_GLOBAL", "globals"),
        names("IMPORT_NAME", "imports"),
        frozenset(code.co_names).union(*(c.names for c in inner)),
        frozenset(texts.union(code.co_names, *(c.mentioned for c in inner))),
        frozenset(w for w in writes if w.is_global or w.root not in own),
    )


def words(text: str) -> list[str]:
    """Return the names in a text, which `getattr`, `eval` or `format` may look up."""
    return re.findall(r"[^\W\d]\w*", text[:1000])


def _describe(code: types.CodeType, steps: list[dis.Instruction]) -> Iterator[str]:
    """Yield a line for each instruction, free of byte offsets and the names of local variables."""
    offsets = [step.offset for step in steps]
    for step in steps:
        argument = code.co_consts[step.arg or 0] if step.opcode in dis.hasconst else step.argval
        if isinstance(argument, types.CodeType):
            argument = read(argument).text
        elif isinstance(argument, frozenset):
            argument = sorted(map(repr, argument))
        elif step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
            argument = bisect.bisect_left(offsets, argument)
        elif step.opcode in dis.haslocal:
            argument = step.arg
        yield f"{step.opname} {argument!r}"


def _writes(steps: list[dis.Instruction]) -> Iterator[Write]:
    """Yield each variable, attribute and item that the instructions set, delete or mutate.

    In `a.b[key] = v` and `a.b.append(v)`, the steps that fetch `a.b` start where it does.
    """
    fetched: dict[object, tuple[object, Write]] = {}  # by where it starts: its end, and its path
    constant: Any = ANY_KEY
    for step in steps:
        line, last_line, column, last_column = step.positions or (None,) * 4
        start, end, operation = (line, column), (last_line, last_column), step.opname
        if operation.startswith(_VARIABLES):
            name = step.argval if isinstance(step.argval, str) else step.argval[-1]
            fetched[start] = end, Write(operation == "LOAD_GLOBAL", name)
        elif operation in (*_ATTRIBUTES, *_ITEMS):
            if start in fetched:
                before, path = fetched[start]
                # In `a.b += 1`, the store ends where the fetch did, and adds no link.
                path, writes = _access(step, path, constant, extends=before != end)
                fetched[start] = end, path
                yield from writes
        elif operation.startswith(_STORES) and isinstance(step.argval, str):
            yield Write(operation.endswith("_GLOBAL"), step.argval)
        elif operation.startswith("CALL"):
            fetched.pop(start, None)
        if operation != "COPY":
            constant = step.argval if operation == "LOAD_CONST" else ANY_KEY


def _access(
    step: dis.Instruction, path: Write, key: Any, extends: bool
) -> tuple[Write, list[Write]]:
    """Return the path that an attribute or item access on `path` reaches, and what it writes.

    A method such as `append` counts as a write to any item of its object.
    """
    link = Link(True, key) if step.opname in _ITEMS else Link(False, step.argval)
    reached = path._replace(links=(*path.links, link)) if extends else path
    writes = []
    if not link.is_item and link.key in _MUTATORS:
        writes.append(path._replace(links=(*path.links, Link(True, ANY_KEY))))
    if step.opname.startswith(_STORES):
        writes.append(reached)
    return reached, writes
