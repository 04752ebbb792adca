"""What the Gaussian process is told of a point, and how its response is warped."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from mfhpc.arrays import Floats, Ints

BLOCKS = 5  # of the trend
MOST_COORDINATES = 120  # beyond this, the kernel sees only those that a linear fit favours
_SCREENED_COORDINATES = 24
_KNOTS = np.linspace(0.05, 0.95, 7)


class Features(NamedTuple):
    centres: Floats  # of each cheap model's g
    spreads: Floats
    knots: Floats  # (model, knot)
    coordinates: Ints

    @classmethod
    def of(cls, u: Floats, cheap: Floats, g: Floats) -> Self:
        finite = [c[np.isfinite(c)] if np.isfinite(c).any() else np.zeros(1) for c in cheap.T]
        centres = np.array([np.median(column) for column in finite])
        spreads = np.array([_spread(column) for column in finite])
        knots = np.array([np.quantile(column, _KNOTS) for column in finite])
        coordinates = np.arange(u.shape[1])
        if len(coordinates) > MOST_COORDINATES:
            coordinates = np.sort(np.argsort(-np.abs(main_direction(u, g)))[:_SCREENED_COORDINATES])
        return cls(centres, spreads, knots.reshape(-1, len(_KNOTS)), coordinates)

    def at(self, u: Floats, cheap: Floats) -> tuple[list[Floats], Floats]:
        """The blocks of the trend, and the kernel's coordinates."""
        level = (cheap - self.centres) / self.spreads
        level = np.clip(np.nan_to_num(level, posinf=3.0, neginf=-3.0), -1e3, 1e3)
        squashed = np.arcsinh(level)
        knots = np.arcsinh((self.knots - self.centres[:, None]) / self.spreads[:, None])
        # Smooth hinges, for a cheap model whose response is on another scale than HF's.
        hinges = np.sqrt((squashed[:, :, None] - knots) ** 2 + 0.02).reshape(len(u), -1) / 3
        dim, chosen = u.shape[1], u[:, self.coordinates]
        squares = (chosen * chosen - 1) / (2 * math.sqrt(chosen.shape[1]))
        radius = (np.einsum("ij,ij->i", u, u)[:, None] - dim) / (2 * math.sqrt(dim))
        # With far fewer runs than inputs, slopes along all of them could not be learnt.
        linear = u if dim <= 4 * MOST_COORDINATES else chosen
        trend = [np.hstack([level, squashed]), hinges, linear / math.sqrt(linear.shape[1])]
        return [*trend, squares, radius], np.hstack([chosen, 2 * squashed])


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
            gaps = spread * np.geomspace(1e-4, 10, 21)
            warps += [
                Warp(end + outward * gap, gap / 8) for gap in gaps if gap > abs(end - near) / 4
            ]
    raw = [warp.forward(g) for warp in warps]
    return [w._replace(mean=y.mean(), std=y.std() or 1.0) for w, y in zip(warps, raw, strict=True)]
