"""Sums the surrogate over a pool, and its errors over the HF runs. docs/auto.md has the symbols."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.methods.auto.pools.base import WeightedPoints
from mfhpc.sampling.estimate import add_variances, effective_size, variance_of_sum
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.protocol import SURE, FailureEvent, Prediction


class HeldOutRuns(NamedTuple):
    """The HF runs that have weights, each predicted without its own result."""

    weights: Floats  # W
    failed: Bools  # by its outputs
    error: Bools
    prediction: Prediction

    def under(self, event: FailureEvent) -> tuple[Floats, Floats, Floats]:
        """Return the weights W, the indicators I and the probabilities p for this event."""
        weights = self.weights
        if event.errors == "ignore":  # A run that worked stands for those like it that did not.
            weights = weights * ~self.error
            weights /= np.maximum(1 - self.prediction.error_probability(), 0.1)
        outcomes = np.where(self.error, event.errors == "fail", self.failed).astype(float)
        return weights, outcomes, self.prediction.probability(event)


class Terms(NamedTuple):
    """All that an estimate of one event's probability is made from."""

    total: float  # S, the surrogate's sum over the pool
    var_pool: float  # the variance of S from sampling the pool
    dof: float  # the degrees of freedom of that variance
    ambiguous: float  # B, the sum of sqrt(p (1 - p)), which measures how unsure the surrogate is
    var_surrogate: float  # the variance of S from the surrogate's errors
    correction: float  # C, from the runs that were no surprise
    var_correction: float  # the variance of C
    runs: int  # the number of runs with a weight
    effective_terms: float  # the effective number of C's terms
    surprises: list[float]  # the terms of failures that the surrogate had ruled out
    late: float  # the part of S that an earlier surrogate had ruled out
    plain: list[float]  # the sum of W I and its variance: importance sampling with no surrogate


def first_terms(
    rng: np.random.Generator,
    pool: WeightedPoints,
    prediction: Prediction,
    before: Prediction | None,
    held_out: HeldOutRuns,
    event: FailureEvent,
    surprise_below: float,
) -> Terms:
    """Work out the terms from one sample of the pool."""
    at_pool, (weights, outcomes, p) = prediction.probability(event), held_out.under(event)
    residuals = weights * (outcomes - p)
    surprise = (residuals > 0) & (p < surprise_below)
    usual, plain = residuals[~surprise], weights * outcomes
    var_surrogate = prediction.variance_of_sum(rng, pool.weights, event)
    # Few terms may show too little variance, and wrong probabilities may predict far too much.
    observed = float(usual @ usual)
    expected = min(float(weights**2 @ (p * (1 - p))), 4 * observed + var_surrogate)
    was_ruled_out = before.probability(event) < surprise_below if before else 0.0
    return Terms(
        float(pool.weights @ at_pool),
        *pool.variance(at_pool),
        ambiguous=float(pool.weights @ np.sqrt(at_pool * (1 - at_pool))),
        var_surrogate=var_surrogate,
        correction=float(usual.sum()),
        var_correction=(observed + expected) / 2,
        runs=len(weights),
        effective_terms=effective_size(usual),
        surprises=residuals[surprise].tolist(),
        late=float(pool.weights @ (at_pool * was_ruled_out)),
        plain=[float(plain.sum()), variance_of_sum(plain)[0]],
    )


def refined(
    terms: list[Terms],
    events: Sequence[FailureEvent],
    predictor: Predictor,
    size: float,
    samples: Iterator[WeightedPoints],
    variance: float,
) -> list[Terms]:
    """Add further samples to a first one of this `size`, until the first S has that `variance`."""
    while terms[0].var_pool > variance and (pool := next(samples, None)):
        prediction, size = predictor(pool.points, reach=SURE), size + pool.cost
        share = pool.cost / size
        for i, (old, event) in enumerate(zip(terms, events, strict=True)):
            p = prediction.probability(event)
            var_new, dof = pool.variance(p)
            parts = (old.var_pool * (1 - share) ** 2, old.dof), (var_new * share**2, dof)
            var_pool, dof = add_variances(*parts)
            total = old.total + share * (float(pool.weights @ p) - old.total)
            terms[i] = old._replace(total=total, var_pool=var_pool, dof=dof)
    return terms
