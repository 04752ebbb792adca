"""Reads logs and results that may be too large to hold."""

import codecs
import io
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from mfhpc.text import read_text

_CHUNK = 2**22
_LONGEST_MATCH = 2**16


def open_text(path: Path) -> TextIO:
    if path.stat().st_size <= _CHUNK:
        return io.StringIO(read_text(path))
    with path.open("rb") as file:
        wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return path.open(encoding="utf-16" if wide else "utf-8-sig", errors="replace")


def matches(path: Path, pattern: re.Pattern[str]) -> Iterator[re.Match[str]]:
    """Like `pattern.finditer` on the whole file."""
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
