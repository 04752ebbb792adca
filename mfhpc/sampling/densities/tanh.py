"""The importance density of L-BF-IS: the inputs' density times exp(-l tanh(g / scale))."""

from typing import NamedTuple, Self

import numpy as np

from mfhpc.arrays import Bools, Floats

_LENGTHS = np.append(0, np.geomspace(0.25, 20, 39))


class Tanh(NamedTuple):
    length: float  # the paper's length scale l
    scale: float
    limit: float = 0.0  # where the LF model's g is taken to fail

    @classmethod
    def scaled(cls, g: Floats) -> Self:
        """For a sample of LF. tanh bends where five times as many points lie as fail.

        The paper has no scale, so its density depends on the unit of the response.
        """
        finite = np.sort(g[np.isfinite(g)])
        limit = 0.0
        if len(finite) and finite[0] > 0:  # the nearest points stand in for failures
            limit = float(finite[min(10, len(finite) // 10)])
        failures = int(np.searchsorted(finite, limit, "right"))
        safe = finite[failures:]
        return cls(0.0, safe[min(4 * failures, len(safe) // 2)] - limit if len(safe) else 1, limit)

    def tuned(self, g: Floats, failed: Bools) -> Self:
        """With the l that minimises Eq. 2.13 or 2.14. `failed` is about the first points of g."""
        bent = self._bent(g)
        at_failures = bent[: len(failed)][failed]
        variances = [np.exp(-x * bent).sum() * np.exp(x * at_failures).sum() for x in _LENGTHS]
        # In single precision, so that round-off does not choose among equals.
        return self._replace(length=float(_LENGTHS[np.argmin(np.array(variances, np.float32))]))

    def _bent(self, g: Floats) -> Floats:
        return np.tanh((g - self.limit) / self.scale)

    def log_factor(self, g: Floats) -> Floats:
        return -self.length * self._bent(g)

    def slope(self, g: Floats) -> Floats:
        """Of `log_factor`."""
        return -self.length / self.scale * (1 - self._bent(g) ** 2)
