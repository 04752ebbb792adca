"""Follows a table to its last real row, and raises an error if it is in doubt which that is."""

import re
from array import array
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from mfhpc.simulators.base import SimulationError
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.files.tables import cells, lines, start
from mfhpc.simulators.files.tables.cells import SPACE, is_numeric, is_word
from mfhpc.simulators.files.tables.headers import Header, mismatch
from mfhpc.simulators.files.tables.lines import Gap

_STRIDE_GROWTH = 2  # of a time step, from the largest so far
_LOST_PROBE = -1e300  # OpenFOAM's value for a probe outside the mesh
_ONLY_NUMBERS = re.compile(r"[\s|]*+[-+.]*+\d[-+.\deE\s,;|()]*+")
_CODE = re.compile(r"\w|\w*\d")  # a label like B or LC2, unlike the word that starts a footer
_FINAL = ("final", "last")
_BATCH_LINES = 128
_NUMERALS = b"0123456789+-.eE \t\n,;|()"


class Column:
    """One column of a table in a solver's output, which is read on construction.

    `values` has one number for each row, and `warnings` what `mfhpc check` should tell.

    `column` is a name, or a number from 1. Without `every_row`, only the last row must be sound,
    and those in the middle of a long table are left out.
    """

    def __init__(self, path: Path, column: str | int, every_row: bool = False) -> None:
        self.values = array("d")
        self.warnings: dict[str, str] = {}  # one of each kind
        self._file, self._column, self._every_row = path.name, column, every_row
        self._fault: SimulationError | None = None  # of a row that no sound one has followed
        self._gap: Gap | None = None  # since the last row
        self._rival: Header | None = None  # another header with the column, within that gap
        self._elsewhere = False  # within another table of the same width
        self._clock: float | None = None  # the first cell of the last row
        self._stride = 0.0  # its largest increase
        self._remark = ""  # the first word of a line that the solver prints between rows
        self._unproven: SimulationError | None = None  # until that line recurs, it may be a title
        self._lost_probes = False
        self._new_page = False  # the header has been repeated since the last row

        text = scanning.lines(path)
        if isinstance(column, int):
            top = start.by_number(self._preamble(text), column, self._file)
        else:
            top = start.by_name(self._preamble(text), column, self._file, self._warn)
        self._layout, self._header = top.layout, top.header
        self._first = self._last = top.layout.split(top.row)
        if top.misfit:
            self._damaged(mismatch(self._header, top.misfit, self._file))
        self._accept(top.row, self._first)
        while batch := list(islice(text, _BATCH_LINES)):
            if self._may_skip(batch):
                # Two rows are kept, so that the stride is known.
                batch, self._clock = batch[-2:], None
            for line in batch:
                self._take(line)
        if error := self._fault or self._unproven:
            raise error

    def _preamble(self, text: Iterator[str]) -> Iterator[str]:
        """Pass on the lines above the table, and note whether OpenFOAM lists a lost probe there."""
        for line in text:
            self._lost_probes |= "# Not Found" in line
            yield line

    def _may_skip(self, batch: list[str]) -> bool:
        """Return whether all but the end of a batch of lines can go unread.

        Lines of numbers cannot start another table, so only the last of them matters.
        """
        return (
            len(batch) == _BATCH_LINES
            and not (self._every_row or self._gap)
            and not "".join(batch).encode().translate(None, _NUMERALS)
            and all(_ONLY_NUMBERS.fullmatch(line) for line in batch[-2:])
        )

    def _take(self, line: str) -> None:
        """Handle one line below the first row: a repeated header, a row or a part of a gap."""
        row = self._layout.split(line)
        fits = len(row) == self._layout.width
        if self._header and not _ONLY_NUMBERS.fullmatch(line) and self._is_header(line):
            self._gap, self._rival, self._elsewhere = None, None, False  # a new page, or a restart
            self._new_page = True
            self._fault = self._fault or start.no_rows(self._file)
        elif fits and (_ONLY_NUMBERS.fullmatch(line) or self._is_row(line, row)):
            if self._gap is None or self._goes_on(line, row, self._gap):
                if self._gap and self._gap.row:
                    self._damaged(self._row_or_summary(self._gap.row))
                self._accept(line, row)
        else:
            self._note_rival(line)
            if self._is_broken_row(line, row):
                self._damaged(mismatch(self._header, line, self._file))
                if _ONLY_NUMBERS.fullmatch(line):
                    return
            self._gap = self._gap or Gap()
            self._gap.add(line)
            if fits and not cells.is_comment(line) and is_numeric(row[self._layout.index]):
                shaped = list(map(is_word, row[1:])) == list(map(is_word, self._last[1:]))
                self._gap.row = line if shaped else self._gap.row

    def _is_header(self, line: str) -> bool:
        """Return whether a line repeats the header.

        The header is never split for a short line, so that the time stays linear.
        """
        return 2 * len(line) > len(self._header) and line.split() == self._header.split()

    def _is_row(self, line: str, row: list[str]) -> bool:
        """Return whether a line of the right width that holds more than numbers is a row."""
        if lines.is_filler(line) or cells.is_comment(line):
            return False
        words, above = list(map(is_word, row)), list(map(is_word, self._last))
        if not words[0]:
            return self._is_unlabelled_row(line, row, words, above)
        if words[1:] != above[1:] or self._layout.index == 0:
            return False
        if not above[0]:  # A word in a column of numbers starts the footer.
            if row[0].lower() in _FINAL:
                return True
            self._check_footer(line, row[0])
            return False
        summary = lines.SUMMARY.match(line)
        if summary and not lines.SUMMARY.match(self._first[0]) and not self._elsewhere:
            if self._every_row or lines.FAREWELL.match(line):
                raise self._row_or_summary(line)
            self._warn(line, "is read as a row, though it may be a summary")
        return True

    def _is_unlabelled_row(
        self, line: str, row: list[str], words: list[bool], above: list[bool]
    ) -> bool:
        """Return whether a line whose first cell is no word is a row.

        `words` and `above` say which cells are words, in this line and in the last row.
        """
        if words != above and lines.TALLY.match(line):
            return False
        # Words to the left of the column make it prose, as in "3 of 3".
        left = zip(row, words, above[: self._layout.index], strict=False)
        prose = any(word > was and not lines.FAILURE.match(cell) for cell, word, was in left)
        if not row[0] and self._clock is not None and is_numeric(row[self._layout.index]):
            raise self._row_or_summary(line)
        return not (prose and self._layout.delimiter == SPACE) and any(map(is_numeric, row))

    def _check_footer(self, line: str, label: str) -> None:
        """Warn of a footer line that the user may want read, and raise if it may be a row."""
        summary = lines.SUMMARY.match(line)
        if not (summary or self._gap or lines.FAILURE.match(label)):
            if _CODE.fullmatch(label):
                raise self._row_or_summary(line)
            self._warn(line, "does not start with a number, and is not read as a row")
        elif summary and not (self._elsewhere or lines.FAREWELL.match(line)):
            self._warn(line, "is taken for a summary, and not read. To read it, use `pattern`")

    def _is_broken_row(self, line: str, row: list[str]) -> bool:
        """Return whether a line that is no row looks like a damaged one.

        A short row was cut off, and a long one is misaligned: neither may be passed over.
        """
        gap = self._gap or Gap()
        if self._elsewhere or not row or cells.is_comment(line):
            return False
        if lines.is_filler(line):
            return line.strip() in ("-", "+") and not line.endswith("\n")
        if len(row) in gap.headings or (gap.text and gap.blank) or lines.TALLY.match(line):
            return False
        if not is_word(row[0]):
            # Fortran writes stars for an overflow, and pandas dots for rows that it leaves out.
            lost = len(row) == self._layout.width and not "".join(row).strip("*.")
            return (
                lost
                or is_numeric(row[0])
                or (any(map(is_numeric, row)) and not any(map(is_word, row)))
            )
        if lines.SUMMARY.match(line):
            return False
        if len(row) == self._layout.width and lines.FAILURE.match(row[0]):
            return self._layout.index == 0 or not any(map(is_word, row[1:]))
        return is_word(self._last[0]) and not (gap.blank or gap.text or lines.is_message(line))

    def _goes_on(self, line: str, row: list[str], gap: Gap) -> bool:
        """Return whether a row after a gap belongs to the same table. Raise if that is in doubt."""
        if self._follows_rival(line):
            return True
        if self._elsewhere:
            return False
        clock = cells.number(row[0], self._layout.delimiter)
        step = 0.0 if clock is None or self._clock is None else clock - self._clock
        in_stride = 0 < step <= _STRIDE_GROWTH * self._stride
        if self._layout.width in gap.headings:
            alike = in_stride and ("." in row[0]) == ("." in self._last[0])
            restarts = step < 0 < self._stride and self._layout.index > 0
            set_apart = not alike if gap.blank else restarts
            # By its number, the column could as well be that of the second table.
            if self._header and (set_apart or self._layout.delimiter != SPACE):
                if step > 0 and gap.text and self._layout.delimiter == SPACE:
                    self._warn(gap.text, "is read as the header of another table")
                self._elsewhere = True
                return False
        elif not gap.text:
            # A message with a word for each column may be a header: "iter residual converged".
            if in_stride or self._layout.width not in gap.messages or (step > 0 and not gap.blank):
                return True
        elif not gap.blank and step > 0 and self._accept_remark(line, gap, in_stride):
            return True
        raise self._other_table(gap, line)

    def _accept_remark(self, line: str, gap: Gap, in_stride: bool) -> bool:
        """Take the gap's text for a remark between rows if it can be one, and return whether so.

        It is one if the time goes on in stride, or if it starts like the last remark. Failing that,
        the first such text is accepted on trial: the table is an error unless the remark recurs.
        """
        word = gap.text.split()[0]
        if in_stride or word == self._remark:
            self._warn(gap.text, "is read as a remark, and the table as going on below it")
            self._unproven = None if word == self._remark else self._unproven
            self._remark = word
            return True
        if not self._remark:
            self._remark, self._unproven = word, self._other_table(gap, line)
            return True
        return False

    def _other_table(self, gap: Gap, line: str) -> SimulationError:
        reason = f"rows follow other text in {self._file}, and may belong to another table"
        return self._doubt(reason, gap.text, line)

    def _note_rival(self, line: str) -> None:
        """Remember a line that may be the header of a second table with the column."""
        if self._follows_rival(line) or isinstance(self._column, int):
            return
        if (header := Header(line, self._column, self._file)) and lines.heading_widths(line):
            self._rival = header

    def _follows_rival(self, line: str) -> bool:
        """Switch to a second table with the column if `line` is its row, and return whether so.

        It can stand in for the first only if it is laid out alike, and only the last row is wanted.
        Otherwise this raises.
        """
        rival = self._rival
        layout = rival.layout(line) if rival and not cells.is_comment(line) else None
        if not (rival and layout and is_numeric(layout.split(line)[0])):
            return False
        if self._every_row or layout != self._layout:
            reason = f"two tables in {self._file} have a column '{self._column}'"
            raise self._doubt(reason, self._header, rival.line)
        self._warn(rival.line, "heads a second table with the column, which is the one read")
        self._header, self._elsewhere = rival.line, False
        return True

    def _accept(self, line: str, row: list[str]) -> None:
        """Record a row's value, or its fault, and make it the last row."""
        cell = row[self._layout.index]
        value = cells.number(cell, self._layout.delimiter)
        if value is None:
            advice = " For one entry, give `column` as a number." if cell[:1] in ("(", "[") else ""
            self._bad_cell("is not a number", f"It is {cell!r:.200}.{advice}")
        elif value == _LOST_PROBE and self._lost_probes:
            self._bad_cell("is a probe outside the mesh", "Move the probe.")
        elif not line.endswith("\n") and line.endswith(cell) and self._is_cut(cell):
            self._bad_cell("was cut off", f"The file ends with {line[-200:]!r}.")
        else:
            self.values.append(value)
            self._fault = None
        clock = cells.number(row[0], self._layout.delimiter)
        if clock is not None and self._clock is not None:
            self._stride = max(self._stride, clock - self._clock)
            if self._new_page and clock <= self._clock:  # Nastran heads many results alike
                self._warn(self._header, "heads several tables, which are read as one")
        self._new_page = False
        self._last, self._clock, self._gap, self._rival = row, clock, None, None

    def _is_cut(self, cell: str) -> bool:
        """Return whether the cell is only the start of what a fixed format wrote above it."""
        first, last = (_shape(row[self._layout.index]) for row in (self._first, self._last))
        own = _shape(cell)
        fixed = first == last and ("e" in last or own.endswith("."))
        return fixed and own != last and last.startswith(own)

    def _bad_cell(self, problem: str, detail: str) -> None:
        self._damaged(no_value(f"column {self._column!r} of {self._file} {problem}", detail))

    def _damaged(self, error: SimulationError) -> None:
        """Raise the error if every row counts, or else keep it until a sound row follows."""
        if self._every_row:  # the peak may have been in that row
            raise error
        self._fault = error

    def _doubt(self, reason: str, *shown: str) -> SimulationError:
        advice = "Write the table to a file of its own, or read it with `pattern`."
        return no_value(reason, "\n".join([*(s[:200].rstrip() for s in shown if s), advice]))

    def _row_or_summary(self, line: str) -> SimulationError:
        return self._doubt(f"a line of {self._file} may be a row or a summary", line)

    def _warn(self, line: str, what: str) -> None:
        self.warnings.setdefault(what, f"in {self._file}, {line.strip()!r:.80} {what}.")


def _shape(cell: str) -> str:
    """Return the format of a number, with each digit as 0: "-1.25D+03" gives "0.00e-00"."""
    return re.sub(r"\d", "0", cell.lstrip("+-")).lower().replace("d", "e").replace("+", "-")
