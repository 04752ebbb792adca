"""Importance sampling of HF, from densities that are fitted to where guiding models fail."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from mfhpc.errors import StudyError
from mfhpc.methods.base import Plan
from mfhpc.methods.base.rounds import LEAST_RUNS, InRounds
from mfhpc.sampling.context import Context, gather, shares
from mfhpc.sampling.densities.cross_entropy import SEARCH_SHARE, Search, least_search
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.fixed_split import fixed_hf_runs, require_at_least, too_small
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.variance.failures import FailureLog
from mfhpc.sampling.weighted import WeightedSample


class ImportanceSampling(InRounds):
    """A method that fits one density to each guiding model, and samples HF from them all."""

    can_fix: ClassVar[tuple[str, ...]] = ("n_e", "n_q", "r")
    stage = "importance sampling"
    revision = 2

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        self.searches = [Search(context, [model], keys) for model in self._guides()]
        if "hf" not in self._guides():
            self.follows(max(self._guides(), key=context.costs.__getitem__))
        self._point_cost = sum(search.cost for search in self.searches)
        self._least_runs = LEAST_RUNS * len(self.searches)
        self.logs: list[FailureLog] = []
        self._rounds: list[list[int]] = []  # the size of each log after each
        self._decisions = self._sampled = 0

    @abstractmethod
    def _guides(self) -> list[str]:
        """Return the models that each get a density fitted to their failures."""

    def _failure_log(self, stream: Stream) -> FailureLog:
        return FailureLog(stream)

    def _estimate(self, sizes: list[int], errors_safe: bool) -> Estimate:
        (log,), (size,) = self.logs, sizes
        return log.estimate(size, errors_safe)

    def _fixed_sizes(self) -> tuple[int | None, int | None]:
        """Return the points of each search and the HF runs, each None unless it is fixed."""
        budget, k = self.context.budget, len(self.searches)
        n_e, n_q = budget.n_e, budget.n_q
        if budget.r is not None:
            costs = self.context.costs["hf"], self._point_cost / k
            n_q = int(n_e / budget.r) if n_e and not n_q else fixed_hf_runs(budget, *costs)
            assert n_q is not None
            n_e = n_e or int(budget.r * n_q)
        return None if n_e is None else n_e // k, n_q

    def least_budget(self) -> float:
        budget, k = self.context.budget, len(self.searches)
        points, runs = least_search(self.context, self.keys, k), budget.n_q or self._least_runs
        if budget.r is not None and budget.n_e:
            runs = budget.n_q or int(budget.n_e / budget.r)
        elif budget.r is not None:
            runs = budget.n_q or max(runs, math.ceil(k * points / budget.r))
            if budget.r * runs < k * points:
                raise too_small("r", k * points / runs)
            points = math.ceil(budget.r * runs / k)
        require_at_least(self.context.budget, "n_q", 2 * k)
        if runs < 2 * k:
            raise StudyError("leaves too few runs of hf with this n_e. Lower it.", "budget.r")
        return points * self._point_cost + runs * self.context.costs["hf"]

    def _allowance(self) -> int:
        """Return the number of points that each search may still take."""
        context, (points, runs) = self.context, self._fixed_sizes()
        kept = max((runs or 0) - context.calls["hf"], self._least_runs) * context.costs["hf"]
        if points is None:
            max_cost = min(SEARCH_SHARE * context.remaining, context.remaining - kept)
            least = 0 if self.logs else least_search(context, self.keys)
            return max(int(max_cost / self._point_cost), least)
        return min(points - self.searches[0].points, context.affordable(*self._guides()))

    def plan(self) -> Plan:
        context, (points, runs) = self.context, self._fixed_sizes()
        calls = {s.models[0]: points or s.expected(self._allowance()) for s in self.searches}
        max_cost = context.remaining - sum(n * context.costs[model] for model, n in calls.items())
        runs = runs or int(max_cost / context.costs["hf"] + 1e-9) + calls.get("hf", 0)
        return Plan({**calls, "hf": runs}, workers=min(runs, self.round_runs()))

    async def prepare(self) -> None:
        """Run the searches, or continue those that the budget cut short.

        If a continued search converges, sampling begins anew.
        """
        going = [search for search in self.searches if not search.ended]
        allowance, fixed = max(self._allowance(), 0), self._fixed_sizes()[0] is not None
        await gather(self.context, (search.run(allowance, fixed) for search in going))
        better = any(search.converged for search in going) and self._room() >= self._least_runs
        if better or not self.logs:
            levels = sum(search.levels for search in self.searches)
            names = [f"samples/{search.models[0]}/{levels}" for search in self.searches]
            self.densities = [search.density for search in self.searches]
            self.logs = [
                self._failure_log(Stream(self.context, name, "hf", density))
                for name, density in zip(names, self.densities, strict=True)
            ]
            self._rounds, self.latest = [], None

    def _room(self) -> int:
        """Return how many HF runs can still be made. A fixed n_q does not count timing runs."""
        made = self._sampled + sum(s.points for s in self.searches if "hf" in s.models)
        return int(min(self.context.affordable("hf"), (self._fixed_sizes()[1] or math.inf) - made))

    async def spend(self) -> bool:
        cost, done = self.context.costs["hf"], sum(log.asked for log in self.logs)
        runs = min(math.ceil(self.round_cost(done * cost) / cost), self._room())
        self._decisions += 1
        if (runs := self.context.decide(f"runs/{self._decisions}", runs)) <= 0:
            return False
        self._sampled += runs
        self._rounds.append(shares(done + runs, len(self.logs)))
        for log, size in zip(self.logs, self._rounds[-1], strict=True):
            await log.extend(size)
        return True

    async def collect(self, lag: int) -> Estimate | None:
        if len(self._rounds) <= lag:
            return None
        sizes = self._rounds[-1 - lag]
        for log, size in zip(self.logs, sizes, strict=True):
            await log.wait(size)
        errors = sum(log.errors(size) for log, size in zip(self.logs, sizes, strict=True))
        estimate = self.apply_on_error(lambda safe: self._estimate(sizes, safe), errors, sum(sizes))
        found = " ".join(
            f"The density is fitted to {s.models[0]}, on {s.points:,} runs." for s in self.searches
        )
        return replace(
            estimate.with_warnings(*(warning for s in self.searches for warning in s.warnings())),
            diagnostics={"summary": found, **estimate.diagnostics},
            n_e=sum(search.points for search in self.searches if "hf" not in search.models),
        ).with_diagnostics(components={s.models[0]: len(s.fitted.shares) for s in self.searches})

    def sample(self) -> WeightedSample | None:
        """Return all HF runs, each weighted against the mixture of all the densities."""
        streams = [log.stream for log in self.logs if log.stream.seen]
        parts = [stream.sample() for stream in streams]
        for i, part in enumerate(parts if len(parts) > 1 else ()):
            each = [s.seen / np.maximum(s.density.weights(part.u), 1e-300) for s in streams]
            parts[i] = part.times(each[i] / sum(each))
        return WeightedSample.join(parts)
