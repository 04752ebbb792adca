"""Estimates a model's probability of failure by subset simulation, within a budget.

The number of levels is not known beforehand, so a budget is spent in passes: the first finds
the thresholds, and later ones reuse them, at a cost that is known exactly.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate, add_variances
from mfhpc.sampling.subset.levels import LEAST_SIZE, Pass, PassEstimate
from mfhpc.sampling.weighted import Collector, WeightedSample

_LEAST_LATER_SIZE = 20
_LEVEL_VALUES = 2**21


class SubsetSimulation:
    """The probability that a model's g is at most `limit`, refined as calls are granted."""

    def __init__(self, context: Context, name: str, model: str, level_probability: float) -> None:
        self._context, self._name, self._model = context, name, model
        self._level_probability = level_probability
        self._pilot: Pass | None = None  # the latest pass that chose its own thresholds
        self._estimates: list[tuple[PassEstimate, PassEstimate]] = []  # of all other passes
        self._collector = Collector(context, name)
        self._spent = 0
        self._bound = math.inf
        self._errors = 0  # on the first levels of those passes
        self._avoided = 0  # by their chains
        self.with_g: Callable[[Runs], Runs] = lambda runs: runs  # see `Pass.redefine_g`
        self.limit = 0.0
        self.converged = False  # whether the pilot pass has reached its last level

    @property
    def pilot(self) -> Pass:
        assert self._pilot is not None
        return self._pilot

    @property
    def calls(self) -> int:
        return self._spent + (self._pilot.calls if self._pilot else 0)

    @property
    def found(self) -> bool:
        """Whether the pilot pass has found a failure."""
        return bool((self.pilot.levels[-1].runs.g <= self.limit).any())

    @property
    def largest(self) -> int:
        """The most samples that a level may hold."""
        return max(1000, _LEVEL_VALUES // self._context.dim)

    def _new_pass(self, size: int) -> Pass:
        number = len(self._estimates) + (self._pilot is not None)
        name = f"{self._name}/{number}"
        fresh = Pass(self._context, name, self._model, size, self._level_probability)
        fresh.redefine_g(self.with_g)
        return fresh

    async def begin(self, size: int, made: Runs | None = None) -> None:
        """Start a new pilot pass, which will choose its own thresholds."""
        fresh = self._new_pass(size)
        await fresh.begin(made)
        if self._pilot is not None:
            self._close_pass(self._pilot)
        self._pilot, self.converged = fresh, False

    def _both_policies(self, done: Pass) -> tuple[PassEstimate, PassEstimate]:
        """Return a pass's estimates with errors of HF as failures, and as safe."""
        runs = done.levels[-1].runs
        failed = runs.g <= self.limit
        if self._model != "hf":  # its errors count as its g says, under either error policy
            return done.estimate(failed), done.estimate(failed)
        # Errors that count as safe stay behind on the first level.
        first = done.levels[0].runs
        behind = first.error & ~first.unsure
        return done.estimate(failed, behind), done.estimate(failed & ~runs.unsure)

    async def explore(self, allowance: int, size: int) -> None:
        """Find the thresholds, with `size` samples in a level, or continue an unfinished pilot."""
        end = self.calls + allowance
        if self._pilot is None or self.converged:
            await self.begin(min(size, allowance))
        self.converged = await self.pilot.descend(end - self.calls)

    def move_limit(self, depth: int) -> None:
        """Move the limit up to the threshold of a level, for a model that never fails."""
        levels = self.pilot.levels
        del levels[depth + 1 :]
        g = levels[-1].runs.g
        self.limit = float(np.sort(g)[int(self._level_probability * len(g))])
        if self.limit >= levels[-1].threshold:  # a plateau, of which the level holds only a part
            del levels[1:]
        self.converged = True

    @property
    def least_refinement(self) -> int:
        """The fewest calls that are worth a further pass."""
        return _LEAST_LATER_SIZE * len(self.pilot.levels)

    async def refine(self, calls: int) -> None:
        """Spend exactly `calls`, or less if a pass dies out, on the pilot's thresholds."""
        thresholds = [level.threshold for level in self.pilot.levels[1:]]
        depth = 1 + (1 - self._level_probability) * len(thresholds)
        passes = math.ceil(calls / (depth * self.largest))
        for left in range(passes, 0, -1):
            allowance = calls // left
            fresh = self._new_pass(round(allowance / depth))
            await fresh.begin()
            await fresh.descend(allowance - fresh.calls, thresholds, len(thresholds))
            calls -= allowance
            self._close_pass(fresh)

    def _close_pass(self, done: Pass) -> None:
        self._estimates.append(self._both_policies(done))
        self._spent += done.calls
        self._errors += int(done.levels[0].runs.error.sum())
        self._avoided += done.avoided
        self._bound = min(self._bound, _upper_bound(done))
        if self._model == "hf":
            self._collector.add(done.sample())

    def sample(self) -> WeightedSample:
        """Return the weighted sample of all passes. They must be of HF."""
        sample = self._collector.sample(self.pilot.sample())
        return sample.times(1 / sample.size)

    def total(self, errors_safe: bool = False) -> PassEstimate:
        """Average all passes, weighted by their sizes, which were fixed before their results."""
        passes = [both[errors_safe] for both in (self._both_policies(self.pilot), *self._estimates)]
        size = sum(one.size for one in passes)
        parts = [(s.variance * (s.size / size) ** 2, s.dof) for s in passes]
        probability = sum(one.probability * one.size for one in passes) / size
        return PassEstimate(
            size, probability, *add_variances(*parts), sum(s.failures for s in passes)
        )

    @property
    def errors(self) -> tuple[int, int]:
        """The number of errors among the first levels' plain samples, and of those samples."""
        return self._errors + int(self.pilot.levels[0].runs.error.sum()), self.total().size

    @property
    def avoided(self) -> int:
        return self._avoided + self.pilot.avoided

    def estimate(self, errors_safe: bool = False) -> Estimate:
        estimate = self._estimate(self.total(errors_safe))
        return estimate.with_diagnostics(levels=self.describe_levels())

    def _estimate(self, total: PassEstimate) -> Estimate:
        if total.size == self.calls:  # a single level: plain Monte Carlo
            return Estimate.from_count(round(total.probability * total.size), total.size)
        if total.probability == 0:
            return Estimate.none_found(min(self._bound, _upper_bound(self.pilot)))
        estimate = Estimate.from_variance(total.probability, total.variance, total.dof)
        return estimate.warn_if_few(total.failures)

    def describe_levels(self) -> list[dict[str, Any]]:
        return [
            {"threshold": v.threshold, "probability": v.probability, "acceptance": v.acceptance}
            for v in self.pilot.levels
        ]


def _upper_bound(done: Pass) -> float:
    """Return a bound on P for a pass in whose last level no sample failed.

    Each chain counts as one independent sample.
    """
    last = done.levels[-1]
    if len(done.levels) == 1:
        return ZERO_COUNT_BOUND / done.size
    level = done.estimate(np.ones(len(last.runs), bool))
    high = Estimate.from_variance(level.probability, level.variance, level.dof).interval[1]
    chains = np.count_nonzero(done.within(done.levels[-2].runs, last.threshold, last.rarity))
    return high * min(1.0, ZERO_COUNT_BOUND / chains)


def first_size(allowance: int, target_cov: float | None) -> int:
    """Return the first pass's samples in a level: few enough to reach 1e-12 within `allowance`."""
    most = 10_000 if target_cov is None else min(10_000, max(500, round(2 / target_cov**2)))
    return max(LEAST_SIZE, min(allowance // 11, most))
