"""Multifidelity Monte Carlo: the LF models' failure indicators are control variates.

Kang, "Multifidelity rare event simulation". Equation numbers are from there. The paper takes its
correlations from free runs. Here the first rounds are the pilot, and count toward the estimate.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.methods.base import Plan, choose_lf_models
from mfhpc.methods.base.rounds import LEAST_RUNS, InRounds
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.gaussians import Gaussians
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.fixed_split import require_at_least
from mfhpc.sampling.variance.allocation import MOST_RATIO, fill, nested_ratios
from mfhpc.sampling.variance.control_variates import Nested

LEAST_N_Q = 8
_PILOT_FAILURES = 4  # of hf: with fewer, a correlation is a guess
_TRIAL_FAILURES = 30  # until so many, a model that costs little is not given up


class ControlKeys(Options):
    models: list[str] | None = Field(None, min_length=1)


class MfmcKeys(ControlKeys):
    correlations: dict[str, Annotated[float, Field(gt=-1, lt=1)]] = Field(default_factory=dict)
    alphas: dict[str, float] = Field(default_factory=dict)


def _by_model(given: Mapping[str, float], lf_models: Sequence[str], key: str) -> dict[str, float]:
    """Return the option `key` by model name. If it is given, it must cover every LF model."""
    if not given:
        return {}
    names = choose_lf_models(list(given), lf_models, key)
    if missing := [model for model in lf_models if model not in names]:
        raise StudyError(f"lacks {missing[0]}. Add it, or leave it out of `models`.", key)
    return dict(zip(names, given.values(), strict=True))


class Mfmc(InRounds):
    Keys: ClassVar[type[Options]] = MfmcKeys
    can_fix: ClassVar[tuple[str, ...]] = ("n_q", "r")

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        self.lf_models, self.correlations, self.alphas = self._parse_keys(keys, list(context.costs))
        self.controls = Nested(context, "samples", self.lf_models, Gaussians.nominal(context.dim))
        self._rounds = 0

    @classmethod
    def _parse_keys(
        cls, keys: Any, models: Sequence[str]
    ) -> tuple[list[str], dict[str, float], dict[str, float]]:
        """Return the LF models, and their correlations and weights if the study gives them."""
        lf_models = choose_lf_models(keys.models, models, "models")
        given = keys if isinstance(keys, MfmcKeys) else MfmcKeys(models=None)
        correlations = _by_model(given.correlations, lf_models, "correlations")
        return lf_models, correlations, _by_model(given.alphas, lf_models, "alphas")

    @classmethod
    def check_models(cls, keys: Any, models: Sequence[str]) -> None:
        cls._parse_keys(keys, models)

    def _costs(self) -> Floats:
        return np.array([self.context.costs[model] for model in self.controls.models])

    def least_budget(self) -> float:
        require_at_least(self.context.budget, "n_q", LEAST_N_Q)
        budget, costs, k = self.context.budget, self._costs(), len(self.lf_models)
        require_at_least(budget, "r", k)  # each LF model runs wherever hf does
        further = ((budget.r or k) - k) * costs[1:].min()
        return (budget.n_q or LEAST_RUNS) * float(costs.sum() + further)

    def _expected_ratios(self) -> Floats:
        """Return the ratios to plan with, assuming correlations of 0.9 where none are given."""
        correlations = [self.correlations.get(model, 0.9) for model in self.controls.models]
        return nested_ratios(np.array(correlations), self._costs())

    def _plan(self, max_cost: float, explored: int) -> dict[str, int]:
        costs, models = self._costs(), self.controls.models
        ratios, most = self._apply_fixed(self._expected_ratios(), max_cost, explored)
        sizes = fill(ratios, costs, np.zeros(len(models), int), max_cost, most)
        return dict(zip(models, sizes.tolist(), strict=True))

    def plan(self) -> Plan:
        calls = self._plan(self.context.remaining, 0)
        return Plan(calls, workers=min(calls["hf"], self.round_runs()))

    def _failures(self) -> int:
        log, n = self.controls.logs["hf"], self.controls.sizes.get("hf", 0)
        return len(log.failures(0, n, self.errors_safe)[0])

    def _ratios(self) -> Floats:
        """Return the runs of each model in use for one run of HF."""
        costs, models, failures = self._costs(), self.controls.models, self._failures()
        if self.correlations:
            return nested_ratios(np.array([self.correlations.get(m, 1.0) for m in models]), costs)
        if failures < _PILOT_FAILURES:
            return np.ones(len(models))
        on_trial = (failures < _TRIAL_FAILURES) & (costs * len(self.lf_models) <= costs[0] / 8)
        return np.maximum(self.controls.ratios(costs), on_trial)

    def _apply_fixed(self, ratios: Floats, max_cost: float, elsewhere: int) -> tuple[Floats, float]:
        """Scale the ratios to meet a fixed n_q or r with `max_cost`.

        Return them, and the most HF runs that they allow.

        `elsewhere` is the number of LF calls that count toward r but are not among these.
        """
        budget, costs = self.context.budget, self._costs()
        if budget.n_q is None and budget.r is None:
            return ratios, math.inf
        if budget.r is not None and not ratios[1:].any():
            ratios = np.ones(len(ratios))
        shared, further = np.minimum(ratios, 1), np.maximum(ratios - 1, 0)
        if not further.any():
            further = np.append(0, shared[1:] * (budget.r is not None))
        if not further.any():
            return ratios, budget.n_q or math.inf
        further /= further.sum()
        pair, each, k = costs @ shared, costs @ further, shared[1:].sum()
        n_q = budget.n_q or (max_cost + elsewhere * each) / (pair + ((budget.r or k) - k) * each)
        calls = min((max_cost / n_q - pair) / each, MOST_RATIO)
        if budget.r is not None:
            calls = min((max_cost / n_q - pair) / each, budget.r - k - elsewhere / n_q)
        return shared + max(calls, 0) * further, n_q

    async def spend(self) -> bool:
        context, controls, costs = self.context, self.controls, self._costs()
        done = np.array([controls.asked(model) for model in controls.models])
        spent = float(costs @ done)
        elsewhere = sum(context.calls.values()) - context.calls["hf"] - int(done[1:].sum())
        ratios, most = self._apply_fixed(self._ratios(), spent + context.remaining, elsewhere)
        least = np.where(ratios > 0, np.maximum(done, 2), done)
        for max_cost in (self.round_cost(spent), context.remaining):
            sizes = fill(ratios, costs, least, spent + max_cost, most)
            if (sizes > done).any():
                break
        used = {m: int(n) for m, n, r in zip(controls.models, sizes, ratios, strict=True) if r}
        self._rounds += 1
        return await controls.extend(context.decide(f"sizes/{self._rounds}", used))

    def _alphas(self, errors_safe: bool) -> dict[str, float]:
        return self.alphas or self.controls.alphas(errors_safe)

    def _estimate(self, errors_safe: bool) -> Estimate:
        estimate = self.controls.estimate(self._alphas(errors_safe), errors_safe)
        if (p := estimate.diagnostics.get("negative_sum")) is None:
            return estimate
        return estimate.with_warnings(
            f"The control variates gave {p:.2g}, which is no probability: so few runs of hf "
            "failed that the correction outweighed them. This is the estimate from hf alone."
        )

    async def collect(self, lag: int) -> Estimate | None:
        controls = self.controls
        if not await controls.collect(lag):
            return None
        n = controls.sizes["hf"]
        return self._explain(self.apply_on_error(self._estimate, controls.logs["hf"].errors(n), n))

    def _explain(self, estimate: Estimate) -> Estimate:
        """Add the diagnostics and the summary that say what each LF model contributed."""
        controls, n = self.controls, self.controls.sizes["hf"]
        used = [model for model in controls.models[1:] if controls.sizes[model] > n]
        if not used and self._failures() < _TRIAL_FAILURES and len(controls.models) > 1:
            estimate = estimate.with_warnings(
                f"The pilot took the whole budget: {self._failures()} of {n:,} runs of hf failed, "
                "too few to learn in time what the LF models are worth. This is the estimate "
                "from hf alone. Raise the budget, or use a method with importance sampling."
            )
        seen = dict(zip(controls.models[1:], controls.correlations()[1:].tolist(), strict=True))
        summary = [f"{m} is a control variate, with correlation {seen[m]:.2f}." for m in used]
        if dropped := [model for model in self.lf_models if model not in controls.models]:
            summary.append(f"Not worth their cost: {', '.join(dropped)}.")
        return estimate.with_diagnostics(
            correlations=seen,
            alphas={model: self._alphas(self.errors_safe)[model] for model in used},
            dropped=dropped,
            summary=" ".join(summary),
        )
