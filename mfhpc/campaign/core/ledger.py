"""The budget ledger. Cost is reserved when a step is added, before anything is dispatched."""

from collections.abc import Iterable, Mapping
from fractions import Fraction


class OverBudget(AssertionError):
    """The error of a method that asks for more than is left, which is a fault in the method."""


def exact(amount: float) -> Fraction:
    """Return the number as the user wrote it, so that three runs at 0.1 fit a budget of 0.3."""
    return Fraction(repr(float(amount)))


class Ledger:
    """The budget, each model's cost and the runs reserved so far, in exact arithmetic."""

    def __init__(self, total: float, costs: Mapping[str, float | None]) -> None:
        self._total = exact(total)
        self._costs = dict.fromkeys(costs, Fraction(0))
        self._reserved = Fraction(0)
        self.costs: dict[str, float] = {}  # of the models whose cost is known
        self.calls = dict.fromkeys(costs, 0)
        for model, cost in costs.items():
            if cost is not None:
                self.set_cost(model, cost)

    def set_total(self, total: float) -> None:
        self._total = exact(total)

    def set_cost(self, model: str, cost: float) -> None:
        """Set the cost of one run of a model. The runs that measured it are charged at it too."""
        self._reserved += self.calls[model] * (exact(cost) - self._costs[model])
        self.costs[model], self._costs[model] = cost, exact(cost)

    def reserve(self, model: str, runs: int) -> None:
        reserved = self._reserved + runs * self._costs[model]
        if runs and reserved > self._total:
            raise OverBudget(f"{runs} runs of {model} exceed the {self.remaining:g} that is left")
        self._reserved = reserved
        self.calls[model] += runs

    @property
    def remaining(self) -> float:
        return float(self._total - self._reserved)

    def affordable(self, models: Iterable[str]) -> int:
        """Return at how many more points all these models can be run."""
        each = sum(self._costs[model] for model in models)
        return max(0, (self._total - self._reserved) // each)

    def price(self, calls: Mapping[str, int]) -> float:
        return float(sum(runs * self._costs[model] for model, runs in calls.items()))
