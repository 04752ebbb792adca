"""Earlier runs, as a source offers them to a study."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mfhpc.arrays import Floats

# A file's inputs may be rounded, which moves the outputs too. A wrong unit moves them far more.
FILE_TOLERANCE = 0.1


class Offer(NamedTuple):
    """One model's runs, with the columns of the new study."""

    model: str
    parts: Iterable[tuple[Floats, Floats]]  # x, and the outputs, which are NaN after an error
    why_check: str  # empty if they are known to be of this very model
    tolerance: float  # of that check, as a share of the outputs' spread
    left_out: Mapping[str, int] = {}  # rows that are not in `parts`, by reason
