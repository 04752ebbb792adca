"""The estimate: the surrogate summed over a pool, plus a correction from the HF runs.

docs/auto.md derives it, in the same symbols.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mfhpc.arrays import Bools, Floats
from mfhpc.sampling import tuning
from mfhpc.sampling.adaptive.pools import Sample
from mfhpc.sampling.estimate import Estimate, add_variances, variance_of_sum
from mfhpc.sampling.surrogates.surrogate import Forecast, Reading, Surrogate

_BOUNDARY_POINTS = 200
_REACH = 4.5  # standard deviations: beyond them, a shortened tail is 0 to all purposes


class Checks(NamedTuple):
    """The HF runs that have weights, each forecast without its own result."""

    weights: Floats
    failed: Bools  # by its outputs
    error: Bools
    forecast: Forecast

    def read(self, reading: Reading) -> tuple[Floats, Floats, Floats]:
        """The weights W, the indicators I, and the chances p."""
        weights = self.weights
        if reading == "ignore":  # a run that worked stands for those like it that did not
            weights = weights * ~self.error / np.maximum(1 - self.forecast.chance_of_error(), 0.1)
        outcomes = np.where(self.error, reading == "fail", self.failed).astype(float)
        return weights, outcomes, self.forecast.chance(reading)


class Terms(NamedTuple):
    """All that one reading's estimate is made from."""

    total: float  # S, the surrogate's sum over the pool
    of_pool: float  # the variance of that sum, ...
    dof: float  # ... and its degrees of freedom
    unsure: float  # B, the sum of sqrt(p (1 - p))
    posterior: float  # the variance of S by the surrogate's own account, ...
    jackknife: float  # ... and by leaving out one run at a time
    correction: float  # C, from the runs that were no surprise
    observed: float  # its variance, by its terms, ...
    expected: float  # ... and if the chances are right
    checks: int
    misses: float  # the effective number of its terms
    surprises: list[float]  # the terms of failures that the surrogate has ruled out
    late: float  # the part of S that an earlier surrogate had ruled out
    plain: list[float]  # the sum of W I, and its variance: importance sampling with no surrogate


def measure(
    rng: np.random.Generator,
    surrogate: Surrogate,
    samples: Iterator[Sample],
    checks: Checks,
    readings: Sequence[Reading],
    enough: float,
    before: Surrogate | None,
) -> list[Terms]:
    """Samples are taken until the first reading's pool has a cov of `enough`, or hardly matters."""
    sample = next(samples)
    forecast = surrogate.forecast(sample.u, sample.cheap)
    old = before.forecast(sample.u, sample.cheap) if before else None
    terms = [_first_terms(rng, sample, forecast, old, checks, reading) for reading in readings]
    negligible = tuning.POOL_VARIANCE * of_hf(terms[0])[1]
    sums = [[(t.total, t.of_pool, t.dof)] for t in terms]
    sizes = [len(sample.u) / 2]
    while terms[0].of_pool > max((enough * terms[0].total) ** 2, negligible):
        if (more := next(samples, None)) is None:
            break
        forecast = surrogate.forecast(more.u, more.cheap, reach=_REACH)
        sizes.append(len(more.u))
        shares = np.array(sizes) / sum(sizes)
        for i, reading in enumerate(readings):
            p = forecast.chance(reading)
            sums[i].append((float(more.weights @ p), *more.variance(p)))
            variance, dof = add_variances(*((v * s**2, dof) for s, (_, v, dof) in zip(shares, sums[i])))
            total = float(shares @ [each[0] for each in sums[i]])
            terms[i] = terms[i]._replace(total=total, of_pool=variance, dof=dof)
    return terms


def _first_terms(
    rng: np.random.Generator,
    sample: Sample,
    forecast: Forecast,
    old: Forecast | None,
    checks: Checks,
    reading: Reading,
) -> Terms:
    chances, (weights, outcomes, p) = forecast.chance(reading), checks.read(reading)
    residuals, surprise = weights * (outcomes - p), (outcomes == 1) & (p < tuning.RULED_OUT)
    usual, plain = residuals[~surprise], weights * outcomes
    was_ruled_out = old.chance(reading) < tuning.RULED_OUT if old else 0.0
    posterior, jackknife = _variances_of_surrogate(rng, sample, forecast, reading)
    of_edges = _variance_of_switches(sample, forecast.surrogate, reading)
    of_edges += _variance_of_labels(sample, forecast, reading)
    return Terms(
        float(sample.weights @ chances),
        *sample.variance(chances),
        float(sample.weights @ np.sqrt(chances * (1 - chances))),
        posterior + of_edges,
        jackknife + of_edges,
        correction=float(usual.sum()),
        observed=float(usual @ usual),
        expected=float(weights**2 @ (p * (1 - p))),
        checks=len(weights),
        misses=float(np.abs(usual).sum() ** 2 / (usual @ usual or 1.0)),
        surprises=residuals[surprise].tolist(),
        late=float(sample.weights @ (chances * was_ruled_out)),
        plain=[float(plain.sum()), variance_of_sum(plain)[0]],
    )


def _variances_of_surrogate(
    rng: np.random.Generator, sample: Sample, forecast: Forecast, reading: Reading
) -> tuple[float, float]:
    """To first order, S is a weighted sum of each process along the limit surface."""
    surrogate, posterior, jackknife = forecast.surrogate, 0.0, 0.0
    for i, (part, process) in enumerate(zip(surrogate.parts, surrogate.processes, strict=True)):
        step = np.zeros(forecast.std.shape)
        step[:, i] = forecast.std[:, i] / 4
        low, high = (
            forecast._replace(mean=forecast.mean + s).chance(reading) for s in (step, -step)
        )
        slopes = sample.weights * (high - low) / (2 * step[:, i])
        if process is None or not (size := np.abs(slopes).sum()):
            continue
        marks = (rng.random() + np.arange(_BOUNDARY_POINTS)) / _BOUNDARY_POINTS
        rows = np.searchsorted(np.cumsum(np.abs(slopes))[:-1] / size, marks)
        points = surrogate.points(*sample.take(rows)[:2])
        points = points if i < surrogate.width else surrogate.with_values(points)
        own, left_out = process.variances_of_sum(points, np.sign(slopes[rows]) * size / len(rows))
        posterior, jackknife = posterior + own * part.stretch**2, jackknife + left_out
    return posterior, jackknife


def _variance_of_switches(sample: Sample, surrogate: Surrogate, reading: Reading) -> float:
    """A jump may be anywhere between two runs. The points near it show what that could change."""
    variance = 0.0
    for part in surrogate.parts:
        if part.model is None or (switch := part.model.features.switch) is None:
            continue
        places = sample.u[:, switch.input]
        rows = np.argsort(np.abs(places - (switch.low + switch.high) / 2))[:_BOUNDARY_POINTS]
        near, sides = sample.take(rows), []
        for side in (switch.low, switch.high):
            near.u[:, switch.input] = side
            sides.append(surrogate.forecast(near.u, near.cheap).chance(reading))
        share = (switch.high - switch.low) / float(np.ptp(places[rows]) or math.inf)
        # Both the true place and the assumed one are uniform in the gap.
        variance += (share * float(near.weights @ (sides[0] - sides[1]))) ** 2 / 6
    return variance


def _variance_of_labels(sample: Sample, forecast: Forecast, reading: Reading) -> float:
    """k runs with a label place its region's edge no better than to 1 / (k + 1) of its size.

    A classifier may claim more, by taking an LF model's edge for HF's.
    """
    surrogate, sizes = forecast.surrogate, sample.weights @ forecast.events()
    labels = surrogate.failing_labels(reading)
    return sum(float(sizes[i] / (surrogate.parts[i].labelled + 1)) ** 2 for i in labels)


def of_hf(terms: Terms) -> tuple[float, float]:
    """The factor gamma of the correction, and the variance that is due to the HF runs."""
    of_surrogate = (terms.posterior + terms.jackknife) / 2
    of_correction = (terms.observed + min(terms.expected, 4 * terms.observed + of_surrogate)) / 2
    # A few terms cannot show that the correction is surer than the surrogate. Many can.
    floor = of_surrogate / (1 + (terms.misses / tuning.MISSES_TO_TRUST) ** 2)
    of_correction = max(of_correction, floor)
    bias = (tuning.BIAS * terms.unsure**2 / (terms.total or 1.0)) ** 2
    bias += max(0.0, of_surrogate - of_correction)
    bias += max(0.0, terms.correction**2 - tuning.SIGNIFICANT * of_correction)
    if not terms.checks:
        return 0.0, of_surrogate + bias
    gamma = bias / (bias + of_correction) if bias else 0.0
    variance = (1 - gamma) * min(of_surrogate, of_correction) + gamma * of_correction
    return gamma, variance


def _largest_surprise(p: float, found: Floats) -> float:
    """The largest may be one that is seldom met, so it is cut down to the next."""
    second, largest = np.sort([0, 0, *found])[-2:]
    typical = tuning.LARGEST_TERM * math.sqrt(p * max(p, largest))
    return max(second, typical, tuning.LEAST_TERM * largest)


def final_weights(terms: Terms, checks: Checks, reading: Reading, cases: int) -> Floats:
    """Those that the runs have in the estimate, each in its own case of a sweep."""
    _, outcomes, p = checks.read(reading)
    cap = _largest_surprise(max(terms.total, 0.0), np.array(terms.surprises)) / cases
    surprise = (outcomes == 1) & (p < tuning.RULED_OUT)
    capped = np.minimum(checks.weights, cap or np.inf)
    return np.where(surprise, capped, of_hf(terms)[0] * checks.weights)


def spread(terms: Terms) -> float:
    """The standard deviation of the estimate from these terms."""
    estimate = combine(terms)
    return estimate.cov * estimate.probability if estimate else math.inf


def combine(terms: Terms) -> Estimate | None:
    """None if neither the surrogate nor the weighted runs give any probability."""
    gamma, of_runs = of_hf(terms)
    # A surrogate that must lose half of its sum is worse than none.
    p = max(
        terms.total + gamma * terms.correction, min(terms.total / 2, terms.plain[0] or math.inf)
    )
    found = np.array(terms.surprises)
    if p > 0:
        p += float(np.minimum(found, _largest_surprise(p, found)).sum())
    elif (p := terms.plain[0]) <= 0:
        return None
    parts = {
        "pool": (terms.of_pool, terms.dof),
        # The few runs that the surrogate was unsure of are all that this variance rests on.
        "hf": (of_runs, max(min(terms.checks, terms.misses) / 3, 5)),
        "late finds": (float(np.square(np.minimum(found, 3 * p)).sum()), 3),
    }
    variance, dof = add_variances(*parts.values())
    if late := terms.late > max(2 * math.sqrt(variance), tuning.LATE_SHARE * p):
        parts["late finds"] = parts["late finds"][0] + (terms.late / 2) ** 2, 3
        variance, dof = add_variances(*parts.values())
    estimate = Estimate.from_variance(p, variance, max(dof, 3))
    if late or found.sum() > tuning.LATE_SHARE * p:
        uncut = min(p + float(found.sum()), 1.0)
        estimate = estimate.widened_to(Estimate(uncut, 0.0, (uncut, uncut)))
        estimate = estimate.with_warnings(
            "A failure region was found late, and is known only roughly, so the interval was "
            "widened. There may be others. A larger budget would settle it."
        )
    if estimate.cov > tuning.LARGEST_COV:
        estimate = estimate.widened_to(Estimate.from_variance(p, 1.5 * variance, 3)).with_warnings(
            f"A coefficient of variation of {100 * estimate.cov:.0f} % is too large to be trusted, "
            "so the interval was widened. Raise the budget."
        )
    shares = {
        name: v / (variance or 1.0) for name, (v, _) in parts.items() if v or name != "late finds"
    }
    return estimate.with_diagnostics(variance_share=shares)
