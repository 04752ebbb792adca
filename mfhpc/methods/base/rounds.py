"""Methods that spend their budget in rounds, and read each round's results one round late."""

from abc import abstractmethod
from typing import Any

from mfhpc.errors import StudyError
from mfhpc.methods.base import Method
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate

LEAST_RUNS = 24  # of hf, for an estimate from independent samples
_ROUND_RUNS = 64  # of hf: the least that a round is worth under target_cov


class InRounds(Method):
    """The lag lets the next round run while a straggler of this one finishes."""

    stage = "sampling"

    def __init__(self, context: Context, keys: Any) -> None:
        super().__init__(context, keys)
        self.latest: Estimate | None = None

    async def prepare(self) -> None:
        """What comes before the rounds, for each budget."""

    @abstractmethod
    async def spend(self) -> bool:
        """Start a round. False if the budget and its pins allow no more runs."""

    @abstractmethod
    async def collect(self, lag: int) -> Estimate | None:
        """The estimate from all but the last `lag` rounds, if there are any such."""

    async def advance(self) -> Estimate:
        await self.prepare()
        self.context.report(self.stage)
        while True:
            met = self._met()
            busy = not met and await self.spend()
            self.latest = await self.collect(lag=1 if busy else 0)
            self.context.report(self.stage, self.latest)
            if not busy and (not met or self._met()):
                assert self.latest is not None
                return self.latest if met else self.latest.warning(*self._missed_pins(self.latest))

    def check_n_q(self, least: int) -> None:
        if (self.context.budget.n_q or least) < least:
            raise StudyError(f"is too small for this method. Give {least} or more.", "budget.n_q")

    def _met(self) -> bool:
        return self.latest is not None and self.context.budget.met_by(self.latest.cov)

    def round_cost(self, spent: float) -> float:
        """What the next round may cost, when the rounds so far have cost `spent`."""
        context = self.context
        total, hf = spent + context.remaining, context.costs["hf"]
        cost = min(max(spent, total / 10), total / 5)
        if target := context.budget.target_cov:
            wanting = min(self.latest.cov / target, 9) ** 2 - 1 if self.latest else 1
            cost = min(cost, max(spent * min(max(wanting, 0.1), 1) / 2, _ROUND_RUNS * hf))
        cost = max(cost, LEAST_RUNS * sum(context.costs.values()))
        return cost if 1.3 * cost < context.remaining else context.remaining

    def round_runs(self) -> int:
        """The HF runs that the first two rounds could keep going."""
        return max(1, round(2 * self.round_cost(0) / self.context.costs["hf"]))

    def _missed_pins(self, estimate: Estimate) -> list[str]:
        budget, calls = self.context.budget, self.context.calls
        cheap = sum(calls.values()) - calls["hf"]
        achieved = {"n_e": estimate.n_e or 0, "n_q": calls["hf"], "r": cheap / max(calls["hf"], 1)}
        return [
            f"{pin} came to {achieved[pin]:.6g}, not the {getattr(budget, pin):g} that was asked "
            "for: the budget, the other pins and the course of the sampling did not allow it."
            for pin in budget.pins
            if abs(achieved[pin] / getattr(budget, pin) - 1) > 0.1
        ]
