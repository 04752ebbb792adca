"""Finds P at other limits and at other values of a constant, and the limits for given P.

The argument `curves` holds one `LimitCurve` for each error policy that the answers allow for. The
first gives the values, and the intervals cover them all.
"""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from mfhpc.arrays import Bools
from mfhpc.limit_state import Side
from mfhpc.sampling.estimate import ZERO_COUNT_BOUND, Estimate
from mfhpc.sampling.limit_curve import LimitCurve
from mfhpc.wording.formats import format_probability, format_typed

_STEPS_IN_DECADE, _MOST_DECADES = 4, 12
_HIGHEST = 0.55  # probability on the curve
_LARGEST_COV = 0.35
_LEAST_SIZE = 12  # independent rows beyond a limit, and in the next doubling of P
_LEAST_RUNS = 2  # of HF on each side of a limit: a surrogate is not trusted beyond its runs
_LEAST_SHOWN = 5  # independent rows; an event with fewer gets a bound too


def as_answer(estimate: Estimate) -> dict[str, Any]:
    return {"probability": estimate.probability, "interval": estimate.interval}


def or_bound(levels: LimitCurve, event: Bools) -> Estimate:
    """Return the event's probability, with an upper bound if the sample hardly shows it.

    Such an event may be as likely as a few of the sample's failures.
    """
    totals, whole = levels.totals, levels.totals.estimate
    if (found := totals.probability(event)) is whole:
        return whole
    size = totals.effective_size(totals.failed)
    bound = Estimate.none_found(whole.interval[1] * min(1, ZERO_COUNT_BOUND / (size or 1)))
    if found is None:
        found = bound
    elif totals.effective_size(event) < _LEAST_SHOWN:
        found = found.widened_to(bound)
    # A region that the sample lacks may belong to any event, and grows with a looser limit.
    growth = max(1.0, found.probability / (whole.probability or 1.0))
    return found.raised_by(whole.diagnostics.get("missed", 0.0) * growth)


def _at(curves: Sequence[LimitCurve], level: float, case: int = 0) -> Estimate:
    """Return P at this level and case, with an interval that covers all the curves."""
    return reduce(Estimate.widened_to, (or_bound(c, c.event(level, case)) for c in curves))


def _is_supported(levels: LimitCurve, level: float, estimate: Estimate) -> bool:
    """Return whether enough runs lie about this level for its estimate to be trusted."""
    sample, event = levels.sample, levels.event(level)
    runs = sample.margins[0, sample.is_run, levels.questions.margin]
    if min(np.count_nonzero(runs <= level), np.count_nonzero(runs > level)) < _LEAST_RUNS:
        return False
    if estimate.cov > _LARGEST_COV or levels.totals.effective_size(event) < _LEAST_SIZE:
        return False
    if level <= 0:
        return True
    # Toward the safe side, a sample thins out before its variance shows it: what is missing are
    # its heaviest rows. So there must still be rows just beyond the limit.
    beyond = levels.rough_levels(np.array([2 * estimate.probability]))[0]
    # A surrogate's pool has bounded weights, and so needs fewer.
    least = _LEAST_SIZE if sample.is_run.all() else _LEAST_SHOWN
    return levels.totals.effective_size(levels.event(beyond) & ~event) >= least


def _outward(curves: Sequence[LimitCurve], side: Side, rarer: bool) -> dict[float, Estimate]:
    """Return P at round limits on one side of the study's own, as far as the runs support it."""
    levels, found = curves[0], dict[float, Estimate]()
    steps = np.arange(1, _STEPS_IN_DECADE * _MOST_DECADES) / _STEPS_IN_DECADE
    wanted = (levels.totals.estimate.probability or 1e-12) * 10 ** (-steps if rarer else steps)
    last = 0.0
    for level in levels.rough_levels(wanted[wanted < _HIGHEST]):
        if not math.isfinite(level) or (level >= last if rarer else level <= last):
            continue
        digits = math.ceil(-math.log10(abs((level - last) / side.slope) / 4))
        limit = round(side.value(float(level)), digits)
        estimate = _at(curves, last := side.margin(limit))
        if _is_supported(levels, last, estimate):
            found[limit] = estimate
        elif rarer or found:
            break
    return found


def curve(
    curves: Sequence[LimitCurve], side: Side, asked: Sequence[float], notes: list[str]
) -> list[dict[str, Any]]:
    """Return P against the limit, at the `asked` limits and at those that the runs support.

    What the runs do not support is explained in `notes`.
    """
    levels = curves[0]
    supported = _outward(curves, side, True) | _outward(curves, side, False)
    if not supported and not asked:
        notes.append("The runs support no curve of P against the limit.")
        return []
    supported[side.limit] = levels.totals.estimate
    points = dict(supported)
    for limit in asked:
        if limit == side.limit:
            continue
        points[limit] = estimate = _at(curves, level := side.margin(limit))
        if not _is_supported(levels, level, estimate):
            # P rises with the level, so the nearest supported limits bound it.
            ends = [(side.margin(other), e.interval) for other, e in supported.items()]
            low = max((i[0] for at, i in ends if at <= level), default=0.0)
            high = min((i[1] for at, i in ends if at >= level), default=1.0)
            points[limit] = estimate.widened_to(Estimate(low, math.inf, (low, high)))
            typed = format_typed(limit)
            notes.append(f"The runs do not reach the limit {typed}, so its interval is a bound.")
    for sign, worst in ((1, max), (-1, min)):  # noise must not make the curve turn back
        last = points[side.limit].probability
        for limit in sorted(points, key=lambda limit: sign * side.margin(limit)):
            if sign * side.margin(limit) > 0:
                last = worst(last, points[limit].probability)
                points[limit] = Estimate(last, 0, (last, last)).widened_to(points[limit])
    return [{"limit": limit, **as_answer(points[limit])} for limit in sorted(points)]


def quantiles(curves: Sequence[LimitCurve], side: Side, notes: list[str]) -> list[dict[str, Any]]:
    """Return the limit for each probability in question, or add a note if there is none."""
    answers, levels = [], curves[0]
    for probability in levels.questions.probabilities:
        found = [one.level(probability) for one in curves]
        ends = [side.value(level) for each in found for level in each or (-math.inf, math.inf)]
        if found[0] and _is_supported(levels, found[0][0], _at(curves, found[0][0])):
            interval = min(ends), max(ends)
            answers.append({"probability": probability, "limit": ends[0], "interval": interval})
        else:
            notes.append(
                f"No limit of {side.output} gives P = {format_probability(probability)}. The runs "
                "do not reach so far, or errors or another mode keep P from it."
            )
    return answers


def sweep(curves: Sequence[LimitCurve], cases: Mapping[float, int]) -> list[dict[str, Any]]:
    """Return P for each value of the swept constant. `cases` maps the values to their cases."""
    return [{"value": value, **as_answer(_at(curves, 0.0, k))} for value, k in cases.items()]
