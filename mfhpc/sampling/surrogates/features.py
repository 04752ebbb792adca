"""What a Gaussian process is told of a point, and how its response is warped."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from mfhpc.arrays import Bools, Floats, Ints

BLOCKS = 7  # of the trend
MOST_COORDINATES = 120  # beyond this, the kernel sees only those that a linear fit singles out
MOST_SLOPES = 480  # beyond this, so does the trend
_SCREENED_COORDINATES = 24
_KNOTS = np.linspace(0.05, 0.95, 7)


class Points(NamedTuple):
    u: Floats
    x: Floats  # see `Context.standardised`
    cheap: Floats  # (point, margin of an LF model); NaN after an error

    def take(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(self.u[rows], self.x[rows], self.cheap[rows])


class Switch(NamedTuple):
    """An input at which the response jumps, somewhere between two values."""

    input: int
    low: float
    high: float

    def at(self, u: Floats) -> Floats:
        """A column, from -1 on one side to 1 on the other."""
        return np.interp(u[:, [self.input]], (self.low, self.high), (-1, 1))

    def within(self, u: Floats) -> Bools:
        return (self.low < u[:, self.input]) & (u[:, self.input] < self.high)

    def sides(self, points: Points) -> Iterator[Points]:
        """The points, moved to just below the jump and to just above it."""
        for side in (self.low, self.high):
            u = points.u.copy()
            u[:, self.input] = side
            yield points._replace(u=u)


class Features(NamedTuple):
    centres: Floats  # of each cheap margin
    spreads: Floats
    knots: Floats  # (margin, knot)
    coordinates: Ints
    directions: Floats  # (dim, few): those along which an LF model was seen to fail
    switch: Switch | None = None

    @classmethod
    def restore(cls, record: Any) -> Self:
        features = cls(*record)
        return features._replace(switch=features.switch and Switch(*features.switch))

    @property
    def width(self) -> int:
        """The number of the kernel's coordinates."""
        cheap, switches = len(self.centres), self.switch is not None
        return len(self.coordinates) + self.directions.shape[1] + cheap + switches

    @classmethod
    def of(cls, points: Points, g: Floats, directions: Floats) -> Self:
        u, _, cheap = points
        finite = [c[np.isfinite(c)] if np.isfinite(c).any() else np.zeros(1) for c in cheap.T]
        centres = np.array([np.median(column) for column in finite])
        spreads = np.array([_spread(column) for column in finite])
        knots = np.array([np.quantile(column, _KNOTS) for column in finite])
        coordinates = np.arange(u.shape[1]) if u.shape[1] <= MOST_COORDINATES else _screen(u, g)
        return cls(centres, spreads, knots.reshape(-1, len(_KNOTS)), coordinates, directions)

    def at(self, points: Points) -> tuple[list[Floats], Floats]:
        """The blocks of the trend, and the kernel's coordinates."""
        u, dim = points.u, points.u.shape[1]
        level = squashed = hinges = points.cheap
        if level.shape[1]:
            level = (points.cheap - self.centres) / self.spreads
            level = np.clip(np.nan_to_num(level, posinf=3.0, neginf=-3.0), -1e3, 1e3)
            squashed = np.arcsinh(level)
            knots = np.arcsinh((self.knots - self.centres[:, None]) / self.spreads[:, None])
            # Smooth hinges, for an LF model whose response is on another scale than HF's.
            hinges = np.sqrt((squashed[:, :, None] - knots) ** 2 + 0.02) / 3
            hinges = hinges.reshape(len(u), knots.size)
        chosen = np.hstack([u[:, self.coordinates], u @ self.directions])
        squares = (chosen * chosen - 1) / (2 * math.sqrt(chosen.shape[1]))
        radius = (np.einsum("ij,ij->i", u, u)[:, None] - dim) / (2 * math.sqrt(dim))
        # With far fewer runs than inputs, slopes along all of them could not be learnt.
        linear, x = u, points.x
        if dim > MOST_SLOPES:
            linear, x = chosen, x[:, self.coordinates] if x.size else x
        linear, x = linear / math.sqrt(linear.shape[1]), x / math.sqrt(x.shape[1] or 1)
        side = jump = u[:, :0]
        if self.switch is not None:
            side = self.switch.at(u)
            jump = np.hstack([side, side * linear, side * x])
        trend = [np.hstack([level, squashed]), hinges, linear, x, squares, radius, jump]
        return trend, np.hstack([chosen, 2 * squashed, 2 * side])


def _screen(u: Floats, g: Floats) -> Ints:
    """The inputs whose slopes are larger than chance would make any among so many."""
    slopes = np.abs(main_direction(u, g))
    noise = np.median(slopes) / 0.6745  # their standard deviation, if most inputs do nothing
    count = np.count_nonzero(slopes > noise * math.sqrt(2 * math.log(len(slopes))))
    return np.sort(np.argsort(-slopes)[: min(max(count, 1), _SCREENED_COORDINATES)])


def main_direction(u: Floats, g: Floats) -> Floats:
    """The unit vector along which the rank of g rises, by ridge regression."""
    ranks = np.argsort(np.argsort(g)) - (len(g) - 1) / 2
    slopes = u.T @ linalg.solve(u @ u.T + 0.1 * u.shape[1] * np.eye(len(u)), ranks)
    return slopes / (np.linalg.norm(slopes) or 1.0)


def _spread(values: Floats) -> float:
    low, high = np.quantile(values, [0.16, 0.84])
    return float((high - low) / 2 or values.std() or np.abs(values).max() or 1.0)


class Warp(NamedTuple):
    """(asinh((g - shift) / width) - mean) / std: anything from the identity to a logarithm."""

    shift: float
    width: float
    mean: float = 0.0
    std: float = 1.0

    def forward(self, g: Floats) -> Floats:
        return (np.arcsinh((g - self.shift) / self.width) - self.mean) / self.std

    def backward(self, y: Floats) -> Floats:
        return np.sinh(np.clip(y * self.std + self.mean, -50, 50)) * self.width + self.shift

    def log_jacobian(self, g: Floats) -> float:
        return -float(np.log(np.hypot(self.width, g - self.shift) * self.std).sum())


def candidate_warps(g: Floats) -> list[Warp]:
    """Each gives `g` mean 0 and variance 1. The first is the identity."""
    values, spread, middle = np.unique(g), _spread(g), float(np.median(g))
    warps = [Warp(middle, 1e3 * spread)]
    if len(values) > len(g) / 2:  # a logarithm would tear a plateau from the rest
        warps += [Warp(middle, width * spread) for width in (0.3, 1, 3)]
        for end, near, outward in ((values[0], values[1], -1), (values[-1], values[-2], 1)):
            gaps = spread * np.geomspace(1e-4, 100, 55)
            warps += [
                Warp(end + outward * gap, gap / 50) for gap in gaps if gap > abs(end - near) / 4
            ]
    raw = [warp.forward(g) for warp in warps]
    return [w._replace(mean=y.mean(), std=y.std() or 1.0) for w, y in zip(warps, raw, strict=True)]
