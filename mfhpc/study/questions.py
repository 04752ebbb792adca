"""Reads the `[questions]` table of a study."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from mfhpc.errors import Faults, StudyError, within
from mfhpc.limit_state import Side
from mfhpc.options import Options, fold_keys
from mfhpc.sampling.questions import Questions
from mfhpc.study.inputs.joint import Inputs
from mfhpc.study.inputs.sweep import Sweep
from mfhpc.text import find_name, suggest

_MOST = 50  # of each kind


def _as_list(given: Any) -> Any:
    values = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
    values = list(values) if isinstance(values, list | tuple | range) else [values]
    if any(isinstance(value, bool | str) for value in values):
        raise ValueError("must be a list of numbers, without quotes")
    return values


Numbers = Annotated[list[float], BeforeValidator(_as_list), Field(max_length=_MOST)]


class SweepKeys(Options):
    input: str
    values: Annotated[Numbers, Field(min_length=1)]


class QuestionKeys(Options):
    limits: Numbers = Field(default_factory=list)
    probabilities: Numbers = Field(default_factory=list)
    sweep: SweepKeys | None = None
    output: str | None = None

    @model_validator(mode="after")
    def _are_probabilities(self) -> Self:
        for p in self.probabilities:
            if not 0 < p < 1:
                raise StudyError(f"must lie between 0 and 1 (got {p:g}).", "probabilities")
        return self


def parse_questions(table: Any) -> QuestionKeys:
    """Validate the questions, as far as is possible without the inputs and the models."""
    keys, faults = fold_keys({} if table is None else table), Faults()
    if (sweep := keys.pop("sweep", None)) is not None:
        with faults.within("sweep"):
            keys["sweep"] = SweepKeys.parse(sweep)
    with faults.within():
        questions = QuestionKeys.parse(keys)
    faults.raise_any()
    return questions


def read_questions(questions: QuestionKeys, inputs: Inputs, sides: list[Side]) -> QuestionKeys:
    """Check the questions against the inputs and limits, and spell names as the study does."""
    if questions.sweep:
        with within("sweep"):
            questions = questions.model_copy(update={"sweep": _read_sweep(questions.sweep, inputs)})
    outputs, given = list(dict.fromkeys(side.output for side in sides)), questions.output
    asked = [side for side in sides if given is None or side.output == find_name(given, outputs)]
    if (questions.limits or questions.probabilities) and len(asked) == 1 and asked[0].folded:
        raise StudyError(
            f'cannot move a limit of {asked[0].output}, a band under fails_when = "all". '
            "Ask about another output."
        )
    if given is None:
        if len(outputs) > 1 and (questions.limits or questions.probabilities):
            problem = f'is missing: hf has several limits. Add, say, `output = "{outputs[0]}"`.'
            raise StudyError(problem, "output")
        return questions
    if (name := find_name(given, outputs)) is None:
        problem = f"'{given}' is no output of hf that has a limit. {suggest(given, outputs)}"
        raise StudyError(problem, "output")
    return questions.model_copy(update={"output": name})


def _read_sweep(sweep: SweepKeys, inputs: Inputs) -> SweepKeys:
    constants = [
        name for name in inputs.sizes if getattr(inputs.marginals.get(name), "constant", 0)
    ]
    if (name := find_name(sweep.input, constants)) is None:
        advice = f"Write it under [inputs] as a number, like {sweep.input} = {sweep.values[0]:g}."
        known = find_name(sweep.input, inputs.sizes) or not constants
        advice = advice if known else suggest(sweep.input, constants)
        raise StudyError(f"'{sweep.input}' is no constant. {advice}", "input")
    return SweepKeys(input=name, values=list(dict.fromkeys(sweep.values)))


def side_in_question(questions: QuestionKeys, sides: list[Side]) -> int | None:
    """Return the index of the margin that the questions are about, or None if they leave it open.

    Of an output's two limits, it is the one that is nearer to the limits that are asked for, or
    else the upper.
    """
    own = [i for i, side in enumerate(sides) if questions.output in (None, side.output)]
    if len(own) == 1 and sides[own[0]].folded:
        return None
    if questions.limits:
        return min(own, key=lambda i: abs(np.median(questions.limits) - sides[i].limit))
    if questions.probabilities or len(own) == 1 or questions.output:
        return min(own, key=lambda i: sides[i].slope)
    return None


def for_method(questions: QuestionKeys, sides: list[Side], space: Inputs | Sweep) -> Questions:
    """Translate the questions into the terms of a method: margins, and a sweep's scaled values."""
    margin = side_in_question(questions, sides) or 0
    return Questions(
        margin,
        tuple(map(sides[margin].margin, questions.limits)),
        tuple(questions.probabilities),
        tuple(space.seen.tolist()) if isinstance(space, Sweep) else (),
    )
