"""Additive fusion: the coarsest model's probability, plus what each finer model changes in it.

Proppe, "Multifidelity reliability estimation", Eq. 2 and section 4.1. Each term has its own
importance density, half of which is aimed at where its two models disagree.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from pydantic import Field

from mfhpc.arrays import Floats, Ints
from mfhpc.methods.base import Plan, choose_lf_models
from mfhpc.methods.base.rounds import LEAST_RUNS, InRounds
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.cross_entropy import SEARCH_SHARE, Search, SearchKeys, least_search
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate, add_variances
from mfhpc.sampling.variance.allocation import MOST_RATIO, fill
from mfhpc.sampling.variance.telescoping import TelescopingTerm


class TelescopingKeys(SearchKeys):
    models: list[str] | None = Field(None, min_length=1)  # coarsest first; by default, by cost
    selective: bool = False


class Telescoping(InRounds):
    Keys = TelescopingKeys
    stage = "importance sampling"

    def __init__(self, context: Context, keys: TelescopingKeys) -> None:
        super().__init__(context, keys)
        lf_models = choose_lf_models(keys.models, list(context.costs), "models")
        models = [
            *(lf_models if keys.models else sorted(lf_models, key=context.costs.__getitem__)),
            "hf",
        ]
        self.terms: list[Sequence[str]] = [models[:1], *pairwise(models)]
        self._names = [" less ".join(reversed(term)) for term in self.terms]
        self.follows(models[-2], look=False)  # the search needs a weighted sample of hf
        self.searches = [Search(context, term, keys) for term in self.terms]
        self._costs = np.array([search.cost for search in self.searches])
        self.levels: list[TelescopingTerm] = []
        self._rounds = self._decisions = 0

    @classmethod
    def check_models(cls, keys: TelescopingKeys, models: Sequence[str]) -> None:
        choose_lf_models(keys.models, models, "models")

    @classmethod
    def steered_by(cls, keys: TelescopingKeys, model: str, step: str) -> bool:
        return super().steered_by(keys, model, step) or (
            keys.selective and step.endswith("/coarse")
        )

    def least_budget(self) -> float:
        points = least_search(self.context, self.keys) + LEAST_RUNS
        return points * float(self._costs.sum()) * (1 + 1e-9)

    def _allowances(self) -> list[int]:
        """Return the points for each search: its least, and an equal part of what can be spared."""
        spare = (
            SEARCH_SHARE * max(self.context.remaining - self.least_budget(), 0) / len(self.terms)
        )
        return [least_search(self.context, self.keys) + int(spare / cost) for cost in self._costs]

    def plan(self) -> Plan:
        searched = np.array(list(map(Search.expected, self.searches, self._allowances())))
        max_cost = self.context.remaining - float(self._costs @ searched)
        points = searched + fill(self._ratios(), self._costs, 0 * searched, max_cost)
        calls = dict.fromkeys(("hf", *self.terms[0], *(term[0] for term in self.terms)), 0)
        for term, n in zip(self.terms, points.tolist(), strict=True):
            for model in term:
                calls[model] += n
        return Plan(calls, workers=min(calls["hf"], self.round_runs()))

    async def prepare(self) -> None:
        """Run the searches, or continue if the budget cut the first one short.

        If the continued search converges, sampling begins anew.
        """
        context, first, allowances = self.context, self.searches[0], self._allowances()
        if first.ended or (self.levels and context.remaining < self.least_budget()):
            return
        await first.run(allowances[0])
        if self.levels and not first.converged:
            return
        self.levels = [
            TelescopingTerm(context, f"terms/{first.levels}/0", first.models, first.density)
        ]
        self._rounds, self.latest = 0, None
        for i, term in enumerate(self.terms[1:], 1):
            search = Search(context, term, self.keys, f"differences/{first.levels}")
            search.fitted, self.searches[i] = self.searches[i - 1].fitted, search
            await search.run(allowances[i])
            name = f"terms/{first.levels}/{i}"
            band = (
                context.decide(f"{name}/band", _band(search.elite)) if self.keys.selective else None
            )
            # The models can disagree anywhere along the limit surface, and the search has seen
            # only a few such points. The first term's density covers the whole surface.
            density = search.fitted.mixed(first.fitted).with_defensive(self.keys.defensive)
            self.levels.append(TelescopingTerm(context, name, term, density, band))

    def _ratios(self) -> Floats:
        """Return sizes in proportion to deviation / sqrt(cost), as in multilevel Monte Carlo."""
        ratios = 1 / np.sqrt(self._costs)
        if self.latest is not None:
            spreads = [
                v.variance(self.errors_safe)[0] * v.differences[0].n / v.cost for v in self.levels
            ]
            ratios = np.sqrt(spreads)
        return np.minimum(ratios / ratios[-1], MOST_RATIO)

    async def spend(self) -> bool:
        context, before = self.context, self.context.remaining
        costs = np.array([level.cost for level in self.levels])
        done: Ints = np.array([level.asked for level in self.levels])
        spent = float(costs @ done)
        sizes = fill(
            self._ratios(), costs, np.maximum(done, LEAST_RUNS), spent + self.round_cost(spent)
        )
        self._decisions += 1
        sizes = context.decide(f"sizes/{self._decisions}", sizes)
        for level, size in reversed(list(zip(self.levels, sizes.tolist(), strict=True))):
            await level.extend(self._rounds, size)
        self._rounds += context.remaining < before
        return context.remaining < before

    def _estimate(self, errors_safe: bool) -> Estimate:
        top = self.levels[-1]
        alone = top.fine[errors_safe]
        if alone.total == 0:
            return Estimate.none_found(ZERO_COUNT_BOUND / alone.n * top.largest_weight)
        if (p := sum(level.differences[errors_safe].mean for level in self.levels)) <= 0:
            return Estimate.from_variance(alone.mean, *alone.variance(1 / alone.n)).with_warnings(
                f"The telescoping sum came to {p:.2g}, which is no probability: its terms are far "
                "larger than their sum. This is the estimate from the runs of hf alone."
            )
        parts = [level.variance(errors_safe) for level in self.levels]
        variance, dof = add_variances(*parts)
        shares = {name: v / variance for name, (v, _) in zip(self._names, parts, strict=True)}
        return Estimate.from_variance(p, variance, dof).with_diagnostics(variance_share=shares)

    async def collect(self, lag: int) -> Estimate | None:
        if self._rounds <= lag:
            return None
        for level in self.levels:
            await level.collect(self._rounds - 1 - lag)
        top, safe = self.levels[-1], self.errors_safe
        estimate = self.apply_on_error(self._estimate, top.errors, top.seen)
        named = dict(zip(self._names, self.levels, strict=True))
        return estimate.with_warnings(*self.searches[0].warnings()).with_diagnostics(
            terms={name: level.differences[safe].mean for name, level in named.items()},
            deviations={name: level.variance(safe)[0] ** 0.5 for name, level in named.items()},
            refined=self.levels[-1].refined / self.levels[-1].asked,
        )


def _band(g: Floats) -> list[float] | None:
    """Return the range of coarse g in which errors like these pairs' could change the outcome."""
    g = g[np.isfinite(g).all(axis=1)]
    errors = g[:, 0] - g[:, 1]
    return [errors.min(initial=0), errors.max(initial=0)] if len(g) else None
