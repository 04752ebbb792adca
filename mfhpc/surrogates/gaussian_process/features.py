"""Turns a point into the regressors of a process's trend and the coordinates of its kernel."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.protocol import PriorKnowledge
from mfhpc.surrogates.settings import SurrogateSettings

TREND_BLOCKS = 6  # Each block of regressors has a prior variance of its own.
_KNOTS = np.linspace(0.05, 0.95, 7)  # The trend may bend at these quantiles of an LF margin.


class Covariates(NamedTuple):
    """All that is known at some points before HF runs there."""

    u: Floats  # the inputs in standard normal space
    x: Floats  # the physical inputs, as `Context.standardised` gives them
    lf: Floats  # the margins of LF models or of their emulators

    @classmethod
    def at(cls, points: Points, prior: PriorKnowledge) -> Self:
        u = points.u
        lf = [points.lf[model] for model in prior.lf_models] + [f(u) for f in prior.emulators]
        return cls(prior.questions.seen(u), prior.standardised(u), np.hstack([u[:, :0], *lf]))

    def take(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(self.u[rows], self.x[rows], self.lf[rows])

    def with_columns(self, columns: list[Floats]) -> Self:
        """Add further quantities, which are treated as LF margins are."""
        return self._replace(lf=np.column_stack([self.lf, *columns]))


class Jump(NamedTuple):
    """A discontinuity of the response along one input, somewhere between two values."""

    input: int
    low: float
    high: float

    def side(self, u: Floats) -> Floats:
        """Return a column that goes from -1 below the jump to 1 above it."""
        return np.interp(u[:, [self.input]], (self.low, self.high), (-1, 1))

    def straddles(self, u: Floats) -> Bools:
        """Mark the points that may lie on either side."""
        return (self.low < u[:, self.input]) & (u[:, self.input] < self.high)

    def to_both_sides(self, points: Covariates) -> Iterator[Covariates]:
        """Move the points to just below the jump, and then to just above it."""
        for side in (self.low, self.high):
            u = points.u.copy()
            u[:, self.input] = side
            yield points._replace(u=u)


class Features(NamedTuple):
    """The scaling and the choice of covariates that one process uses."""

    centres: Floats  # of each LF margin
    spreads: Floats
    knots: Floats  # (LF margin, knot)
    coordinates: Ints  # the inputs that the kernel sees
    directions: Floats  # (input, few): the kernel also sees the distance along these
    all_slopes: bool  # whether the trend has a slope for every input, or only for those
    jump: Jump | None = None

    @classmethod
    def choose(
        cls, points: Covariates, g: Floats, directions: Floats, settings: SurrogateSettings
    ) -> Self:
        u, dim = points.u, points.u.shape[1]
        lf = [c[np.isfinite(c)] if np.isfinite(c).any() else np.zeros(1) for c in points.lf.T]
        return cls(
            np.array([np.median(column) for column in lf]),
            np.array([spread_of(column) for column in lf]),
            np.array([np.quantile(column, _KNOTS) for column in lf]).reshape(-1, len(_KNOTS)),
            np.arange(dim) if dim <= settings.most_coordinates else _steepest_inputs(u, g),
            directions,
            # A process cannot learn more slopes than it holds runs.
            all_slopes=dim < settings.most_training_runs,
        )

    @classmethod
    def restore(cls, record: Any) -> Self:
        features = cls(*record)
        return features._replace(jump=features.jump and Jump(*features.jump))

    @property
    def width(self) -> int:
        """The number of the kernel's coordinates."""
        others = self.directions.shape[1] + len(self.centres) + (self.jump is not None)
        return len(self.coordinates) + others

    def at(self, points: Covariates) -> tuple[list[Floats], Floats]:
        """Return the blocks of the trend, and the kernel's coordinates."""
        u, x = points.u, points.x
        chosen = np.hstack([u[:, self.coordinates], u @ self.directions])
        squares = (chosen * chosen - 1) / (2 * math.sqrt(chosen.shape[1]))
        linear = u
        if not self.all_slopes:
            linear, x = chosen, x[:, self.coordinates] if x.shape[1] else x
        linear, x = linear / math.sqrt(linear.shape[1]), x / math.sqrt(x.shape[1] or 1)
        side = jump = u[:, :0]
        if self.jump is not None:
            side = self.jump.side(u)
            jump = np.hstack([side, side * linear, side * x])
        # A margin that is unknown counts as typical, and an infinite one as far out.
        level = np.nan_to_num((points.lf - self.centres) / self.spreads, posinf=3.0, neginf=-3.0)
        squashed = np.arcsinh(level := np.clip(level, -1e3, 1e3))
        trend = [np.hstack([level, squashed]), self.hinges(squashed), linear, x, squares, jump]
        return trend, np.hstack([chosen, 2 * squashed, 2 * side])

    def hinges(self, squashed: Floats) -> Floats:
        """Return smooth hinges, which follow an LF model that is on another scale than HF."""
        knots = np.arcsinh((self.knots - self.centres[:, None]) / self.spreads[:, None])
        hinges = np.sqrt((squashed[:, :, None] - knots) ** 2 + 0.02) / 3
        return hinges.reshape(len(squashed), knots.size)


def _steepest_inputs(u: Floats, g: Floats) -> Ints:
    """Find the inputs whose slopes are larger than chance would make any among so many."""
    slopes = np.abs(main_direction(u, g))
    noise = np.median(slopes) / 0.6745  # This is their standard deviation, if most do nothing.
    count = np.count_nonzero(slopes > noise * math.sqrt(2 * math.log(len(slopes))))
    return np.sort(np.argsort(-slopes)[: max(count, 1)])


def main_direction(u: Floats, g: Floats) -> Floats:
    """Find the unit vector along which the rank of g rises, by ridge regression."""
    ranks = np.argsort(np.argsort(g)) - (len(g) - 1) / 2
    slopes = u.T @ linalg.solve(u @ u.T + 0.1 * u.shape[1] * np.eye(len(u)), ranks)
    return slopes / (np.linalg.norm(slopes) or 1.0)


def spread_of(values: Floats) -> float:
    """Return a standard deviation that outliers do not affect, and that is never 0."""
    low, high = np.quantile(values, [0.16, 0.84])
    return float((high - low) / 2 or values.std() or np.abs(values).max() or 1.0)
