"""Finds importance factors and design values, for each region of failure.

The mean failure point in standard normal space gives the direction alpha, as the design point
does in FORM. With dependent inputs, the factors are Der Kiureghian's gamma, so that an input which
the model does not read has none.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

from mfhpc.answers.curve import as_answer
from mfhpc.answers.regions import LEAST_SHARE, LEAST_SIZE, find_regions
from mfhpc.arrays import Bools, Floats
from mfhpc.limit_state import LimitState
from mfhpc.sampling.limit_curve import LimitCurve
from mfhpc.sampling.totals import Total, Totals
from mfhpc.study.inputs.joint import Inputs
from mfhpc.study.study import Study

Importance = dict[str, dict[str, Any]]
ERRORS = "errors"  # the name of that mode
_MOST_LEVERAGE = 0.8
_CLEAR = 4.0  # standard deviations by which a direction must stand out from the noise
# Of all regions with one probability, a half-space has its mean farthest out. One whose mean
# gets less than this share of the way lies in many directions, and has no one design point.
_ONE_DIRECTION = 0.7


def describe_regions(
    study: Study, levels: LimitCurve, limit_state: LimitState, notes: list[str]
) -> tuple[Importance, list[dict[str, Any]]]:
    """Return the overall importance factors and, if there are several regions, each one's own."""
    totals, regions = levels.totals, []
    for mode, event in _regions(study, levels, limit_state):
        estimate = totals.probability(event)
        if estimate and estimate.probability >= LEAST_SHARE * totals.estimate.probability:
            own = _importance(study.inputs, totals, event, estimate.probability)
            regions.append({"mode": mode, **as_answer(estimate), "importance": own})
    regions.sort(key=lambda region: -region["probability"])
    known = [region for region in regions if region["importance"]]
    if not known:
        notes.append(
            "There are no importance factors: the failures lie in no direction that stands out "
            "from the noise. See the sensitivities to the inputs' spreads."
        )
        return {}, regions if len(regions) > 1 else []
    weights = np.array([region["probability"] for region in known])
    whole = {
        name: own
        | {
            "share": weights
            @ [region["importance"][name]["share"] for region in known]
            / weights.sum()
        }
        for name, own in known[0]["importance"].items()
    }
    if next(iter(whole.values()))["design_value"] is None:
        notes.append("There are no design values: failure lies in many directions at once.")
    return whole, regions if len(regions) > 1 else []


def _regions(
    study: Study, levels: LimitCurve, limit_state: LimitState
) -> Iterator[tuple[str, Bools]]:
    """Yield the mode and the event of each failure region. Errors count as a mode."""
    totals, margins = levels.totals, levels.sample.margins
    error = np.isnan(margins[..., 0])
    modes = [
        (" and ".join(study.sides[i].output for i in mode), (margins[..., mode] <= 0).all(axis=-1))
        for mode in limit_state.cut_sets
    ]
    for mode, event in [*modes, (ERRORS, error)]:
        event = event & totals.failed
        if totals.effective_size(event) < LEAST_SIZE:
            continue
        rows, labels = np.flatnonzero(event.any(axis=0)), np.full(event.shape[1], -1)
        # The corrections are few and heavy, and would pass for regions of their own.
        masses = np.maximum(totals.masses(event), 0)
        masses *= levels.sample.is_run.all() | ~levels.sample.is_run
        u = levels.sample.u[rows, : study.inputs.dim]
        labels[rows] = find_regions(u, masses[rows], totals.groups[rows])
        yield from ((mode, event & (labels == label)) for label in range(labels.max() + 1))


def _importance(inputs: Inputs, totals: Totals, event: Bools, probability: float) -> Importance:
    """Return each input's importance in one region, or nothing if it has no clear direction."""
    rows = event.any(axis=0)
    u, masses = totals.sample.u[rows, : inputs.dim], totals.masses(event)[rows]
    if masses.sum() <= 0:
        return {}
    centre, z = masses @ u / masses.sum(), inputs.normal_gradient(u)
    mean = masses @ z / masses.sum()
    # A group that holds much of the region draws the mean to itself, which hides its own error.
    groups = totals.groups[rows]
    leverage = np.clip(np.bincount(groups, masses)[groups] / masses.sum(), 0, _MOST_LEVERAGE)
    deviations = (z - mean) / (probability * (1 - leverage[:, None]))
    noise = totals.total(event, deviations).variance
    # Noise adds to the mean's length, the more so the more inputs there are.
    squared = mean @ mean - noise.sum()
    if squared <= _CLEAR * math.sqrt(2 * noise @ noise):
        return {}
    alpha = np.clip(mean / math.sqrt(squared), -1, 1)
    # To first order, only the part of an error that is across the direction turns it.
    changes = (deviations - np.outer(deviations @ alpha, alpha)) / math.sqrt(squared)
    errors = totals.total(event, changes)

    beta, length = -special.ndtri(probability), math.sqrt(centre @ centre * squared / (mean @ mean))
    design = None
    if length > _ONE_DIRECTION * stats.norm.pdf(beta) / probability:
        design = inputs.to_physical(beta * centre[None] / length)[0]
    return dict(_by_input(inputs, totals, event, alpha, changes, errors, design))


def _by_input(
    inputs: Inputs,
    totals: Totals,
    event: Bools,
    alpha: Floats,
    changes: Floats,
    errors: Total,
    design: Floats | None,
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each input's name with its factor, interval, share and design value.

    A vector's factor is the length of its elements' factors, with the sign of their sum.
    """
    columns: dict[str, list[int]] = {}
    for j, name in enumerate(inputs.random):
        columns.setdefault(name.partition("[")[0], []).append(j)
    place, reaches = {name: i for i, name in enumerate(inputs.names)}, errors.reach
    # The error in the length is of second order, but matters where a factor is nearly 1.
    of_length, squares = 2 * math.sqrt(errors.variance @ errors.variance), {}
    for name, own in columns.items():
        squares[name] = float(alpha[own] @ alpha[own] - errors.variance[own].sum())
    total = sum(max(square, 0) for square in squares.values())
    for name, own in columns.items():
        values = None if design is None else design[[place[inputs.random[j]] for j in own]]
        answer: dict[str, Any] = {"share": max(squares[name], 0) / total}
        if inputs.sizes[name] is None:
            value = alpha[own[0]]
            reach = math.hypot(reaches[own[0]], value * of_length)
            low, high = value - reach, value + reach
            answer["design_value"] = None if values is None else values[0]
        else:
            reach = totals.total(event, 2 * changes[:, own] @ alpha[own, None]).reach[0]
            reach = math.hypot(
                reach, 2 * math.sqrt(2 * errors.variance[own] @ errors.variance[own])
            )
            sign = 1 if alpha[own].sum() >= 0 else -1
            ends = sign * np.sqrt(np.clip(squares[name] + np.array([-reach, 0, reach]), 0, 1))
            low, value, high = np.sort(ends)
            answer["design_value"] = values
            answer["elements"] = [
                {"alpha": alpha[j], "interval": (alpha[j] - reaches[j], alpha[j] + reaches[j])}
                for j in own
            ]
        interval = max(low, -1.0), min(high, 1.0)
        yield name, {"alpha": value, "interval": interval, **answer}
