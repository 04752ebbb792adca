"""Puts the physical inputs on a common scale, quickly enough for a surrogate's large pools."""

from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.study.distributions.discrete import Discrete
from mfhpc.study.distributions.marginal import Marginal

_GRID = np.linspace(-6, 6, 241)
_ONE_SIGN = np.array([-3.0, 3.0])  # an input that keeps its sign between these hardly changes it
_BLOCK = 2**14  # values at a time, so that they stay in the processor's cache
_FARTHEST = 50  # spreads: a heavy tail must not rule a fit
_LARGEST_STEP = 4  # spreads: a rare state has next to no spread of its own


class Standardiser:
    """Maps normal variables to the inputs, less their medians and divided by their spreads.

    Continuous inputs are interpolated in a table. Discrete ones are given as their states.
    """

    def __init__(self, distributions: Sequence[tuple[Marginal, slice]], dim: int) -> None:
        # The last row stays 0, for the columns that are not looked up.
        self._table = np.zeros((len(distributions) + 1, len(_GRID)))
        self._starts = np.full(dim, len(distributions) * len(_GRID))  # of each input's row
        self.variations = np.zeros(dim)  # see `Context.variations`
        self._stepped: list[tuple[float, float, slice]] = []
        for row, (distribution, columns) in enumerate(distributions):
            low, median, high = distribution.from_normal(np.array([-1.0, 0.0, 1.0]))
            if isinstance(distribution, Discrete):
                spread = max(
                    distribution.moments()[1],
                    np.diff(np.sort(distribution.values)).max(initial=0) / _LARGEST_STEP,
                )
                self._stepped.append((median, spread, columns))
            else:
                self._table[row] = _scale(
                    distribution.from_normal(_GRID) - median, (high - low) / 2
                )
                self._starts[columns] = row * len(_GRID)
                if np.all(distribution.from_normal(_ONE_SIGN) * median > 0):
                    self.variations[columns] = (high - low) / 2 / median

    def __call__(self, z: Floats, states: Floats) -> Floats:
        x, rows = np.empty(z.shape), max(1, _BLOCK // max(z.shape[1], 1))
        for first in range(0, len(z), rows):
            place = np.interp(z[first : first + rows], _GRID[[0, -1]], [0, len(_GRID) - 1.000001])
            index = place.astype(int)
            low, high = (self._table.take(index + self._starts + k) for k in (0, 1))
            x[first : first + rows] = low + (place - index) * (high - low)
        for median, spread, own in self._stepped:
            x[:, own] = _scale(states[:, own] - median, spread)
        return x


def _scale(deviations: Floats, spread: float) -> Floats:
    return np.clip(np.nan_to_num(deviations / (spread or 1.0)), -_FARTHEST, _FARTHEST)
