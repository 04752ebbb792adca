"""The importance density that pools are drawn from. It is kept aimed at wherever failure may be."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mfhpc.methods.auto.events import Aim
from mfhpc.methods.auto.pools.base import WeightedPoints
from mfhpc.methods.auto.settings import Settings
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.kde import Kde, Mixture, active_subspace, fit_to_logs, slopes
from mfhpc.sampling.discovery.exploratory import exploratory_density
from mfhpc.sampling.subset.function import sample_failures
from mfhpc.surrogates.protocol import FailureEvent, Prediction, Surrogate

# The shares of a proposal: fitted to the last pool, to searches of the surrogate and to where LF
# fails, and exploratory.
_FITTED, _SEARCHED, _OF_LF, _EXPLORATORY = 0.6, 0.15, 0.07, 0.18


class Proposal:
    """Mixes kernel densities of all known failure regions with the exploratory density."""

    def __init__(self, context: Context, settings: Settings, name: str = "search") -> None:
        self._context, self._settings = context, settings
        self._names = (f"{name}/{k}" for k in itertools.count())
        self.lf_levels: Kde | None = None  # fitted to the levels of subset simulation on LF
        self.lf_regions: list[Kde] = []  # where an emulated model fails
        self.fitted: Kde | None = None  # to the last pool
        self.searched: list[Kde] = []  # one for each mode of the surrogate

    async def search(self, surrogate: Surrogate, events: Sequence[FailureEvent]) -> None:
        """Find each mode by subset simulation on the surrogate. No pool may have reached it."""
        context, name = self._context, next(self._names)

        def find() -> list[Kde]:
            rng, found = context.rng(name), []
            for mode in (mode for event in events for mode in surrogate.failure_modes(event)):
                u = sample_failures(rng, context.dim, mode, self._settings.search_size)
                # The states of chains are too alike to show which directions matter.
                probes = rng.choice(u, min(math.ceil(self._settings.pool_size / context.dim), 32))
                found.append(Kde.along(rng, u, np.ones(len(u)), active_subspace(mode, probes)))
            return found

        self.searched = [Kde(*record) for record in await context.compute(name, find)]

    def exploratory(self, furthest: float = 0.0) -> Mixture:
        """Return the density of runs that look for other regions. See `exploratory_density`."""
        suspects = [*self._context.rare_states.densities(), *self.lf_regions]
        known = self.fitted or self.lf_levels
        return exploratory_density(self._context.dim, known, suspects, furthest)

    def mixture(self, other_limits: bool = False) -> Mixture:
        """Return the proposal. With `other_limits`, it also reaches short of failure and beyond."""
        fitted = [self.fitted] if self.fitted else []
        of_lf = [kde for kde in (self.lf_levels, *self.lf_regions) if kde]
        groups = [(_FITTED, fitted), (_SEARCHED, self.searched)]
        for factor in (0.6, 1.2) if other_limits else ():
            for kdes in (fitted, self.searched):
                groups.append((_SEARCHED, [k._replace(centres=factor * k.centres) for k in kdes]))
        groups.append((_OF_LF if fitted else _FITTED, of_lf))
        parts = [(share / len(kdes), kde) for share, kdes in groups for kde in kdes]
        return Mixture([*parts, *self.exploratory().parts(_EXPLORATORY)])

    def fit(
        self, rng: np.random.Generator, pool: WeightedPoints, prediction: Prediction, aim: Aim
    ) -> Kde | None:
        """Fit a kernel density to points in proportion to their importance, if they are enough."""
        u, importance = pool.points.u, aim.importance(pool.weights, prediction)
        if len(u) < 100 or np.count_nonzero(importance) < 10:
            return None
        directions = [slopes(u, np.nan_to_num(prediction.margins(), nan=-np.inf))]
        directions += [kde.basis for kde in self.searched]
        with np.errstate(divide="ignore"):
            logs = np.maximum(np.log(importance), -700)
        return fit_to_logs(rng, u, logs, np.hstack(directions))
