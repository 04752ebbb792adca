"""Checks that HF has been run in each region where an LF model was seen to fail."""

from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.densities.kde import Kde
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.surrogate import Surrogate
from mfhpc.wording.formats import format_probability

_EDGE = 0.1  # a region's likeliest points are those above this quantile of its density ratio


def allow_for_unvisited(
    rng: np.random.Generator,
    estimate: Estimate,
    regions: Sequence[Kde],
    surrogate: Surrogate,
    evidence: Evidence,
) -> Estimate:
    """`surrogate` knows only the inputs and the emulators."""

    def lf_fails(u: Floats) -> Bools:
        margins = np.hstack([emulate(u) for emulate in evidence.emulators])
        return np.any(margins <= 0, axis=1)

    if not (evidence.emulators and estimate.probability):
        return estimate
    most, visits = 0.0, evidence.u[lf_fails(evidence.u)]
    for region in regions:
        u = region.sample(rng, tuning.POOL)
        ratios = region.log_ratio(u)
        doubts = np.exp(-ratios) / len(u) * lf_fails(u)
        doubts *= 1 - surrogate.forecast(u, {}).chance("fail")
        if not doubts.any():
            continue
        edge = np.quantile(ratios, _EDGE, weights=doubts, method="inverted_cdf")
        if not (len(visits) and region.log_ratio(visits).max() >= edge):
            most = max(most, float(doubts.sum()))
    if most <= tuning.LATE_SHARE * estimate.probability:
        return estimate
    return estimate.lacking(tuning.WHOLE_REGION * most).with_warnings(
        f"An LF model fails in a region, of probability about {format_probability(most)}, where "
        "hf has not been run, so the interval was widened. A larger budget would settle it."
    )
