"""Chooses a round's HF runs from its pool, each with a known probability.

A design's intensity at a point is the number of runs that it is expected to make there, for each
unit of probability. It is known everywhere, so a run can be weighted against all rounds' designs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.pools import Density, Sample
from mfhpc.sampling.densities.kde import Mixture
from mfhpc.sampling.surrogates.surrogate import Forecast, Goal, Surrogate
from mfhpc.sampling.weighted import scale_to

_WARY_WEIGHTS = 10  # times a typical failure's weight: a heavier point gets no more wary runs


class Rule(NamedTuple):
    """The intensity is a weighted sum of needs, but no more than the pool's own density."""

    factors: Floats
    heaviest: Floats  # for each goal

    @classmethod
    def even(cls, n: int, candidates: int) -> Self:
        return cls(np.array([n / max(candidates, 1)]), np.empty(0))

    @classmethod
    def fit(
        cls,
        n: int,
        weights: Floats,
        density: Floats,
        forecast: Forecast,
        goals: Sequence[Goal],
        seeking: bool,
        spare: float,
    ) -> Self:
        """So that the inclusion probabilities of the pool's points sum to n."""
        heaviest = np.empty(len(goals))
        for i, goal in enumerate(goals):
            masses = weights * forecast.chance_for(goal)
            typical = float(masses @ (1 / density)) / (float(masses.sum()) or np.inf)
            heaviest[i] = _WARY_WEIGHTS * (typical or float(np.median(1 / density)))
        needs = weights[:, None] * _needs(density, forecast, goals, heaviest)
        shares = np.array([tuning.UNSURE, tuning.WARY] * len(goals)) / len(goals)
        totals = needs.sum(axis=0)
        seeking = seeking or bool(_new_labels(forecast, goals))
        moved = spare * shares * np.repeat([not (goal.level or goal.case) for goal in goals], 2)
        factors = np.append([tuning.EVEN + moved.sum(), tuning.SEEKING * seeking], shares - moved)
        factors /= np.where(totals > 1e-200, totals, np.inf)
        return cls(factors * scale_to(needs @ factors, n), heaviest)

    def rate(self, density: Floats, forecast: Forecast | None, goals: Sequence[Goal]) -> Floats:
        if forecast is None or len(self.factors) == 1:
            return self.factors[0] * density
        return _needs(density, forecast, goals, self.heaviest) @ self.factors


def _needs(density: Floats, forecast: Forecast, goals: Sequence[Goal], heaviest: Floats) -> Floats:
    """Runs in proportion to sqrt(p (1 - p)) would give the least variance, if p were right."""
    labels = _new_labels(forecast, goals)
    sought = forecast.events()[:, labels].max(axis=1) if labels else forecast.chance_for(goals[-1])
    needs = [density, sought**4]
    for goal, weight in zip(goals, heaviest, strict=True):
        p, wary = forecast.chance_for(goal), forecast.chance_for(goal, tuning.WARY_STRETCH)
        needs.append(np.sqrt(p * (1 - p)))
        needs.append(np.sqrt(wary * (1 - wary)) * np.minimum(1, weight * density))
    return np.column_stack(needs)


def _new_labels(forecast: Forecast, goals: Sequence[Goal]) -> list[int]:
    """Runs by doubt alone would mostly lie far short of these parts' regions, and teach little."""
    surrogate, errors_fail = forecast.surrogate, any(goal.reading == "fail" for goal in goals)
    labels = surrogate.failing_labels("fail" if errors_fail else "safe")
    return [i for i in labels if surrogate.parts[i].labelled < tuning.FEW_LABELS]


def choose(
    rng: np.random.Generator,
    n: int,
    sample: Sample,
    density: Density,
    forecast: Forecast | None,
    goals: Sequence[Goal],
    seeking: bool = False,
    spare: float = 0.0,
) -> tuple[Rule, Sample]:
    """n of a pool's points, or all if it has no more. Without a forecast, any are as likely.

    `seeking` if no failure has been seen yet. P does not need the `spare` share of its runs.
    """
    n, size = min(n, len(sample.u)), len(sample.u)
    rule, inclusion = Rule.even(n, size), np.full(size, n / max(size, 1))
    if forecast is not None and 0 < n < size:
        here = density(sample.u, sample.cheap)
        rule = Rule.fit(n, sample.weights, here, forecast, goals, seeking, spare)
        inclusion = np.minimum(1, sample.weights * rule.rate(here, forecast, goals))
    return rule, sample.take(draw(rng, inclusion, n))


def draw(rng: np.random.Generator, inclusion: Floats, n: int) -> Ints:
    """Systematic sampling: exactly n different points."""
    order = rng.permutation(len(inclusion))
    if n == 0:
        return order[:0]
    ends = np.cumsum(inclusion[order])
    places = np.searchsorted(ends * (n / ends[-1]), rng.random() + np.arange(n))
    return order[np.minimum(places, len(ends) - 1)]


@dataclass(frozen=True)
class Design:
    """How a round's runs were chosen: some from its pool, and `n_wide` from a wide density."""

    rule: Rule
    density: Density
    surrogate: Surrogate | None
    goals: Sequence[Goal]
    wide: Mixture
    n_wide: int

    @classmethod
    def plain(cls, n: int, wide: Mixture) -> Self:
        """Of n runs from the inputs' own distribution."""
        return cls(Rule.even(n, n), lambda u, cheap: np.full(len(u), float(n)), None, (), wide, 0)

    def intensity(self, u: Floats, cheap: dict[str, Floats], rows: Ints) -> Floats:
        """At these rows of the evidence. A surrogate that holds one of them forgets it for this."""
        density, forecast = self.density(u, cheap), None
        if self.surrogate is not None and len(self.rule.factors) > 1:
            forecast = self.surrogate.forecast(u, cheap, rows)
        chosen = np.minimum(density, self.rule.rate(density, forecast, self.goals))
        return chosen + self.n_wide * np.exp(np.minimum(self.wide.log_ratio(u), 600))
