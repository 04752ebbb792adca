"""Reads a CSV file as people save it.

It may have any separator and encoding, a decimal comma, titles and units.
"""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.text import parse_number, read_text, suggest

_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 50  # rows
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\]]*[^\]\d][^\]]*\])$")  # "(kN)" or "[kN]", but not "[3]"
_NOTHING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "#num!", "#div/0!", "#value!"}
_NUMERIC = re.compile(r"\s*[-+\u2212]?[.,]?\d[^/]*$")
_QUALIFIED = re.compile(r"[\s<>~]-?\d+([.,]\d+)?\s*$")  # as in "about 25", which is no unit
_SUMMARY = re.compile(
    r"\s*(grand )?(total|sum|count|mean|average|median|std|stdev|min|max)(imum)?\W*", re.IGNORECASE
)
_SPACES = re.compile("(?<=[0-9])[ '\u00a0\u202f\u2019](?=[0-9]{3})")  # between thousands
# A number that can be read in one way only, by its decimal mark.
_PLAINLY = {
    mark: re.compile(
        rf"[-+]?(0?\{mark}\d+|\d{{4,}}\{mark}\d*"
        rf"|[\d{other}]*\{mark}(\d{{1,2}}|\d{{4,}}|\d*[eEdD].*)"
        rf"|\d+(\{other}\d{{3}})+(\{other}|\{mark})\d+)"
    )
    for mark, other in (".,", ",.")
}


def _key(name: str) -> str:
    return name.strip().lstrip("'#").strip().casefold()


class Spreadsheet:
    """The columns of a CSV file, by name.

    The header is the first row that has the most of the `expected` names.
    """

    def __init__(self, file: Path, expected: Iterable[str]) -> None:
        try:
            text = read_text(file)
        except OSError as error:
            raise StudyError(f"cannot be read ({error.strerror}). Check the path.") from None
        if "\0" in text[:4096] or text.startswith("PK"):
            raise StudyError("is not text. If it is a workbook, save its sheet as CSV.")
        self._lines, wanted = text.split("\n"), {_key(name) for name in expected}
        try:
            self._separator, self._start, self._header = self._find_header(wanted)
            self._rows = self._read_rows()
        except csv.Error as error:
            raise StudyError(f"cannot be read as CSV ({error}). Look for a stray quote.") from None
        self._places: dict[str, set[int]] = {}
        for place, name in enumerate(self._header):
            for key in {_key(name), _key(_UNIT.sub("", name.strip()))}:
                self._places.setdefault(key, set()).add(place)
        if not self._rows:
            raise StudyError("has no rows below its header. Check that it is the right file.")

    def __len__(self) -> int:
        return len(self._rows)

    def _split(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        """Yield each row's cells, after the number of the line on which it ends."""
        lines = (line.strip() for line in self._lines) if separator == " " else self._lines
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        return ((reader.line_num, cells) for cells in reader)

    def _find_header(self, wanted: set[str]) -> tuple[str, int, list[str]]:
        """Return the separator, the header's line number and the header's cells."""

        def score(candidate: tuple[str, int, list[str]]) -> int:
            names = {
                _key(form) for cell in candidate[2] for form in (cell, _UNIT.sub("", cell.strip()))
            }
            return len(wanted & {name.removeprefix("input.") for name in names})

        def rank(candidate: tuple[str, int, list[str]]) -> tuple[int, bool, bool]:
            """Rank a row as a header.

            A title may hold a name too, but as one of its words or as its only cell.
            """
            separator, _, cells = candidate
            filled = sum(bool(cell.strip()) for cell in cells)
            return score(candidate), separator != " ", filled > 1

        rows = [(s, *row) for s in _SEPARATORS for row in islice(self._split(s), _HEADER_WITHIN)]
        if not score(best := max(rows, key=rank, default=(",", 0, []))):
            raise self._no_header(wanted, rows)
        for row in rows[rows.index(best) + 1 :]:  # take the last such row above the numbers
            if row[0] != best[0] or (
                all(map(_NUMERIC.match, filter(None, row[2]))) and any(row[2])
            ):
                break
            best = row if rank(row) >= rank(best) and row[2] != best[2] else best
        # In a file of one column, a comma can only be part of a number.
        return (";", *best[1:]) if len(best[2]) == 1 else best

    @staticmethod
    def _no_header(wanted: set[str], rows: list[tuple[str, int, list[str]]]) -> StudyError:
        texts = [cells for s, _, cells in rows if s != " " and not any(map(_NUMERIC.match, cells))]
        found = [cell.strip() for cell in max(texts, key=len, default=[]) if cell.strip()]
        names = ", ".join(sorted(wanted)[:8])
        if found and len(wanted) == 1:
            return StudyError(f"has no column named {names}. {suggest(names, found):.400}")
        return StudyError(
            f"has no row that names its columns. Add one, with names such as {names}."
        )

    def _read_rows(self) -> list[tuple[int, list[str]]]:
        """Return the rows of data, each after its line number.

        Empty rows, remarks, repeats of the header, units on top and totals below are left out.
        """
        rows, width = list[tuple[int, list[str]]](), len(self._header)
        for line, cells in self._split(self._separator):
            if line <= self._start or not "".join(cells).strip() or cells == self._header:
                continue
            data = rows or any(_NUMERIC.match(cell) or _QUALIFIED.search(cell) for cell in cells)
            if cells[0].startswith("# ") or not data:
                continue
            if "".join(cells[width:]).strip():
                raise StudyError(
                    f"row {line} has {len(cells)} cells, but the header has {width}. If its "
                    "numbers have decimal commas, save the file with semicolons between the cells."
                )
            rows.append((line, cells + [""] * (width - len(cells))))
        while rows and _SUMMARY.fullmatch(rows[-1][1][0]):
            rows.pop()
        return rows

    def find(self, *names: str) -> int | None:
        """Return the column of the first of these names that the file has, or None."""
        for name in names:
            places = self._places.get(_key(name), set())
            exact = {place for place in places if self._header[place].strip().lstrip("'") == name}
            if len(places := exact or places) > 1:
                raise StudyError(
                    f"row {self._start} has {len(places)} columns named {name}. Keep only one."
                )
            if places:
                return min(places)
        return None

    def require(self, name: str, spellings: Iterable[str] = ()) -> int:
        """Return the column of this name or of one of its `spellings`, or raise `StudyError`."""
        if (column := self.find(*spellings, name)) is None:
            names = [cell.strip() for cell in self._header if cell.strip()]
            raise StudyError(
                f"row {self._start} has no column named {name}. {suggest(name, names)}"
            )
        return column

    def texts(self, column: int) -> list[str]:
        return [cells[column].strip() for _, cells in self._rows]

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark, if the file's numbers show it."""
        cells = (_SPACES.sub("", cell.strip()) for _, row in self._rows[:1000] for cell in row)
        votes = Counter(
            mark for cell in cells for mark in _PLAINLY if _PLAINLY[mark].fullmatch(cell)
        )
        return votes.most_common(1)[0][0] if votes else None

    def numbers(self, column: int, may_be_empty: bool = False) -> Floats:
        """Parse a column. With `may_be_empty`, an empty cell is NaN and infinity is allowed."""
        texts = self.texts(column)
        if self._mark != ",":
            try:  # many times faster than cell by cell
                values = np.array(texts, float)
            except ValueError:
                pass
            else:
                if may_be_empty or np.isfinite(values).all():
                    return values
        values = np.empty(len(texts))
        for i, text in enumerate(texts):
            try:
                values[i] = math.nan if text.casefold() in _NOTHING else self._parse(text)
                if not (may_be_empty or math.isfinite(values[i])):
                    raise ValueError("is no number")
            except ValueError as error:
                where = f"row {self._rows[i][0]}, column {self._header[column].strip()}"
                fault = str(error) if str(error).startswith("is ") else "is no number"
                raise StudyError(
                    f"{where}: '{text:.40}' {fault}. Correct it, or remove the row."
                ) from None
        return values

    def _parse(self, text: str) -> float:
        text = _SPACES.sub("", text.lstrip("'").removeprefix("=").strip('"'))
        mark = self._mark or ("," if self._separator != "," and "," in text else ".")
        other = "," if mark == "." else "."
        if other in text:
            if not re.fullmatch(rf"[-+\u2212]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?", text):
                raise ValueError(
                    f"is no number with the decimal mark '{mark}' that the others have"
                )
            text = text.replace(other, "")
        return parse_number(text.replace(",", "."))
