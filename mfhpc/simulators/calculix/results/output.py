"""The keys of an output, and how they pick one number from a job's results."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mfhpc.arrays import Floats
from mfhpc.errors import StudyError
from mfhpc.options import Options
from mfhpc.simulators.calculix.quantities import (
    BUCKLING_FACTOR,
    LINEAR,
    TABLES,
    ZERO_WHEN_OPEN,
    is_eigenvalue,
)
from mfhpc.simulators.calculix.results import components
from mfhpc.simulators.calculix.results.job import Job
from mfhpc.simulators.calculix.results.lookup import Source, look_up
from mfhpc.simulators.calculix.results.tables import Meaning, StepResult
from mfhpc.simulators.files.outputs import no_value

_REDUCTIONS: dict[str, Any] = {
    "max": np.max,
    "min": np.min,
    "max_abs": lambda values: np.abs(values).max(),
    "mean": np.mean,
    "sum": np.sum,
}
_MOST_OFFERS = 20
# What *INITIAL CONDITIONS of each type set.
_INITIAL = {"TEMPERATURE": "NT", "DISPLACEMENT": "U", "VELOCITY": "V", "STRESS": "S"}


class CalculixOutput(Options):
    """The keys that pick one number from a job's results."""

    quantity: str
    set: str | None = None
    component: str | None = None
    reduce: Literal["max", "min", "max_abs", "mean", "sum"] | None = None
    times: Literal["last", "all"] = "last"
    step: int | None = Field(None, ge=1)
    mode: int | None = Field(None, ge=1)

    @model_validator(mode="before")
    @classmethod
    def _fold_reduce(cls, keys: dict[str, Any]) -> dict[str, Any]:
        reduce = keys.get("reduce")
        return keys | {"reduce": reduce.strip().lower()} if isinstance(reduce, str) else keys

    @model_validator(mode="after")
    def _needs_reduce(self) -> Self:
        if self.reduce is None and not (self.mode and is_eigenvalue(self.quantity)):
            other = ", or `mode = ...`" if is_eigenvalue(self.quantity) else ""
            raise StudyError(f"is missing. Add `reduce = ...`{other}.", "reduce")
        return self

    def read(self, job: Job) -> float:
        source = look_up(job, self.quantity, self.set, self._fits)
        chosen = self._choose(source.results)
        values = np.hstack([self._values(source, result) for result in chosen])
        if not values.size:
            problem = f"has no mode {self.mode}" if self.mode else "is empty"
            raise no_value(f"the table of {chosen[-1].table.title} {problem}")
        if self.reduce is None and values.size > 1:
            raise no_value(f"each nodal diameter has a mode {self.mode}", "Add `reduce`.")
        return float(_REDUCTIONS[self.reduce or "max"](values))

    def doubts(self, job: Job) -> list[str]:
        """Return warnings where the number that is read may not be the one the user means."""
        results = look_up(job, self.quantity, self.set, self._fits).results
        last, doubts = self._choose(results)[-1], []
        if self.step is None and self.times == "last" and len({r.step for r in results}) > 1:
            doubts.append(
                f"several steps give the {last.table.title}, and step {last.step} is read. "
                "Say which with `step`."
            )
        if last.table.quantity == BUCKLING_FACTOR:
            doubts.append(
                "CalculiX finds the buckling factors nearest 1, and may skip a lower one without "
                "a word. Give the step a load so small that no sample has a factor below 1."
            )
        initial = [c.parameters.get("TYPE") for c in job.cards if c.keyword == "INITIALCONDITIONS"]
        quantities = [TABLES[key] for kind, key in _INITIAL.items() if kind in initial]
        if self.times == "all" and last.table.quantity in quantities and (self.step or 1) == 1:
            doubts.append(
                f"CalculiX does not print the initial {last.table.quantity}, so a peak at the "
                "start is missed. Begin with a very short increment."
            )
        return doubts

    def _fits(self, result: StepResult) -> bool:
        """Return whether a result is of the step and the mode that the keys ask for."""
        of_mode = result.mode == self.mode or result.meaning is Meaning.EIGENVALUES
        return of_mode and self.step in (None, result.step)

    def _choose(self, results: list[StepResult]) -> list[StepResult]:
        """Return the results that the keys ask for. Raise if the keys are ambiguous."""
        title = results[0].table.title
        if self.step is not None:
            results = _of_step(results, self.step)
        if results[0].meaning is Meaning.EIGENVALUES:
            _need_one_step(results)
            return results
        if self.mode is not None:
            results = _of_mode(results, self.mode)
            _need_one_step(results)
        elif not (self.times == "last" and results[-1].meaning is Meaning.RESPONSE):
            shapes = results
            results = [result for result in results if result.meaning is not Meaning.MODE_SHAPE]
            if not results:
                problem = f"the {title} of step {shapes[-1].step} are mode shapes, of no true size"
                raise no_value(
                    problem, "Add `mode` to read one, or print the result in another step."
                )
            meanings = {result.meaning for result in results}
            if self.step is None and (len(meanings) > 1 or Meaning.PREBUCKLING in meanings):
                raise no_value(f"it is open which {title} are meant", _ask(shapes))
        # A mode may occur once for each nodal diameter.
        every = self.times == "all" or self.mode is not None
        return results if every else results[-1:]

    def _values(self, source: Source, result: StepResult) -> Floats:
        """Return the values of one result that `reduce` applies to, as amplitudes if complex."""
        table, rows = result.table, source.rows(result.table)
        if not len(rows.values) and result.meaning is Meaning.EIGENVALUES:
            return np.empty(0)
        if not len(rows.values) and table.quantity not in ZERO_WHEN_OPEN:
            raise no_value(f"the table of {table.title} is empty")
        name = components.resolve(self.component, table, rows.components)
        if not len(rows.values):
            return np.zeros(1)
        if result.imaginary is None:
            values = components.real_values(name, rows.components, rows.values)
            one_mode = self.mode and result.meaning is Meaning.EIGENVALUES
            return values[rows.labels == self.mode] if one_mode else values
        parts = [rows.values, source.rows(result.imaginary).values]
        if table.quantity not in LINEAR:
            problem = f"the {table.title} of step {result.step} have no amplitude"
            raise no_value(problem, "Choose displacements, forces, stresses or strains.")
        if parts[0].shape != parts[1].shape:
            raise no_value(f"the real and imaginary {table.title} have different rows")
        if self.reduce in ("sum", "mean") and name not in components.NORMS:
            # Rows that swing against each other cancel.
            parts = [_REDUCTIONS[self.reduce](part, axis=0, keepdims=True) for part in parts]
        return components.amplitudes(name, rows.components, *parts)


def _of_step(results: list[StepResult], step: int) -> list[StepResult]:
    title = results[0].table.title
    chosen = [result for result in results if result.step == step]
    if not chosen and any(result.step is None for result in results):
        raise no_value(
            f"the times in the .dat file leave it open which {title} are from step {step}",
            "Ask for them with *NODE FILE or *EL FILE instead, or print them in that step alone.",
        )
    if not chosen:
        raise no_value(f"step {step} gives no {title}", _ask(results))
    return chosen


def _of_mode(results: list[StepResult], mode: int) -> list[StepResult]:
    if chosen := [result for result in results if result.mode == mode]:
        return chosen
    modes = [result.mode for result in results if result.mode]
    advice = f"The modes are {min(modes)} to {max(modes)}." if modes else "Remove `mode`."
    raise no_value(f"the {results[0].table.title} have no mode {mode}", advice)


def _need_one_step(results: list[StepResult]) -> None:
    if len({result.step for result in results}) > 1:
        raise no_value(f"several steps give the {results[0].table.title}", _ask(results))


def _ask(results: list[StepResult]) -> str:
    """Return advice that lists the steps from which the user can choose."""
    choices = dict.fromkeys((r.step, r.meaning) for r in results if r.step)
    offers = [
        f"`step = {step}`{' with `mode`' * (meaning is Meaning.MODE_SHAPE)} for {meaning.value}"
        for step, meaning in list(choices)[:_MOST_OFFERS]
    ]
    return f"Say which: {'; '.join(offers) or 'add `step`'}."
