"""Tells the kinds of line that stand around and between the rows of a table."""

import re
from dataclasses import dataclass, field

from mfhpc.simulators.files.tables import cells
from mfhpc.simulators.files.tables.headers import header_parses

_CLOSING = r"elapsed|cpu|(run|execution|total|wall) ?(time|clock)|took|finished|done|end of|end$"
_STATISTIC = r"mean|average|avg|median|totals?|sum|max(imum)?|min(imum)?|peak|std\w*|rms|count"

# How a line starts
FAREWELL = re.compile(rf"\W*+({_CLOSING})\b", re.IGNORECASE)
SUMMARY = re.compile(rf"\W*+({_CLOSING}|{_STATISTIC})\b", re.IGNORECASE)
FAILURE = re.compile(
    r"fail|diverg|error|abort|none|null|n/?a\b|undef|nan|inf\b|#|\*+$", re.IGNORECASE
)
TALLY = re.compile(  # "12.5 s", "3 warnings", "100% done", or a log's time stamp and words
    r"\W*+([\d.]++ ++([a-z]*s|sec|min|warning|error|row|step)\b|\d++ ?%"
    r"|[-\d/T ]*+:\d\d[\d:.,\]]*+ ++[a-z])",
    re.IGNORECASE,
)

_EMPTY = re.compile(r'[\s,;"]*+')
_RULE = re.compile(r"[\s,;|:+_=~\-\u2500-\u257f]*+")
# What a solver says as it goes, unlike the title or the header of another table.
_MESSAGE = re.compile(
    r"^\W*+(warning|note|info|writing|saving|solving|starting|running|restart\w*+)\b"
    r"|\b(converged|convergence|not)\b|^\W*+\w++ ?= ?[-+.\d]|\.\.\.\s*+$",
    re.IGNORECASE,
)
_PROSE = re.compile(
    r"\b(the|of|to|from|for|at|is|was|has|with|in(?= \w\w))\b|[.!:]\s*+$", re.IGNORECASE
)
_UNIT = re.compile(
    r"[kMGmµunc]?(s|m|g|N|Pa|J|W|K|Hz|V|A|Nm)|sec|min|h|deg|rad|in|ft|lbf?|[kp]si|kips?|bar|C"
)
_UNIT_SIGNS = re.compile(r"^[(\[]|[-/%^°]")


def is_filler(line: str) -> bool:
    """Return whether a line is blank or ruled."""
    return bool(_RULE.fullmatch(line) or _EMPTY.fullmatch(line))


def is_message(line: str) -> bool:
    """Return whether a line looks like a solver's warning or its report of progress."""
    return bool(_MESSAGE.search(line))


def is_prose(line: str) -> bool:
    """Return whether a line looks like a message or a sentence."""
    return is_message(line) or bool(_PROSE.search(line))


def is_units(line: str) -> bool:
    """Return whether at least half of a line's words look like units."""
    words = cells.split(line, cells.SPACE)
    return 2 * sum(bool(_UNIT.fullmatch(w) or _UNIT_SIGNS.search(w)) for w in words) >= len(words)


def heading_widths(line: str) -> set[int]:
    """Return the numbers of columns that the line could be the header of."""
    if line.lstrip().lower().startswith("warning"):
        return set()
    prose = is_prose(line)
    return {
        len(names)
        for delimiter, names in header_parses(line)
        if (delimiter != cells.SPACE or not prose)
        and all(cells.number(name, delimiter) is None for name in names)
    }


@dataclass
class Gap:
    """A summary of the lines between two rows, which shows whether both are of one table."""

    blank: bool = False
    text: str = ""  # its last line that may be a title or a header
    row: str = ""  # its last line that would be a row, but for its first cell
    headings: set[int] = field(default_factory=set)  # see `heading_widths`
    messages: set[int] = field(default_factory=set)  # their numbers of words

    def add(self, line: str) -> None:
        if is_filler(line):
            self.blank |= bool(_EMPTY.fullmatch(line))
            return
        self.headings |= heading_widths(line)
        if is_message(line):
            self.messages.add(len(line.split()))
        elif self.blank or not cells.is_comment(line):
            self.text = line
