"""A weighted sample: what a method makes of its runs, and what all further answers come from."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.context import Context, Runs

_MOST_ROWS, _LEAST_ROWS = 2**16, 2000
_MOST_VALUES = 2**23  # rows times inputs
_FOR_OTHER_LIMITS = 0.15  # rows for each factor of e in probability, beside 1 for the failures


class WeightedSample(NamedTuple):
    """Points and margins with weights, which stand for the inputs' distribution.

    The sum of weight * h(u, margins) estimates the mean of any h under that distribution.

    A row is an HF run, or a point at which a surrogate stands in for HF. Each draw is one of the
    surrogate's equally likely accounts of HF, so h is averaged over the draws. A control variate
    is a row with a negative weight.
    """

    u: Floats
    margins: Floats  # (draw, row, margin); NaN after an error
    weights: Floats
    is_run: Bools
    groups: Ints  # rows of one group are not independent
    size: int  # the number of groups, with those that have no row left
    # If the weights were divided by a sum over the same groups: each group's share of that sum.
    divisor: Floats | None = None

    @classmethod
    def of_runs(cls, runs: Runs, weights: Floats, groups: Ints, size: int) -> Self:
        return cls(runs.u, runs.margins[None], weights, np.ones(len(runs), bool), groups, size)

    def take(self, rows: Ints, factor: Floats | float = 1.0) -> Self:
        return self._replace(
            u=self.u[rows],
            margins=self.margins[:, rows],
            weights=self.weights[rows] * factor,
            is_run=self.is_run[rows],
            groups=self.groups[rows],
        )

    def times(self, factor: Floats | float) -> Self:
        return self._replace(weights=self.weights * factor)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """Return the sum of independent samples."""
        starts = np.cumsum([0, *(part.size for part in parts)])
        return cls(
            np.concatenate([part.u for part in parts]),
            np.concatenate([part.margins for part in parts], axis=1),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.is_run for part in parts]),
            np.concatenate([part.groups + at for part, at in zip(parts, starts, strict=False)]),
            int(starts[-1]),
        )


def most_rows(dim: int) -> int:
    return max(_LEAST_ROWS, min(_MOST_ROWS, _MOST_VALUES // dim))


def thin(
    rng: np.random.Generator, weights: Floats, margins: Floats, most: int
) -> tuple[Ints, Floats]:
    """Choose about `most` rows. Return them, and weight factors that make up for the others.

    Failures are kept first, and then as many rows for each decade of probability.
    """
    if len(weights) <= most:
        return np.arange(len(weights)), np.ones(len(weights))
    error = np.isnan(margins[:, 0])
    need = weights * error / (weights @ error or 1.0)
    for g in [*margins.T, *([margins.max(axis=1)] if margins.shape[1] > 1 else [])]:
        order, failed = np.argsort(g, kind="stable"), g <= 0
        need[order] += _FOR_OTHER_LIMITS * weights[order] / (np.cumsum(weights[order]) + 1e-300)
        need += weights * failed / (weights @ failed or 1.0)
    need = np.maximum(need, 1e-100)
    chances = np.minimum(1, need * scale_to(need, most))
    rows = np.flatnonzero(rng.random(len(chances)) < chances)
    return rows, 1 / chances[rows]


def scale_to(need: Floats, n: int) -> float:
    """Return the c for which min(1, c * need) sums to n."""
    ordered = np.sort(need)[::-1]
    scales = (n - np.arange(n)) / np.cumsum(ordered[::-1])[::-1][:n]
    return float(scales[np.argmax(scales * ordered[:n] <= 1 + 1e-12)])


class Collector:
    """Gathers a sample as its runs come in, and thins it so that its memory stays bounded."""

    def __init__(self, context: Context, name: str, sharing: int = 1) -> None:
        """Start an empty sample. `sharing` collectors have the room of one between them."""
        self._rng, self._most = context.rng(f"{name}/collected"), most_rows(context.dim) // sharing
        self._parts: list[WeightedSample] = []
        self._rows = 0

    def add(self, part: WeightedSample) -> None:
        self._parts.append(part)
        self._rows += len(part.u)
        if self._rows > 2 * self._most:
            whole = self.sample()
            self._parts = [
                whole.take(*thin(self._rng, whole.weights, whole.margins[0], self._most))
            ]
            self._rows = len(self._parts[0].u)

    def add_independent(self, runs: Runs, weights: Floats) -> None:
        """Add each run as a group, so that a row's group is its number among all the runs."""
        self.add(WeightedSample.of_runs(runs, weights, np.arange(len(runs)), len(runs)))

    def sample(self, *more: WeightedSample) -> WeightedSample:
        return WeightedSample.join([*self._parts, *more])
