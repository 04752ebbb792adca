"""Takes a sample through the levels of subset simulation, down to the failure region.

Any nested sets will do as levels, if the last holds all failures. So where a discrete input has
rare states, each level also holds a neighbourhood of those states, which has about the level's own
probability. That leads the chains into states of which g gives no hint.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.sampling.chains.conditional import sample_below
from mfhpc.sampling.context import Runs, Sampler
from mfhpc.sampling.estimate import (
    effective_size,
    variance_of_sum,
)
from mfhpc.sampling.weighted import WeightedSample

LEAST_SIZE = 100  # samples in a level of the first pass
_SMALLEST_PROBABILITY = 1e-30


@dataclass(frozen=True)
class Level:
    """One level of subset simulation, and its samples."""

    threshold: float  # its samples follow the inputs' distribution given g < threshold
    probability: float  # of that event
    runs: Runs
    ancestors: Ints  # the sample of level 0 that each descends from
    acceptance: float | None = None
    rarity: float = 0.0  # the probability of the neighbourhood of rare states that it also holds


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
        self,
        context: Sampler,
        name: str,
        model: str,
        size: int,
        level_probability: float = 0.1,
        groups: int = 8,
        visit_rare_states: bool = True,
    ) -> None:
        """Prepare a pass of `size` samples in a level, whose chains run in so many `groups`."""
        self._context, self._name, self._model, self.size = context, name, model, size
        self.level_probability = level_probability
        # That neighbourhood shrinks by this factor at each level. With 0 there is none.
        self._shrink = level_probability if visit_rare_states and len(context.rare_states) else 0.0
        self.levels: list[Level] = []
        self.calls = 0
        self.avoided = 0  # errors that its chains met, and kept away from
        self._scale, self._groups = 0.6, groups
        self._with_g: Callable[[Runs], Runs] = lambda runs: runs

    async def begin(self, made: Runs | None = None) -> None:
        """Sample the first level. Plain runs that were `made` already replace as many new ones."""
        parts = [made.take(slice(self.size))] if made else []
        if n := self.size - sum(map(len, parts)):
            u = self._context.rng(self._name).standard_normal((n, self._context.dim))
            parts.append(await self._context.evaluate(f"{self._name}/0", self._model, u))
        runs = self._with_g(Runs.join(parts))
        self.levels.append(Level(math.inf, 1.0, runs, np.arange(self.size)))
        self.calls += self.size

    def redefine_g(self, with_g: Callable[[Runs], Runs]) -> None:
        """Follow the g that `with_g` gives each run, not the model's. Call before any chains."""
        self._with_g = with_g
        self.levels = [replace(level, runs=with_g(level.runs)) for level in self.levels]

    def within(self, runs: Runs, threshold: float, rarity: float) -> Bools:
        """Return which runs lie in the level with this threshold and rarity."""
        below = runs.g < threshold
        return below | (self._context.rare_states.rarity(runs.u) < rarity) if rarity else below

    @property
    def _next_rarity(self) -> float:
        return self._shrink ** len(self.levels)

    def seeds(self, threshold: float) -> Bools:
        """Return which samples of the last level a further one would start from."""
        return self.within(self.levels[-1].runs, threshold, self._next_rarity)

    async def descend(
        self,
        allowance: float,
        thresholds: Sequence[float] = (),
        depth: int | None = None,
        limit: float = 0.0,
    ) -> bool:
        """Add levels until g <= `limit` is common, or g has no way down.

        Return False if the `allowance` of calls ends first. The levels take the given `thresholds`,
        and beyond those choose their own. With a `depth`, that many levels below the first share
        the allowance equally.
        """
        end = self.calls + allowance
        while (k := len(self.levels) - 1) != depth:
            threshold = thresholds[k] if k < len(thresholds) else self._next_threshold(limit)
            if threshold is None or not (seeds := np.count_nonzero(self.seeds(threshold))):
                break
            left = end - self.calls
            calls = left // (depth - k) if depth else self.size - seeds
            if left < calls / 2:
                return False
            await self.add_level(threshold, int(min(calls, left)))
        return True

    def _next_threshold(self, limit: float) -> float | None:
        """Choose the next level's threshold. Return None if there is no need or no way to go on."""
        last = self.levels[-1]
        self._context.report(f"subset simulation on {self._model}, level {len(self.levels)}")
        if last.probability < _SMALLEST_PROBABILITY:
            return None
        if not self._shrink:
            return next_threshold(last.runs.g, self.level_probability, limit)
        # Samples that are in the level only for being near a rare state say nothing about g.
        g = last.runs.g[last.runs.g < last.threshold]
        threshold = next_threshold(g, self.level_probability, limit) if len(g) > 1 else None
        if threshold is None and not last.runs.failed.any() and self.seeds(-math.inf).any():
            return float(g.min(initial=last.threshold))  # The rare states may lead off a plateau.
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
            self._with_g,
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
        """Estimate the probability of the `failed` samples of the last level.

        `others` are samples of the first level that count as well, such as errors which the chains
        avoided. The variance takes descendants of different ancestors as independent, which they
        nearly are, whatever their level.
        """
        last = self.levels[-1]
        counts = np.bincount(last.ancestors[failed], minlength=self.size)
        terms = counts * (last.probability / len(failed)) + others / self.size
        return PassEstimate(
            self.size, float(terms.sum()), *variance_of_sum(terms), effective_size(terms)
        )

    def _strata(self) -> Iterator[tuple[Level, Bools]]:
        """Yield each level, with its samples that lie outside the next."""
        for level, below in zip(self.levels, [*self.levels[1:], None], strict=True):
            bounds = (below.threshold, below.rarity) if below else (-math.inf, 0.0)
            yield level, ~self.within(level.runs, *bounds)

    def pool(self) -> tuple[Runs, Floats]:
        """Return samples that cover the whole input space, and their weights, which sum to 1."""
        runs = Runs.join([level.runs.take(rows) for level, rows in self._strata()])
        weights = [np.full(rows.sum(), v.probability / len(rows)) for v, rows in self._strata()]
        return runs, np.concatenate(weights)

    def ancestors(self) -> Ints:
        """Return the ancestor of each sample in the pool."""
        return np.concatenate([level.ancestors[rows] for level, rows in self._strata()])

    def sample(self) -> WeightedSample:
        """Return the pool, with weights that sum to the pass's size."""
        return WeightedSample.of_runs(*self.pool(), self.ancestors(), self.size).times(self.size)


def next_threshold(g: Floats, level_probability: float, limit: float = 0.0) -> float | None:
    """Return the threshold below which about `level_probability` of the samples lie.

    Return None once enough samples fail, or when all are tied and there is no way down.
    """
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
