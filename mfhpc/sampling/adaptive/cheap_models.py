"""Which cheap models the surrogate is told about, and how much of the budget they get."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.pools import Sample
from mfhpc.sampling.context import Context
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.learner import Learner
from mfhpc.sampling.surrogates.surrogate import Forecast, Reading

Models = tuple[str, ...]
_AGREEMENT_RUNS = (12, 80)  # the fewest and the most; the first runs are the most widely spread
_DEFENCE = 0.1  # the runs that check a surrogate are needed however sure it is
_AGREEING = 0.3  # two surrogates whose sums differ by more do not see the same failures


class Worth(NamedTuple):
    """With n runs of HF and N points, the squared cov is hf^2 / n + pool^2 / N."""

    hf: float
    pool: float
    best: list[str]  # the models with which a given cost would buy the least


class CheapModels:
    def __init__(self, context: Context) -> None:
        self._context, costs = context, context.costs
        self.offered = sorted(costs.keys() - {"hf"}, key=lambda name: (costs[name], name))
        self.cheap_enough = [m for m in self.offered if costs[m] <= tuning.COSTLIEST * costs["hf"]]
        count = min(len(self.cheap_enough), tuning.MOST_MODELS)
        places = np.linspace(0, len(self.cheap_enough) - 1, count).round().astype(int)
        self.used: Models = tuple(self.cheap_enough[place] for place in places)
        self.share = tuning.FIRST_LF_SHARE
        self.dropped: list[str] = []

    def options(self) -> list[Models]:
        """The sets of models that are compared: none, each alone, and all that are in use."""
        return list(dict.fromkeys([(), *((model,) for model in self.used), self.used]))

    def _price(self, models: Models) -> float:
        costs = self._context.costs
        return sum(costs[model] for model in models) / costs["hf"]

    def ratio(self, bounded: bool = True) -> float:
        """Points of the pool for each HF run, beside its own. `bounded` if all are to be kept."""
        if not self.used:
            return 0.0
        context, price = self._context, self._price(self.used)
        runs = context.budget.total / context.costs["hf"]
        most = min(tuning.FINAL_POOL / 2, tuning.KEPT_VALUES / context.dim) / runs
        ratio = self.share / (1 - self.share) / price
        return min(
            ratio, max(most, 10) if bounded else tuning.CHAIN_VALUES / context.dim / runs * 10
        )

    def judge(
        self,
        sample: Sample,
        forecast: Forecast,
        reading: Reading,
        learners: Mapping[Models, Learner],
    ) -> Worth | None:
        """On a round's pool, against those of the `learners` that know fewer cheap models."""
        p = forecast.chance(reading)
        hf = pool = 1.0  # a small pool may hold no failure, and then only the records can speak
        if seen := (total := float(sample.weights @ p)) > tuning.NEGLIGIBLE:
            hf = float(sample.weights @ np.sqrt(p * (1 - p))) / total
            pool = math.sqrt(sample.variance(p)[0] * sample.cost) / total
        covs, budget = {self.used: hf}, self._context.budget.total / self._context.costs["hf"]
        points = tuning.FIRST_LF_SHARE * budget / self._price(self.used)
        as_good = tuning.AS_GOOD[points < tuning.POOL]
        pool_limits = points < tuning.POOL or pool * math.sqrt(self._price(self.used)) > hf / 2
        for models, rival in learners.items():
            if models == self.used or rival.surrogate is None or not rival.has_record:
                continue
            q = rival.surrogate.forecast(sample.u, sample.cheap).chance(reading)
            if seen and abs(sample.weights @ q / total - 1) < _AGREEING:
                # Its misses by its own account or, if that is more, by the better informed one's.
                misses = np.maximum(q * (1 - q), p * (1 - q) ** 2 + (1 - p) * q**2)
                covs[models] = float(sample.weights @ np.sqrt(misses)) / total
            # In few inputs, a rival that is as good at the runs so far soon learns the rest. In
            # many, it may only have learnt that those runs all lie near the limit.
            ratio = np.max(rival.recent_errors() / (learners[self.used].recent_errors() + 1e-300))
            if self._context.dim <= tuning.FEW_INPUTS and pool_limits and ratio < as_good:
                covs[models] = min(covs.get(models, hf), hf)
        best = min(covs, key=lambda models: covs[models] + pool * math.sqrt(self._price(models)))
        return Worth(hf, pool, list(best)) if seen or best != self.used else None

    def misleads(self, evidence: Evidence) -> bool:
        """Whether chains on the model in use cannot be expected to lead to HF's failures."""
        return self.agreement(evidence).get(self.used[0], 1.0) < tuning.USELESS

    def adopt(self, worth: Worth) -> None:
        """The best share of the cost is in proportion to the root of variance times price."""
        of_pool = worth.pool * math.sqrt(self._price(self.used))
        best = float(np.clip(of_pool / (of_pool + worth.hf + _DEFENCE), *tuning.LF_SHARES))
        self.share = (self.share + best) / 2
        self.keep(tuple(worth.best))

    def keep(self, models: Models) -> None:
        self.dropped += [model for model in self.used if model not in models]
        self.used = models

    def warnings(self, agreement: Mapping[str, float]) -> Iterator[str]:
        for name, value in agreement.items():
            if value < tuning.USELESS:
                fault = (
                    "points the wrong way" if value < -tuning.USELESS else "says little about hf"
                )
                yield (
                    f"{name} {fault}: its rank correlation with hf is {value:.2f}. The estimate "
                    "is still valid. Check that model and its limit, or remove it."
                )
        for name in self.offered:
            if name not in self.cheap_enough:
                yield f"{name} was not used: it costs nearly as much as hf."
            elif name not in (*self.used, *self.dropped):
                yield (
                    f"{name} was not used: at most {tuning.MOST_MODELS} "
                    "cheap models are. `mfhpc rank` helps to choose."
                )

    def agreement(self, evidence: Evidence) -> dict[str, float]:
        """Each model's rank correlation with HF."""
        found = {}
        for model, margins in evidence.cheap.items():
            pair = np.array([margins.min(axis=1), evidence.margins[: len(margins)].min(axis=1)])
            pair = pair[:, ~np.isnan(pair).any(axis=0)][:, : _AGREEMENT_RUNS[1]]
            if pair.shape[1] < _AGREEMENT_RUNS[0]:
                continue
            ranks = stats.rankdata(pair, axis=1)
            varies = ranks.std(axis=1).all()
            found[model] = float(np.corrcoef(ranks)[0, 1]) if varies else 0.0
        return found
