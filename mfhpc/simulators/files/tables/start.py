"""Finds the first row of a table, below any titles, banners and comments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from mfhpc.simulators.base import SimulationError
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.files.tables import cells, lines
from mfhpc.simulators.files.tables.cells import SPACE, is_numeric, is_word
from mfhpc.simulators.files.tables.headers import Header, Layout, header_parses, mismatch
from mfhpc.text import suggest

_LONGEST_LABEL = 18  # digits

Warn = Callable[[str, str], None]  # a line, and what to say of it


@dataclass(frozen=True)
class TableStart:
    """The first sound row of a table, with its layout and its header."""

    row: str
    layout: Layout
    header: str = ""
    misfit: str = ""  # a broken row above the first sound one


def by_number(text: Iterator[str], column: int, file: str) -> TableStart:
    """Find the start of a table whose column is given by number.

    No header is needed: the first line of enough numbers sets the layout.
    """
    misfit, misfit_width = "", 0
    for line in text:
        if lines.is_filler(line) or cells.is_comment(line) or lines.TALLY.match(line):
            continue
        delimiter = cells.delimiter_of(line)
        row = cells.trimmed(cells.unfold(cells.parted(line, delimiter), delimiter))
        if len(row) < column:
            continue
        if is_numeric(row[0]) and not (delimiter == SPACE and _is_prose(row)):
            layout = Layout(delimiter, cells.unfold, len(row), column - 1)
            return TableStart(line, layout, misfit=misfit if misfit_width == len(row) else "")
        labelled = delimiter != SPACE and not all(cell.isdecimal() for cell in row[1:])
        if is_numeric(row[column - 1]) and (labelled or lines.FAILURE.match(row[0])):
            misfit, misfit_width = line, len(row)
    detail = "Columns count from 1, in rows that start with a number."
    raise no_value(f"{file} has no row with a column {column}", detail)


def _is_prose(row: list[str]) -> bool:
    words = [cell for cell in row if is_word(cell) and not lines.FAILURE.match(cell)]
    return len(words) > 1 and not any(map(is_numeric, row[1:]))


def by_name(text: Iterator[str], column: str, file: str, warn: Warn) -> TableStart:
    """Find the start of a table whose column is given by name.

    The header is the last line that names the column before a row that fits it.
    """
    header: Header | None = None
    gap: lines.Gap | None = None  # since the header
    seen: list[str] = []
    at_top = True
    for line in text:
        if lines.is_filler(line):
            gap = gap or lines.Gap()
            continue
        comment = cells.is_comment(line)
        if header and not comment and (top := _start_at(line, header, gap, file, warn)):
            return top
        delimiter, names = header_parses(line)[0]
        numbers = [cells.number(name, delimiter) is not None for name in names]
        labels, at_top = at_top and _are_labels(names), False
        remark = header and delimiter == SPACE and (header.misfit or lines.is_prose(line))
        named = Header(line, column, file) if comment or labels or not all(numbers) else None
        if named and not (remark and not lines.heading_widths(line)):
            if labels and not comment:
                warn(line, "is read as the header, though it holds only numbers")
            header, gap = named, None
        elif names and is_numeric(names[0]) and not comment:
            if header and not lines.TALLY.match(line):
                header.misfit = line
        elif not any(numbers):
            seen = names if len(names) >= len(seen) else seen
            # A header may go on in a second line, mostly with the units.
            second = lines.is_units(line) or (gap is None and delimiter != SPACE)
            if header and not second and (header.is_comment or not comment):
                gap = gap or lines.Gap()
                gap.add(line)
    raise _no_sound_row(header, file) if header else _no_column(column, seen, file)


def _start_at(
    line: str, header: Header, gap: lines.Gap | None, file: str, warn: Warn
) -> TableStart | None:
    """Return the start of the table if `line` is the first row below `header`, or else None."""
    layout = header.layout(line)
    if not (layout and _is_first_row(header, line, layout)):
        return None
    if gap and layout.width in gap.headings:
        raise _two_headers(header, file)
    _check_phrases(header, line, layout, file, warn)
    return TableStart(line, layout, header.line, header.misfit)


def _check_phrases(header: Header, line: str, layout: Layout, file: str, warn: Warn) -> None:
    """Warn of two words side by side in a row split at spaces, or raise if they are prose.

    A cell of two words may make up for a name of two words, and so hide a shift.
    """
    if layout.delimiter == SPACE:
        for pair in pairwise(layout.split(line)):
            if all(map(is_word, pair)):
                if lines.is_prose(SPACE.join(pair)):
                    raise mismatch(header.line, line, file)
                warn(line, "is read as having one column for each word")


def _is_first_row(header: Header, line: str, layout: Layout) -> bool:
    row = layout.split(line)
    if is_numeric(row[0]):
        return not lines.TALLY.match(line) or is_numeric(row[layout.index])
    if is_word(row[0]) and (header.misfit or lines.FAREWELL.match(line)):
        return False
    return cells.number(row[layout.index], layout.delimiter) is not None


def _are_labels(names: list[str]) -> bool:
    """Return whether the names are rising whole numbers, which may label nodes or probes."""
    whole = all(name.isdecimal() and len(name) <= _LONGEST_LABEL for name in names)
    return whole and len(names) > 1 and all(int(a) < int(b) for a, b in pairwise(names))


def no_rows(file: str) -> SimulationError:
    return no_value(f"{file} has no rows below its header")


def _no_sound_row(header: Header, file: str) -> SimulationError:
    """Return the error for a header that has only broken rows below it, or none."""
    return mismatch(header.line, header.misfit, file) if header.misfit else no_rows(file)


def _no_column(column: str, names: list[str], file: str) -> SimulationError:
    advice = suggest(column, [name[:80] for name in names])
    if column.strip().isdecimal():
        advice += f" To count columns, write `column = {column}`, without quotes."
    return no_value(f"{file} has no column '{column}'", advice)


def _two_headers(header: Header, file: str) -> SimulationError:
    return no_value(
        f"another header stands between that of the column and the rows of {file}",
        f"{header.line.rstrip():.200}\nIf both belong to the table, give `column` as a number.",
    )
