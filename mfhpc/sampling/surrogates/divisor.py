"""An input by which a margin is divided, where that makes the margin simpler.

A margin is often a resistance R less a load S, one of which is an input and the other a product
of powers. No warp of R - S is then smooth, but the logarithm of 1 - (R - S) / R is nearly linear.
"""

import math
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling.surrogates.features import MOST_COORDINATES, Points

_LEAST = 0.05  # of its median: a normal input may reach 0
_SPARE_RUNS = 5  # beyond those that a linear fit needs
_GAIN = 2.0  # in the log likelihood, beyond what chance gives the best of all inputs
_GAPS = np.geomspace(1e-3, 100, 16)  # from the margins to the pole of a logarithm, in their spread


class Divisor(NamedTuple):
    """By default, 1."""

    input: int = 0
    variation: float = 0.0  # the input's spread over its median

    def at(self, points: Points) -> Floats:
        """The input over its median."""
        x = points.x if points.x.size else points.u
        return np.maximum(1 + self.variation * x[:, self.input], _LEAST)


def likeliest_divisor(points: Points, g: Floats, variations: Floats) -> Divisor | None:
    """The one with which a linear fit to a logarithm does best, if it does clearly better."""
    (n, dim), inputs = points.u.shape, np.flatnonzero(variations)
    if not len(inputs) or dim > min(MOST_COORDINATES, n - _SPARE_RUNS):
        return None
    basis = np.linalg.qr(np.column_stack([np.ones(n), points.u])).Q

    def misfit(divisor: Divisor) -> float:
        units = divisor.at(points)
        values = g / units
        gaps = _GAPS * (values.std() or 1.0)
        y = np.log(np.abs(np.append(values.max() + gaps, values.min() - gaps) - values[:, None]))
        squares = np.square(y - basis @ (basis.T @ y)).mean(axis=0) + 1e-300
        return float((n / 2 * np.log(squares) + y.sum(axis=0)).min() + np.log(units).sum())

    best = min((Divisor(int(j), float(variations[j])) for j in inputs), key=misfit)
    return best if misfit(best) + _GAIN + math.log(len(inputs)) < misfit(Divisor()) else None
