"""Judges on a round's pool whether the LF models' own runs are worth their cost."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.pools import Sample
from mfhpc.sampling.surrogates.learner import Learner
from mfhpc.sampling.surrogates.surrogate import Forecast, Reading

Models = tuple[str, ...]
_AGREEING = 0.3  # two surrogates whose sums differ by more do not see the same failures


class Worth(NamedTuple):
    """With n runs of HF and N points, the squared cov is hf^2 / n + pool^2 / N."""

    hf: float
    pool: float
    best: list[str]  # the models with which a given cost would buy the least


WORTHLESS = Worth(1.0, 1.0, [])


@dataclass(frozen=True)
class Comparison:
    """Of the surrogate in use, which made the forecast, with those that know other models."""

    sample: Sample
    forecast: Forecast
    reading: Reading
    price: Callable[[Models], float]  # of a point, in HF runs

    def on_paid_pool(self, rivals: Mapping[Models, Learner]) -> Worth | None:
        """None if the pool holds no failure to judge by."""
        sample, p, used = self.sample, self._chances, self.forecast.surrogate.models
        if (total := float(sample.weights @ p)) <= tuning.NEGLIGIBLE:
            return None
        covs = {used: float(sample.weights @ np.sqrt(p * (1 - p))) / total}
        for models, rival in rivals.items():
            if models == used or rival.surrogate is None or not rival.has_record:
                continue
            q = rival.surrogate.forecast(sample.u, sample.cheap).chance(self.reading)
            if abs(sample.weights @ q / total - 1) < _AGREEING:
                # Its misses by its own account or, if that is more, by the better informed one's.
                misses = np.maximum(q * (1 - q), p * (1 - q) ** 2 + (1 - p) * q**2)
                covs[models] = float(sample.weights @ np.sqrt(misses)) / total
        return self._best(covs)._replace(hf=covs[used])

    def on_free_pool(self, rivals: Mapping[Models, Learner], progress: float) -> Worth | None:
        """By the rivals' records, since they cannot be asked here. None while it is too early."""
        if progress > tuning.TRIAL[1]:
            return WORTHLESS
        p, weights = self._chances, self.sample.weights
        # The floor is for a response that is foreseen exactly.
        errors = np.array([rival.recent_errors() + 1e-150 for rival in rivals.values()])
        if np.isnan(errors).any() or (total := float(weights @ p)) <= tuning.NEGLIGIBLE:
            return None
        # Doubt goes with a surrogate's errors, and is taken to fall as one over the runs.
        doubt = progress * float(weights @ np.sqrt(p * (1 - p))) / total
        shares = (errors / errors[list(rivals).index(())]).min(axis=1)
        worth = self._best(
            dict(zip(rivals, (doubt * shares).tolist(), strict=True)), tuning.PAID_POOL
        )
        return worth if worth.best or progress >= tuning.TAKE_UP else None

    @cached_property
    def _chances(self) -> Floats:
        return self.forecast.chance(self.reading)

    def _best(self, covs: Mapping[Models, float], noisier: float = 1.0) -> Worth:
        """`covs` are `Worth.hf`, for each set of models."""
        sample, p = self.sample, self._chances
        pool = noisier * math.sqrt(sample.variance(p)[0] * sample.cost) / float(sample.weights @ p)
        best = min(covs, key=lambda models: covs[models] + pool * math.sqrt(self.price(models)))
        return Worth(covs[best], pool, list(best))
