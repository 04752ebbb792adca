"""The types that the .dat and .frd readers share."""

import mmap
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

from mfhpc.arrays import Floats, Ints

Bytes = bytes | mmap.mmap


@dataclass(slots=True)
class ResultTable:
    """A table's header and its place in a file. Its rows are read only if they are wanted."""

    quantity: str
    set: str  # empty if it is for the whole model
    components: list[str]  # empty if the file does not name them
    time: float
    start: int
    stop: int = 0
    master: str = ""  # of a contact pair, whose slave is the set
    count: int = 0  # of rows, in the .frd file
    value_bytes: int = 0  # of a number, in a binary .frd file

    @property
    def title(self) -> str:
        return f"{self.quantity} of set {self.set}" if self.set else self.quantity


@dataclass
class Rows:
    """The parsed rows of a table."""

    components: list[str]
    labels: Ints  # the node, or the mode of an eigenvalue
    values: Floats  # a column for each component


class Meaning(Enum):
    """What the numbers in a table are. CalculiX prints all of these under the same headers."""

    RESPONSE = "a response"
    HARMONIC = "harmonic amplitudes"
    MODE_SHAPE = "mode shapes"
    PREBUCKLING = "the response to a buckling step's load"
    EIGENVALUES = "eigenvalues"


@dataclass(slots=True)
class StepResult:
    """A table with its meaning, its step and mode, and its imaginary part if it has one."""

    table: ResultTable
    meaning: Meaning
    step: int | None  # None where the files leave it in doubt
    mode: int | None = None
    imaginary: ResultTable | None = None


def mapped(path: Path) -> Bytes:
    """Map a file's bytes into memory, so that the file may be larger than the memory."""
    if not path.stat().st_size:
        return b""
    with path.open("rb") as file:
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
