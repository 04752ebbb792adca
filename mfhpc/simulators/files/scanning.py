"""Reads logs and results that may be too large to hold."""

import io
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from mfhpc.simulators.base import SimulationError, Status
from mfhpc.text import encoding_of, read_text

_CHUNK = 2**22
_LONGEST_MATCH = 2**16
_LONGEST_LINE = 2**24


def open_text(path: Path) -> TextIO:
    """Open a text file in the encoding that it appears to have."""
    if path.stat().st_size <= _CHUNK:
        return io.StringIO(read_text(path))
    with path.open("rb") as raw:
        file = path.open(encoding=encoding_of(raw.read(_LONGEST_MATCH)), errors="replace")
    if file.read(1) != "\ufeff":
        file.seek(0)
    return file


def lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file, each with its line end if it has one."""
    with open_text(path) as file:
        while line := file.readline(_LONGEST_LINE):
            if len(line) == _LONGEST_LINE:
                reason = f"{path.name} has a line of over {_LONGEST_LINE} characters"
                raise SimulationError(reason, "Have the solver write text.", Status.NO_VALUE)
            yield line


def matches(path: Path, pattern: re.Pattern[str]) -> Iterator[re.Match[str]]:
    """Yield the matches that `pattern.finditer` would find in the whole file, a chunk at a time."""
    with open_text(path) as file:
        text, start, more = "", 0, True
        while more:
            chunk = file.read(_CHUNK)
            text, more = text + chunk, len(chunk) == _CHUNK
            # A match near the end may be cut short, so it waits for the next chunk.
            limit = len(text) - _LONGEST_MATCH if more else len(text) + 1
            for match in pattern.finditer(text, start):
                if match.start() >= limit:
                    break
                yield match
                start = match.end()
            dropped = max(0, limit - _LONGEST_MATCH)  # the rest stays for ^ and look-behinds
            text, start = text[dropped:], max(start, limit) - dropped


def first(path: Path, pattern: re.Pattern[str]) -> re.Match[str] | None:
    return next(matches(path, pattern), None)


def last(path: Path, pattern: re.Pattern[str]) -> re.Match[str] | None:
    return next(iter(deque(matches(path, pattern), maxlen=1)), None)
