"""Compares HF with LF at exploratory points, for hints of a missed mode of failure."""

import math

import numpy as np
from scipy import stats

from mfhpc.arrays import Bools, Floats, Ints
from mfhpc.limit_state import LimitState
from mfhpc.sampling.context import Runs
from mfhpc.sampling.discovery.exploratory import within_reach

_FAR_PAIRS, _FAR_SHARE = 9, 0.5  # at least so many of the pairs are far ones
_CANDIDATES = 200  # for each axis
_SAFE = 0.25  # LF sees no danger where it keeps this share of its margin at the origin
_SAME_WAY = 0.5  # a point that is this far along the failures' mean lies their way
# HF has dropped where it is below LF's line by so many median errors, and this share of its margin.
_DROP, _LEAST_DROP = 4.0, 0.1
_MANY_INPUTS = 120  # in more, a fit takes too many runs to spend on a weak hint
_UNFORESEEN = 0.2  # so far out, any LF overlooks a smaller share of HF's failures
_FEW_RUNS = 24  # so few may well meet a whole region just once
_ALIKE = 0.95  # a correlation that leaves no room for a further mode


def exploratory_points(
    rng: np.random.Generator, n: int, dim: int, index: float, near: bool
) -> Floats:
    """Return n points in opposite pairs along evenly spread axes, with the origin last.

    These leave smaller gaps than random points. At the far radius, about one point in seven lies in
    any half-space of the reliability `index`. That overshoots a bounded region, so with `near` some
    are only as far out as failure is.
    """
    pairs = n // 2
    radii = np.full(pairs, index * math.sqrt(1 + 0.8 * dim))
    if near:
        radii[max(_FAR_PAIRS, math.ceil(_FAR_SHARE * pairs)) :] = math.sqrt(index**2 + dim)
    u = radii[:, None] * _axes(rng, pairs, dim)
    return within_reach(np.vstack([np.concatenate([u, -u])[: n - 1], np.zeros(dim)]))


def _axes(rng: np.random.Generator, n: int, dim: int) -> Floats:
    """Return n unit vectors, at right angles if they can be.

    Otherwise each is the farthest from those before it.
    """
    if n <= dim:
        return np.linalg.qr(rng.standard_normal((dim, n))).Q.T
    candidates = rng.standard_normal((_CANDIDATES * n, dim))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    axes = candidates[:1]
    while len(axes) < n:
        axes = np.vstack([axes, candidates[np.abs(candidates @ axes.T).max(axis=1).argmin()]])
    return axes


class Scale:
    """Gives a model's margins as shares of those at the origin, so that units do not matter."""

    def __init__(self, runs: Runs, limit_state: LimitState) -> None:
        self._combine = limit_state.g
        typical = np.ma.median(np.ma.masked_invalid(np.abs(runs.margins)), axis=0)
        typical, origin = np.ma.filled(typical, 0.0), runs.margins[-1]
        units = np.where((origin > 0) & np.isfinite(origin), origin, typical)
        self._units = np.where(units > 0, units, 1.0)

    def __call__(self, runs: Runs) -> Floats:
        """Return g from the scaled margins, or NaN after an error."""
        return self._combine(runs.margins / self._units)

    def ruling(self, run: Runs) -> int:
        """Return the index of the margin that decides this run."""
        return int(np.argmax(run.margins[0] / self._units == self(run)[0]))


class ExploratoryRuns:
    """Runs of both models at the exploratory points, and a robust line from LF's g to HF's."""

    def __init__(self, hf: Runs, lf: Runs, of_hf: LimitState, of_lf: LimitState) -> None:
        self.hf, self.lf = hf, lf
        self.hf_scale, self.lf_scale = Scale(hf, of_hf), Scale(lf, of_lf)
        self._high, self._low = self.hf_scale(hf), self.lf_scale(lf)
        usable = np.isfinite(self._high) & np.isfinite(self._low)
        high, low = self._high[usable], self._low[usable]
        # A line by medians is not drawn toward the runs that another mode rules.
        self._line, self._allowed = (1.0, 0.0), math.inf
        if len(np.unique(low)) > 2:
            self._line = tuple(stats.siegelslopes(high, low))
            scatter = float(np.median(np.abs(high - np.polyval(self._line, low))))
            self._allowed = max(_DROP * scatter, _LEAST_DROP)

    def unexplained(self, hf: Runs, lf: Runs) -> Bools:
        """Return where HF fails alone, or drops well below LF. Other runs show a known mode."""
        with np.errstate(invalid="ignore"):  # a margin may be infinite
            drops = np.polyval(self._line, self.lf_scale(lf)) - self.hf_scale(hf)
        return (hf.failed_by_outputs & ~lf.failed_by_outputs) | (drops > self._allowed)

    def suspects(self, centre: Floats) -> Ints:
        """Return the rows that hint at a missed mode: the nearest failure first, the safest last.

        The known failures lie about `centre`.
        """
        hf = self.hf
        elsewhere = hf.u @ centre < _SAME_WAY * centre @ centre
        odd = hf.failed_by_outputs & (self._low > _SAFE)
        if hf.u.shape[1] <= _MANY_INPUTS:
            odd |= elsewhere & (hf.failed_by_outputs | self.unexplained(hf, self.lf))
        rows = np.flatnonzero(odd[:-1])  # the origin shows no way
        radii = np.linalg.norm(hf.u[rows], axis=1)
        high = self._high[rows]  # an infinite one says least, and may be a solver that broke
        drops = np.nan_to_num(high, neginf=0) - self._low[rows]
        return rows[np.lexsort((drops, radii.round(), np.isinf(high), np.maximum(high, 0)))]

    def unforeseen(self) -> int:
        """Count the failures that LF gives no hint of, or 0 if its usual errors explain them."""
        high, low = self._high[:-1], self._low[:-1]
        usable = np.isfinite(high) & np.isfinite(low)
        pair, expected = np.array([low[usable], high[usable]]), low
        # So far out, a slight curvature that LF lacks lowers all the runs alike.
        if usable.sum() > 2 and np.ptp(pair, axis=1).all() and np.corrcoef(pair)[0, 1] > _ALIKE:
            expected = np.minimum(low, np.polyval(self._line, low))
        found = int(np.count_nonzero((high <= 0) & (expected > _SAFE)))
        common = found >= _UNFORESEEN * np.count_nonzero(high <= 0)
        return found if common and (found > 1 or len(self.hf) <= _FEW_RUNS) else 0
