"""What a function's code does, and which names it reads and changes.

It is read from the bytecode, because the source may be gone, or may have been edited since.
"""

import bisect
import dis
import functools
import types
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

_LAYOUT = ("NOP", "EXTENDED_ARG", "RESUME", "NOT_TAKEN")  # these come and go with line breaks
_STORES = ("STORE_GLOBAL", "STORE_ATTR", "DELETE_GLOBAL", "DELETE_ATTR")
_ITEM_STORES = ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR")
_NAME_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST", "LOAD_ATTR", "LOAD_METHOD", "LOAD_NAME")
_MUTATORS = {"append", "appendleft", "add", "clear", "discard", "extend", "insert", "move_to_end"}
_MUTATORS |= {"pop", "popitem", "popleft", "put", "remove", "setdefault", "update"}
ANY_KEY = "*"


class Code(NamedTuple):
    text: str  # the same for the same steps, whatever their layout or their local names
    globals: tuple[str, ...]
    imports: tuple[str, ...]
    mentioned: frozenset[str]  # attributes, and text that may name one
    rebound: frozenset[str]  # globals, cells and attributes that it gives new values
    mutated: frozenset[tuple[str, str]]  # containers, each with a key that it sets or ANY_KEY


@functools.lru_cache(maxsize=4096)
def read(code: types.CodeType) -> Code:
    steps = [step for step in dis.get_instructions(code) if step.opname not in _LAYOUT]
    inner = [read(value) for value in code.co_consts if isinstance(value, types.CodeType)]
    texts = {s.argval for s in steps if s.opcode in dis.hasconst and isinstance(s.argval, str)}
    rebound = {s.argval for s in steps if s.opname in _STORES}
    rebound |= {s.argval for s in steps if s.opname == "STORE_DEREF"} & set(code.co_freevars)

    def names(operation: str, field: str) -> tuple[str, ...]:
        own = [step.argval for step in steps if step.opname == operation]
        return tuple(dict.fromkeys([*own, *(name for c in inner for name in getattr(c, field))]))

    return Code(
        "\n".join(_describe(code, steps)),
        names("LOAD_GLOBAL", "globals"),
        names("IMPORT_NAME", "imports"),
        frozenset(texts.union(code.co_names, *(c.mentioned for c in inner))),
        frozenset(rebound.union(*(c.rebound for c in inner))),
        frozenset(set(_mutations(steps)).union(*(c.mutated for c in inner))),
    )


def _describe(code: types.CodeType, steps: list[dis.Instruction]) -> Iterator[str]:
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


def _mutations(steps: list[dis.Instruction]) -> Iterator[tuple[str, str]]:
    """In `a.b[key] = v` and `a.b.append(v)`, the steps that fetch `a.b` start where it does."""
    fetched: dict[tuple[object, object], list[str]] = defaultdict(list)
    keys: dict[tuple[object, object], str] = {}
    for step, before in zip(steps, [None, *steps], strict=False):
        start = (step.positions.lineno, step.positions.col_offset) if step.positions else (0, 0)
        if before and before.opname == "LOAD_CONST" and isinstance(before.argval, str):
            keys.setdefault(start, before.argval)
        if step.opname in _ITEM_STORES and fetched[start]:
            yield fetched[start][-1], keys.get(start, ANY_KEY)
        elif step.opname.startswith(_NAME_LOADS):
            name = step.argval if isinstance(step.argval, str) else step.argval[-1]
            if name in _MUTATORS and fetched[start]:
                yield fetched[start][-1], keys.get(start, ANY_KEY)
            fetched[start].append(name)
