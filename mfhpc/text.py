"""Reads text as people and solvers write it: in any encoding, letter case or style of number."""

import codecs
import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Fortran writes 1.0D-3, and drops the letter from three-digit exponents: 1.0-100.
_FORTRAN = re.compile(
    r"([+-]?(?:\d++\.?\d*+|\.\d++))[dDqQ]([+-]?\d++)|([+-]?\d*+\.\d++)([+-]\d{3})"
)
_AS_BYTES = "surrogateescape"  # carries bytes that are not UTF-8 through a string unchanged
DEFAULT_CODE_PAGE = "cp1252"
_OTHER_CODE_PAGES = ("cp1251", "cp1250", "cp1253", "gbk", "cp932", "cp949", "big5")


def _encoding(start: bytes) -> str:
    """Guess the Unicode encoding from a file's first bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) >= 2 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-le" if start[1] == 0 else "utf-16-be"
    return "utf-8"


def decode(data: bytes, encoding: str | None = None) -> str:
    """Decode bytes to text without a byte-order mark and with plain line ends."""
    encoding = encoding or _encoding(data[:4])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(DEFAULT_CODE_PAGE if encoding == "utf-8" else encoding, errors="replace")
    return _plain(text)


def _plain(text: str) -> str:
    """Drop byte-order and DOS end-of-file marks, and make every line end a line feed."""
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def is_unicode(data: bytes) -> bool:
    """Return whether the data is UTF-8, UTF-16 or UTF-32, and so not in an unnamed code page."""
    try:
        data.decode(_encoding(data[:4]))
    except UnicodeDecodeError:
        return data.startswith(tuple(mark for mark, _ in _MARKS))
    return True


def decode_source(data: bytes) -> str:
    """Decode a solver's input file so that `encode_source` can restore a code page's bytes."""
    return decode(data) if is_unicode(data) else _plain(data.decode(errors=_AS_BYTES))


def encode_source(text: str) -> bytes:
    return text.encode(errors=_AS_BYTES)


def decodings(source: str) -> Iterator[str]:
    """Yield each text that a piece of the result of `decode_source` may stand for.

    A file does not name its code page. Only a name that turns out to exist shows which it is.
    """
    data = encode_source(source)
    if data.decode(errors="replace") == source:
        yield source
        return
    yield decode(data)
    for page in _OTHER_CODE_PAGES:
        with contextlib.suppress(UnicodeDecodeError):
            yield data.decode(page)


def encoding_of(start: bytes) -> str:
    """Return the encoding in which `decode` reads a file that starts with these bytes."""
    encoding = _encoding(start[:4])
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeDecodeError:
        return DEFAULT_CODE_PAGE if encoding == "utf-8" else encoding
    return encoding


def read_text(path: Path) -> str:
    return decode(path.read_bytes())


def read_head(path: Path, limit: int) -> str:
    """Read the first `limit` bytes of a file that may be too large to hold."""
    with path.open("rb") as file:
        return decode(file.read(limit))


def read_tail(path: Path, limit: int) -> str:
    """Read the end of a file that may be too large to hold, from the start of a line."""
    with path.open("rb") as file:
        encoding = _encoding(file.read(4))
        start = max(0, file.seek(0, 2) - limit) // 4 * 4
        file.seek(start)
        text = decode(file.read(limit + 4), encoding)
    return text.partition("\n")[2] if start else text


def parse_number(text: str) -> float:
    """Parse a number in C or Fortran notation. Raise ValueError for anything else."""
    text = text.strip().replace("\u2212", "-")
    if match := _FORTRAN.fullmatch(text):
        text = "e".join(part for part in match.groups() if part)
    return float(text)


def find_name(name: str, names: Iterable[str]) -> str | None:
    """Return the one of `names` that is `name`, exactly or else in another letter case."""
    names = list(names)
    if name in names:
        return name
    alike = [other for other in names if other.strip().casefold() == name.strip().casefold()]
    return alike[0] if len(alike) == 1 else None


def suggest(name: str, names: Iterable[str], most: int = 30) -> str:
    """Return advice that offers the nearest of `names` and lists them."""
    names = list(names)
    if not names:
        return "There are none to choose from."
    folded = {other.casefold(): other for other in names}
    near = difflib.get_close_matches(name.casefold(), folded, n=1)
    guess = f"Did you mean '{folded[near[0]]}'? " if near else ""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"{guess}Choose from: {', '.join(names[:most])}{more}."


def format_duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds:.2g} s" if seconds >= 0.1 else f"{seconds * 1000:.2g} ms"
