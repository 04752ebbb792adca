"""A pool for an LF model that fails in too many directions for a fitted density."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.exploration import (
    LEVEL_PROBABILITY,
    MOST_LEVELS,
    Exploration,
    new_pass,
)
from mfhpc.sampling.adaptive.pools import Aim, Density, Pool, Sample
from mfhpc.sampling.adaptive.proposal import Proposal
from mfhpc.sampling.context import Context
from mfhpc.sampling.subset.levels import LEAST_SIZE, Pass
from mfhpc.sampling.surrogates.surrogate import Forecast

_COMMON_ENOUGH = 0.035  # the goal's share of the last level; with less, another level pays
_LEAST_LEVEL = 50  # calls


class ChainPool(Pool):
    """The states of subset simulation on one LF model, from passes with common thresholds.

    A state stands for the probability between its level's threshold and the next. The points
    that rounds pay for are saved up, since a pass needs many.
    """

    def __init__(self, context: Context, exploration: Exploration, proposal: Proposal) -> None:
        super().__init__(context, (exploration.model,), proposal)
        self._score = exploration.score
        self._thresholds = [level.threshold for level in exploration.pilot.levels[1:]]
        self._goal = 0.0  # the score below which half of HF's failures are expected
        self._all = Sample(np.empty((0, context.dim)), {}, np.empty(0), np.empty(0, int))
        self._ancestors = 0
        self._taken: list[float] = []  # first coordinates of the states at which HF has run
        self._add(exploration.pilot, context.rng("pool"))

    def _scores(self, cheap: dict[str, Floats]) -> Floats:
        return self._score.at(cheap[self.models[0]])

    def focus(self, rng: np.random.Generator, sample: Sample, forecast: Forecast, aim: Aim) -> Any:
        scores, weights = self._scores(sample.cheap), aim(sample.weights, forecast)
        if not weights.any():
            return scores.min(initial=self._goal)
        share = 0.5 / max(round(weights.sum()), 1)  # half of the rarest goal
        return np.quantile(scores, share, weights=weights, method="inverted_cdf")

    def adopt(self, focus: Any, chosen: Floats) -> None:
        self._goal = self._goal if focus is None else focus
        self._taken += chosen[:, 0].tolist()

    async def extend(self, name: str, runs: int, points: int, last: bool) -> Density:
        self.saved += points  # the HF runs' own share is not needed: their states have LF's result
        depth = 1 + (1 - LEVEL_PROBABILITY) * len(self._thresholds)
        largest = int(depth * max(1000, 2 * tuning.POOL_VALUES // self._context.dim))
        due = min(self._all.cost, largest) if not last else LEAST_SIZE * depth / 4
        if self.saved >= due:
            passes = math.ceil(self.saved / (1.5 * largest))
            for left in range(passes, 0, -1):
                self.saved -= await self._run(f"{name}/{left}", self.saved // left)
        self._name = name
        return self._stratify(self.candidates())

    async def _run(self, name: str, calls: int) -> int:
        """One pass, down to the level at which the goal is no longer rare."""
        scores, weights = self._scores(self._all.cheap), self._all.weights
        rarity = max(float(weights[scores <= self._goal].sum()), 1e-300)
        wanted = max(0, math.ceil(math.log(rarity / _COMMON_ENOUGH, LEVEL_PROBABILITY)))
        depth = min(wanted, len(self._thresholds) + 2, MOST_LEVELS, calls // _LEAST_LEVEL)
        size = round(calls / (1 + (1 - LEVEL_PROBABILITY) * depth))
        done = new_pass(self._context, name, self.models[0], size)
        await done.begin()
        done.reread(self._score.read)
        await done.descend(calls - size, self._thresholds, depth, limit=-math.inf)
        self._thresholds += [level.threshold for level in done.levels[1 + len(self._thresholds) :]]
        self._add(done, self._context.rng(f"{name}/kept"))
        return done.calls

    def _add(self, done: Pass, rng: np.random.Generator) -> None:
        """Passes count by their sizes, which are fixed before their results."""
        old, (model,) = self._all, self.models
        share = done.size / (done.size + self._ancestors)
        new = _distinct_states(done, model)
        assert old.groups is not None and new.groups is not None
        self._all = Sample(
            np.concatenate([old.u, new.u]),
            {model: np.concatenate([*old.cheap.values(), new.cheap[model]])},
            np.concatenate([old.weights * (1 - share), new.weights * share]),
            np.concatenate([old.groups, new.groups + self._ancestors]),
            old.cost + done.calls,
        )
        self._ancestors += done.size
        self._all = self._thinned(self._all, tuning.KEPT_VALUES // self._context.dim, rng)

    def _thinned(self, sample: Sample, most: int, rng: np.random.Generator) -> Sample:
        """The states that are far from failure go first. Those that stay gain their weight."""
        if len(sample.u) <= most:
            return sample
        order = np.argsort(self._scores(sample.cheap), kind="stable")
        kept = min(1.0, most / 2 / len(order))
        near = int(most / 2 / (1 - kept))
        chances = np.full(len(order), kept)
        chances[order[:near]] = 1
        rows = np.flatnonzero(rng.random(len(order)) < chances)
        return sample.take(rows, 1 / chances[rows])

    def candidates(self) -> Sample:
        fresh = np.flatnonzero(~np.isin(self._all.u[:, 0], self._taken))
        most = max(tuning.POOL, 2 * tuning.POOL_VALUES // self._context.dim)
        chance = min(1.0, most / max(len(fresh), 1))
        rows = fresh[self._context.rng(self._name).random(len(fresh)) < chance]
        return self._all.take(rows, 1 / chance)._replace(cost=self._all.cost)

    def _stratify(self, sample: Sample) -> Density:
        edges, size = np.sort(self._thresholds), len(self._thresholds) + 1
        strata = np.searchsorted(edges, self._scores(sample.cheap), "right")
        counts, masses = (np.bincount(strata, w, size) for w in (None, sample.weights))
        densities = np.maximum(counts / np.maximum(masses, 1e-300), 1.0)
        return lambda u, cheap: densities[np.searchsorted(edges, self._scores(cheap), "right")]

    def samples(self, rng: np.random.Generator) -> Iterator[Sample]:
        yield self._all


def _distinct_states(done: Pass, model: str) -> Sample:
    """A state that a chain kept for several moves is one point, with all their weight."""
    runs, weights = done.pool()
    _, first, same = np.unique(runs.u[:, 0], return_index=True, return_inverse=True)
    cheap, weights = {model: runs.margins[first]}, np.bincount(same, weights).astype(float)
    return Sample(runs.u[first], cheap, weights, done.ancestors()[first])
