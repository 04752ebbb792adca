"""Multifidelity Monte Carlo under an importance density that is fitted to an LF model.

Kang, "Multifidelity rare event simulation", section 2.3.2.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

from mfhpc.methods.base import Plan, guiding_model
from mfhpc.methods.base.rounds import LEAST_RUNS
from mfhpc.methods.mfmc import LEAST_N_Q, ControlKeys, Mfmc
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.cross_entropy import SEARCH_SHARE, Search, SearchKeys, least_search
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.fixed_split import require_at_least, too_small
from mfhpc.sampling.variance.control_variates import Nested
from mfhpc.sampling.weighted import WeightedSample


class MfcvisKeys(ControlKeys, SearchKeys):
    model: str | None = None


class Mfcvis(Mfmc):
    Keys: ClassVar[type[Options]] = MfcvisKeys
    can_fix = ("n_e", "n_q", "r")
    stage = "importance sampling"
    revision = 2

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        costs = {m: cost for m, cost in context.costs.items() if keys.model or m in self.lf_models}
        self.search = Search(context, [guiding_model(keys.model, costs)], keys)
        self.follows(self.search.models[0])

    @classmethod
    def check_models(cls, keys: Any, models: Sequence[str]) -> None:
        super().check_models(keys, models)
        guiding_model(keys.model, dict.fromkeys(models, 0.0))

    def _kept(self) -> float:
        """Return the least cost that must be kept back for the sampling."""
        return (self.context.budget.n_q or LEAST_RUNS) * float(self._costs().sum())

    def least_budget(self) -> float:
        require_at_least(self.context.budget, "n_q", LEAST_N_Q)
        budget, points, k = (
            self.context.budget,
            least_search(self.context, self.keys),
            len(self.lf_models),
        )
        if budget.r is None:
            return points * self.search.cost + self._kept()
        if (budget.r - k) * (budget.n_q or math.inf) < points or budget.r == k:
            raise too_small("r", k + points / (budget.n_q or points))
        n_q = budget.n_q or max(LEAST_RUNS, math.ceil(points / (budget.r - k)))
        return n_q * (float(self._costs().sum()) + (budget.r - k) * self.search.cost)

    def _allowance(self) -> int:
        """Return the number of points that the search may still take."""
        context, budget, cost = self.context, self.context.budget, self.search.cost
        if budget.n_e:
            return min(budget.n_e - self.search.points, context.affordable(*self.search.models))
        points = min(SEARCH_SHARE * context.remaining, context.remaining - self._kept()) / cost
        if budget.r is not None:
            spare = budget.r - len(self.lf_models)
            n_q = budget.n_q or context.remaining / (self._costs().sum() + spare * cost)
            points = min(points, spare * n_q / 2)
        return max(int(points), 0 if self.search.levels else least_search(context, self.keys))

    def plan(self) -> Plan:
        n_e = self.context.budget.n_e or self.search.expected(self._allowance())
        calls = self._plan(self.context.remaining - n_e * self.search.cost, n_e)
        (model,) = self.search.models
        calls[model] = calls.get(model, 0) + n_e
        return Plan(calls, workers=min(calls["hf"], self.round_runs()), n_e=n_e)

    def _controls(self, name: str) -> Nested:
        return Nested(self.context, name, self.lf_models, self.search.density)

    async def prepare(self) -> None:
        """Run the search, or continue it if the budget cut it short.

        If a continued search converges, sampling begins anew.
        """
        search, begun = self.search, self.latest is not None
        if not search.ended and (not begun or self.context.remaining > self._kept()):
            await search.run(self._allowance(), use_all=self.context.budget.n_e is not None)
            if search.converged or not begun:
                name = f"samples/{search.models[0]}/{search.levels}"  # the points of `mfis`
                self.controls, self.latest = self._controls(name), None

    async def collect(self, lag: int) -> Estimate | None:
        if (estimate := await super().collect(lag)) is None:
            return None
        return replace(estimate, n_e=self.search.points).with_warnings(*self.search.warnings())

    def sample(self) -> WeightedSample | None:
        return self.controls.logs["hf"].stream.sample()
