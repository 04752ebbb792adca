"""Splits one line of a table into cells."""

import re

from mfhpc.text import parse_number

SPACE = " "  # as a delimiter, any run of white space
GROUP = r"[(\[](?:[^()\[\]]|[(\[][^()\[\]]*+[)\]])*+[)\]]"  # a unit, a vector or a list of them
_ENCLOSED = re.compile(rf'(?<![^\s,;|"])"[^"]*+"|{GROUP}')
_ENCLOSING = re.compile(r'["(\[]')
_BRACKET = re.compile(r"[()\[\]]")
_ENTRY = re.compile(r"[^\s,()\[\]]+")
_NEGATIVE = re.compile(r"\([\d.]++\)")  # as a spreadsheet may write it, so not a vector
_TOUCHING = re.compile(r"(?<=\d)(?=-\d?\.\d)")  # Fortran's full fields: 1.0E+00-2.0E+00
_DECIMAL_COMMAS = re.compile(r"\d,\d++\s++[-+]?\d++(,\d|\s*+$)")
_COMMENT = re.compile(r"\s*+(%|#(?!N/A|[A-Z/0]++[!?]))")  # but #N/A and #DIV/0! are cells
_HIDDEN = "\0"


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def delimiter_of(line: str) -> str:
    """Guess the delimiter of a line, ignoring what is in quotes or brackets."""
    bare = _ENCLOSED.sub("", line)
    marks = ";\t|" if _DECIMAL_COMMAS.search(bare) else ";\t,|"
    return next((mark for mark in marks if mark in bare), SPACE)


def split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells. What is in quotes or brackets stays one cell."""
    if not _ENCLOSING.search(line):
        return _split(line, delimiter)
    hidden = _ENCLOSED.sub(lambda enclosed: enclosed[0].replace(delimiter, _HIDDEN), line)
    return [
        cell.replace(_HIDDEN, delimiter).strip('"').strip() for cell in _split(hidden, delimiter)
    ]


def unfold(line: str, delimiter: str) -> list[str]:
    """Split a line into cells, with one for each entry of a vector in brackets."""
    if _BRACKET.search(line):
        if delimiter != SPACE and _NEGATIVE.search(line):
            return split(line, delimiter)
        line = re.sub(GROUP, lambda group: delimiter.join(_ENTRY.findall(group[0])), line)
        line = _BRACKET.sub(SPACE, line)
    return split(line, delimiter)


def parted(line: str, delimiter: str) -> str:
    """Return the line with a space between numbers that touch."""
    return _TOUCHING.sub(SPACE, line) if delimiter == SPACE else line


def split_widely(line: str, delimiter: str) -> list[str]:
    """Split a line at tabs and at runs of spaces, so that a cell may hold single spaces."""
    return re.split(r"\s{2,}|\t", line.strip())


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACE:
        return line.split()
    line = line.strip().strip("|") if delimiter == "|" else line
    return [cell.strip() for cell in line.split(delimiter)]


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells that a closing delimiter or a spreadsheet leaves at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def number(cell: str, delimiter: str) -> float | None:
    """Return the number in a cell, or None if it holds none."""
    if delimiter == ";" and "." not in cell:
        cell = cell.replace(",", ".")  # semicolons are what a decimal comma calls for
    try:
        return float(cell)
    except ValueError:
        try:
            return parse_number(cell)
        except ValueError:
            return None


def is_numeric(cell: str) -> bool:
    """Return whether a cell is a number or starts like one: a date, a vector, a cut-off number."""
    return cell.lstrip("+-\u2212.,([")[:1].isdigit() or number(cell, SPACE) is not None


def is_word(cell: str) -> bool:
    """Return whether a cell is a word, and not a number, NaN, a date, ***** or nothing."""
    return cell.lstrip("*-=<>#%!$/([ ")[:1].isalpha() and number(cell, SPACE) is None
