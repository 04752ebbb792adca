"""The estimator's two sums, as a weighted sample from which other answers follow too."""

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.pools import Sample
from mfhpc.sampling.surrogates.draws import draw_margins
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.surrogate import Surrogate
from mfhpc.sampling.weighted import WeightedSample, thin


def weighted_sample(
    rng: np.random.Generator,
    surrogate: Surrogate,
    pool: Sample,
    most: int,
    evidence: Evidence,
    rows: Ints,
    weights: Floats,
) -> WeightedSample:
    """The pool with the surrogate's margins; and each of these `rows` of the evidence twice, with
    its own margins and, negatively, with the surrogate's. The other runs have no weight.
    """
    size = len(pool.u) if pool.groups is None else int(pool.groups.max(initial=0)) + 1
    pool = pool._replace(groups=np.arange(size) if pool.groups is None else pool.groups)
    if len(pool.u) > most:
        forecast = surrogate.forecast(pool.u, pool.cheap, reach=0)
        cases = range(forecast.cases.max() + 1)
        each = [np.where(forecast.cases[:, None] == k, forecast.margins(), np.inf) for k in cases]
        pool = pool.take(*thin(rng, pool.weights, np.hstack(each), most))
    assert pool.groups is not None
    margins = draw_margins(rng, surrogate, pool.u, pool.cheap)
    forecasts = WeightedSample(
        pool.u, margins, pool.weights, np.zeros(len(pool.u), bool), pool.groups, size
    )
    n, all_weights = len(evidence), np.zeros(len(evidence))
    all_weights[rows] = weights
    seen = np.broadcast_to(evidence.margins, (tuning.DRAWS, *evidence.margins.shape))
    expected = draw_margins(rng, surrogate, *evidence.take(rows, surrogate.models), rows)
    corrections = WeightedSample(
        np.concatenate([evidence.u, evidence.u[rows]]),
        np.concatenate([seen, expected], axis=1),
        np.concatenate([all_weights, -weights]),
        np.arange(n + len(rows)) < n,
        np.concatenate([np.arange(n), rows]),
        n,
    )
    return WeightedSample.join([forecasts, corrections])
