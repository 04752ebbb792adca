"""Reads one number from what a solver wrote."""

import csv
import json
import re
from pathlib import Path
from typing import Any

from mfhpc.simulators.base import SimulationError, Status
from mfhpc.simulators.files import scanning
from mfhpc.text import find_name, parse_number, read_head, read_tail, suggest

# Only the ends of a file are read, so that a solver cannot fill a worker's memory.
_LINES_BYTES = 2**20
_WHOLE_BYTES = 2**26


def no_value(reason: str, detail: str = "") -> SimulationError:
    return SimulationError(reason, detail, Status.NO_VALUE)


def find_file(folder: Path, name: str) -> Path:
    """The output file `name`, in any letter case."""
    path = folder / name
    if path.is_file():
        return path
    names = sorted(p.name for p in path.parent.glob("[!.]*") if p.is_file())
    if found := find_name(path.name, names):
        return path.parent / found
    raise no_value(f"the solver did not write {name}", suggest(path.name, names))


def to_number(text: str, where: str) -> float:
    try:
        return parse_number(text)
    except ValueError:
        raise no_value(f"{where} is not a number", f"It is {text.strip()!r:.200}.") from None


def last_line(path: Path) -> float:
    lines = _filled(read_tail(path, _LINES_BYTES))
    if not lines:
        raise no_value(f"{path.name} is empty")
    return to_number(lines[-1], f"the last line of {path.name}")


def last_row(path: Path, column: str) -> float:
    """From a table whose fields are split by commas, semicolons, tabs, bars or spaces."""
    head = _filled(read_head(path, _LINES_BYTES))
    header, delimiter, name = _find_header(head, column, path)
    names = _fields(header.lstrip("#% "), delimiter)
    rows = [line for line in _filled(read_tail(path, _LINES_BYTES)) if line.lstrip()[0] not in "#%"]
    if not rows or rows[-1] == header:
        raise no_value(f"{path.name} has no rows below its header")
    cells = _fields(rows[-1], delimiter)
    # A short row was cut off, and a long one is misaligned: either may hold a wrong number.
    if len(cells) != len(names):
        reason = f"the last row of {path.name} does not match its header"
        raise no_value(reason, f"{header:.200}\n{rows[-1]:.200}")
    cell = cells[names.index(name)]
    if delimiter == ";" and "." not in cell:
        cell = cell.replace(",", ".")  # semicolons are what a decimal comma calls for
    return to_number(cell, f"{column} in the last row of {path.name}")


def _find_header(lines: list[str], column: str, path: Path) -> tuple[str, str, str]:
    """The header line, its delimiter and its spelling of `column`. Titles may stand above it."""
    found: tuple[str, str, str] | None = None
    seen: list[str] = []
    for line in lines[:200]:
        delimiter = next((mark for mark in ";\t,|" if mark in line), " ")
        names = _fields(line.lstrip("#% "), delimiter)
        if name := find_name(column, names):
            found = line, delimiter, name
        elif not any(re.fullmatch(r"[-+]?[\d.,]+([eEdD]?[-+]?\d+)?", cell) for cell in names):
            seen = names
        elif found and line.lstrip()[0] not in "#%":
            break
    if found is None:
        raise no_value(f"{path.name} has no column '{column}'", suggest(column, seen))
    return found


def _fields(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _filled(text: str) -> list[str]:
    return [line for line in text.split("\n") if line.strip(" \t,;\xa0")]


def json_value(path: Path, key: str) -> float:
    """`key` may be a path such as "results.drift" or "steps.-1.drift"."""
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
    return to_number(str(value), f"{key} in {path.name}")


def last_match(path: Path, pattern: str) -> float:
    """The first group of the last match, or all of the match if there is no group."""
    for flags in (re.MULTILINE, re.MULTILINE | re.IGNORECASE):
        if match := scanning.last(path, re.compile(pattern, flags)):
            start, end = match.span(1 if match.re.groups else 0)
            # A pattern written for 1.0E-3 stops short in 1.0D-3, and would read 1.0.
            exponent = re.match(r"[dDeE][-+]?\d+", match.string[end : end + 8])
            number = match.string[start:end] + (exponent[0] if exponent else "")
            return to_number(number, f"the match of the pattern in {path.name}")
    raise no_value(f"nothing in {path.name} matches the pattern '{pattern}'")
