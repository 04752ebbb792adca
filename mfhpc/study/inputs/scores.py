"""Computes how the inputs' joint density changes with each parameter, as the user typed it.

dP/d(theta) is the mean of I times the score d log f / d theta, plus the flow through any end of the
support that theta moves. Wu, "Computational methods for efficient structural reliability and
reliability sensitivity analysis".
"""

import numbers
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.expressions import Expression
from mfhpc.study.distributions.continuous import Continuous
from mfhpc.study.distributions.dependent import Conditional
from mfhpc.study.distributions.marginal import Marginal
from mfhpc.study.inputs.entries import LABELS
from mfhpc.study.inputs.joint import Inputs

_STEP = 1e-5  # of a parameter, as the move of the input that it makes, in standard deviations
_FIRST_STEP = 1e-7  # relative; it only measures that move
_AT_AN_END = 3.0  # standard deviations
_NOT_PARAMETERS = ("distribution", "digest", "size", *LABELS)


class ParameterScore(NamedTuple):
    """The score d log f / d theta of one parameter, and the flow through the ends that it moves."""

    name: str
    parameter: str
    values: Floats  # at each point
    # For each end that moves: (point, element), the probability between the point and that end;
    # and the same shape, the probability that comes in there for each unit of the parameter.
    ends: list[tuple[Floats, Floats]]


def scores(inputs: Inputs, u: Floats) -> Iterator[ParameterScore]:
    """Yield the score of each parameter of each random input, at the points u.

    A parameter that has no derivative, such as a count or the value of a state, is left out.
    """
    x, z = inputs.to_physical_or_nan(u), inputs.correlation.couple(u)
    place = {name: j for j, name in enumerate(inputs.random)}
    for name, distribution in inputs.distributions.items():
        if not distribution.random or (distribution.discrete and name in inputs.correlation.inputs):
            continue
        columns = [place[column] for column in inputs.entries[name].columns(name)]
        for key, typed in inputs.parameters(name).items():
            value = None if key in _NOT_PARAMETERS else _value(inputs, name, typed, x)
            if value is None:
                continue
            try:
                with np.errstate(all="ignore"):
                    score = _score(inputs, name, key, value, x, z, columns)
            except StudyError:
                continue
            if score and all(np.isfinite(a).all() for a in (score.values, *sum(score.ends, ()))):
                yield score


def _value(inputs: Inputs, name: str, typed: Any, x: Floats) -> float | None:
    """Return the value of a number or of an expression in constants, and None for anything else."""
    if not isinstance(typed, str):
        return float(typed) if isinstance(typed, numbers.Real) else None
    uses = inputs.entries[name].uses
    expression = Expression(typed, {other: inputs.sizes[other] for other in uses})
    if not inputs.fixed.issuperset(expression.names) or expression.size:
        return None
    return float(expression({other: x[:1, inputs.places[other]] for other in expression.names})[0])


def _given(inputs: Inputs, distribution: Marginal, x: Floats) -> Marginal:
    """Return the distribution at the points x, on which a conditional one depends."""
    return (
        distribution.at(inputs.parents(distribution, x))
        if isinstance(distribution, Conditional)
        else distribution
    )


def _score(
    inputs: Inputs, name: str, key: str, value: float, x: Floats, z: Floats, columns: list[int]
) -> ParameterScore | None:
    """Compute one parameter's score by central differences."""
    own, normals = x[:, inputs.places[name]], z[:, columns]
    distribution = _given(inputs, inputs.distributions[name], x)

    def changed(step: float) -> Marginal:
        return _given(inputs, inputs.distribution_with(name, key, value + step), x)

    step = _FIRST_STEP * (abs(value) or 1.0)
    if not isinstance(distribution, Continuous):
        sides = [changed(sign * step).log_density(own) for sign in (1, -1)]
        return ParameterScore(name, key, (sides[0] - sides[1]).sum(axis=1) / (2 * step), [])

    probes = np.broadcast_to(np.array([-1.0, 1.0])[:, None, None], (2, *own.shape))
    if not isinstance(inputs.distributions[name], Conditional):
        probes = probes[:, :1, :1]
    low, high = map(distribution.from_normal, probes)
    moved = np.array([*map(changed(step).from_normal, probes)]) - [low, high]
    step *= min(_STEP / (np.nanmax(np.abs(moved) / (high - low)) + 1e-300), 1e4)
    above, below = changed(step), changed(-step)
    assert isinstance(above, Continuous) and isinstance(below, Continuous)
    values = (above.log_density(own) - below.log_density(own)).sum(axis=1)
    if name in inputs.correlation.inputs:
        for sign, other in ((1, above), (-1, below)):
            shifted = z.copy()
            shifted[:, columns] = other.to_normal(own)
            distributions = inputs.marginals | dict.fromkeys(
                inputs.entries[name].columns(name), other
            )
            values += sign * inputs.correlation.with_distributions(distributions).log_density(
                shifted
            )
    # A point within the step of an end that moves has no density on one side. The flow through
    # that end outweighs what it would add.
    values[~np.isfinite(values) & (np.abs(normals).max(axis=1) > _AT_AN_END)] = 0
    ends: list[tuple[Floats, Floats]] = []
    for side, sign in enumerate((-1, 1)):
        end, speed = distribution.ends[side], (above.ends[side] - below.ends[side]) / (2 * step)
        if np.isfinite(end).all() and np.any(speed):
            flow = (
                sign
                * speed
                * np.exp(distribution.log_density(np.asarray(end - sign * 1e-9 * (high - low))))
            )
            ends.append((special.ndtr(-sign * normals), np.broadcast_to(flow, own.shape)))
    return ParameterScore(name, key, values / (2 * step), ends)
