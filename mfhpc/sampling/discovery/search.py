"""Follows exploratory runs to a region of failure, and checks that the sample has it too.

Response surfaces lead from a suspect toward the region's likeliest part, much as in the method of
Bucher and Bourgund. Runs that are drawn inside each surface measure the probability of failure
there. So a poor surface can hide a region, but cannot make one up.
"""

import math
from collections.abc import Awaitable, Callable, Generator
from dataclasses import replace
from operator import itemgetter
from typing import TypeVar

import numpy as np
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.sampling.context import Context, Runs
from mfhpc.sampling.discovery.discrepancy import ExploratoryRuns, exploratory_points
from mfhpc.sampling.discovery.region import Region
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.weighted import WeightedSample
from mfhpc.wording.formats import count, format_probability

EXPLORATORY = "wide/"  # the names of its steps begin so
_EXPLORATORY_SHARE = 0.1  # of the HF runs that the budget buys, but ...
_EXPLORATORY_RUNS = (8, 48)  # ... none if that is below this range, and never more
_WHOLE_SHARE = 0.33  # the same, with the runs that follow them up
_RUNS_ALONE = 24  # if none could be followed up, their share is doubled up to so many
_USUAL_INDEX = 3.5  # for exploratory runs that cannot wait for an estimate
_REGION_RUNS = 12  # inside a surface
_SPARE_RUNS = 4  # beyond the number of inputs, to fit a plane
_MOST_FITS, _MOST_REGIONS = 6, 5
_CLOUD = 0.5  # the standard deviation of the points about a suspect
_SIZES = (0.3, 1.0)  # of P: the least and the greatest probability inside a surface
_SETTLED = 0.6  # a surface is good enough if this share of the runs inside it fail
_FALSE_ALARMS = 0.025  # shared among all the surfaces
_WHOLE_REGION = 2  # A region may be so many times as likely as its surface shows.
_NEGLIGIBLE = 0.02  # of P

T = TypeVar("T")
Stages = Generator[list[Awaitable[Runs]], list[Runs], T]  # yields steps, and is sent their results


class RegionSearch:
    """A search for failure regions of HF that a method's sample lacks.

    It goes in stages, so that its runs can be under way beside the method's rounds.
    """

    def __init__(
        self, context: Context, lf: str, sample: Callable[[], WeightedSample | None]
    ) -> None:
        self._context, self._lf, self._sample = context, lf, sample
        self._stages: Stages[None] | None = None
        self._pending: list[Awaitable[Runs]] = []
        self._spent = 0.0
        self._probability = float(special.ndtr(-_USUAL_INDEX))
        self._measured: list[tuple[Region, Runs]] = []
        self._unresolved = 0  # failures that the budget could not follow up

    def begin(self) -> None:
        """Start the exploratory runs, unless that has been done or the budget is too small."""
        context = self._context
        runs = int(context.budget.total / (context.costs["hf"] + context.costs[self._lf]))
        n = min(int(_EXPLORATORY_SHARE * runs), _EXPLORATORY_RUNS[1])
        if self._stages or n < _EXPLORATORY_RUNS[0]:
            return
        if alone := _WHOLE_SHARE * runs < n + self._cloud_runs + _REGION_RUNS:
            n = max(n, min(2 * n, _RUNS_ALONE))
        if (n := min(n, context.affordable("hf", self._lf) // 2)) >= _EXPLORATORY_RUNS[0]:
            self._stages = self._search(n, near=not alone)
            self._pending = next(self._stages)

    async def advance(self, estimate: Estimate, to_the_end: bool) -> None:
        """Read the last stage's results, and start the next."""
        self._probability = estimate.probability or estimate.interval[1]
        if self._stages is None:
            self.begin()
            if not to_the_end:
                return
        while self._stages:
            results = [await step for step in self._pending]
            try:
                self._pending = self._stages.send(results)
            except StopIteration:
                self._pending = []
            if not (to_the_end and self._pending):
                return

    def _search(self, n: int, near: bool) -> Stages[None]:
        """Make n exploratory runs of both models, and follow up the suspects among them."""
        context, models = self._context, ("hf", self._lf)
        index = context.decide(
            f"{EXPLORATORY}index", max(-float(special.ndtri(self._probability)), 1.0)
        )
        u = exploratory_points(context.rng(f"{EXPLORATORY}points"), n, context.dim, index, near)
        hf, lf = yield from self._run(EXPLORATORY, dict.fromkeys(models, u))
        limit_states = [context.limit_state(model) for model in models]
        explored = ExploratoryRuns(self._with_errors_failing(hf), lf, *limit_states)
        suspects = explored.suspects(self._centre())
        # Where LF fails too, its own runs can find the way.
        rows, by_lf = context.decide(f"{EXPLORATORY}suspects", (suspects, lf.failed_by_outputs))
        # Solvers break on absurd values, so an error that was not followed up proves nothing.
        self._unresolved = ExploratoryRuns(hf, lf, *limit_states).unforeseen()
        complete = np.isin(suspects, rows).all()  # redoing errors may bring new ones to light
        for number in range(_MOST_REGIONS):
            while not (paid := np.where(by_lf[rows], *map(self._has_room, models[::-1]))).any():
                yield []  # until the budget is raised
            row, rows = rows[paid][0], np.delete(rows, np.argmax(paid))
            if complete and self._has_room("hf"):
                self._unresolved = 0
            guide = self._lf if by_lf[row] else "hf"
            region = yield from self._follow(f"{EXPLORATORY}{number}/", explored, row, guide)
            rows = rows[~region.holds(hf.u[rows])]

    def _with_errors_failing(self, hf: Runs) -> Runs:
        """Return the runs with their errors as failures, unless errors count as safe."""
        if self._context.limit_state("hf").errors_safe:
            return hf
        return replace(hf, margins=np.where(hf.error[:, None], -np.inf, hf.margins))

    def _follow(self, name: str, explored: ExploratoryRuns, row: int, guide: str) -> Stages[Region]:
        """Move from a suspect toward the likeliest part of its region, by the runs of `guide`."""
        context, rng, by_hf = self._context, self._context.rng(name), guide == "hf"
        first = explored.hf if by_hf else explored.lf
        scale = explored.hf_scale if by_hf else explored.lf_scale
        start, margin = first.u[row], scale.ruling(first.take([row]))
        cloud = start + _CLOUD * rng.standard_normal((self._cloud_runs, context.dim))
        (runs,) = yield from self._run(f"{name}cloud/", {guide: cloud})
        settled = astray = False
        for k in range(_MOST_FITS):
            fitted, matters = self._fit(runs, margin, start, astray)
            worth = bool(k == 0 or (matters and not settled))
            record, worth = context.decide(f"{name}fit/{k}", (fitted, worth))
            region = Region(*record)
            if not (worth and self._has_room(guide, first=False)):
                break
            u = region.draw(rng, _REGION_RUNS)
            points = {"hf": u, self._lf: u if by_hf else region.draw(rng, 2 * self._cloud_runs)}
            hf, lf = yield from self._run(f"{name}inside/{k}/", points)
            self._measured.append((region, hf := self._with_errors_failing(hf)))
            settled = k > 0 and hf.failed_by_outputs.mean() > _SETTLED
            astray = not astray and not hf.failed_by_outputs.any()
            runs = Runs.join([runs, hf.take(explored.unexplained(hf, lf)) if by_hf else lf])
        return region

    def _fit(self, runs: Runs, margin: int, start: Floats, astray: bool) -> tuple[Region, bool]:
        """Return where to look next, and whether enough probability may lie there to matter.

        If the last surface went `astray`, or none fits, that is a ball about the best run so far.
        """
        usable = np.isfinite(runs.margins[:, margin])
        u, g = runs.u[usable], runs.margins[usable, margin]
        least, most = (size * min(self._probability, 0.5) for size in _SIZES)
        if not astray and (fitted := Region.fit(u, g)):
            expected = fitted.probability
            matters = expected > _NEGLIGIBLE * self._probability
            return fitted.sized(min(max(expected, least), most)), matters
        order = np.lexsort((np.linalg.norm(u, axis=1), np.maximum(g, 0)))
        return Region.about(u[order[0]] if len(u) else start).sized(least), True

    @property
    def _cloud_runs(self) -> int:
        return self._context.dim + _SPARE_RUNS

    def _has_room(self, guide: str, first: bool = True) -> bool:
        """Return whether the budget pays for the runs inside one more surface.

        The `first` surface also needs the runs that it is fitted to.
        """
        costs, cloud = self._context.costs, self._cloud_runs
        cost = _REGION_RUNS * costs["hf"] + first * cloud * costs[guide]
        cost += (_REGION_RUNS if guide == "hf" else 2 * cloud) * costs[self._lf]
        left = _WHOLE_SHARE * self._context.budget.total - self._spent
        return cost < min(left, self._context.remaining) * (1 - 1e-9)

    def _run(self, name: str, points: dict[str, Floats]) -> Stages[list[Runs]]:
        context = self._context
        self._spent += sum(len(u) * context.costs[model] for model, u in points.items())
        return (yield [context.evaluate(name + model, model, u) for model, u in points.items()])

    def _failures(self) -> WeightedSample | None:
        """Return the method's sample, with no weight where HF is safe."""
        sample, limit_state = self._sample(), self._context.limit_state("hf")
        if sample is None:
            return None
        return sample.times(
            1.0 * limit_state.failed(sample.margins[0], not limit_state.errors_safe)
        )

    def _centre(self) -> Floats:
        """Return the mean of the method's failures, or the origin if it has none."""
        if (failures := self._failures()) is None or not failures.weights.any():
            return np.zeros(self._context.dim)
        return np.average(failures.u, axis=0, weights=failures.weights)

    def judged(self, estimate: Estimate) -> Estimate:
        """Add a warning and widen the interval, if the sample lacks what the search has found."""
        estimate = estimate.with_diagnostics(wide_runs=self._stages is not None)
        if self._measured and (failures := self._failures()) is not None:
            tail = _FALSE_ALARMS / len(self._measured)
            lacks = [_shortfall(*each, estimate, failures, tail) for each in self._measured]
            (missed, most), (_, runs) = max(
                zip(lacks, self._measured, strict=True), key=itemgetter(0)
            )
            if missed > _NEGLIGIBLE * estimate.probability:
                return estimate.lacking(most).with_warnings(self._describe(missed, runs))
        if not self._unresolved:
            return estimate
        return estimate.with_warnings(
            f"hf failed at {count(self._unresolved, 'far point')} where {self._lf} sees no "
            f"danger. If {self._lf} lacks a mode of failure, the estimate is too low. The "
            "budget was too small to find out how likely such points are."
        )

    def _describe(self, missed: float, runs: Runs) -> str:
        lack = (
            "in a region that the sampling hardly reached. The estimate lacks about "
            f"{format_probability(missed)} there, and perhaps more, so the interval was widened."
        )
        if self._context.limit_state("hf").on_error == "bound" and not runs.surely_failed.any():
            return f"hf ends in errors, which count as failures, {lack}"
        return f"hf fails {lack} Use auto, or check whether {self._lf} lacks a mode of failure."


def _shortfall(
    region: Region, runs: Runs, estimate: Estimate, sample: WeightedSample, tail: float
) -> tuple[float, float]:
    """Return what a sample of failures lacks in the region, and the most that it may lack.

    Both are 0 unless so great a lack would come by chance less often than `tail`.
    """
    terms = sample.weights * region.holds(sample.u)
    seen = float(terms.sum())
    variance = float(np.square(np.bincount(sample.groups, terms)).sum())
    variance += (seen * min(estimate.cov, 1)) ** 2  # that of a common factor, such as P_L
    n, k, whole = len(runs), int(runs.failed_by_outputs.sum()), region.probability
    found, high = whole * k / n, whole * Estimate.from_count(k, n).interval[1]
    low = whole * float(special.betaincinv(k, n - k + 1, tail)) if k else 0.0
    if found - seen <= math.hypot(found - low, special.ndtri(tail) * math.sqrt(variance)):
        return 0.0, 0.0
    return found - seen, _WHOLE_REGION * high - seen
