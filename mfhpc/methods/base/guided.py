"""Importance sampling of HF, from densities that are fitted to where guiding models fail."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

from mfhpc.errors import StudyError
from mfhpc.methods.base import Plan
from mfhpc.methods.base.rounds import LEAST_RUNS, InRounds
from mfhpc.sampling.context import Context, gather, shares
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.search import SEARCH_SHARE, Search, least_search
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.tally import Tally


class Guided(InRounds):
    pins: ClassVar[tuple[str, ...]] = ("n_e", "n_q", "r")
    stage = "importance sampling"

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        self.searches = [Search(context, [model], keys) for model in self._guides()]
        self._point_cost = sum(search.cost for search in self.searches)
        self._least_runs = LEAST_RUNS * len(self.searches)
        self.tallies: list[Tally] = []
        self._rounds: list[list[int]] = []  # the size of each tally after each
        self._decisions = self._sampled = 0

    @abstractmethod
    def _guides(self) -> list[str]: ...

    def _tally(self, stream: Stream) -> Tally:
        return Tally(stream)

    def _estimate(self, sizes: list[int], sure: bool) -> Estimate:
        (tally,), (size,) = self.tallies, sizes
        return tally.estimate(size, sure)

    def _pinned(self) -> tuple[int | None, int | None]:
        """The points of each search and the HF runs, as far as the pins fix them."""
        budget, k = self.context.budget, len(self.searches)
        n_e, n_q = budget.n_e, budget.n_q
        if budget.r is not None:
            each = self.context.costs["hf"] + budget.r * self._point_cost / k
            n_q = n_q or int(n_e / budget.r if n_e else budget.total / each * (1 + 1e-12))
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
                problem = f"leaves too few LF calls to search. Give {math.ceil(k * points / runs)}."
                raise StudyError(problem, "budget.r")
            points = math.ceil(budget.r * runs / k)
        self.check_n_q(2 * k)
        if runs < 2 * k:
            raise StudyError("leaves too few runs of hf with this n_e. Lower it.", "budget.r")
        return points * self._point_cost + runs * self.context.costs["hf"]

    def _allowance(self) -> int:
        """The points that each search may still take."""
        context, (points, runs) = self.context, self._pinned()
        kept = max((runs or 0) - context.calls["hf"], self._least_runs) * context.costs["hf"]
        if points is None:
            money = min(SEARCH_SHARE * context.remaining, context.remaining - kept)
            least = 0 if self.tallies else least_search(context, self.keys)
            return max(int(money / self._point_cost), least)
        return min(points - self.searches[0].points, context.affordable(*self._guides()))

    def plan(self) -> Plan:
        context, (points, runs) = self.context, self._pinned()
        calls = {s.models[0]: points or s.expected(self._allowance()) for s in self.searches}
        money = context.remaining - sum(n * context.costs[model] for model, n in calls.items())
        runs = runs or int(money / context.costs["hf"] + 1e-9) + calls.get("hf", 0)
        return Plan({**calls, "hf": runs}, workers=min(runs, self.round_runs()))

    async def prepare(self) -> None:
        """A search that the budget cut short goes on. If it then arrives, sampling begins anew."""
        going = [search for search in self.searches if not search.ended]
        allowance, pinned = max(self._allowance(), 0), self._pinned()[0] is not None
        await gather(self.context, (search.run(allowance, pinned) for search in going))
        better = any(search.arrived for search in going) and self._room() >= self._least_runs
        if better or not self.tallies:
            levels = sum(search.levels for search in self.searches)
            names = [f"samples/{search.models[0]}/{levels}" for search in self.searches]
            self.densities = [search.density for search in self.searches]
            self.tallies = [
                self._tally(Stream(self.context, name, "hf", density))
                for name, density in zip(names, self.densities, strict=True)
            ]
            self._rounds, self.latest = [], None

    def _room(self) -> int:
        """The HF runs that can still be made. Those that measured its cost are beside a pin."""
        made = self._sampled + sum(s.points for s in self.searches if "hf" in s.models)
        return int(min(self.context.affordable("hf"), (self._pinned()[1] or math.inf) - made))

    async def spend(self) -> bool:
        cost, done = self.context.costs["hf"], sum(tally.asked for tally in self.tallies)
        runs = min(math.ceil(self.round_cost(done * cost) / cost), self._room())
        self._decisions += 1
        if (runs := self.context.decide(f"runs/{self._decisions}", runs)) <= 0:
            return False
        self._sampled += runs
        self._rounds.append(shares(done + runs, len(self.tallies)))
        for tally, size in zip(self.tallies, self._rounds[-1], strict=True):
            await tally.extend(size)
        return True

    async def collect(self, lag: int) -> Estimate | None:
        if len(self._rounds) <= lag:
            return None
        sizes = self._rounds[-1 - lag]
        for tally, size in zip(self.tallies, sizes, strict=True):
            await tally.wait(size)
        estimate = self._estimate(sizes, sure=False).holding(self._estimate(sizes, sure=True))
        found = " ".join(
            f"The density is fitted to {s.models[0]}, on {s.points:,} runs." for s in self.searches
        )
        return replace(
            estimate.warning(*(warning for s in self.searches for warning in s.warnings())),
            diagnostics={"summary": found, **estimate.diagnostics},
            n_e=sum(search.points for search in self.searches if "hf" not in search.models),
        ).noting(components={s.models[0]: len(s.fitted.shares) for s in self.searches})
