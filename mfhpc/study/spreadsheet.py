"""A CSV file as people save it: any separator, a decimal comma, titles and units, any encoding."""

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
_SPACES = re.compile("(?<=[0-9])[ '\u00a0\u202f\u2019](?=[0-9]{3})")  # between thousands
# A number that can be read in one way only, by its decimal mark.
_PLAINLY = {
    mark: re.compile(
        rf"[-+]?(0?\{mark}\d+|\d{{4,}}\{mark}\d*|[\d{other}]*\{mark}(\d{{1,2}}|\d{{4,}}|\d*[eEdD].*)|\d+(\{other}\d{{3}})+(\{other}|\{mark})\d+)"
    )
    for mark, other in (".,", ",.")
}


def _key(name: str) -> str:
    return name.strip().lstrip("'#").strip().casefold()


class Spreadsheet:
    """The header is the first row that has the most of the `expected` names."""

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
        """Each row, with the number of the line on which it ends."""
        lines = (line.strip() for line in self._lines) if separator == " " else self._lines
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        return ((reader.line_num, cells) for cells in reader)

    def _find_header(self, wanted: set[str]) -> tuple[str, int, list[str]]:
        def score(candidate: tuple[str, int, list[str]]) -> int:
            names = {
                _key(form) for cell in candidate[2] for form in (cell, _UNIT.sub("", cell.strip()))
            }
            return len(wanted & {name.removeprefix("input.") for name in names})

        rows = [(s, *row) for s in _SEPARATORS for row in islice(self._split(s), _HEADER_WITHIN)]
        if not score(best := max(rows, key=score, default=(",", 0, []))):
            names = ", ".join(sorted(wanted)[:8])
            raise StudyError(
                f"has no row that names its columns. Add one, with names such as {names}."
            )
        return best

    def _read_rows(self) -> list[tuple[int, list[str]]]:
        """Without empty rows, remarks, repeats of the header, or a first row of units."""
        rows, width = list[tuple[int, list[str]]](), len(self._header)
        for line, cells in self._split(self._separator):
            if line <= self._start or not "".join(cells).strip() or cells == self._header:
                continue
            if cells[0].startswith("# ") or not (
                rows or any(re.match(r"\s*[-+\u2212]?[.,]?\d[^/]*$", c) for c in cells)
            ):
                continue
            if "".join(cells[width:]).strip():
                raise StudyError(
                    f"row {line} has {len(cells)} cells, but the header has {width}. If its "
                    "numbers have decimal commas, save the file with semicolons between the cells."
                )
            rows.append((line, cells + [""] * (width - len(cells))))
        return rows

    def find(self, *names: str) -> int | None:
        """The column of the first of these names that the file has."""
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
