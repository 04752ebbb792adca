"""Judges whether LF runs at every point of the pool are worth their cost.

With n runs of HF and N points, the squared CoV is about h^2 / n + c^2 / N, where h measures how
unsure the surrogate is, and c the spread of the pool's terms. For a given cost it is least for the
set of LF models with the least h + c sqrt(price of a point).
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.auto.pools.base import WeightedPoints
from mfhpc.surrogates.protocol import SURE, FailureEvent, Surrogate

Models = tuple[str, ...]
NEGLIGIBLE = 1e-11  # A pool whose probability of failure is less than this holds none.


class Worth(NamedTuple):
    """The best set of LF models, and the share of a round's cost that its runs should get."""

    models: list[str]
    share: float


def h_on_pool(
    pool: WeightedPoints, p: Floats, event: FailureEvent, rivals: Mapping[Models, Surrogate]
) -> dict[Models, float]:
    """Return h for surrogates that can be asked at the pool's points.

    `p` is the probability of failure by the surrogate in use, which knows at least as much.
    """
    found, total = {}, float(pool.weights @ p)
    for models, rival in rivals.items():
        q = rival.predict(pool.points, reach=SURE).probability(event)
        if abs(pool.weights @ q / total - 1) < 0.3:  # Otherwise it does not see the same failures.
            misses = np.maximum(q * (1 - q), p * (1 - q) ** 2 + (1 - p) * q**2)
            found[models] = float(pool.weights @ np.sqrt(misses)) / total
    return found


def h_by_errors(h: float, errors: Mapping[Models, Floats]) -> dict[Models, float]:
    """Return h for surrogates that cannot be asked, by scaling that of the one without LF runs.

    `errors` has each one's recent error in each margin. The floor is for an exact prediction.
    """
    floored = {models: each + 1e-150 for models, each in errors.items()}
    return {models: h * float(np.min(each / floored[()])) for models, each in floored.items()}


def best_set(h_by_set: Mapping[Models, float], c: float, prices: Mapping[Models, float]) -> Worth:
    """Choose by each set's h, and the cost of its point in HF runs."""
    best = min(h_by_set, key=lambda models: h_by_set[models] + c * math.sqrt(prices[models]))
    of_pool = c * math.sqrt(prices[best])
    # The constant is for the runs that check a surrogate, however sure it is.
    share = of_pool / (of_pool + h_by_set[best] + 0.1)
    return Worth(list(best), float(np.clip(share, 0.05, 0.9)))
