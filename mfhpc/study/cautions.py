"""Warns of likely mistakes that let a study run, but bear on its answer.

The warnings appear in `mfhpc check` and in results.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mfhpc.arrays import Floats, Ints
from mfhpc.errors import StudyError
from mfhpc.limit_state import Limit
from mfhpc.sampling.estimate import Estimate
from mfhpc.study.distributions.continuous import Continuous
from mfhpc.study.distributions.fit import POOR_FIT, Fit
from mfhpc.study.distributions.parsing import parse_marginal
from mfhpc.study.inputs.joint import Inputs, tail_points
from mfhpc.study.study import Study
from mfhpc.wording.formats import format_number, format_probability, format_typed

_MOST_NAMES = 8
_NOTABLE_DIFFERENCE = 0.02  # between a normal correlation and Pearson's
_LIKELY_PER_CENT = 2.0  # a cov from here on
_FEW_VALUES = 10
_FEW_VISITS = 5  # a search may come upon a state, and lose it again
_LIKELY_OWN_STD = 5.0  # a log_std from here on
_NOTABLE_SHARE = 0.1  # of the least probability in a table
_POINTS = 1000
_NEARLY_ALL = 0.99
_ABSURD_RATIO = 100  # of a response to its limit, or the other way round
_ABSURD_DISTANCE = 50  # times the range of the responses
_ROUND_OFF = 1e-12  # of the limit: a response that is zero, as by symmetry, shows no unit


def of_study(study: Study) -> list[str]:
    """Return the warnings that can be given before any model has run."""
    inputs = study.inputs
    tables = {name: e.spec for name, e in inputs.entries.items() if isinstance(e.spec, dict)}
    return [
        *_inputs_not_given(study),
        *(text for name, keys in tables.items() for text in _of_keys(name, keys)),
        *(
            text
            for name, distribution in inputs.distributions.items()
            if distribution.fit
            for text in _of_fit(name, distribution.fit)
        ),
        *_kind_of_correlation(inputs),
        *_undefined_in_the_tails(study),
        *_hidden_states(inputs),
    ]


def _inputs_not_given(study: Study) -> Iterator[str]:
    """Warn of random inputs, and of a swept constant, that hf is never given."""
    unused = {name: _unused_by(study, name) for name in study.models}
    random = [column for column in study.inputs.random if column in unused["hf"]]
    by_all = [c for c in random if all(c in columns for columns in unused.values())]
    by_hf = [column for column in random if column not in by_all]
    for who, columns in (("No model is", by_all), ("hf is not", by_hf)):
        if columns:
            more = f" and {len(columns) - _MOST_NAMES:,} more" * (len(columns) > _MOST_NAMES)
            yield (
                f"{who} given the random input{'s' * (len(columns) > 1)} "
                f"{', '.join(columns[:_MOST_NAMES])}{more}. Add a placeholder such as "
                f"{{{{{columns[0]}}}}}, or remove the input."
            )
    if (sweep := study.questions.sweep) and sweep.input in unused["hf"]:
        yield (
            f"hf is not given {sweep.input}, so the sweep has the same P at every value. "
            f"Add a placeholder such as {{{{{sweep.input}}}}}."
        )


def _unused_by(study: Study, model: str) -> dict[str, None]:
    """Return the columns of x that a model does not use, in order.

    An input counts as used if a used one depends on it.
    """
    inputs, used = study.inputs, study.simulators[model].columns_used()
    if used is None:
        return {}
    columns = range(len(inputs.names))
    for name, entry in reversed(inputs.entries.items()):
        if not used.isdisjoint(columns[inputs.places[name]]):
            used.update(i for other in entry.uses for i in columns[inputs.places[other]])
    return dict.fromkeys(name for i, name in enumerate(inputs.names) if i not in used)


def _of_keys(name: str, keys: dict[str, Any]) -> Iterator[str]:
    """Warn of keys in an input's table that were probably meant otherwise."""
    if isinstance(cov := keys.get("cov"), int | float) and cov >= _LIKELY_PER_CENT:
        yield f"{name} has cov = {cov:g}, or {100 * cov:g} %. For {cov:g} %, write {cov / 100:g}."
    if isinstance(spread := keys.get("log_std"), int | float) and spread >= _LIKELY_OWN_STD:
        yield (
            f"{name} has log_std = {spread:g}, so it spans many orders of magnitude. For the "
            "input's own mean and spread, write `mean` and `std`."
        )
    if isinstance(inner := keys.get("distribution"), dict):
        distribution = parse_marginal(inner)
        if (
            isinstance(distribution, Continuous)
            and np.isfinite([distribution.lower, distribution.upper]).any()
        ):
            yield f"The bounds within the `distribution` of {name} do not hold. Move them out."
    masses = [mass for mass in keys.get("probabilities", [1]) if mass]
    if abs(sum(masses) - 1) > max(_NOTABLE_SHARE * min(masses), _ROUND_OFF):
        yield (
            f"The probabilities of {name} add up to {sum(masses):.12g}, which is far from 1 "
            f"beside the least, {min(masses):g}. They are scaled to 1. Look for a wrong digit."
        )


def _of_fit(name: str, fit: Fit) -> Iterator[str]:
    """Warn of a poor fit, of stray values, and of too few values."""
    if fit.p_value < POOR_FIT:
        yield (
            f"The distribution of {name} fits its data poorly "
            f"(Kolmogorov distance {fit.distance:.2g}). "
            f"Look for stray values in {fit.file}, or choose another distribution."
        )
    elif fit.strays:
        strays = " or ".join(f"{value:.6g}" for value in fit.strays)
        yield (
            f"The distribution of {name} would hardly give {strays}, as in {fit.file}. "
            "Correct a stray value, or choose a distribution with a longer tail."
        )
    if len(fit.values) < _FEW_VALUES:
        yield (
            f"The distribution of {name} is fitted to only {len(fit.values)} values, "
            "so it is uncertain."
        )


def _kind_of_correlation(inputs: Inputs) -> Iterator[str]:
    """Warn if `[correlation]` has no `kind`, and the choice makes a notable difference."""
    correlation = inputs.correlation
    if correlation.kind_given or all(
        distribution.is_normal for distribution in inputs.distributions.values()
    ):
        return
    for (first, second, rho), pearson in correlation.pearson():
        if abs(pearson - rho) > _NOTABLE_DIFFERENCE:
            yield (
                f"[correlation] has no `kind`, so {rho:g} is that of the normal variables behind "
                f"{first} and {second}, whose own Pearson coefficient is {pearson:.2g}. "
                'Add kind = "pearson", "spearman" or "normal".'
            )
            return


def _undefined_in_the_tails(study: Study) -> Iterator[str]:
    """Warn if an input that depends on others has no value at some point far in the tails."""
    if any(distribution.parents for distribution in study.inputs.distributions.values()):
        try:
            study.space.to_physical(tail_points(study.space.dim))
        except StudyError as error:
            yield f"A campaign stops if it samples a point such as this. {error}"


def _hidden_states(inputs: Inputs) -> Iterator[str]:
    """Warn of a derived input that hides a rare event, such as `chance < 1e-4`.

    Searches know only the rare states of discrete inputs.
    """
    stepped: set[str] = set()  # those that rest on a discrete input
    for name, distribution in inputs.distributions.items():
        if distribution.discrete or not stepped.isdisjoint(distribution.parents):
            stepped.add(name)
    known = stepped | inputs.fixed
    derived = [
        name
        for name, distribution in inputs.distributions.items()
        if not distribution.random and name not in known
    ]
    if not derived:
        return
    x = inputs.to_physical_or_nan(np.random.default_rng(0).standard_normal((_POINTS, inputs.dim)))
    for name in derived:
        values = x[:, inputs.places[name]]
        if np.mean(values == (usual := np.median(values))) > _NEARLY_ALL:
            yield (
                f"{name} is {usual:g} at nearly all points, and a search may miss its other "
                "values. State a rare event as a discrete input, which searches visit on purpose."
            )
            return


def of_responses(study: Study, model: str, lowest: Floats, highest: Floats) -> Iterator[str]:
    """Warn of outputs that lie very far from their limits.

    `lowest` and `highest` give the range of each output, over one run or many.
    """
    own = study.models[model]
    for name, limit, low, high in zip(own.outputs, own.limits, lowest, highest, strict=True):
        counts = limit.given or len(own.limits) == 1
        if counts and all(_absurd(side, low, high) for side in limit.sides):
            seen = " to ".join(dict.fromkeys(map(format_number, (low, high))))
            ends = " and ".join(format_typed(side.value) for side in limit.sides)
            yield (
                f"The {name} of {model}, {seen}, lies very far from its limit, {ends}. Check "
                "their units, and fails_above or fails_below."
            )


def _absurd(limit: Limit, low: float, high: float) -> bool:
    """Return whether responses in this range are so far from the limit as to suggest a mistake."""
    if not (np.isfinite([low, high]).all() and (limit.value < low or high < limit.value)):
        return False
    size, largest = abs(limit.value), max(abs(low), abs(high))
    smallest = 0.0 if low <= 0 <= high else min(abs(low), abs(high))
    distance = min(abs(limit.value - low), abs(limit.value - high))
    return bool(
        _ROUND_OFF * size < largest < size / _ABSURD_RATIO
        or 0 < _ABSURD_RATIO * size < smallest
        or _ROUND_OFF * largest < high - low < distance / _ABSURD_DISTANCE
    )


def of_unseen_states(study: Study, visits: Ints, estimate: Estimate) -> Iterator[str]:
    """Warn of rare states that hf hardly saw, if failure there would take P out of its interval."""
    states = zip(study.inputs.rare_states, visits, strict=True)
    unseen = sorted((s for s, count in states if count < _FEW_VISITS), key=lambda s: s.low - s.high)
    mass = sum(state.high - state.low for state in unseen)
    if unseen and estimate.probability + mass > estimate.interval[1]:
        names = " or ".join(f"{state.name} = {state.value:g}" for state in unseen[:_MOST_NAMES])
        more = f", or any of {len(unseen) - _MOST_NAMES:,} more" * (len(unseen) > _MOST_NAMES)
        yield (
            f"Few or no runs of hf have {names}{more}. If hf fails there, P is up to "
            f"{format_probability(mass)} higher. To be sure, run the study with that input held "
            "at that value."
        )


def of_common_failure(model: str, where: str) -> str:
    """Word the warning that a model fails where it should not. `where` completes the sentence."""
    return f"{model} fails {where}. Check its fails_above or fails_below, and their units."
