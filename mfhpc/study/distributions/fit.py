"""The record of a fit to data, which a fitted distribution carries. `fitting` makes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from mfhpc.arrays import Floats

POOR_FIT = 0.01  # a p-value
_MOST_STORED = 2000  # values, evenly spaced in rank


@dataclass(frozen=True)
class Fit:
    """The data to which a distribution was fitted, and how well it fits them."""

    file: str  # as typed
    column: str
    values: Floats  # sorted
    empty: int  # cells
    # This digests all that decides the distribution, since another machine may round its
    # parameters differently.
    digest: str
    distance: float | None  # Kolmogorov's, between the data and a continuous distribution
    strays: list[float]  # the least and the largest value, if the fit makes them unlikely

    @property
    def p_value(self) -> float:
        """The p-value of Kolmogorov's test, or 1 for a discrete distribution.

        It is too high, if anything, since the distribution was fitted to the same data.
        """
        return float(stats.kstwo.sf(self.distance, len(self.values))) if self.distance else 1.0

    def describe(self) -> dict[str, Any]:
        """Return the fit as it is stored with a campaign, with a limited number of its values."""
        count = len(self.values)
        ranks = np.linspace(0, count - 1, min(count, _MOST_STORED)).round().astype(int)
        kept = {"values": self.values[ranks], "count": count, "p_value": self.p_value}
        return {**vars(self), **kept}
