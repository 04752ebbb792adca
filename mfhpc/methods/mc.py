"""Plain Monte Carlo on the HF model."""

from typing import ClassVar

from pydantic import Field

from mfhpc.methods.base import Method, Plan
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.stream import Stream
from mfhpc.sampling.weighted import WeightedSample

# Stopping at a target is sound only once both outcomes have had a chance to show.
_LEAST_FOR_TARGET = 100


class MonteCarloKeys(Options):
    lookahead: int = Field(128, ge=1)  # with target_cov: samples that run ahead of the decision


class MonteCarlo(Method):
    Keys: ClassVar[type[Options]] = MonteCarloKeys
    can_fix = ("n_q",)

    def __init__(self, context: Context, keys: MonteCarloKeys) -> None:
        super().__init__(context, keys)
        self.stream = Stream(context, "samples", "hf")
        self.failures = self.sure_failures = 0

    def least_budget(self) -> float:
        return (self.context.budget.n_q or 1) * self.context.costs["hf"]

    def _samples(self) -> int:
        """Return the number of samples that the budget allows in all."""
        most = self.stream.asked + self.context.affordable("hf")
        return min(most, self.context.budget.n_q or most)

    def plan(self) -> Plan:
        n = self._samples()
        if self.context.budget.target_cov is None:
            return Plan({"hf": n}, workers=min(n, self.stream.window))
        return Plan({"hf": n}, workers=min(n, self.keys.lookahead), widen="lookahead")

    async def advance(self) -> Estimate:
        stream, budget, n = self.stream, self.context.budget, self._samples()
        self.context.report("sampling")
        while True:
            ahead = stream.window
            if budget.target_cov is not None:
                ahead = max(self.keys.lookahead, min(ahead, stream.seen // 10))
            may_stop = budget.target_cov is not None and stream.seen >= _LEAST_FOR_TARGET
            if not (may_stop and self.meets_target(self.estimate())):
                stream.ask(n, ahead)
            if not stream.waiting:
                return self.estimate()
            runs = await stream.next()
            self.failures += int(runs.failed.sum())
            self.sure_failures += int(runs.surely_failed.sum())
            self.context.report("sampling", self.estimate())

    def _from_count(self, failures: int) -> Estimate:
        return Estimate.from_count(failures, self.stream.seen)

    def estimate(self) -> Estimate:
        counts, errors = (self.failures, self.sure_failures), self.failures - self.sure_failures
        estimate = self.apply_on_error(
            lambda safe: self._from_count(counts[safe]), errors, self.stream.seen
        )
        return estimate.with_diagnostics(failures=counts[self.errors_safe])

    def sample(self) -> WeightedSample | None:
        return self.stream.sample()
