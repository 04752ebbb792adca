"""Transforms a margin so that it is nearer to linear in the inputs."""

import math
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.surrogates.gaussian_process.features import Covariates, spread_of


class Warp(NamedTuple):
    """(asinh((g - shift) / width) - mean) / std, which ranges from the identity to a logarithm."""

    shift: float
    width: float
    mean: float = 0.0
    std: float = 1.0

    def forward(self, g: Floats) -> Floats:
        return (np.arcsinh((g - self.shift) / self.width) - self.mean) / self.std

    def backward(self, y: Floats) -> Floats:
        return np.sinh(np.clip(y * self.std + self.mean, -50, 50)) * self.width + self.shift


def is_stepped(g: Floats) -> bool:
    """Say whether a response comes in steps, as one that is printed with few digits does."""
    return len(np.unique(g)) <= len(g) / 2


def on_steps(values: Floats, seen: Floats) -> Floats:
    """Round to values that a stepped response can take. Even steps go on beyond those `seen`."""
    steps = np.unique(seen)
    nearest = steps[np.searchsorted((steps[1:] + steps[:-1]) / 2, values)]
    gaps, least = np.diff(steps), np.diff(steps).min()
    if np.allclose(gaps / least, np.round(gaps / least), atol=0.01):
        return nearest + least * np.round((values - nearest) / least)
    return nearest


def candidate_warps(g: Floats) -> tuple[list[Warp], Floats, Floats]:
    """Return warps to choose from, g under each as (run, warp), and the log of each Jacobian.

    Each gives g mean 0 and variance 1. The first is the identity.
    """
    values, spread, middle = np.unique(g), spread_of(g), float(np.median(g))
    shapes = [(middle, 1e3 * spread)]
    if not is_stepped(g):  # A logarithm would tear a plateau from the other values.
        shapes += [(middle, width * spread) for width in (0.3, 1, 3)]
        gaps = spread * np.geomspace(1e-4, 100, 55)
        for end, near, outward in ((values[0], values[1], -1), (values[-1], values[-2], 1)):
            shapes += [(end + outward * gap, gap / 50) for gap in gaps[gaps > abs(end - near) / 4]]
    shifts, widths = np.array(shapes).T
    y = np.arcsinh((g[:, None] - shifts) / widths)
    means, stds = y.mean(axis=0), np.where(y.std(axis=0) > 0, y.std(axis=0), 1.0)
    log_jacobians = -np.log(np.hypot(widths, g[:, None] - shifts) * stds).sum(axis=0)
    return list(map(Warp, shifts, widths, means, stds)), (y - means) / stds, log_jacobians


class Divisor(NamedTuple):
    """An input by which a margin is divided before it is warped. By default there is none.

    A margin is often a resistance R less a load S, of which one is an input and the other a product
    of powers. No warp of R - S is then smooth, but log(1 - (R - S) / R) is nearly linear.
    """

    input: int = 0
    variation: float = 0.0  # the input's spread over its median

    def at(self, points: Covariates) -> Floats:
        """Return the input over its median. The floor is for a normal input, which may reach 0."""
        x = points.x if points.x.shape[1] else points.u
        return np.maximum(1 + self.variation * x[:, self.input], 0.05)


def likeliest_divisor(points: Covariates, g: Floats, variations: Floats) -> Divisor | None:
    """Find the divisor with which a plane fits a logarithm best, if that is clearly better."""
    (n, dim), inputs = points.u.shape, np.flatnonzero(variations)
    if not len(inputs) or n < dim + 5:
        return None
    basis = np.linalg.qr(np.column_stack([np.ones(n), points.u])).Q
    relative_gaps = np.geomspace(1e-3, 100, 16)  # from the margins to the logarithm's pole

    def misfit(divisor: Divisor) -> float:
        units = divisor.at(points)
        values = g / units
        gaps = relative_gaps * (values.std() or 1.0)
        y = np.log(np.abs(np.append(values.max() + gaps, values.min() - gaps) - values[:, None]))
        squares = np.square(y - basis @ (basis.T @ y)).mean(axis=0) + 1e-300
        return float((n / 2 * np.log(squares) + y.sum(axis=0)).min() + np.log(units).sum())

    best = min((Divisor(int(j), float(variations[j])) for j in inputs), key=misfit)
    by_chance = 2 + math.log(len(inputs))  # The best of so many inputs gains about this much.
    return best if misfit(best) + by_chance < misfit(Divisor()) else None
