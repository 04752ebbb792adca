"""Truncation so far in a tail that only logarithms can hold the probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints

_MAGNITUDE = np.int64(2**63 - 1)  # all bits of a float but its sign


class FarTail:
    """The truncated distribution, with the methods of SciPy's that `Continuous` calls."""

    def __init__(self, distribution: Any, lower: Any, upper: Any) -> None:
        self._distribution, self._lower, self._upper = distribution, lower, upper
        self._in_upper_tail = distribution.cdf(lower) > 0.5
        with np.errstate(all="ignore"):
            self._log_mass = self._log_between(lower, upper)
        self.exists = bool(np.isfinite(self._log_mass).all())

    def _log_between(self, low: Any, high: Any) -> Floats:
        """Return the log of the probability between `low` and `high`, before truncation."""
        distribution, upper = self._distribution, self._in_upper_tail
        more = np.where(upper, distribution.logsf(low), distribution.logcdf(high))
        less = np.where(upper, distribution.logsf(high), distribution.logcdf(low))
        return np.where(more > less, more + np.log(-np.expm1(less - more)), -np.inf)

    def cdf(self, x: Floats) -> Floats:
        return np.exp(self._log_between(self._lower, np.minimum(x, self._upper)) - self._log_mass)

    def sf(self, x: Floats) -> Floats:
        return np.exp(self._log_between(np.maximum(x, self._lower), self._upper) - self._log_mass)

    def logpdf(self, x: Floats) -> Floats:
        return self._distribution.logpdf(x) - self._log_mass

    def ppf(self, p: Floats) -> Floats:
        return self._first(lambda x: self.cdf(x) >= p, p.shape)

    def isf(self, p: Floats) -> Floats:
        return self._first(lambda x: self.sf(x) <= p, p.shape)

    def _first(self, reached: Callable[[Floats], Bools], shape: tuple[int, ...]) -> Floats:
        """Return the least x at which `reached` holds.

        It bisects the floats by their rank, which needs no finite bracket.
        """
        ends = (np.full(shape, end, float).view(np.int64) for end in (self._lower, self._upper))
        low, high = map(_reorder, ends)
        with np.errstate(all="ignore"):
            while np.any(low + 1 < high):
                middle = (low >> 1) + (high >> 1) + (low & high & 1)
                beyond = reached(_reorder(middle).view(float))
                low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return _reorder(high).view(float)


def _reorder(bits: Ints) -> Ints:
    """Map the bits of floats to integers in the same order as the floats, or back."""
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)
