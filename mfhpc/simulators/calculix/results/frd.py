"""Reads the nodal results that the file cards write to the .frd file, as text or binary.

The libraries for this format either need VTK, or merge steps, modes and imaginary parts.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfhpc.simulators.base import SimulationError
from mfhpc.simulators.calculix.deck.steps import AnalysisStep, Procedure
from mfhpc.simulators.calculix.quantities import BLOCKS, CONTACT_COLUMNS, TABLES
from mfhpc.simulators.calculix.results.tables import Meaning, ResultTable, Rows, StepResult, mapped
from mfhpc.simulators.files.outputs import no_value

_BLOCK = re.compile(
    rb"    1PSTEP.{38}(?P<step>.{12}).{0,80}\n"
    rb"(?P<parameters>(?:    1P.{0,120}\n){0,20}+)"
    rb"  100CL(?P<frame>[ \d]{5})(?P<time>.{12})(?P<count>.{12})"
    rb".{20}(?P<type> \d).{16}(?P<format>.)\r?\n"
    rb" -4  (?P<name>[-\w ]{8}).{0,80}\n"
    rb"(?P<components>(?: -5  .{0,80}\n)++)"
)
_MARKS = re.compile(rb"    1PSTEP"), re.compile(rb"\n -4  ")  # once in each block
_MODE = re.compile(rb"1PMODE +(\d{1,10})")
_BUCKLING = b" 4"
_VALUE_BYTES = {b"1": 0, b"2": 4, b"3": 8}  # by format; the first is text
_LABEL, _FIELD = 13, 12  # the widths in a line of text
_AMPLITUDES = ("pdisp", "pstress", "pforc", "pndtemp", "pcontac")  # with their phases


@dataclass
class _FrdBlock:
    """The header of one block of results in the .frd file."""

    table: ResultTable
    name: str
    frame: bytes  # the same for the blocks of one increment, mode or frequency
    step: int  # as CalculiX counts them
    mode: int | None
    buckling: bool


class FrdFile:
    """An index of the result blocks of a .frd file. Rows are parsed on request."""

    def __init__(self, path: Path) -> None:
        self.name = path.name
        self._data = mapped(path)
        if not self._data[-10:].rstrip().endswith(b"9999"):
            raise no_value(f"{self.name} breaks off before its end")
        self._blocks: list[_FrdBlock] = []
        try:
            for header in _BLOCK.finditer(self._data):
                if self._blocks:
                    self._blocks[-1].table.stop = header.start()
                self._blocks.append(_block(header, len(self._data)))
            # A block that was passed over would let an earlier one stand in for the last.
            whole = all(sum(1 for _ in m.finditer(self._data)) == len(self._blocks) for m in _MARKS)
        except (ValueError, KeyError):
            whole = False
        if not whole:
            raise no_value(f"a header in {self.name} cannot be read")

    def results(self, steps: list[AnalysisStep], steps_before: int) -> list[StepResult]:
        """Assign each block to its step and mode, and pair real parts with imaginary ones.

        `steps_before` is the number of steps in the job from which this one was restarted.
        """
        results: list[StepResult] = []
        real: dict[tuple[bytes, str], StepResult] = {}  # by the name of its imaginary part
        buckling = (s for s in steps if s.procedure is Procedure.BUCKLING and s.writes_frd)
        numbered = {step.number: step for step in steps}
        step, frame, mode = None, None, None
        for block in self._blocks:
            if partner := real.pop((block.frame, block.name), None):
                partner.imaginary = block.table
                continue
            if not block.buckling:
                step, mode = numbered.get(block.step - steps_before), block.mode
            elif block.frame != frame:  # these all claim step 1, and their modes have no numbers
                static = block.table.time == 0
                step, mode = (next(buckling, None), None) if static else (step, (mode or 0) + 1)
            if step is None or block.buckling != (step.procedure is Procedure.BUCKLING):
                raise no_value(f"{self.name} has results that no step of the deck explains")
            frame = block.frame
            results.append(StepResult(block.table, _meaning(step, mode), step.number, mode))
            real[frame, block.name[:7] + "I"] = results[-1]
        return [part for result in results if _is_whole(result) for part in _parts(result)]

    def rows(self, table: ResultTable) -> Rows:
        rows = self._all_columns(table)
        if names := CONTACT_COLUMNS.get(table.quantity):
            kept = [rows.components.index(column) for column in names]
            return Rows(list(names.values()), rows.labels, rows.values[:, kept])
        return rows

    def _all_columns(self, table: ResultTable) -> Rows:
        data, width = self._data[table.start : table.stop], len(table.components)
        try:
            if table.value_bytes:
                layout = np.dtype([("node", "=i4"), ("values", f"=f{table.value_bytes}", (width,))])
                records = np.frombuffer(data, layout, table.count)
                if data[records.nbytes :].strip() not in (b"", b"9999"):
                    raise self._damaged(table)
                return Rows(table.components, records["node"], records["values"].astype(float))
            return self._text_rows(data, table)
        except ValueError:
            raise self._damaged(table) from None

    def _text_rows(self, data: bytes, table: ResultTable) -> Rows:
        body, end, rest = (b"\n" + data.replace(b"\r", b"")).partition(b"\n -3")
        width = len(table.components)
        # A row's further lines continue its fields.
        rows = body.replace(b"\n -2".ljust(_LABEL + 1), b"").split(b"\n")[1:]
        regular = all(row[:3] == b" -1" and len(row) == _LABEL + width * _FIELD for row in rows)
        if not (end and regular and len(rows) == table.count and rest.strip() in (b"", b"9999")):
            raise self._damaged(table)
        layout = np.dtype([("key", "S3"), ("node", "S10"), ("values", f"S{_FIELD}", (width,))])
        records = np.frombuffer(b"".join(rows), layout)
        return Rows(table.components, records["node"].astype(int), records["values"].astype(float))

    def _damaged(self, table: ResultTable) -> SimulationError:
        return no_value(f"the {table.quantity} in {self.name} do not match their header")


def _block(header: re.Match[bytes], size: int) -> _FrdBlock:
    name = header["name"].decode().strip()
    columns = [
        line[5:13].replace(" ", "").lower() for line in header["components"].decode().splitlines()
    ]
    # The header lists a column ALL, which the rows do not have.
    columns = [column for column in columns if column != "all"]
    quantity = name.lower()
    if name in BLOCKS and len(columns) <= len(BLOCKS[name][1]):
        quantity, columns = TABLES[BLOCKS[name][0]], BLOCKS[name][1][: len(columns)]
    table = ResultTable(quantity, "", columns, float(header["time"]), header.end(), size)
    table.count, table.value_bytes = int(header["count"]), _VALUE_BYTES[header["format"]]
    mode = _MODE.search(header["parameters"])
    number = int(mode[1]) if mode else None
    buckling = header["type"] == _BUCKLING
    return _FrdBlock(table, name, header["frame"], int(header["step"]), number, buckling)


def _meaning(step: AnalysisStep, mode: int | None) -> Meaning:
    if mode is not None or step.procedure is Procedure.FREQUENCY:
        return Meaning.MODE_SHAPE
    if step.procedure is Procedure.HARMONIC:
        return Meaning.HARMONIC
    return Meaning.PREBUCKLING if step.procedure is Procedure.BUCKLING else Meaning.RESPONSE


def _parts(result: StepResult) -> list[StepResult]:
    """Split a CONTACT block into its displacements and stresses. Any other result stays whole."""
    quantities = [
        q for q, columns in CONTACT_COLUMNS.items() if {*columns} < {*result.table.components}
    ]
    return [
        replace(
            result,
            table=replace(result.table, quantity=quantity),
            imaginary=result.imaginary and replace(result.imaginary, quantity=quantity),
        )
        for quantity in quantities
    ] or [result]


def _is_whole(result: StepResult) -> bool:
    """Return whether a result is complete. The real part of a harmonic response alone is not."""
    harmonic = result.meaning is Meaning.HARMONIC
    return not harmonic or result.imaginary is not None or result.table.quantity in _AMPLITUDES
