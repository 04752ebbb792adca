"""Chooses a round's HF runs from its pool, each with a known probability.

A design's intensity at a point is the number of runs that it is expected to make there, for each
unit of probability. It is known everywhere, so a run can be weighted against all rounds' designs.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.methods.auto.pools.base import PointDensity, WeightedPoints, density_of
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.densities.kde import Mixture
from mfhpc.sampling.weighted import scale_to
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.protocol import SURE, FailureEvent, Prediction

_WARY_INFLATION = 3.0  # Wary runs suppose that the surrogate's errors are so many times its claim.
REACH = _WARY_INFLATION * SURE  # No criterion looks further from a limit, in standard deviations.


def _criteria(density: Floats, prediction: Prediction, events: Sequence[FailureEvent]) -> Floats:
    """Return (point, criterion): even, seeking, and then unsure and wary for each event.

    Runs in proportion to sqrt(p (1 - p)) would give the least variance, if p were right.
    """
    sought = np.max([prediction.little_known(event) for event in events], axis=0)
    criteria = [density, (sought if sought.any() else prediction.probability(events[-1])) ** 4]
    for event, inflation in itertools.product(events, (1.0, _WARY_INFLATION)):
        p = prediction.probability(event, inflation)
        criteria.append(np.sqrt(p * (1 - p)))
    return np.column_stack(criteria)


def criterion_shares(
    settings: Settings, events: Sequence[FailureEvent], seeking: bool, surplus: float = 0.0
) -> Floats:
    """Divide the runs among the criteria. The `surplus` part of those for P itself goes evenly."""
    unsure = 1 - settings.wary_share - settings.even_share
    each = np.array([unsure, settings.wary_share] * len(events)) / len(events)
    moved = surplus * each * np.repeat([not (event.level or event.case) for event in events], 2)
    first = [settings.even_share + moved.sum(), settings.seeking_share * seeking]
    return np.append(first, each - moved)


def choose(
    rng: np.random.Generator,
    n: int,
    pool: WeightedPoints,
    density: PointDensity,
    prediction: Prediction | None,
    events: Sequence[FailureEvent],
    shares: Floats,
) -> tuple[Floats, Points]:
    """Choose n of a pool's points, or all if it has no more. With no prediction, choose evenly.

    Also return the factors of the criteria, which give each criterion its share of the runs.
    """
    n, size = min(n, len(pool.weights)), len(pool.weights)
    factors, inclusion = np.array([n / max(size, 1)]), np.full(size, n / max(size, 1))
    if 0 < n < size:
        # Even choices go by weight too, since a pool of chains knows its density only roughly.
        here = density(pool.points)
        criteria, factors = (pool.weights * here)[:, None], np.ones(1)
        if prediction is not None:
            criteria = pool.weights[:, None] * _criteria(here, prediction, events)
            totals = criteria.sum(axis=0)
            factors = shares / np.where(totals > 1e-200, totals, np.inf)
        factors *= scale_to(criteria @ factors, n)
        inclusion = np.minimum(1, criteria @ factors)
    return factors, pool.points.take(systematic_sample(rng, inclusion, n))


def systematic_sample(rng: np.random.Generator, inclusion: Floats, n: int) -> Ints:
    """Draw exactly n different points, each with its probability of inclusion."""
    order = rng.permutation(len(inclusion))
    if n == 0:
        return order[:0]
    ends = np.cumsum(inclusion[order])
    places = np.searchsorted(ends * (n / ends[-1]), rng.random() + np.arange(n))
    return order[np.minimum(places, len(ends) - 1)]


@dataclass(frozen=True)
class RoundDesign:
    """How a round's runs were chosen: some from its pool, and some from an exploratory density."""

    factors: Floats  # of the criteria, as `choose` gave them
    density: PointDensity  # of the pool
    predictor: Predictor | None
    events: Sequence[FailureEvent]
    exploratory: Mixture
    exploratory_runs: int

    @classmethod
    def plain(cls, n: int, exploratory: Mixture) -> Self:
        """Return the design of n runs from the inputs' own distribution."""
        return cls(
            np.ones(1), lambda points: np.full(len(points.u), float(n)), None, (), exploratory, 0
        )

    def intensity(self, points: Points, rows: Ints) -> Floats:
        """Return the intensity at these rows of the data, each as if it had not been run."""
        density = self.density(points)
        chosen = self.factors[0] * density
        if self.predictor is not None and len(self.factors) > 1:
            criteria = _criteria(density, self.predictor(points, rows), self.events)
            chosen = np.minimum(criteria @ self.factors, density)  # No point is chosen twice.
        return chosen + density_of(self.exploratory, self.exploratory_runs)(points)
