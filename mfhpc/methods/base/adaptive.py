"""What `auto` and `kde-ais` have in common: batches that overlap by a fixed lag."""

import math
from abc import abstractmethod
from collections import deque
from dataclasses import replace
from typing import ClassVar, Generic, NamedTuple, TypeVar

from pydantic import Field

from mfhpc.errors import StudyError
from mfhpc.methods.base import Plan
from mfhpc.methods.base.rounds import InRounds
from mfhpc.options import Options
from mfhpc.sampling.adaptive.guide import LEAST_EXPLORATION, Guide
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.pins import pinned_hf_runs, require_at_least
from mfhpc.sampling.surrogates.surrogate import Evidence

Batch = TypeVar("Batch")

LF_SHARE = 0.3  # of a round's cost, until it is known what the cheap models are worth
_LEAST_N_Q = 60
_LEAST_BATCH = 8
_GROWTH = 0.15  # a late batch, as a share of all before it
_EXPLORATION_SHARE = 0.08
_DEAREST = 0.7  # a model that costs more than this share of an HF run is left out
_USELESS = 0.3  # a rank correlation with HF


class AdaptiveKeys(Options):
    batch: int | None = Field(None, ge=_LEAST_BATCH)  # HF runs in a round, at the least
    lag: int = Field(2, ge=1, le=16)  # batch k is designed from the batches up to k - lag


class Round(NamedTuple):
    number: int
    max_cost: float
    most: int  # HF runs that the budget allows
    n_q: int | None  # HF runs, where the pins fix them
    cheap_calls: int | None  # the same, of all cheap models together

    def runs(self, each: float, aside: float = 0.0) -> int:
        """HF runs at this price each, once `aside` is taken from the round's cost."""
        nudge = -1e-9 if aside else 1e-9  # round-off must neither pass the budget nor waste a run
        return self.n_q or min(self.most, max(1, int((self.max_cost - aside) / each + nudge)))


class Adaptive(InRounds, Generic[Batch]):
    """Subclasses `design` a batch, `absorb` it when its runs are in, and `estimate`."""

    Keys: ClassVar[type[AdaptiveKeys]] = AdaptiveKeys
    pins = ("n_e", "n_q", "r")

    def __init__(self, context: Context, keys: AdaptiveKeys) -> None:
        super().__init__(context, keys)
        self.lag, costs = keys.lag, context.costs
        self.offered = sorted(costs.keys() - {"hf"}, key=lambda name: (costs[name], name))
        self.models = [name for name in self.offered if costs[name] <= _DEAREST * costs["hf"]]
        self.evidence = Evidence(context, self.models)
        self.guide = Guide(context, self.evidence)
        self.rounds = self.n_q = self.cheap_calls = 0
        self.spent = 0.0  # in rounds, so not on exploration
        self._pending: deque[Batch] = deque()

    @abstractmethod
    async def design(self, round_: Round) -> Batch:
        """Start a batch of HF runs, and add to `n_q` and `cheap_calls`."""

    @abstractmethod
    async def absorb(self, batch: Batch) -> None: ...

    @abstractmethod
    def estimate(self) -> Estimate: ...

    @property
    def pair_cost(self) -> float:
        """Of an HF run, together with the cheap runs at its point."""
        return sum(self.context.costs[name] for name in ("hf", *self.models))

    def _pinned_n_q(self) -> int | None:
        return pinned_hf_runs(self.context.budget, *self._pinned_costs())

    def _pinned_costs(self) -> tuple[float, float]:
        """An HF run with r cheap ones costs the first, plus r times the second.

        Each cheap model runs at the HF run's point, and the cheapest takes the rest of r.
        """
        cheapest = self.context.costs[self.offered[0]] if self.offered else 0.0
        return self.pair_cost - len(self.models) * cheapest, cheapest

    def least_budget(self) -> float:
        budget, costs = self.context.budget, self.context.costs
        if not self.models and (budget.n_e or budget.r):
            pin = "n_e" if budget.n_e else "r"
            raise StudyError("needs a model that is cheaper than hf. Remove it.", f"budget.{pin}")
        require_at_least(budget, "n_q", _LEAST_N_Q)
        require_at_least(budget, "n_e", LEAST_EXPLORATION)
        n_q, n_e = budget.n_q or max(_LEAST_N_Q, 3 * (self.keys.batch or 0)), budget.n_e or 0
        if budget.r is None:
            return n_q * self.pair_cost + (n_e and n_e * costs[self.models[0]])
        needed = len(self.models) + n_e / max(self._pinned_n_q() or 0, n_q)
        require_at_least(budget, "r", needed)
        hf_cost, lf_cost = self._pinned_costs()
        return n_q * (hf_cost + budget.r * lf_cost)

    def _exploration(self) -> int:
        budget, remaining = self.context.budget, self.context.remaining
        if not self.models or budget.n_e:
            return budget.n_e or 0
        n_q = self._pinned_n_q()
        max_cost = min(
            _EXPLORATION_SHARE * remaining, remaining - (n_q or _LEAST_N_Q) * self.pair_cost
        )
        max_cost = min(max_cost, 400 * self.context.costs["hf"])
        calls = max_cost / self.context.costs[self.models[0]]
        if budget.r is not None and n_q:
            calls = min(calls, (budget.r - len(self.models)) * n_q / 3)
        return int(calls) if calls >= LEAST_EXPLORATION else 0

    def _batch(self, expected_n_q: float) -> int:
        default = min(max(round(expected_n_q / 14), _LEAST_BATCH), 64)
        return self.keys.batch or default

    def plan(self) -> Plan:
        costs, remaining = self.context.costs, self.context.remaining
        n_e = min(self._exploration(), self.context.budget.n_e or 5000)
        most = remaining / self.pair_cost
        calls = {
            name: int(
                min(
                    max(most, LF_SHARE * remaining / len(self.models) / costs[name]),
                    5e4 + 20 * most,
                )
            )
            for name in self.models
        }
        n_q = (remaining - sum(n * costs[name] for name, n in calls.items())) / costs["hf"]
        n_q = self._pinned_n_q() or int(n_q)
        if (r := self.context.budget.r) is not None:
            calls = dict.fromkeys(self.models, n_q) | {
                self.models[0]: int((r - len(self.models) + 1) * n_q)
            }
        workers = self._batch(n_q) * max(1, self.keys.lag - 1) // 3
        return Plan({"hf": n_q, **calls}, max(workers, 1), widen="batch", n_e=n_e)

    async def prepare(self) -> None:
        if self.rounds == 0 and (allowance := self._exploration()):
            await self.guide.explore(self.models[0], allowance, bool(self.context.budget.n_e))

    async def spend(self) -> bool:
        context = self.context
        if (round_ := self._next_round()) is None:
            return False
        self.stage, before = f"round {self.rounds + 1}", context.remaining
        context.report(self.stage)
        self._pending.append(await self.design(round_))
        self.rounds, self.spent = self.rounds + 1, self.spent + before - context.remaining
        return True

    async def collect(self, lag: int) -> Estimate | None:
        while len(self._pending) > lag:
            await self.absorb(self._pending.popleft())
        return self.estimate() if len(self.evidence) else None

    def progress(self) -> float:
        """The share of the work that has been asked for."""
        if pinned := self._pinned_n_q():
            return self.n_q / pinned
        return self.spent / (self.spent + self.context.remaining)

    def _next_round(self) -> Round | None:
        context, pinned = self.context, self._pinned_n_q()
        most = context.affordable("hf", *self.models)
        left: float = most if pinned is None else min(most, pinned - self.n_q)
        if left < (1 if pinned else 3):
            return None
        if pinned is None and self.n_q:
            left = min(left, context.remaining * self.n_q / self.spent)  # at the rate so far
        size = max(self._batch(self.n_q + left), 0 if self.keys.batch else _GROWTH * self.n_q)
        size = max(size, _GROWTH * self.n_q / 3)
        parts = max(1, round(left / size))
        max_cost = context.remaining / parts
        if pinned is None:
            return Round(self.rounds, max_cost, most, None, None)
        n_q, cheap = round(left / parts), None
        if context.budget.r is not None:
            cheap = int(
                (context.budget.r * pinned - self.guide.calls - self.cheap_calls) * n_q / left
            )
        return Round(self.rounds, context.remaining * n_q / left, most, n_q, cheap)

    def conclude(self, estimate: Estimate) -> Estimate:
        context, evidence = self.context, self.evidence
        agreement = {name: evidence.agreement(name) for name in evidence.cheap}
        for name, value in agreement.items():
            if value < _USELESS:
                fault = "points the wrong way" if value < -_USELESS else "says little about hf"
                estimate = estimate.with_warnings(
                    f"{name} {fault}: its rank correlation with hf is {value:.2f}. The estimate "
                    "is still valid. Check that model and its limit, or remove it."
                )
        for name in (name for name in self.offered if name not in agreement):
            estimate = estimate.with_warnings(
                f"{name} was not used: it costs nearly as much as hf."
            )
        if (target := context.budget.target_cov) and math.isfinite(estimate.cov):
            spent = context.budget.total - context.remaining
            needed = float(f"{spent * max(1.0, estimate.cov / target) ** 2:.2g}")
            advice = f" A budget of about {needed:,.10g} would reach target_cov."
            summary = estimate.diagnostics["summary"] + (advice if estimate.cov > target else "")
            estimate = estimate.with_diagnostics(budget_for_target_cov=needed, summary=summary)
        return replace(estimate, n_e=self.guide.calls).with_diagnostics(
            rounds=self.rounds,
            surprises=evidence.surprises,
            models_used=self.models,
            rank_correlation=agreement,
            levels=self.guide.levels,
        )
