"""Adds the further answers to the result of a finished campaign."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfhpc.answers import Answers, derive
from mfhpc.arrays import Rows
from mfhpc.campaign.core.graph import Graph
from mfhpc.methods.base.ranking import Ranking
from mfhpc.result import Result, plain
from mfhpc.sampling.estimate import Estimate
from mfhpc.sampling.limit_curve import LimitCurve
from mfhpc.sampling.weighted import WeightedSample
from mfhpc.wording.formats import format_number, format_typed


def with_answers(
    result: Result, graph: Graph, estimate: Estimate
) -> tuple[Result, WeightedSample | None]:
    """Return the result with its further answers and notes, and the sample that they came from."""
    assert graph.method is not None
    study, sample = graph.study, None
    name = "a ranking" if isinstance(graph.method, Ranking) else study.method
    reason = f"{name} keeps no weighted sample of the runs of hf. Use auto for them"
    try:
        sample = graph.method.sample()
        answers = sample and derive(study, sample, graph.limit_state("hf"), estimate)
    except (ArithmeticError, ValueError) as error:  # days of runs must still give their P
        answers, reason = None, f"they could not be computed ({error!r})"
    answers = answers or Answers(notes=[f"There are no further answers: {reason}."])
    notes = [*(_distances(graph) if result.probability in (0, 1) else ()), *answers.notes]
    questions = study.questions.model_dump(exclude_defaults=True)
    result = replace(result, notes=notes, questions=questions, units=study.inputs.units)
    return replace(result, **plain(answers.fields)), sample


def sample_columns(
    graph: Graph, sample: WeightedSample, result: Result
) -> dict[str, tuple[list[str], Rows]]:
    """Return the sample's columns for the store, each with the names of its dimensions.

    The weights are those of the error policy in use.
    """
    study = graph.study
    estimate = Estimate(result.probability, result.cov, result.interval, result.diagnostics)
    levels = LimitCurve(sample, graph.questions, graph.limit_state("hf"), estimate)
    values = [side.value(sample.margins[..., i]) for i, side in enumerate(study.sides)]
    return {
        "x": (["point", "input"], study.space.to_physical_or_nan(sample.u)),
        "weight": (["point"], levels.sample.weights),
        "failed": (["point"], (levels.critical <= 0).mean(axis=0)),
        "outputs": (["point", "draw", "output"], np.stack(values, -1).swapaxes(0, 1)),
        "is_run": (["point"], sample.is_run.astype("i1")),
        "group": (["point"], sample.groups),
        "case": (["point"], levels.cases),
    }


def _distances(graph: Graph) -> Iterator[str]:
    """Yield notes on how far the outputs of HF were from their limits.

    When nothing or everything fails, the cause is often a unit or a sign.
    """
    known = np.isfinite(graph.extremes).all(axis=0)
    for side, margins in zip(graph.study.sides, graph.extremes.T, strict=True):
        if side.folded or not np.isfinite(margins).all():
            continue
        low, high = sorted(side.value(margin) for margin in margins)
        gap = max(low - side.limit, side.limit - high)
        text = (
            f"In the runs of hf, {side.output} was between {format_number(low)} and "
            f"{format_number(high)}, and it fails {'below' if side.slope > 0 else 'above'} "
            f"{format_typed(side.limit)}."
        )
        if gap > 0:
            text += f" The nearest run was {format_number(gap)} from the limit"
            times = high > low and format_number(gap / (high - low), 3)
            text += f", which is {times} times that range." if times else "."
        yield text
    if known.any():
        yield "If that is unexpected, check the limit's unit and sign, and which side of it fails."
