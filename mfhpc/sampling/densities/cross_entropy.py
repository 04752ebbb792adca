"""The cross-entropy search for an importance density.

Kurtz and Song, "Cross-entropy-based adaptive importance sampling using Gaussian mixture". Each
level samples the latest density, and fits the next to the points that come nearest to failing.
"""

import math
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from mfhpc.arrays import Bools, Floats
from mfhpc.options import Options
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.gaussians import Gaussians, fit
from mfhpc.sampling.estimate import effective_size
from mfhpc.sampling.fixed_split import require_at_least
from mfhpc.sampling.subset.levels import next_threshold

LEAST_LEVEL = 100
SEARCH_SHARE = 0.7  # of a budget: the most that searches take, should failure be far away
_LEVELS = 7  # a level is small enough for so many to fit in a search's allowance
_MOST_LEVELS = 30
_LEVEL_VALUES = 2**23
_FITTED = 2000  # points, at most
_FEW = 10


class SearchKeys(Options):
    samples_per_level: int | None = Field(None, ge=20)
    level_probability: float = Field(0.1, ge=0.01, le=0.5)
    components: int | None = Field(None, ge=1, le=100)
    defensive: float = Field(0.3, ge=0.01, le=1)


def least_search(context: Context, keys: SearchKeys, searches: int = 1) -> int:
    """Return the fewest points that each of so many searches needs, or its part of a fixed n_e."""
    least = keys.samples_per_level or LEAST_LEVEL
    require_at_least(context.budget, "n_e", least * searches)
    return least if context.budget.n_e is None else context.budget.n_e // searches


class Search:
    """A search for where one model fails, or where one of two fails and the other does not."""

    def __init__(
        self, context: Context, models: Sequence[str], keys: SearchKeys, name: str = "search"
    ) -> None:
        self._context, self.models, self._keys = context, models, keys
        self._name = f"{name}/{'+'.join(models)}"
        # Where two models nearly agree, further levels would only chase an ever thinner region.
        self._most_levels = _MOST_LEVELS if len(models) == 1 else 3
        self.cost = sum(context.costs[model] for model in models)  # of a point
        self.fitted = Gaussians.nominal(context.dim)
        self.points = self.levels = 0
        self.converged = False  # whether the density was fitted to the region itself
        self.elite: Floats = np.empty((0, len(models)))  # g, at the points of the latest fit
        self._thresholds: list[float] = []
        self._stuck = False
        self._u: Floats = np.empty((0, context.dim))
        self._weights: Floats = np.empty(0)

    @property
    def density(self) -> Gaussians:
        return self.fitted.with_defensive(self._keys.defensive)

    @property
    def ended(self) -> bool:
        return self.converged or self._stuck

    def size(self, allowance: int) -> int:
        """Return the number of points in a level."""
        context = self._context
        most = min(max(5000, 20 * context.dim), max(1000, _LEVEL_VALUES // context.dim))
        if context.budget.target_cov is not None:  # then the budget says little of what is needed
            most = min(most, round(500 * context.costs["hf"] / self.cost))
        return self._keys.samples_per_level or max(LEAST_LEVEL, min(allowance // _LEVELS, most))

    def expected(self, allowance: int) -> int:
        """Return the number of points that the search will probably take."""
        return min(allowance, 3 * self.size(allowance))

    async def run(self, allowance: int, use_all: bool = False) -> None:
        """Go on from where the search stands, with at most `allowance` points."""
        size, end = self.size(allowance), self.points + allowance
        while (left := end - self.points) and (use_all or (left >= size and not self.ended)):
            await self._level(left if use_all and left < 2 * size else size, left < 2 * size)

    async def _level(self, size: int, last: bool) -> None:
        """Sample one level, and fit the next density to its chosen points."""
        context, name = self._context, f"{self._name}/{self.levels}"
        context.report(f"cross-entropy search on {self.models[-1]}, level {self.levels}")
        # Only the defensive components are sampled. The fitted ones are narrow, so each level
        # would get only a little beyond the last.
        density, rng = self.fitted.with_defensive(1.0), context.rng(name)
        u = density.draw(rng, size)
        steps = [context.evaluate(f"{name}/{model}", model, u) for model in self.models]
        runs = [await step for step in steps]
        self.points, self.levels = self.points + size, self.levels + 1
        g = np.column_stack([run.g for run in runs])
        margin = g[:, 0] if len(runs) == 1 else np.maximum(g.min(axis=1), -g.max(axis=1))
        if density.is_nominal and (margin <= 0).mean() > 0.5:  # no density would do much better
            self.converged, self.elite = True, g[margin <= 0]
            return
        pooled = self.converged
        chosen = np.flatnonzero(self._choose(margin, last))[: _FITTED - pooled * len(self._u)]
        if not len(chosen):
            return
        u, self.elite = runs[0].u[chosen], g[chosen]
        weights = density.weights(u)
        weights *= effective_size(weights) / weights.sum()
        if pooled:
            u, weights = np.concatenate([self._u, u]), np.append(self._weights, weights)
        self._u, self._weights = u, weights
        if pooled and not last and len(u) < _FITTED:  # the next level will add to these
            return
        fitted = context.compute(f"{name}/fit", lambda: fit(rng, u, weights, self._keys.components))
        self.fitted = Gaussians(*await fitted)

    def _choose(self, margin: Floats, last: bool) -> Bools:
        """Choose the points to fit to: those in the region if they are enough, or the nearest."""
        inside = margin <= 0
        threshold = next_threshold(margin, self._keys.level_probability)
        enough = _FEW if last or self.levels >= self._most_levels else _FITTED // 4
        if self.converged or threshold is None or inside.sum() >= enough:
            self.converged = self.converged or bool(inside.any())
            self._stuck = not self.converged
            return inside
        self._thresholds.append(threshold)
        stalled = min(self._thresholds[-2:]) >= min(self._thresholds[:-2], default=math.inf)
        self._stuck = (stalled and self.levels > 2) or self.levels >= self._most_levels
        nearest = margin < threshold
        self.converged = bool((nearest == inside).all())  # as with a response that comes in steps
        return nearest

    def warnings(self) -> list[str]:
        model = self.models[0]
        if self.converged and 0 < (fitted := effective_size(self._weights)) < 2 * _FEW:
            return [
                f"The density is fitted to only about {fitted:.0f} failures of {model}. It may "
                "miss part of a large or divided failure region, and the interval be too narrow."
            ]
        if self.converged:
            return []
        advice = f"Check the limit of {model}." if self._stuck else "Raise the budget."
        return [
            f"The search did not reach the region where {model} fails, so the sampling may be "
            f"poorly aimed and the interval too narrow. {advice}"
        ]
