"""Reads the CSV files that MOOSE writes."""

from collections.abc import Iterator
from pathlib import Path

from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.outputs import no_value

_ADVICE = "See whether the disk was full."


def header(path: Path) -> list[str]:
    return [name.strip() for name in next(_rows(path), [])]


def column(path: Path, name: str) -> Iterator[float]:
    """Yield the values of a column, or nothing if there is no such file or column."""
    names, rows = header(path), _rows(path)
    if name not in names:
        return
    place = names.index(name)
    next(rows)
    for row in rows:
        if len(row) != len(names):
            raise no_value(f"a row of {path.name} does not match its header", _ADVICE)
        try:
            yield float(row[place])
        except ValueError:
            detail = f"It is {row[place].strip()!r:.200}."
            raise no_value(f"{name} in {path.name} is not a number", detail) from None


def _rows(path: Path) -> Iterator[list[str]]:
    if not path.is_file():
        return
    with scanning.open_text(path) as file:
        for line in filter(str.strip, file):
            if not line.endswith("\n"):  # its last number may have lost digits, or its exponent
                raise no_value(f"{path.name} ends in the middle of a row", _ADVICE)
            yield line.split(",")
