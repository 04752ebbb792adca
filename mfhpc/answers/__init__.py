"""Derives what users ask beside P from a weighted sample. docs/answers.md says how."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfhpc.answers import curve
from mfhpc.answers.importance import describe_regions
from mfhpc.answers.regions import LEAST_SIZE
from mfhpc.answers.sensitivities import sensitivities
from mfhpc.limit_state import LimitState
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.limit_curve import LimitCurve
from mfhpc.sampling.weighted import WeightedSample
from mfhpc.study.inputs.sweep import Sweep
from mfhpc.study.questions import for_method, side_in_question
from mfhpc.study.study import Study


@dataclass
class Answers:
    """The further answers, as fields of `Result`, and notes on any that are lacking."""

    fields: dict[str, Any] = field(default_factory=dict)  # of `Result`
    notes: list[str] = field(default_factory=list)


def derive(
    study: Study, sample: WeightedSample, limit_state: LimitState, estimate: Estimate
) -> Answers:
    """Return the curve, quantiles, sweep, modes, importance factors and sensitivities."""
    questions = for_method(study.questions, study.sides, study.space)
    if (margin := side_in_question(study.questions, study.sides)) is None:
        own = sample.weights * (questions.case(sample.u) == 0)
        margin = int(np.argmax(own @ (sample.margins <= 0).mean(axis=0)))
    questions, side = questions._replace(margin=margin), study.sides[margin]
    curves = [LimitCurve(sample, questions, limit_state, estimate)]
    each = estimate.diagnostics.get("readings")
    if each and limit_state.on_error not in ("fail", "safe", "ignore"):
        # As for P, the intervals also cover the error policy in which errors are safe.
        safe = Estimate(each["safe"], 0.0, (estimate.interval[0], each["safe"]))
        curves.append(LimitCurve(sample, questions, limit_state.with_on_error("safe"), safe))

    answers, levels = Answers(), curves[0]
    fields, notes = answers.fields, answers.notes
    fields["curve"] = (
        [] if side.folded else curve.curve(curves, side, study.questions.limits, notes)
    )
    fields["quantiles"] = curve.quantiles(curves, side, notes)
    fields["curve_output"] = side.output if fields["curve"] or fields["quantiles"] else ""
    if study.questions.sweep and isinstance(study.space, Sweep):
        cases = {v: study.space.values.index(v) for v in study.questions.sweep.values}
        fields["sweep"] = curve.sweep(curves, cases)
    elif study.questions.sweep:
        notes.append(f"The sweep is empty: {study.method} cannot make one. Use auto.")
    fields["modes"] = dict(_modes(study, levels, limit_state))
    if "missed" in estimate.diagnostics:
        notes.append(
            "Quantiles, importance factors and sensitivities leave out the region that the "
            "sampling hardly reached."
        )
    if not 0 < estimate.probability < 1:
        notes.append("Importance factors and sensitivities need both failures and safe runs.")
    elif levels.totals.effective_size(levels.totals.failed) < LEAST_SIZE:
        notes.append("There are too few failures for importance factors or sensitivities.")
    else:
        fields["importance"], fields["regions"] = describe_regions(
            study, levels, limit_state, notes
        )
        fields["sensitivities"] = sensitivities(study.inputs, levels.totals)
    return answers


def _modes(
    study: Study, levels: LimitCurve, limit_state: LimitState
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each output's probability of passing its limit, whatever the others do."""
    for output in dict.fromkeys(side.output for side in study.sides):
        own = [side.output == output for side in study.sides]
        event = (levels.sample.margins[..., own] <= 0).any(axis=-1) & (levels.cases == 0)
        found = curve.or_bound(levels, event)
        low, high = found.interval
        if limit_state.in_series:  # No mode is then likelier than failure.
            high = max(min(high, levels.totals.estimate.interval[1]), found.probability)
        yield output, curve.as_answer(replace(found, interval=(low, high)))
