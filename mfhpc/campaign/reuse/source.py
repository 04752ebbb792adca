"""Earlier runs, as a source offers them to a study."""

from collections.abc import Iterable
from typing import NamedTuple

from mfhpc.arrays import Floats


class Offer(NamedTuple):
    """One model's runs, with the columns of the new study."""

    model: str
    parts: Iterable[tuple[Floats, Floats]]  # x, and the outputs, which are NaN after an error
    why_check: str  # empty if they are known to be of this very model
    tolerance: float  # of that check, as a share of the outputs' spread
