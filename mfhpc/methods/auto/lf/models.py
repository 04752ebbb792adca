"""Keeps track of which LF models are in use, and in what way."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy import stats

from mfhpc.arrays import Floats
from mfhpc.methods.auto.lf.emulator import Emulator
from mfhpc.methods.auto.lf.worth import (
    NEGLIGIBLE,
    Models,
    Worth,
    best_set,
    h_by_errors,
    h_on_pool,
)
from mfhpc.methods.auto.pools.base import Pool, WeightedPoints
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context
from mfhpc.surrogates.data import TrainingData
from mfhpc.surrogates.learner import Learner
from mfhpc.surrogates.protocol import FailureEvent

_MOST_COST = 0.7  # A model that costs more than this share of an HF run is left out.
_MOST_MODELS = 3
_USELESS = 0.3  # A model whose rank correlation with HF is lower says little.
_LATEST_CHANGE = 0.6  # After this share of the budget, too little is left for another pool.


class LfModels:
    """An LF model either runs at every point of the pool, or is emulated, or is given up.

    While the pool has no LF runs, the `running` models are run only at HF's points. That shows what
    their own outputs would be worth.
    """

    def __init__(self, context: Context, settings: Settings) -> None:
        self._context, self._settings, costs = context, settings, context.costs
        self._offered = sorted(costs.keys() - {"hf"}, key=lambda name: (costs[name], name))
        self._affordable = [m for m in self._offered if costs[m] <= _MOST_COST * costs["hf"]]
        count = min(len(self._affordable), _MOST_MODELS)
        places = np.linspace(0, len(self._affordable) - 1, count).round().astype(int)
        self.running: Models = tuple(self._affordable[place] for place in places)
        self.emulators: dict[str, Emulator] = {}
        self.dropped: list[str] = []
        self.correlations: dict[str, float] = {}  # of each model's ranks with HF's

    @property
    def can_emulate(self) -> bool:
        return bool(self.running) and self._context.dim <= self._settings.most_coordinates

    @property
    def will_emulate(self) -> bool:
        """Whether emulators are tried. A fixed r asks for the models' own runs."""
        return self.can_emulate and not self._context.budget.r

    def can_pay_for_pool(self) -> bool:
        runs = self._context.budget.total / self._context.costs["hf"]
        points = self._settings.lf_share * runs / self.price(self.running)
        return points >= self._settings.least_paid_points

    def options(self) -> list[Models]:
        """List the sets of models that are compared: none, each alone, and all that are running."""
        return list(dict.fromkeys([(), *((model,) for model in self.running), self.running]))

    def price(self, models: Models) -> float:
        """Return the cost of running these models at one point, in HF runs."""
        return sum(self._context.costs[model] for model in models) / self._context.costs["hf"]

    def points_per_run(self, pool: Pool) -> float:
        """Return how many further points the pool should get for each HF run."""
        if not pool.lf_models:
            return 0.0
        runs = self._context.budget.total / self._context.costs["hf"]
        wanted = pool.lf_share / (1 - pool.lf_share) / self.price(pool.lf_models)
        return min(wanted, max(pool.most_points / runs, 10))

    def judge(
        self,
        pool: Pool,
        candidates: WeightedPoints,
        p: Floats,
        event: FailureEvent,
        learners: Mapping[Models, Learner],
        progress: float,
    ) -> Worth | None:
        """Say which models the pool should run from now on. None leaves all as it is.

        `p` is the probability of the event at the candidates, by the surrogate in use.
        """
        in_use, trial = pool.lf_models, self._settings.trial_period
        if self._are_useless(pool) or (not in_use and progress > _LATEST_CHANGE):
            return Worth([], 0.0)
        if (total := float(candidates.weights @ p)) <= NEGLIGIBLE:
            return None
        # h and c are the CoV from one HF run and from one point of the pool. See `worth`.
        h = float(candidates.weights @ np.sqrt(p * (1 - p))) / total
        c = math.sqrt(candidates.variance(p)[0] * candidates.cost) / total
        prices = {models: self.price(models) for models in learners}
        errors = {models: learner.recent_error() for models, learner in learners.items()}
        are_tested = not np.isnan(list(errors.values())).any()
        if in_use:
            must_stay = pool.follows_lf or self._context.budget.r
            on_trial = are_tested and trial <= progress <= _LATEST_CHANGE and not must_stay
            rivals = {models: learners[models].surrogate for models in learners if on_trial}
            return best_set(h_on_pool(candidates, p, event, rivals) | {in_use: h}, c, prices)
        if not are_tested:
            return None
        # h falls about as one over the runs, so it is extrapolated to the whole budget. A pool with
        # LF runs is noisier than this one, since its density is fitted to fewer points.
        worth = best_set(h_by_errors(h * progress, errors), 2 * c, prices)
        return worth if worth.models or progress >= trial else None

    def _are_useless(self, pool: Pool) -> bool:
        """Say whether the running models are too weakly correlated with HF to be of use."""
        correlations = np.array([self.correlations.get(model, 1.0) for model in self.running])
        if pool.follows_lf:
            return bool(correlations.max() < _USELESS)
        # A model that points the wrong way can still teach a surrogate.
        return not pool.lf_models and bool(np.abs(correlations).max() < _USELESS)

    def keep(self, models: Models) -> None:
        """Stop running all other models."""
        self.dropped += [m for m in self.running if m not in (*models, *self.emulators)]
        self.running = models

    def correlate(self, data: TrainingData) -> None:
        """Update `correlations`, on the first runs, which are spread most widely.

        A model's emulator stands in for it if it has never run beside HF.
        """
        first, context = slice(80), self._context
        points, high = data.points.take(first), context.limit_state("hf").g(data.margins[first])
        unknown = self.emulators.keys() - self.correlations.keys() - points.lf.keys()
        emulated = {model: self.emulators[model].margins(points.u) for model in sorted(unknown)}
        for model, low in (emulated | dict(points.lf)).items():
            pair = np.array([context.limit_state(model).g(low), high])
            ranks = stats.rankdata(pair[:, ~np.isnan(pair).any(axis=0)], axis=1)
            if ranks.shape[1] >= 12:
                varies = ranks.std(axis=1).all()
                self.correlations[model] = float(np.corrcoef(ranks)[0, 1]) if varies else 0.0

    def warnings(self) -> Iterator[str]:
        for name, value in self.correlations.items():
            if value < _USELESS:
                fault = "points the wrong way" if value < -_USELESS else "says little about hf"
                yield (
                    f"{name} {fault}: its rank correlation with hf is {value:.2f}. The estimate "
                    "is still valid. Check that model and its limit, or remove it."
                )
        for name in self._offered:
            if name not in self._affordable:
                yield f"{name} was not used: it costs more than {_MOST_COST} of a run of hf."
            elif name not in (*self.running, *self.emulators, *self.dropped):
                yield (
                    f"{name} was not used: at most {_MOST_MODELS} LF models are. "
                    "`mfhpc rank` helps to choose."
                )
