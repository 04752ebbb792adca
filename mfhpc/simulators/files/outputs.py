"""Reads numbers from what a solver wrote."""

import json
import re
from collections import deque
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

from mfhpc.simulators.base import SimulationError, Status
from mfhpc.simulators.files import patterns, scanning
from mfhpc.text import find_name, parse_number, read_head, read_tail, suggest

# Only the ends of a file are read, so that a solver cannot fill a worker's memory.
_LINES_BYTES = 2**20
_WHOLE_BYTES = 2**26


def no_value(reason: str, detail: str = "") -> SimulationError:
    """Return the error for a run whose output is missing or cannot be read."""
    return SimulationError(reason, detail, Status.NO_VALUE)


def find_file(folder: Path, name: str) -> Path:
    """Return the output file `name`, in any letter case, or raise if there is none."""
    path = folder / name
    if path.is_file():
        return path
    names = sorted(p.name for p in path.parent.glob("[!.]*") if p.is_file())
    if found := find_name(path.name, names):
        return path.parent / found
    raise no_value(f"the solver did not write {name}", suggest(path.name, names))


def to_number(text: str, where: str) -> float:
    """Parse a number, or raise an error that names it as `where`."""
    try:
        return parse_number(text)
    except ValueError:
        raise no_value(f"{where} is not a number", f"It is {text.strip()!r:.200}.") from None


def last_line(path: Path) -> float:
    """Return the number on the last line of a file that is not blank."""
    lines = _filled(read_tail(path, _LINES_BYTES))
    if not lines:
        raise no_value(f"{path.name} is empty")
    return to_number(lines[-1], f"the last line of {path.name}")


def _filled(text: str) -> list[str]:
    return [line for line in text.split("\n") if line.strip(" \t,;\xa0")]


def json_value(path: Path, key: str) -> float:
    """Return the number at `key`, which may be a path like "results.drift" or "steps.-1.drift"."""
    return to_number(str(_json_entry(path, key)), f"{key} in {path.name}")


def json_values(path: Path, key: str) -> list[float]:
    """Return the numbers in the list at `key`."""
    entry = _json_entry(path, key)
    if not (isinstance(entry, list) and entry):
        raise no_value(f"{key} in {path.name} is no list of numbers", f"It is {entry!r:.200}.")
    return [to_number(str(value), f"an entry of {key} in {path.name}") for value in entry]


def _json_entry(path: Path, key: str) -> Any:
    try:
        value: Any = json.loads(read_head(path, _WHOLE_BYTES))
    except ValueError as error:
        raise no_value(f"{path.name} is not valid JSON", str(error)) from None
    whole = isinstance(value, dict) and find_name(key, value)
    for part in [key] if whole else key.split("."):
        size = len(value) if isinstance(value, list) else 0
        if re.fullmatch(r"-?\d+", part) and -size <= int(part) < size:
            value = value[int(part)]
            continue
        names = list(value) if isinstance(value, dict) else []
        if (name := find_name(part, names)) is None:
            raise no_value(f"{path.name} has no key '{key}'", suggest(part, names))
        value = value[name]
    return value


def last_match(path: Path, pattern: str) -> float:
    """Return the number in the first group of the last match, or in all of it without a group."""
    return _matched(deque(_matches(path, pattern), maxlen=1)[0], path)


def every_match(path: Path, pattern: str) -> list[float]:
    return [_matched(match, path) for match in _matches(path, pattern)]


def _matches(path: Path, pattern: str) -> Iterable[re.Match[str]]:
    """Return the matches of a pattern. Letter case is ignored only if nothing matches otherwise."""
    for flags in (re.MULTILINE, re.MULTILINE | re.IGNORECASE):
        found = scanning.matches(path, patterns.with_misses(pattern, flags))
        if first := next(found, None):
            return chain([first], found)
    raise no_value(f"nothing in {path.name} matches the pattern '{pattern}'")


def _matched(match: re.Match[str], path: Path) -> float:
    """Return the number in a match. Raise if it is a value that the user's pattern misses."""
    if patterns.is_miss(match):
        raise no_value(
            f"{path.name} has a value that the pattern passes over",
            f"It says {match[0].strip()!r:.200}. Write the pattern's group as (\\S+).",
        )
    start, end = match.span(1 if match.re.groups else 0)
    # A pattern written for 1.0E-3 stops short in 1.0D-3, and would read 1.0.
    exponent = re.match(r"[dDeE][-+]?\d+", match.string[end : end + 8])
    number = match.string[start:end] + (exponent[0] if exponent else "")
    return to_number(number, f"the match of the pattern in {path.name}")
