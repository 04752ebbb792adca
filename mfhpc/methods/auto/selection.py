"""Chooses a round's HF runs from its pool, each with a known probability.

A design's intensity at a point is the number of runs that it is expected to make there, for each
unit of probability. It is known everywhere, so a run can be weighted against all rounds' designs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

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
_WARY_WEIGHTS = 10  # A point with more than so many times a failure's weight gets no more of them.


class SelectionRule(NamedTuple):
    """Gives the intensity as a weighted sum of criteria. See `_criteria` for their order."""

    factors: Floats
    heaviest: Floats  # for each event: the largest weight that counts in full for the wary runs

    @classmethod
    def even(cls, n: int, candidates: int) -> Self:
        return cls(np.array([n / max(candidates, 1)]), np.empty(0))

    @classmethod
    def fit(
        cls,
        n: int,
        weights: Floats,
        density: Floats,
        prediction: Prediction,
        events: Sequence[FailureEvent],
        shares: Floats,
    ) -> Self:
        """Scale the criteria so that each gets its share of n runs from a pool of these weights."""
        heaviest = np.empty(len(events))
        for i, event in enumerate(events):
            masses = weights * prediction.probability(event)
            typical = float(masses @ (1 / density)) / (float(masses.sum()) or np.inf)
            heaviest[i] = _WARY_WEIGHTS * (typical or float(np.median(1 / density)))
        criteria = weights[:, None] * _criteria(density, prediction, events, heaviest)
        totals = criteria.sum(axis=0)
        factors = shares / np.where(totals > 1e-200, totals, np.inf)
        return cls(factors * scale_to(criteria @ factors, n), heaviest)

    def intensity(
        self, density: Floats, prediction: Prediction | None, events: Sequence[FailureEvent]
    ) -> Floats:
        """Return the intensity, which cannot exceed the density of the pool's own points."""
        if prediction is None or len(self.factors) == 1:
            return self.factors[0] * density
        wanted = _criteria(density, prediction, events, self.heaviest) @ self.factors
        return np.minimum(wanted, density)


def _criteria(
    density: Floats, prediction: Prediction, events: Sequence[FailureEvent], heaviest: Floats
) -> Floats:
    """Return (point, criterion): even, seeking, and then unsure and wary for each event.

    Runs in proportion to sqrt(p (1 - p)) would give the least variance, if p were right.
    """
    sought = np.max([prediction.little_known(event) for event in events], axis=0)
    criteria = [density, (sought if sought.any() else prediction.probability(events[-1])) ** 4]
    for event, weight in zip(events, heaviest, strict=True):
        p, wary = (prediction.probability(event, k) for k in (1.0, _WARY_INFLATION))
        criteria.append(np.sqrt(p * (1 - p)))
        criteria.append(np.sqrt(wary * (1 - wary)) * np.minimum(1, weight * density))
    return np.column_stack(criteria)


def criterion_shares(
    settings: Settings, events: Sequence[FailureEvent], seeking: bool, spare: float = 0.0
) -> Floats:
    """Divide the runs among the criteria. The `spare` part of those for P itself goes evenly."""
    unsure = 1 - settings.wary_share - settings.even_share
    each = np.array([unsure, settings.wary_share] * len(events)) / len(events)
    moved = spare * each * np.repeat([not (event.level or event.case) for event in events], 2)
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
) -> tuple[SelectionRule, Points]:
    """Choose n of a pool's points, or all if it has no more. With no prediction, choose evenly."""
    n, size = min(n, len(pool.weights)), len(pool.weights)
    rule, inclusion = SelectionRule.even(n, size), np.full(size, n / max(size, 1))
    if prediction is not None and 0 < n < size:
        here = density(pool.points)
        rule = SelectionRule.fit(n, pool.weights, here, prediction, events, shares)
        wanted = _criteria(here, prediction, events, rule.heaviest) @ rule.factors
        inclusion = np.minimum(1, pool.weights * wanted)
    return rule, pool.points.take(systematic_sample(rng, inclusion, n))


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

    rule: SelectionRule
    density: PointDensity  # of the pool
    predictor: Predictor | None
    events: Sequence[FailureEvent]
    exploratory: Mixture
    exploratory_runs: int

    @classmethod
    def plain(cls, n: int, exploratory: Mixture) -> Self:
        """Return the design of n runs from the inputs' own distribution."""
        rule = SelectionRule.even(n, n)
        return cls(rule, lambda points: np.full(len(points.u), float(n)), None, (), exploratory, 0)

    def intensity(self, points: Points, rows: Ints) -> Floats:
        """Return the intensity at these rows of the data, each as if it had not been run."""
        prediction = None
        if self.predictor is not None and len(self.rule.factors) > 1:
            prediction = self.predictor(points, rows)
        chosen = self.rule.intensity(self.density(points), prediction, self.events)
        return chosen + density_of(self.exploratory, self.exploratory_runs)(points)
