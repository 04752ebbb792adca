"""The density that pools are drawn from. It is kept aimed at wherever failure may lie."""

import itertools
from collections.abc import Sequence

import numpy as np

from mfhpc.arrays import Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.search import search
from mfhpc.sampling.context import Context
from mfhpc.sampling.densities.kde import FULL_DIM, Kde, Mixture, defensive, fit_to_logs, slopes
from mfhpc.sampling.surrogates.surrogate import Forecast, Goal, Surrogate

_LEAST_TO_FIT = 100  # points
_PROBES = 48
_OTHER_DISTANCES = (0.6, 1.2)  # from the origin, as multiples of that of failure


class Proposal:
    """Mixes what LF, a search of the surrogate and the last pool say with defensive densities."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.explored: Kde | None = None
        self.lf_regions: list[Kde] = []  # where an emulated model was seen to fail
        self.fitted: Kde | None = None
        self.settled: Kde | None = None  # fitted to a free pool, before small paid ones took over
        self._searched: list[Kde] = []
        self._searches = itertools.count()

    async def search(self, surrogate: Surrogate, errors_fail: bool, goals: Sequence[Goal]) -> None:
        """Look afresh for each way to fail, since no pool so far may have reached it."""
        context, name = self._context, f"search/{next(self._searches)}"

        def look() -> list[Kde]:
            rng = context.rng(name)
            ways = (margin for goal in goals for margin in surrogate.modes(errors_fail, goal))
            return [search(rng, context.dim, margin) for margin in ways]

        self._searched = [Kde(*found) for found in await context.compute(name, look)]

    def wide(self, spare: float = 0.0) -> Mixture:
        """For runs that look for other failure regions. The `spare` share look furthest."""
        _, widest = defensive(self._context.dim, 1.0)[-1]
        return Mixture([*self._probes(1 - spare), *([(spare, widest)] if spare else [])])

    def _probes(self, share: float) -> list[tuple[float, Kde]]:
        """Wide densities, and one as far out as the failures, in the directions that matter.

        In many dimensions a wide density reaches no further along those than along any other.
        """
        dim, aimed = self._context.dim, self.fitted or self.explored
        suspects = [*self._context.rare_states.densities(), *self.lf_regions]
        rare = [(share * tuning.SUSPECTS / len(suspects), kde) for kde in suspects]
        share *= 1 - tuning.SUSPECTS * bool(suspects)
        if aimed is None or not aimed.basis.shape[1]:
            return [*rare, *defensive(dim, share)]
        return [
            *rare,
            (share * tuning.TURNED, _turned(aimed)),
            *defensive(dim, share * (1 - tuning.TURNED)),
        ]

    def mixture(self, other_limits: bool = False) -> Mixture:
        """With `other_limits`, it also has points between the origin and failure, and beyond."""
        parts = [(tuning.SEARCHED / len(self._searched), kde) for kde in self._searched]
        fits = [kde for kde in (self.fitted, self.settled) if kde is not None]
        parts += [(tuning.FITTED / len(fits), kde) for kde in fits]
        known = [kde for kde in (self.explored, *self.lf_regions) if kde is not None]
        share = tuning.EXPLORED if self.fitted else tuning.FITTED
        parts += [(share / len(known), kde) for kde in known]
        for factor in _OTHER_DISTANCES if other_limits else ():
            parts += [
                (tuning.SEARCHED / len(kdes), kde._replace(centres=factor * kde.centres))
                for kdes in ([self.fitted] if self.fitted else [], self._searched)
                for kde in kdes
            ]
        return Mixture([*parts, *self._probes(tuning.DEFENSIVE)])


def _turned(kde: Kde) -> Kde:
    """Half of its kernels mirrored in the origin, and half turned any way about it."""
    centres = -kde.centres[::3]
    ways = np.random.default_rng(0).standard_normal(centres[::2].shape)
    radii = np.linalg.norm(centres[::2], axis=1) / np.linalg.norm(ways, axis=1)
    centres[::2] = ways * radii[:, None]
    return Kde(kde.basis, centres, np.ones(centres.shape[1]), 1.0)


def fit_to_pool(rng: np.random.Generator, u: Floats, forecast: Forecast, aim: Floats) -> Kde | None:
    """To the points in proportion to `aim`, which is their weight times their chance."""
    if len(u) < _LEAST_TO_FIT or np.count_nonzero(aim) < 10:
        return None
    varying = forecast.mean[:, np.isfinite(forecast.mean).all(axis=0)]
    known = slopes(u, varying) if u.shape[1] > FULL_DIM else u[:0].T
    with np.errstate(divide="ignore"):
        return fit_to_logs(rng, u, np.maximum(np.log(aim), -700), known)
