"""Which LF models the surrogate is told about, and how much of the budget they get."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import stats

from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.worth import WORTHLESS, Comparison, Models, Worth
from mfhpc.sampling.context import Context
from mfhpc.sampling.surrogates.evidence import Evidence
from mfhpc.sampling.surrogates.features import MOST_COORDINATES
from mfhpc.sampling.surrogates.learner import Learner

_AGREEMENT_RUNS = (12, 80)  # the fewest and the most; the first runs are the most widely spread
_DEFENCE = 0.1  # the runs that check a surrogate are needed however sure it is


class CheapModels:
    def __init__(self, context: Context) -> None:
        self._context, costs = context, context.costs
        self.offered = sorted(costs.keys() - {"hf"}, key=lambda name: (costs[name], name))
        self.cheap_enough = [m for m in self.offered if costs[m] <= tuning.COSTLIEST * costs["hf"]]
        count = min(len(self.cheap_enough), tuning.MOST_MODELS)
        places = np.linspace(0, len(self.cheap_enough) - 1, count).round().astype(int)
        self.kept: Models = tuple(self.cheap_enough[place] for place in places)  # run beside HF
        self.paid = True  # whether they also run at each point of the pool
        self.emulable = context.dim <= MOST_COORDINATES
        self.emulated: Models = ()
        self.share = tuning.FIRST_LF_SHARE
        self.dropped: list[str] = []

    @property
    def used(self) -> Models:
        """Those whose own runs the surrogate in use is told about."""
        return self.kept if self.paid else ()

    @property
    def informing(self) -> Models:
        """The same, or else those whose emulators it is told about."""
        return self.used or self.emulated

    def guides(self) -> str:
        return ", ".join(self.used) or f"a fit to {', '.join(self.emulated)}"

    def options(self) -> list[Models]:
        """The sets of models that are compared: none, each alone, and all that are kept."""
        return list(dict.fromkeys([(), *((model,) for model in self.kept), self.kept]))

    def may_be_emulated(self) -> bool:
        """A pinned `r` asks for their own runs."""
        return bool(self.kept) and self.emulable and not self._context.budget.r

    def unpaid_ratio(self) -> float:
        """The share of HF's runs beside which they run, to show what a paid pool would be worth."""
        runs = self._context.budget.total / self._context.costs["hf"]
        points = tuning.FIRST_LF_SHARE * runs / self.price(self.kept)
        return tuning.TAKE_UP * (points >= tuning.LEAST_POINTS)

    def start_unpaid(self, emulated: Models) -> None:
        self.paid, self.emulated = False, emulated
        self.keep(self.kept if self.unpaid_ratio() else ())

    def price(self, models: Models) -> float:
        costs = self._context.costs
        return sum(costs[model] for model in models) / costs["hf"]

    def ratio(self, bounded: bool = True) -> float:
        """Points of the pool for each HF run, beside its own. `bounded` if all are to be kept."""
        if not self.used:
            return 0.0
        context, price = self._context, self.price(self.used)
        runs = context.budget.total / context.costs["hf"]
        most = min(tuning.FINAL_POOL, tuning.KEPT_VALUES / context.dim) / runs
        ratio = self.share / (1 - self.share) / price
        return min(
            ratio, max(most, 10) if bounded else tuning.CHAIN_VALUES / context.dim / runs * 10
        )

    def judge(
        self,
        comparison: Comparison,
        learners: Mapping[Models, Learner],
        progress: float,
        evidence: Evidence,
        on_chains: bool,
    ) -> Worth | None:
        """`progress` is the share of the budget that has been spent."""
        budget = self._context.budget
        if not self.paid:
            needed = len(evidence) / tuning.RUNS_FOR_TARGET if budget.target_cov else 0.0
            return comparison.on_free_pool(learners, max(progress, needed))
        # No density could take the place of chains, whatever a surrogate without them says.
        if on_chains and self.agreement(evidence).get(self.used[0], 1.0) < tuning.USELESS:
            return WORTHLESS
        on_trial = tuning.TRIAL[0] <= progress <= tuning.TRIAL[1] and not (budget.r or on_chains)
        return comparison.on_paid_pool(learners if on_trial else {})

    def adopt(self, worth: Worth) -> None:
        """The best share of the cost is in proportion to the root of variance times price."""
        of_pool = worth.pool * math.sqrt(self.price(self.kept))
        best = float(np.clip(of_pool / (of_pool + worth.hf + _DEFENCE), *tuning.LF_SHARES))
        self.share, self.paid = (self.share + best) / 2, bool(worth.best)
        self.keep(tuple(worth.best))

    def keep(self, models: Models) -> None:
        self.dropped += [model for model in self.kept if model not in (*models, *self.emulated)]
        self.kept = models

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
            elif name not in (*self.kept, *self.emulated, *self.dropped):
                yield (
                    f"{name} was not used: at most {tuning.MOST_MODELS} "
                    "LF models are. `mfhpc rank` helps to choose."
                )

    def agreement(self, evidence: Evidence) -> dict[str, float]:
        """Each model's rank correlation with HF. Its emulator stands in if it never ran there."""
        found, first = {}, evidence.u[: _AGREEMENT_RUNS[1]]
        emulators = zip(self.emulated, evidence.emulators, strict=True)
        emulated = {m: emulate(first) for m, emulate in emulators if m not in evidence.cheap}
        for model, margins in (evidence.cheap | emulated).items():
            pair = np.array([margins.min(axis=1), evidence.margins[: len(margins)].min(axis=1)])
            pair = pair[:, ~np.isnan(pair).any(axis=0)][:, : _AGREEMENT_RUNS[1]]
            if pair.shape[1] < _AGREEMENT_RUNS[0]:
                continue
            ranks = stats.rankdata(pair, axis=1)
            varies = ranks.std(axis=1).all()
            found[model] = float(np.corrcoef(ranks)[0, 1]) if varies else 0.0
        return found
