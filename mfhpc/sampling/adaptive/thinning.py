"""Chooses which points of a pool deserve a dearer model, each with a known probability."""

import numpy as np
from scipy import special

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling.surrogates.surrogate import chance

# Shares of the runs: where the surrogate is unsure, where it would be if it were three times
# too confident, and evenly over the pool.
_ESTIMATING = (0.5, 0.2, 0.3)
_LEARNING = (0.35, 0.25, 0.4)


def _typical_weight(weights: Floats, score: Floats) -> float:
    """A large weight among the points that are expected to fail, or that come nearest."""
    rank = min(len(score) - 1, len(score) // 50)
    return float(np.quantile(weights[score <= max(0, np.partition(score, rank)[rank])], 0.9))


def credible_chance(weights: Floats, score: Floats) -> Floats:
    """The chance of failure, discounted where a failure would outweigh all the expected ones.

    Near the origin, weights can be 1e8 times those of failures. A Gaussian tail is not evidence
    enough to spend every run there.
    """
    trust = np.minimum(1, (3 * _typical_weight(weights, score) + 1e-300) / (weights + 1e-300))
    return chance(score) * trust ** np.clip(score, 0, 1)


def inclusion_probabilities(weights: Floats, score: Floats, n: int, learning: bool) -> Floats:
    """They sum to n. Those proportional to w sqrt(p (1 - p)) would give the least variance."""
    p, wary = credible_chance(weights, score), special.ndtr(-np.abs(score) / 3)
    typical = _typical_weight(weights, score)
    needs = [weights * np.sqrt(p * (1 - p)), np.minimum(weights, 10 * typical) * np.sqrt(wary)]
    if learning:  # a surrogate learns more from runs that are spread out
        needs = [np.sqrt(weights * p * (1 - p)), np.sqrt(np.minimum(weights, typical)) * wary]
    inclusion, left = np.zeros(len(weights)), 0.0
    for need, share in zip(
        [*needs, np.ones(len(p))], _LEARNING if learning else _ESTIMATING, strict=True
    ):
        left += share * n
        extra = _spread(need, left, room=1 - inclusion)
        inclusion, left = inclusion + extra, left - extra.sum()
    return np.minimum(inclusion, 1.0)


def _spread(need: Floats, total: float, room: Floats) -> Floats:
    """min(room, c * need), with c such that it sums to `total`, or as near as need allows."""
    given = np.zeros(len(need))
    wanted = np.flatnonzero((need > 1e-30 * need.max()) & (room > 0))
    if not len(wanted):
        return given
    order = wanted[np.argsort(room[wanted] / need[wanted])]
    full = np.cumsum(room[order]) - room[order]  # given to those before, if they are all full
    factors = (total - full) / np.cumsum(need[order][::-1])[::-1]
    fits = np.flatnonzero(factors * need[order] <= room[order])
    given[order] = (
        np.minimum(room[order], factors[fits[0]] * need[order]) if len(fits) else room[order]
    )
    return given


def draw(rng: np.random.Generator, inclusion: Floats, n: int) -> Ints:
    """Systematic sampling: exactly n different points."""
    ends = np.cumsum(inclusion)
    rows = np.searchsorted(ends * (n / ends[-1]), rng.random() + np.arange(n))
    return np.minimum(rows, len(ends) - 1)
