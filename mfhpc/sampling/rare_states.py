"""Where the rare states of discrete inputs lie in standard normal space.

A response gives no hint of such a state until a point is in it, so searches go there on purpose.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling.densities.kde import Kde

_MOST_DENSITIES = 32
_KERNELS = 4  # of which `Kde` makes one broad
_NARROWEST = 0.05  # `Kde` works in single precision


@dataclass(frozen=True)
class RareStates:
    """The rare states, as slabs in standard normal space.

    State k holds where low[k] < Phi(u @ directions[k]) <= high[k].
    """

    directions: Floats  # (state, dim), of unit length
    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.low)

    def _distances(self, u: Floats) -> Floats:
        shares = special.ndtr(u @ self.directions.T)
        return np.maximum(self.low - shares, shares - self.high).clip(0)

    def visits(self, u: Floats) -> Ints:
        """Count the points that are in each state."""
        return np.count_nonzero(self._distances(u) == 0, axis=0)

    def rarity(self, u: Floats) -> Floats:
        """Return roughly the probability of lying as near to a rare state as each point does."""
        distances = self._distances(u)
        masses = np.minimum(self.high + distances, 1) - np.maximum(self.low - distances, 0)
        return len(self) * masses.min(axis=1)

    def densities(self) -> list[Kde]:
        """Return one density about each of the likeliest states."""
        found = []
        for k in np.argsort(self.low - self.high, kind="stable")[:_MOST_DENSITIES]:
            early, late = special.ndtri(np.interp([0.1, 0.9], [0, 1], [self.low[k], self.high[k]]))
            centres = np.full((_KERNELS, 1), (early + late) / 2)
            width = max((late - early) / 2, _NARROWEST)
            found.append(Kde(self.directions[k][:, None], centres, np.array([width]), 1.0))
        return found
