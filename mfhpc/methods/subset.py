"""Subset simulation on the HF model alone."""

import math

from pydantic import Field

from mfhpc.methods.base import Method, Plan
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.subset.levels import LEAST_SIZE
from mfhpc.sampling.subset.simulation import SubsetSimulation, first_size
from mfhpc.sampling.weighted import WeightedSample

_ERRORS_TO_COUNT = 5  # among the plain runs: fewer say too little of how likely one is


class SubsetKeys(Options):
    samples_per_level: int | None = Field(None, ge=20)  # of the first pass
    level_probability: float = Field(0.1, ge=0.01, le=0.5)


class Subset(Method):
    Keys = SubsetKeys
    can_fix = ("n_q",)

    def __init__(self, context: Context, keys: SubsetKeys) -> None:
        super().__init__(context, keys)
        self.simulation = SubsetSimulation(context, "subset", "hf", keys.level_probability)

    @classmethod
    def steered_by(cls, keys: SubsetKeys, model: str, step: str) -> bool:
        return True

    @property
    def gains_from_redo(self) -> bool:
        return False

    @property
    def _errors_uncounted(self) -> bool:
        """Whether the chains avoided errors, and the plain runs met too few to count them.

        Errors that the chains kept away from count only as far as plain runs have met them.
        """
        return self.simulation.avoided > 0 and self.simulation.errors[0] < _ERRORS_TO_COUNT

    def _estimate(self) -> Estimate:
        estimate = self.apply_on_error(self._estimate_with, *self.simulation.errors)
        if self._errors_uncounted:  # so P with them as failures is not known
            estimate.diagnostics.pop("readings", None)
        return estimate

    def _estimate_with(self, errors_safe: bool) -> Estimate:
        """Return the estimate with errors as safe or as failures, widened for uncounted ones."""
        estimate, (errors, runs) = self.simulation.estimate(errors_safe), self.simulation.errors
        if errors_safe or not self._errors_uncounted:
            return estimate
        return estimate.raised_by(Estimate.from_count(errors, runs).interval[1]).with_warnings(
            "The chains kept away from errors, so the estimate may lack most of them, and its "
            'interval was raised. If they are failures, start anew with on_error = "fail".'
        )

    def least_budget(self) -> float:
        calls = self.context.budget.n_q or self.keys.samples_per_level or 2 * LEAST_SIZE
        return calls * self.context.costs["hf"]

    def _allowance(self) -> int:
        fixed = self.context.budget.n_q or math.inf
        return int(min(self.context.affordable("hf"), fixed - self.simulation.calls))

    def _size(self) -> int:
        default = first_size(self._allowance(), self.context.budget.target_cov)
        return self.keys.samples_per_level or min(default, self.simulation.largest)

    def plan(self) -> Plan:
        chains = max(1, round(self._size() * self.keys.level_probability))
        return Plan({"hf": self._allowance()}, workers=chains, widen="samples_per_level")

    async def advance(self) -> Estimate:
        simulation, budget = self.simulation, self.context.budget
        if not simulation.converged:
            await simulation.explore(self._allowance(), self._size())
        while simulation.converged and self._allowance() >= simulation.least_refinement:
            estimate, left = self._estimate(), self._allowance()
            self.context.report("refining", estimate)
            if self.meets_target(estimate):
                break
            if not simulation.found:  # a plateau: look again, with more samples
                size = min(2 * simulation.pilot.size, simulation.largest)
                depth = len(simulation.pilot.levels)
                if left < size * depth or simulation.pilot.levels[-1].probability < 1e-20:
                    break
                await simulation.explore(left, size)
                continue
            wanted = max(3 * simulation.calls, left // 2)
            if budget.target_cov is not None:
                more = self.decide(min(1.05 * (estimate.cov / budget.target_cov) ** 2 - 1, 3))
                wanted = max(round(simulation.calls * max(more, 0.1)), simulation.least_refinement)
            await simulation.refine(left if left < 1.3 * wanted else wanted)
        estimate = self._estimate()
        if not simulation.converged and estimate.probability > 0:
            return estimate.with_warnings("The budget ended before the last level. Raise it.")
        return estimate

    def sample(self) -> WeightedSample | None:
        return self.simulation.sample()
