"""Finds a column in the header of a table, and how the rows below it are split."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mfhpc.simulators.base import SimulationError
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.files.tables import cells
from mfhpc.simulators.files.tables.cells import SPACE

Splitter = Callable[[str, str], list[str]]

_MARKS = "#%! "  # with which a header may start
_UNIT = re.compile(rf"{cells.GROUP}$")
_VECTOR = re.compile(r"(?<![^\s,;|])[(\[][^()\[\]]*+[)\]]")


@dataclass(frozen=True)
class Layout:
    """The way to split a row, and the place of one column in it."""

    delimiter: str
    splitter: Splitter
    width: int
    index: int

    def split(self, line: str) -> list[str]:
        found = self.splitter(line, self.delimiter)
        if len(found) < self.width:
            found = self.splitter(cells.parted(line, self.delimiter), self.delimiter)
        # In a line without its end, an empty last cell may have been cut off.
        whole = len(found) == self.width and line.endswith("\n")
        return found if whole else cells.trimmed(found)


def header_parses(line: str) -> list[tuple[str, list[str]]]:
    """Return the ways to parse a line as a header, each as a delimiter and the columns' names."""
    line = line.lstrip(_MARKS)
    first, found = cells.delimiter_of(line), []
    for delimiter in (first, SPACE) if first == "\t" else (first,):
        names = cells.trimmed(cells.split(line, delimiter))
        found.append((delimiter, _with_units(names) if delimiter == SPACE else names))
        if (opened := _VECTOR.sub(partial(_opened, delimiter), line)) != line:
            found.append((delimiter, cells.trimmed(cells.split(opened, delimiter))))
        if delimiter == SPACE and len(wide := cells.split_widely(line, SPACE)) > 1:
            found.append((delimiter, wide))
    return found


def _with_units(words: list[str]) -> list[str]:
    """Join each unit in brackets to the name before it."""
    names: list[list[str]] = []
    for word in words:
        if names and _UNIT.match(word):
            names[-1].append(word)
        else:
            names.append([word])
    return [SPACE.join(name) for name in names]


def _opened(delimiter: str, group: re.Match[str]) -> str:
    """Spread a group of names over columns: (Ux Uy Uz) names three, but (mm) names none."""
    names = cells.unfold(group[0], SPACE)
    return delimiter.join(names) if len(names) > 1 else group[0]


def _places(column: str, names: list[str]) -> list[int]:
    """Return the indices of the names that match `column`.

    The exact name comes before another letter case, and that before a name with a unit.
    """
    for spell, wanted in ((str, column), (_folded, _folded(column)), (_bare, _folded(column))):
        if found := [i for i, name in enumerate(names) if spell(name) == wanted]:
            return found
    return []


def _folded(name: str) -> str:
    return SPACE.join(name.casefold().split())


def _bare(name: str) -> str:
    return _folded(_UNIT.sub("", name))


class Header:
    """A line that may be the header. Only a row that fits it shows that it is one.

    It is true if the line names the column.
    """

    def __init__(self, line: str, column: str, file: str) -> None:
        self.line, self._column, self._file = line, column, file
        self.is_comment = cells.is_comment(line)
        self.misfit = ""  # the last line below it that starts with a number but is no row
        self._parses = [
            (delimiter, names, places)
            for delimiter, names in header_parses(line)
            if (places := _places(column, names)) and "=" not in names
        ]
        self._ends = _ends(line) if line[0] == SPACE else []

    def __bool__(self) -> bool:
        return bool(self._parses)

    def layout(self, row: str) -> Layout | None:
        """Return the layout in which a row fits this header, or None if it does not fit.

        Raise if it fits in ways that disagree.
        """
        fits: list[tuple[Layout, str]] = []
        for delimiter, names, places in self._parses:
            if fits and delimiter != fits[0][0].delimiter:
                break  # tabs say more than the spaces between them
            for layout in self._layouts(row, delimiter, len(names), places[0]):
                if len(found := layout.split(row)) == layout.width:
                    if any(cells.is_numeric(found[place]) for place in places):
                        self._refuse_repeats([names[place] for place in places])
                    fits.append((layout, found[layout.index]))
        read = {cell for _, cell in fits}
        if len(read) > 1 and any(map(cells.is_numeric, read)):
            raise no_value(
                f"a row of {self._file} fits its header in more than one way",
                f"{self.line.rstrip():.200}\n{row.rstrip():.200}\nGive `column` as a number.",
            )
        return fits[0][0] if fits else None

    def _layouts(self, row: str, delimiter: str, width: int, index: int) -> list[Layout]:
        splitters: list[Splitter] = [cells.split, cells.unfold]
        if delimiter == SPACE:
            if len(self._ends) == width and _ends(row)[1:] == self._ends:
                return [Layout(SPACE, cells.split, width + 1, index + 1)]  # pandas' nameless index
            if re.search(r"[^\W\d] [^\W\d]", row):  # a cell of two words
                splitters.append(cells.split_widely)
        return [Layout(delimiter, splitter, width, index) for splitter in splitters]

    def _refuse_repeats(self, names: list[str]) -> None:
        if len(names) > 1:
            raise no_value(
                f"the header of {self._file} repeats '{self._column}'",
                f"It has {', '.join(names):.200}. Give `column` as a number, counted from 1.",
            )


def mismatch(header: str, row: str, file: str) -> SimulationError:
    """Return the error for a row that does not fit its header or, without one, the first row."""
    detail = f"{header[:200].rstrip()}\n{row[:200].rstrip()}".lstrip("\n")
    return no_value(
        f"a row of {file} does not match {'its header' if header else 'the first'}", detail
    )


def _ends(line: str) -> list[int]:
    """Return the position at which each word of a line ends."""
    return [word.end() for word in re.finditer(r"\S+", line)]
