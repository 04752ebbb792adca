"""Reads the errors and warnings in CalculiX's log."""

import re
from collections import Counter
from pathlib import Path

from mfhpc.simulators.files import scanning

_ERROR = re.compile(r"\*ERROR.*(?:\n {4,}\S.*){0,5}")
_WARNING = re.compile(r"\*WARNING.*(?:\n {4,}\S.*){0,5}")
_FINISHED = re.compile("Job finished")
_LONGEST = 300
_MOST_WARNINGS = 10


def finished(log: Path) -> bool:
    return scanning.first(log, _FINISHED) is not None


def first_error(log: Path) -> str:
    """Return the first error on one line, or "". The later ones follow from it."""
    return _one_line(scanning.first(log, _ERROR))


def first_warning(log: Path) -> str:
    return _one_line(scanning.first(log, _WARNING))


def warnings(log: Path) -> list[str]:
    """Return each kind of warning once, with a count of those that differ only in numbers."""
    counts: Counter[str] = Counter()
    first: dict[str, str] = {}
    for text in map(_one_line, scanning.matches(log, _WARNING)):
        kind = re.sub(r"[-+\d.E]*\d", "", text)
        counts[kind] += 1
        first.setdefault(kind, text.removeprefix("*WARNING").lstrip(": "))
    lines = [
        f"CalculiX says: {text}" + (f" ({counts[kind]} times)" if counts[kind] > 1 else "")
        for kind, text in first.items()
    ]
    more = len(lines) - _MOST_WARNINGS
    rest = [f'CalculiX has {more} more kinds of warning. With `keep = "all"` a run\'s log stays.']
    return lines[:_MOST_WARNINGS] + (rest if more > 0 else [])


def _one_line(found: re.Match[str] | None) -> str:
    return " ".join(found[0].split())[:_LONGEST] if found else ""
