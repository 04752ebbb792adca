"""Methods that spend their budget in rounds, and read each round's results some rounds late."""

from abc import abstractmethod
from typing import Any

from mfhpc.methods.base import Method
from mfhpc.sampling.context import Context
from mfhpc.sampling.discovery.search import RegionSearch
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.fixed_split import missed_fixed_values

LEAST_RUNS = 24  # of hf, for an estimate from independent samples
_ROUND_RUNS = 64  # of hf: the least that a round is worth under target_cov
_FEWEST_ROUNDS, _MOST_ROUNDS = 5, 10  # of equal size, that would spend the whole budget
_RUNS_TO_WAIT = 3 * LEAST_RUNS  # of fewer, none would be left by the time of the first estimate
_LAST_ROUNDS = 0.4  # of the budget: with less left, a round may take the rest


class InRounds(Method):
    """A method that spends its budget in rounds, and plans round k from those up to k - `lag`.

    So later rounds run while a straggler finishes, and yet the plan never depends on timing.
    """

    stage = "sampling"
    lag = 2

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        self.latest: Estimate | None = None
        self._regions: RegionSearch | None = None
        self._followed = ""

    def follows(self, lf: str, look: bool = True) -> None:
        """Declare that the method samples where `lf` fails, and so may miss a mode that it lacks.

        With `look`, exploratory runs search for such modes. A fixed n_q or r leaves no room for
        them, and the first revision made none.
        """
        budget, self._followed = self.context.budget, lf
        if look and self.context.revision > 1 and budget.n_q is None and budget.r is None:
            self._regions = RegionSearch(self.context, lf, self.sample)

    async def _search_regions(self, to_the_end: bool) -> None:
        """Advance the search for missed regions by one stage, or through all that remain."""
        if self._regions and self.latest:
            late = self.context.remaining < _LAST_ROUNDS * self.context.budget.total
            await self._regions.advance(self.latest, to_the_end or late)
        elif self._regions and self.context.affordable("hf") < _RUNS_TO_WAIT:
            self._regions.begin()

    async def prepare(self) -> None:
        """Do what must come before the rounds. This is called once for each budget."""

    @abstractmethod
    async def spend(self) -> bool:
        """Start a round. Return False if the budget and its fixed values allow no more runs."""

    @abstractmethod
    async def collect(self, lag: int) -> Estimate | None:
        """Return the estimate from all but the last `lag` rounds, or None if there are none."""

    def may_stop(self) -> bool:
        """Return whether the latest estimate's own cov can be trusted to decide on stopping."""
        return True

    def conclude(self, estimate: Estimate) -> Estimate:
        """Return the last estimate, with whatever is said only at the end."""
        return estimate

    async def advance(self) -> Estimate:
        context = self.context
        await self.prepare()
        context.report(self.stage)
        running = 0  # rounds that have been started, but whose results are not read yet
        while True:
            met = self._target_met()
            await self._search_regions(to_the_end=met)
            started = not met and await self.spend()
            running = min(running + 1, self.lag - 1) if started else max(running - 1, 0)
            self.latest = await self.collect(running)
            context.report(self.stage, self.latest)
            # A target that seemed met may not be once the last rounds are in.
            if not started and not running and (not met or self._target_met()):
                break
        assert self.latest is not None
        await self._search_regions(to_the_end=True)
        estimate = self.conclude(self.latest)
        if self._regions:
            estimate = self._regions.judged(estimate)
        if self._followed and not estimate.diagnostics.get("wide_runs"):
            caveat = f"No run looked for a mode of failure that {self._followed} lacks."
            summary = f"{estimate.diagnostics.get('summary', '')} {caveat}".strip()
            estimate = estimate.with_diagnostics(summary=summary)
        if met:
            return estimate
        return estimate.with_warnings(
            *missed_fixed_values(context.budget, context.calls, estimate.n_e)
        )

    def _target_met(self) -> bool:
        return self.latest is not None and self.meets_target(self.latest, self.may_stop())

    def round_cost(self, spent: float) -> float:
        """Return what the next round may cost, when the rounds so far have cost `spent`."""
        context = self.context
        total, hf = spent + context.remaining, context.costs["hf"]
        cost = min(max(spent, total / _MOST_ROUNDS), total / _FEWEST_ROUNDS)
        if target := context.budget.target_cov:
            # What the target needs beyond the cost so far, as a multiple of that cost. Half of it
            # is spent, because the cov that it rests on is itself rough.
            shortfall = min(self.latest.cov / target, 9) ** 2 - 1 if self.latest else 1
            cost = min(cost, max(spent * min(max(shortfall, 0.1), 1) / 2, _ROUND_RUNS * hf))
        cost = max(cost, LEAST_RUNS * sum(context.costs.values()))
        # A remainder too small for a round of its own joins this one.
        return cost if 1.3 * cost < context.remaining else context.remaining

    def round_runs(self) -> int:
        """Return the number of HF runs that the first two rounds could keep going."""
        return max(1, round(2 * self.round_cost(0) / self.context.costs["hf"]))
