"""Subset simulation.

Au and Beck, "Estimation of small failure probabilities in high dimensions by subset simulation".
The number of levels is not known beforehand, so a budget is spent in passes: the first finds
the thresholds, and later ones reuse them, at a cost that is known exactly.

Any nested sets will do as levels, if the last holds all failures. So where a discrete input has
rare states, a level also holds the points that are as near to one as the level is rare.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.chains.conditional import sample_below
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.estimate import (
    ZERO_COUNT_BOUND,
    Estimate,
    add_variances,
    effective_size,
    variance_of_sum,
)
from mfhpc.sampling.weighted import Collector, WeightedSample

LEAST_SIZE = 100  # samples in a level of the first pass
_LEAST_LATER_SIZE = 20
_SMALLEST_PROBABILITY = 1e-30
_LEVEL_VALUES = 2**21


@dataclass(frozen=True)
class Level:
    threshold: float  # its samples follow the inputs' distribution given g < threshold
    probability: float  # of that event
    runs: Runs
    ancestors: Ints  # the sample of level 0 that each descends from
    acceptance: float | None = None
    rarity: float = 0.0  # it also holds the points whose `RareStates.rarity` is less


class PassEstimate(NamedTuple):
    """One pass's estimate of a probability."""

    size: int
    probability: float
    variance: float
    dof: float
    failures: float  # the effective number of independent ones


class Pass:
    """One run of the levels, from the whole input space to the failure region."""

    def __init__(
        self, context: Context, name: str, model: str, size: int, groups: int = 8, guide: float = 0
    ) -> None:
        """With `guide`, each level is so many times as rare near the rare states as the last."""
        self._guide = guide if len(context.rare_states) else 0.0
        self._context, self._name, self._model, self.size = context, name, model, size
        self.levels: list[Level] = []
        self.calls = 0
        self.avoided = 0  # errors that its chains met, and kept away from
        self._scale, self._groups = 0.6, groups
        self._read: Callable[[Runs], Runs] = lambda runs: runs

    async def begin(self, made: Runs | None = None) -> None:
        """Plain runs that have been `made` already take the place of as many new ones."""
        parts = [made.take(slice(self.size))] if made else []
        if n := self.size - sum(map(len, parts)):
            u = self._context.rng(self._name).standard_normal((n, self._context.dim))
            parts.append(await self._context.evaluate(f"{self._name}/0", self._model, u))
        runs = self._read(Runs.join(parts))
        self.levels.append(Level(math.inf, 1.0, runs, np.arange(self.size)))
        self.calls += self.size

    def reread(self, read: Callable[[Runs], Runs]) -> None:
        """Before any chains: follow the g that `read` gives each run, and not the model's own."""
        self._read = read
        self.levels = [replace(level, runs=read(level.runs)) for level in self.levels]

    def within(self, runs: Runs, threshold: float, rarity: float) -> Bools:
        below = runs.g < threshold
        return below | (self._context.rare_states.rarity(runs.u) < rarity) if rarity else below

    @property
    def _next_rarity(self) -> float:
        return self._guide ** len(self.levels)

    def seeds(self, threshold: float) -> Bools:
        """The samples of the last level that a further one would start from."""
        return self.within(self.levels[-1].runs, threshold, self._next_rarity)

    def next_threshold(self, level_probability: float) -> float | None:
        """Of the samples that are in the last level for their g."""
        last = self.levels[-1]
        if not self._guide:
            return next_threshold(last.runs.g, level_probability)
        g = last.runs.g[last.runs.g < last.threshold]
        threshold = next_threshold(g, level_probability) if len(g) > 1 else None
        if threshold is None and not last.runs.failed.any() and self.seeds(-math.inf).any():
            return float(g.min(initial=last.threshold))  # off a plateau, by way of the states
        return threshold

    async def add_level(self, threshold: float, calls: int) -> None:
        last, rarity = self.levels[-1], self._next_rarity
        inside = self.seeds(threshold)
        name, seeds = f"{self._name}/{len(self.levels)}", last.runs.take(inside)
        chains = await sample_below(
            self._context,
            name,
            self._model,
            seeds,
            lambda runs: self.within(runs, threshold, rarity),
            calls,
            self._scale,
            self._read,
            self._groups,
        )
        probability = last.probability * float(inside.mean())
        ancestors = last.ancestors[inside][chains.seed]
        acceptance = chains.accepted / max(calls, 1)
        self.levels.append(
            Level(threshold, probability, chains.states, ancestors, acceptance, rarity)
        )
        self._scale, self.calls = chains.scale, self.calls + calls
        self.avoided += chains.avoided

    def estimate(self, failed: Bools, others: Bools | bool = False) -> PassEstimate:
        """Descendants of different ancestors are nearly independent, whatever their level.

        `failed` are samples of the last level. `others` are of the first, and count as well.
        """
        last = self.levels[-1]
        counts = np.bincount(last.ancestors[failed], minlength=self.size)
        terms = counts * (last.probability / len(failed)) + others / self.size
        return PassEstimate(
            self.size, float(terms.sum()), *variance_of_sum(terms), effective_size(terms)
        )

    def _strata(self) -> Iterator[tuple[Level, Bools]]:
        """Each level, with its samples that lie outside the next."""
        for level, below in zip(self.levels, [*self.levels[1:], None], strict=True):
            bounds = (below.threshold, below.rarity) if below else (-math.inf, 0.0)
            yield level, ~self.within(level.runs, *bounds)

    def pool(self) -> tuple[Runs, Floats]:
        """Samples that cover the whole input space, and their weights, which sum to 1."""
        runs = Runs.join([level.runs.take(rows) for level, rows in self._strata()])
        weights = [np.full(rows.sum(), v.probability / len(rows)) for v, rows in self._strata()]
        return runs, np.concatenate(weights)

    def ancestors(self) -> Ints:
        """Of the samples in the pool."""
        return np.concatenate([level.ancestors[rows] for level, rows in self._strata()])

    def sample(self) -> WeightedSample:
        """The pool, with weights that sum to the pass's size."""
        return WeightedSample.of_runs(*self.pool(), self.ancestors(), self.size).times(self.size)


def next_threshold(g: Floats, level_probability: float, limit: float = 0.0) -> float | None:
    """None once enough samples fail, or when all are tied and there is no way down."""
    wanted = max(1, round(level_probability * len(g)))
    threshold = np.partition(g, wanted)[wanted]
    if threshold <= limit:
        return None
    # Ties with the threshold all stay out, which keeps the estimate unbiased. Where that
    # leaves too few seeds, they all come in.
    below, above = np.count_nonzero(g < threshold), g[g > threshold]
    if below < wanted / 2 and len(above):
        return float(above.min())
    return float(threshold) if below else None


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
        self.read: Callable[[Runs], Runs] = lambda runs: runs  # see `Pass.reread`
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
        return bool((self.pilot.levels[-1].runs.g <= self.limit).any())

    @property
    def largest(self) -> int:
        return max(1000, _LEVEL_VALUES // self._context.dim)

    def _new_pass(self, size: int) -> Pass:
        number = len(self._estimates) + (self._pilot is not None)
        name = f"{self._name}/{number}"
        fresh = Pass(self._context, name, self._model, size, guide=self._level_probability)
        fresh.reread(self.read)
        return fresh

    async def begin(self, size: int, made: Runs | None = None) -> None:
        """A pass that will choose its own thresholds."""
        fresh = self._new_pass(size)
        await fresh.begin(made)
        if self._pilot is not None:
            self._close_pass(self._pilot)
        self._pilot, self.converged = fresh, False

    def _both_readings(self, done: Pass) -> tuple[PassEstimate, PassEstimate]:
        runs = done.levels[-1].runs
        failed = runs.g <= self.limit
        if self._model != "hf":  # its errors count as its g says, whichever reading is asked for
            return done.estimate(failed), done.estimate(failed)
        # Errors that read as safe stay behind on the first level.
        first = done.levels[0].runs
        behind = first.error & ~first.unsure
        return done.estimate(failed, behind), done.estimate(failed & ~runs.unsure)

    async def explore(self, allowance: int, size: int) -> None:
        """Find the thresholds, with `size` samples in a level. Goes on where it left off."""
        end = self.calls + allowance
        if self._pilot is None or self.converged:
            await self.begin(min(size, allowance))
        pilot = self.pilot
        while True:
            last = pilot.levels[-1]
            stage = f"subset simulation on {self._model}, level {len(pilot.levels)}"
            self._context.report(stage)
            threshold = pilot.next_threshold(self._level_probability)
            if threshold is None or last.probability < _SMALLEST_PROBABILITY:
                self.converged = True
                return
            calls = pilot.size - int(np.count_nonzero(pilot.seeds(threshold)))
            if min(calls, end - self.calls) < calls / 2:
                return
            await pilot.add_level(threshold, min(calls, end - self.calls))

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
            for done, threshold in enumerate(thresholds):
                if not fresh.seeds(threshold).any():
                    break
                await fresh.add_level(
                    threshold, (allowance - fresh.calls) // (len(thresholds) - done)
                )
            calls -= allowance
            self._close_pass(fresh)

    def _close_pass(self, done: Pass) -> None:
        self._estimates.append(self._both_readings(done))
        self._spent += done.calls
        self._errors += int(done.levels[0].runs.error.sum())
        self._avoided += done.avoided
        self._bound = min(self._bound, _upper_bound(done))
        if self._model == "hf":
            self._collector.add(done.sample())

    def sample(self) -> WeightedSample:
        """Of all passes, if they are of HF."""
        sample = self._collector.sample(self.pilot.sample())
        return sample.times(1 / sample.size)

    def total(self, errors_safe: bool = False) -> PassEstimate:
        """All passes, weighted by their sizes, which were fixed before their results."""
        passes = [both[errors_safe] for both in (self._both_readings(self.pilot), *self._estimates)]
        size = sum(one.size for one in passes)
        parts = [(s.variance * (s.size / size) ** 2, s.dof) for s in passes]
        probability = sum(one.probability * one.size for one in passes) / size
        return PassEstimate(
            size, probability, *add_variances(*parts), sum(s.failures for s in passes)
        )

    @property
    def errors(self) -> tuple[int, int]:
        """Among the plain samples of the first levels, and the number of those."""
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
    """If no sample of the last level failed. Each chain counts as one independent sample."""
    last = done.levels[-1]
    if len(done.levels) == 1:
        return ZERO_COUNT_BOUND / done.size
    level = done.estimate(np.ones(len(last.runs), bool))
    high = Estimate.from_variance(level.probability, level.variance, level.dof).interval[1]
    chains = np.count_nonzero(done.within(done.levels[-2].runs, last.threshold, last.rarity))
    return high * min(1.0, ZERO_COUNT_BOUND / chains)


def first_size(allowance: int, target_cov: float | None) -> int:
    """Samples in a level of the first pass: few enough to reach 1e-12 within `allowance`."""
    most = 10_000 if target_cov is None else min(10_000, max(500, round(2 / target_cov**2)))
    return max(LEAST_SIZE, min(allowance // 11, most))
