"""Judges whether LF runs at every point of the pool are worth their cost.

With n runs of HF and N points, the squared CoV is about h^2 / n + c^2 / N. For a given cost it is
least for the set of LF models with the least h + c sqrt(price of a point).
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.auto.pools.base import WeightedPoints

Models = tuple[str, ...]
NEGLIGIBLE = 1e-11  # A pool whose probability of failure is less than this holds none.


class Worth(NamedTuple):
    """The best set of LF models, and the share of a round's cost that its runs should get."""

    models: list[str]
    share: float


def compare(
    pool: WeightedPoints,
    p: Floats,
    in_use: Models,
    errors: Mapping[Models, Floats],
    prices: Mapping[Models, float],
    progress: float,
) -> Worth | None:
    """Find the best set, or None if it is too early to tell.

    `p` is the probability of failure by the surrogate on the models `in_use`. For each set, `errors`
    has its surrogate's recent error in each margin, and `prices` the cost of a point in HF runs.
    """
    if (total := float(pool.weights @ p)) <= NEGLIGIBLE:
        return None
    h = float(pool.weights @ np.sqrt(p * (1 - p))) / total
    c = math.sqrt(pool.variance(p)[0] * pool.cost) / total
    if not in_use:
        # h will yet fall, about as one over the runs. And a pool that is paid for is noisier than
        # this one, since its density is fitted to fewer points.
        h, c = h * progress, 2 * c
    # The floor is for a response that is predicted exactly.
    ratios = {m: np.min((e + 1e-150) / (errors[in_use] + 1e-150)) for m, e in errors.items()}
    if np.isnan(list((ratios := ratios | {in_use: 1.0}).values())).any():
        return None
    best = min(ratios, key=lambda models: h * ratios[models] + c * math.sqrt(prices[models]))
    of_pool = c * math.sqrt(prices[best])
    # The constant is for the runs that check a surrogate, however sure it is.
    share = of_pool / (of_pool + h * ratios[best] + 0.1)
    return Worth(list(best), float(np.clip(share, 0.05, 0.9)))
