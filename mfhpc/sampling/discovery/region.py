"""A quadratic response surface with one axis, and the region in which it is lowest.

It depends on z, the distance along its normal, and on s, the squared distance from that axis.
So it can be a plane, a bowl that opens either way, or a ball, and yet takes few more runs than
there are inputs.
"""

import math
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from scipy import constants, linalg, stats

from mfhpc.arrays import Bools, Floats

_LATTICE = 2**15  # points in the plane of z and the root of s, ...
_REACH = 10.0  # ... which go so far to each side of their typical values
_RUNS_FOR_CURVATURE = 10  # beyond the number of inputs


class Region(NamedTuple):
    """The points at which the surface is at most `level`."""

    normal: Floats
    coefficients: Floats  # of 1, z, z^2 and s
    level: float = 0.0

    @classmethod
    def about(cls, centre: Floats) -> Self:
        """Return a ball about `centre`, which has yet to be `sized`."""
        distance = float(np.linalg.norm(centre))
        return cls(centre / distance, np.array([distance**2, -2 * distance, 1, 1]))

    @classmethod
    def fit(cls, u: Floats, g: Floats) -> Self | None:
        """Fit the region where g <= 0, by least squares. Return None if the runs show no slope."""
        if len(np.unique(g)) < 2:
            return None
        curved = len(u) >= u.shape[1] + _RUNS_FOR_CURVATURE
        columns = np.column_stack([u, curved * np.square(u).sum(axis=1)])
        centred = columns - columns.mean(axis=0), g - g.mean()
        # This driver is the quickest in many inputs.
        slopes = linalg.lstsq(*centred, cond=1e-10, lapack_driver="gelsy")[0][:-1]
        if not 0 < (size := np.linalg.norm(slopes)) < math.inf:
            return None
        normal = -slopes / size
        terms = _terms(*_coordinates(u, normal)) * [1, 1, curved, curved]
        return cls(normal, np.linalg.lstsq(terms, g)[0])

    @property
    def probability(self) -> float:
        return float(self._chances().sum())

    def sized(self, probability: float) -> Self:
        """Return the region with the level at which it has this probability."""
        z, s, chances = _lattice(len(self.normal))
        level = np.quantile(self._at(z, s), probability, weights=chances, method="inverted_cdf")
        return self._replace(level=float(level))

    def holds(self, u: Floats) -> Bools:
        return self._at(*_coordinates(u, self.normal)) <= self.level

    def draw(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw n points from the inputs' distribution, given that they lie in the region."""
        (z, s, _), chances = _lattice(len(self.normal)), self._chances()
        rows = rng.choice(len(z), n, p=chances / chances.sum())
        aside = rng.standard_normal((n, len(self.normal)))
        aside -= np.outer(aside @ self.normal, self.normal)
        aside *= np.sqrt(s[rows] / (np.square(aside).sum(axis=1) + 1e-300))[:, None]
        shifts = (z[1] - z[0]) * (rng.random(n) - 0.5)  # or, in few inputs, points would repeat
        return np.outer(z[rows] + shifts, self.normal) + aside

    def _at(self, z: Floats, s: Floats) -> Floats:
        return _terms(z, s) @ self.coefficients

    def _chances(self) -> Floats:
        z, s, chances = _lattice(len(self.normal))
        return chances * (self._at(z, s) <= self.level)


def _coordinates(u: Floats, normal: Floats) -> tuple[Floats, Floats]:
    z = u @ normal
    return z, np.square(u).sum(axis=1) - z**2


def _terms(z: Floats, s: Floats) -> Floats:
    return np.column_stack([np.ones(len(z)), z, z**2, s])


@cache
def _lattice(dim: int) -> tuple[Floats, Floats, Floats]:
    """Return z, s, and the probability that each point of a lattice stands for.

    Unlike the points of a grid, no two share a z.
    """
    z, typical = np.linspace(-_REACH, _REACH, _LATTICE), math.sqrt(dim - 1)
    chances, radii = stats.norm.pdf(z), np.zeros(_LATTICE)
    if dim > 1:
        evenly = np.arange(_LATTICE) * constants.golden % 1
        radii = np.interp(evenly, (0, 1), (max(typical - _REACH, 0), typical + _REACH))
        chances = chances * stats.chi.pdf(radii, dim - 1)
    return z, radii**2, chances / chances.sum()
