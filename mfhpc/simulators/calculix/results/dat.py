"""Reads the tables that the print cards write to the .dat file."""

import contextlib
import math
import re
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path

import numpy as np

from mfhpc.simulators.calculix.quantities import (
    BUCKLING_FACTOR,
    DISPLACEMENTS,
    EIGENVALUES,
    FREQUENCY,
    TABLES,
)
from mfhpc.simulators.calculix.results.tables import Bytes, ResultTable, Rows, mapped
from mfhpc.simulators.files.outputs import no_value, to_number
from mfhpc.text import decode, read_text

_SMALL_BYTES = 2**22
_LONGEST_HEADER = 400
_TEXT = re.compile(rb"^[ \t]*+(?!nan|inf)[a-z].*", re.IGNORECASE | re.MULTILINE)
_WORDS = re.compile(r"\s*+(?!nan|inf)[a-z(]", re.IGNORECASE)
_HEADER = re.compile(
    r"(?P<title>.*?) ?for ?(?:(?:surface |slave )?set ?(?P<set>\S+?)"
    r"(?:, master set (?P<master>\S+))? and |all contact elements and )?time ?(?P<time>\S*)"
)
_SPACED = re.compile(r"(?:[a-z] ){4}")  # a heading such as E I G E N V A L U E
_LAST_NUMBER = re.compile(r"(?:number|frequency)([-+.\de]+)")
_LABELS = ("elem", "element", "integ.pnt.", "node", "slavenode", "slaveelement+face")
_CAPTIONED = (*EIGENVALUES, "heat flux at the integration points")
# Where a header does not list its columns. Without any, they are numbered.
_COLUMNS = {
    TABLES["PN"]: ["value"],
    TABLES["SDV"]: [],
    "center of gravity": ["x", "y", "z"],
    "heat flux at the integration points": ["q", "x", "y", "z"],
}
# The parts of the statistics of a section or a contact pair, by how their captions start.
_FORCE_AND_MOMENT = ["fx", "fy", "fz", "mx", "my", "mz"]
_STATISTICS = {
    TABLES["CF"]: _FORCE_AND_MOMENT,
    TABLES["CFN"]: _FORCE_AND_MOMENT,
    TABLES["CFS"]: _FORCE_AND_MOMENT,
    "center of gravity": ["x", "y", "z", "nx", "ny", "nz"],
    "moment about the center of gravity": ["mx", "my", "mz"],
    "area": ["area", "normal", "shear", "torque", "bending"],
}


class Heading(Enum):
    """The kind of heading that starts a section of the .dat file."""

    NONE = auto()
    EIGENVALUES = auto()
    MODE = auto()
    HARMONIC = auto()


@dataclass
class Section:
    """The tables from one heading to the next. The last of them may be those of later steps."""

    heading: Heading
    number: float = 0  # the mode, or the frequency
    complex: bool = False  # then the tables come twice: real parts, and imaginary ones
    tables: list[ResultTable] = field(default_factory=list)


class DatFile:
    """An index of the sections and tables of a .dat file. Rows are parsed on request."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        small = path.stat().st_size <= _SMALL_BYTES
        self._data: Bytes = read_text(path).encode() if small else mapped(path)
        if self._data[-1:] not in (b"", b"\n") or self._data.find(b"\0") >= 0:
            raise no_value(f"{self.name} breaks off or has a gap", "The disk may have been full.")
        self.sections = [Section(Heading.NONE)]
        self._statistics: ResultTable | None = None  # the header of the parts that follow
        table = None
        for line in _TEXT.finditer(self._data):
            text = " ".join(decode(line[0][:_LONGEST_HEADER]).lower().split())
            following = None
            if _SPACED.match(text):
                following = self._heading(text.replace(" ", ""), line.end())
            elif header := _HEADER.fullmatch(text):
                following = self._header(header, line.end())
            elif not (self._statistics and (following := self._part(text, line.end()))):
                continue
            if table:
                table.stop = line.start()
            if table := following:
                table.stop = len(self._data)

    def _heading(self, text: str, end: int) -> ResultTable | None:
        """Take in a heading in spaced letters, and return the table that it starts, if any."""
        self._statistics = None
        if text.startswith(("eigenvalueoutput", "bucklingfactoroutput")):
            quantity = FREQUENCY if text.startswith("eigen") else BUCKLING_FACTOR
            self.sections.append(Section(Heading.EIGENVALUES))
            return self._add(ResultTable(quantity, "", [], math.nan, end))
        if text.startswith(("eigenvaluenumber", "participationfactorsforfrequency")):
            found = _LAST_NUMBER.search(text)
            number = to_number(found[1] if found else "", f"a heading's number in {self.name}")
            harmonic = text.startswith("participation")
            self.sections.append(
                Section(Heading.HARMONIC if harmonic else Heading.MODE, number, harmonic)
            )
        elif text == "imaginarypart":
            self.sections[-1].complex = True
        return None

    def _header(self, header: re.Match[str], end: int) -> ResultTable | None:
        """Add and return the table that a header starts. A header of statistics gives None."""
        title = header["title"]
        quantity = title.partition("(")[0].strip()
        listed = ",".join(re.findall(r"\(([^()]*)\)", title.replace(" ", ""))) or "value"
        components = [name for name in listed.split(",") if name not in _LABELS]
        if "ndof" in title:
            components = []
        time = to_number(header["time"], f"the time of the {quantity} in {self.name}")
        name, master = (header["set"] or "").upper(), (header["master"] or "").upper()
        table = ResultTable(
            quantity, name, _COLUMNS.get(quantity, components), time, end, master=master
        )
        self._statistics = table if quantity == "statistics" else None
        return None if self._statistics else self._add(table)

    def _part(self, caption: str, end: int) -> ResultTable | None:
        """Add and return the part of the current statistics that a caption starts, if any."""
        quantity = next((name for name in _STATISTICS if caption.startswith(name)), None)
        if not (quantity and (header := self._statistics)):
            return None
        columns = _STATISTICS[quantity][: 3 if quantity == "area" and header.master else None]
        table = ResultTable(quantity, header.set, columns, header.time, end, master=header.master)
        return self._add(table)

    def _add(self, table: ResultTable) -> ResultTable:
        self.sections[-1].tables.append(table)
        return table

    def rows(self, table: ResultTable) -> Rows:
        lines = self._lines(table)
        if not lines:
            return Rows(table.components, np.empty(0, int), np.empty((0, len(table.components))))
        label, first = _cells(lines[0], table)
        components = table.components or _name_columns(table.quantity, len(first))
        width = len(components)
        if table.quantity not in EIGENVALUES and len(first) == width:
            with contextlib.suppress(ValueError):  # plain rows are read many times faster
                cells = np.loadtxt(lines, ndmin=2, comments=None)
                whole = cells[:, :-width] % 1 == 0
                if cells[0, -width:].tolist() == first and whole.all():
                    return Rows(components, np.full(len(lines), label), cells[:, -width:])
        rows = [_cells(line, table) for line in lines]
        for line, (_, values) in zip(lines, rows, strict=True):
            if len(values) != width:
                problem = f"a row of the {table.title} does not match its header"
                raise no_value(problem, f"{line:.200}")
        return Rows(components, np.array([r[0] for r in rows]), np.array([r[1] for r in rows]))

    def _lines(self, table: ResultTable) -> list[str]:
        """Return a table's rows as text. They end at a blank line, and trailing text is dropped."""
        lines = self._data[table.start : table.stop].decode("latin-1").split("\n")
        captioned = table.quantity in _CAPTIONED
        rows: list[str] = []
        for line in lines:
            if line.strip():
                if rows or not (captioned and _WORDS.match(line)):
                    rows.append(line)
            elif rows:
                break
        while rows and _WORDS.match(rows[-1]):
            rows.pop()
        return rows


def _cells(line: str, table: ResultTable) -> tuple[int, list[float]]:
    """Return the label and the values of a row.

    Whole numbers label the row, and the name of a local system may follow its values.
    """
    cells = line.split()
    labels = next((i for i, cell in enumerate(cells) if not cell.isdecimal()), None)
    if labels is None:  # a count
        return 0, [float(cell) for cell in cells]
    values, width = cells[labels:], len(table.components)
    if width and len(values) == width + 1 and not re.fullmatch(r"[-+]?\d*+\.\d\S*+", values[-1]):
        values.pop()
    label = int(cells[labels - 1][:10]) if labels else 0
    try:
        return label, list(map(float, values))
    except ValueError:
        return label, [to_number(cell, f"one of the {table.title}") for cell in values]


def _name_columns(quantity: str, count: int) -> list[str]:
    """Return names for the `count` columns of a table whose header lists none."""
    if quantity == FREQUENCY:  # a complex frequency has no eigenvalue
        return ["eigenvalue", "radians", "cycles", "imaginary"][count == 3 :]
    if quantity == BUCKLING_FACTOR or count == 1:
        return ["value"]
    if quantity == TABLES["U"]:
        further = [f"v{i + 1}" for i in range(3, count)]
        return DISPLACEMENTS if count == len(DISPLACEMENTS) else DISPLACEMENTS[:3] + further
    return [f"sdv{i + 1}" for i in range(count)]
