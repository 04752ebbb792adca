"""A pool for an LF model that fails in too many directions for a fitted density."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.methods.auto.events import Aim
from mfhpc.methods.auto.lf.exploration import Exploration, new_pass
from mfhpc.methods.auto.pools.base import (
    VALUES_AT_A_TIME,
    VALUES_KEPT,
    PointDensity,
    Pool,
    WeightedPoints,
)
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context
from mfhpc.sampling.subset.levels import LEAST_SIZE, Pass
from mfhpc.surrogates.data import Points
from mfhpc.surrogates.fallback import Predictor
from mfhpc.surrogates.protocol import Prediction

_COMMON_ENOUGH = 0.035  # If failure has a smaller share of the last level, another level pays.


class ChainPool(Pool):
    """Holds the states of subset simulation on one LF model, from passes with common thresholds.

    A state stands for the probability between its level's threshold and the next. The points
    that rounds pay for are saved up, since a pass needs many.
    """

    follows_lf = True

    def __init__(self, context: Context, settings: Settings, exploration: Exploration) -> None:
        super().__init__(context, settings, (exploration.model,))
        self.description = f", among the states of Markov chains on {exploration.model}"
        # Chains need many runs. Most of their states are not kept, so memory allows more.
        self.lf_share, self.most_points = 0.8, 40 * VALUES_KEPT / context.dim
        self._score, self._shrink = exploration.score, exploration.pilot.level_probability
        self._thresholds = [level.threshold for level in exploration.pilot.levels[1:]]
        self._largest = max(settings.pool_size, 2 * VALUES_AT_A_TIME // context.dim)  # at a time
        self._target = 0.0  # Half of HF's failures are expected below this score.
        self._taken: list[float] = []  # the first coordinates of the states at which HF has run
        self._states, self._ancestors = _distinct_states(exploration.pilot, exploration.model)

    def _scores(self, points: Points) -> Floats:
        return self._score.at(points.lf[self.lf_models[0]])

    def _calls_per_sample(self, depth: int) -> float:
        return 1 + (1 - self._shrink) * depth

    def refit(
        self,
        rng: np.random.Generator,
        pool: WeightedPoints,
        prediction: Prediction,
        predictor: Predictor,
        aim: Aim,
    ) -> Any:
        """Return the score below which half of the rarest event is expected."""
        scores = self._scores(pool.points)
        importance = aim.importance(pool.weights, prediction)
        if not importance.any():
            return scores.min(initial=self._target)
        share = 0.5 / max(round(importance.sum()), 1)
        return np.quantile(scores, share, weights=importance, method="inverted_cdf")

    def adopt(self, record: Any, chosen: Floats | None = None) -> None:
        self._target = self._target if record is None else record
        self._taken += [] if chosen is None else chosen[:, 0].tolist()

    async def extend(self, name: str, runs: int, points: int, last: bool) -> PointDensity:
        self.saved += points  # The HF runs need no LF run of their own: their states have one.
        each = self._calls_per_sample(len(self._thresholds))
        due = LEAST_SIZE * each / 4 if last else min(self._states.cost, self._largest * each)
        if self.saved >= due:
            for left in range(math.ceil(self.saved / (1.5 * self._largest * each)), 0, -1):
                self.saved -= await self._run_pass(f"{name}/{left}", self.saved // left)
        self._name = name
        return self._density(self.candidates())

    async def _run_pass(self, name: str, calls: int) -> int:
        """Run a pass down to the level at which failure is common. Return its calls."""
        states, thresholds = self._states, self._thresholds
        rarity = max(
            float(states.weights[self._scores(states.points) <= self._target].sum()), 1e-12
        )
        wanted = max(0, math.ceil(math.log(rarity / _COMMON_ENOUGH, self._shrink)))
        depth = min(wanted, len(thresholds) + 2, 2 * calls // LEAST_SIZE)
        size = round(calls / self._calls_per_sample(depth))
        levels = new_pass(self._context, name, self.lf_models[0], size)
        await levels.begin()
        levels.redefine_g(self._score.with_g)
        await levels.descend(calls - size, thresholds, depth, limit=-math.inf)
        thresholds += [level.threshold for level in levels.levels[1 + len(thresholds) :]]
        self._add(levels, self._context.rng(f"{name}/kept"))
        return levels.calls

    def _add(self, levels: Pass, rng: np.random.Generator) -> None:
        """Join a pass to the others. Each counts by its size, which is fixed before its results."""
        old, (new, ancestors) = self._states, _distinct_states(levels, self.lf_models[0])
        share = ancestors / (ancestors + self._ancestors)
        assert old.groups is not None and new.groups is not None
        joined = WeightedPoints(
            Points.join([old.points, new.points]),
            np.concatenate([old.weights * (1 - share), new.weights * share]),
            np.concatenate([old.groups, new.groups + self._ancestors]),
            old.cost + new.cost,
        )
        self._ancestors += ancestors
        self._states = self._thinned(joined, VALUES_KEPT // self._context.dim, rng)

    def _thinned(self, pool: WeightedPoints, most: int, rng: np.random.Generator) -> WeightedPoints:
        """Drop states that are far from failure at random. Those that stay gain their weight."""
        if (n := len(pool.weights)) <= most:
            return pool
        chances = np.full(n, kept := most / 2 / n)
        nearest = np.argsort(self._scores(pool.points), kind="stable")
        chances[nearest[: int(most / 2 / (1 - kept))]] = 1
        rows = np.flatnonzero(rng.random(n) < chances)
        return pool.take(rows, 1 / chances[rows])

    def candidates(self) -> WeightedPoints:
        """Return a random part of the states at which HF has not run."""
        fresh = np.flatnonzero(~np.isin(self._states.points.u[:, 0], self._taken))
        chance = min(1.0, self._largest / max(len(fresh), 1))
        rows = fresh[self._context.rng(self._name).random(len(fresh)) < chance]
        return self._states.take(rows, 1 / chance)

    def _density(self, pool: WeightedPoints) -> PointDensity:
        """Estimate the density of the states, which is constant between two thresholds."""
        edges, size = np.sort(self._thresholds), len(self._thresholds) + 1
        strata = np.searchsorted(edges, self._scores(pool.points), "right")
        counts, masses = (np.bincount(strata, w, size) for w in (None, pool.weights))
        densities = np.maximum(counts / np.maximum(masses, 1e-300), 1.0)
        return lambda points: densities[np.searchsorted(edges, self._scores(points), "right")]

    def samples(self, rng: np.random.Generator) -> Iterator[WeightedPoints]:
        yield self._states


def _distinct_states(levels: Pass, model: str) -> tuple[WeightedPoints, int]:
    """Return a pass's states and its size. A repeated state is one point with all the weight."""
    runs, weights = levels.pool()
    _, first, same = np.unique(runs.u[:, 0], return_index=True, return_inverse=True)
    points = Points(runs.u, {model: runs.margins}).take(first)
    weights = np.bincount(same, weights).astype(float)
    states = WeightedPoints(points, weights, levels.ancestors()[first], levels.calls)
    return states, levels.size
