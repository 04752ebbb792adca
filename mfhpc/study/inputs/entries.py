"""Reads the `[inputs]` table: each entry's name, size, labels and distribution."""

import contextlib
import numbers
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mfhpc.errors import Faults, StudyError
from mfhpc.options import fold_keys, to_builtin
from mfhpc.study.distributions.dependent import Dependent
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.study.distributions.parsing import parse_marginal
from mfhpc.study.distributions.scope import Scope, Unreadable

MAX_INPUTS = 10_000
LABELS = ("unit", "description")
_RESERVED = ("study_dir", "run_dir", "ranks", "threads")


class InputEntry(NamedTuple):
    """One entry of `[inputs]`: what was typed, and the distribution that was read from it."""

    spec: Any  # as given, with its keys in lower case
    size: int | None  # None for a scalar
    distribution: Marginal | None  # None if it could not be read
    uses: frozenset[str] = frozenset()  # the inputs that it names, constants too

    def columns(self, name: str) -> list[str]:
        """Return the names of its columns in x: "load", or "z[0]", "z[1]", ... for a vector."""
        return [name] if self.size is None else [f"{name}[{i}]" for i in range(self.size)]

    def label(self, key: str) -> str:
        return self.spec.get(key, "") if isinstance(self.spec, dict) else ""

    @property
    def is_plain(self) -> bool:
        """Whether a study file could hold the entry, which then has no Python object in it."""
        values = self.spec.values() if isinstance(self.spec, dict) else [self.spec]
        return all(isinstance(value, str | numbers.Real | list | tuple) for value in values)


def read_entries(table: Any, directory: Path, faults: Faults) -> dict[str, InputEntry]:
    """Read every entry of `[inputs]`, and add the errors to `faults`.

    An entry with a fault is kept without its distribution, so that whatever names it can still be
    checked.
    """
    entries: dict[str, InputEntry] = {}
    if not isinstance(table, Mapping):
        faults.add(StudyError("must be a table with one entry for each input.", "inputs"))
        return entries
    scope, count = Scope(map(str, table)), 0
    for name, given in table.items():
        with faults.within(f"inputs.{name}"), contextlib.suppress(Unreadable):
            _check_name(name)
            entries[name], scope.sizes[name] = InputEntry(given, None, None), None
            spec = fold_keys(given) if isinstance(given, Mapping) else to_builtin(given)
            size = scope.sizes[name] = _read_size(spec, MAX_INPUTS - count)
            entries[name] = InputEntry(spec, size, None)
            entry = read_entry(name, spec, size, scope, directory)
            if (count := count + (entry.size or 1)) > MAX_INPUTS:
                raise _too_many()
            entries[name] = entry
        if count > MAX_INPUTS:
            break
    return entries


def read_entry(name: str, spec: Any, size: int | None, scope: Scope, directory: Path) -> InputEntry:
    """Read one entry, and add it to the scope."""
    faults, keys = Faults(), spec
    if isinstance(spec, dict):
        keys = {key: value for key, value in spec.items() if key not in ("size", *LABELS)}
        for key in LABELS:
            if not isinstance(spec.get(key, ""), str):
                faults.add(StudyError(f"must be text in quotes (got {spec[key]!r:.80}).", key))
    scope.uses = set()
    scope.sizes.pop(name, None)  # it cannot use itself
    try:
        with faults.within():
            distribution = parse_marginal(keys, name, scope, directory)
            if isinstance(distribution, Dependent) and distribution.size:
                if size not in (None, distribution.size):
                    problem = (
                        f"must be {distribution.size}, that of the vector that it uses. Remove it."
                    )
                    raise StudyError(problem, "size")
                size = distribution.size
            scope.add(name, distribution, size)
    finally:
        scope.sizes[name] = size
    faults.raise_any()
    return InputEntry(spec, size, distribution, frozenset(scope.uses))


def _check_name(name: Any) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\s{}\[\]]([^{}\[\]\n]*\S)?", name):
        raise StudyError("a name cannot be empty or hold brackets or braces. Rename it.")
    if name.lower() in _RESERVED:
        raise StudyError("is the name of a built-in placeholder. Rename the input.")


def _read_size(spec: Any, room: int) -> int | None:
    size = spec.get("size") if isinstance(spec, dict) else None
    if size is not None and (type(size) is not int or size < 1):
        raise StudyError(f"must be a whole number of at least 1 (got {size!r:.80}).", "size")
    if size and size > room:
        raise _too_many()
    return size


def _too_many() -> StudyError:
    return StudyError(f"a study can have at most {MAX_INPUTS:,} inputs. Use fewer.")
