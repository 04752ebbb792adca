"""The logistic importance density of CVIS: the inputs' density times S = 1 / (1 + exp(beta L))."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.sampling.context import Runs


@dataclass(frozen=True)
class Logistic:
    beta: float
    limit: float = 0.0  # L is the LF model's g, less this

    @classmethod
    def tuned(cls, g: Floats, weights: Floats, limit: float = 0.0) -> Self:
        """Choose beta by Eq. 45 of the paper, on a weighted sample of the whole input space.

        The paper takes the last threshold of its subset simulation, which does not exist if
        there was one level. This takes the g below which ten times the failures' weight lies.
        """
        order = np.argsort(g, kind="stable")
        margin, below = g[order] - limit, np.cumsum(weights[order])
        p = float(weights[g <= limit].sum())
        safe = np.flatnonzero((margin > 0) & np.isfinite(margin))
        if not len(safe):
            return cls(0.0, limit)
        rank = int(np.searchsorted(below[safe], min(10 * p, (1 + p) / 2)))
        place = safe[min(rank, len(safe) - 1)]
        conditional = p / weights[g - limit <= margin[place]].sum()
        return cls(2 / float(margin[place]) * math.log(2 / conditional - 1), limit)

    def log_s(self, g: Floats) -> Floats:
        # Clipping lets the chains visit an error, even if it counts as infinitely safe.
        exponent = self.beta * np.clip(g - self.limit, -1e100, 1e100)
        return special.log_expit(-np.minimum(exponent, 50))

    def seeds(self, rng: np.random.Generator, pool: Runs, weights: Floats, n: int) -> Runs:
        """Resample up to n different points of a weighted pool, to follow this density."""
        _, first, same = np.unique(pool.u, axis=0, return_index=True, return_inverse=True)
        log_weights = np.log(np.bincount(same.ravel(), weights)) + self.log_s(pool.g[first])
        chosen = np.argsort(-(log_weights + rng.gumbel(size=len(first))))[:n]
        return pool.take(first[rng.permutation(chosen)])
