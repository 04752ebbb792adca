"""The CSV outputs that mfhpc adds to an application, and the values that it reads from them."""

import math
import re
from collections.abc import Callable, Iterator
from itertools import pairwise
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from mfhpc.errors import StudyError
from mfhpc.options import Options
from mfhpc.simulators.base import Run
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.moose import tables
from mfhpc.simulators.moose.apps import POWER_METHODS, App
from mfhpc.simulators.moose.deck import MooseDeck
from mfhpc.simulators.moose.overrides import Overrides
from mfhpc.simulators.moose.start import InitialValues
from mfhpc.text import find_name, suggest

SCALARS, VECTORS = "Postprocessors", "VectorPostprocessors"
_CLOCK = "mfhpc_dt"  # a table without a postprocessor has no rows
_NO_VECTORS = {"execute_vector_postprocessors_on": "none"}  # each step would leave a file
# NumPy's functions are used, since a NaN among the values must not be passed over.
_REDUCTIONS: dict[str, Callable[[list[float]], Any]] = {
    "last": itemgetter(-1),
    "max": np.max,
    "min": np.min,
}
_BEFORE_THE_SOLVE = {"none", "initial", "timestep_begin"}  # values of execute_on
_OUR_FILE = re.compile(r"(.*_)?mfhpc\d*_(start|steps|final)(_.*)?\.csv(\.\d+)?")


class MooseOutput(Options):
    """The keys that pick one number from a postprocessor or a vector postprocessor."""

    postprocessor: str | None = None
    vector_postprocessor: str | None = None
    column: str | None = None
    app: str | None = None
    reduce: Literal["last", "max", "min"] = "last"  # over time, or over a vector's entries

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.postprocessor is None and self.vector_postprocessor is None:
            problem = "is missing. Add `postprocessor = ...` or `vector_postprocessor = ...`."
            raise StudyError(problem, "postprocessor")
        for key in ("vector_postprocessor", "column"):
            if self.postprocessor is not None and getattr(self, key) is not None:
                raise StudyError("cannot go with `postprocessor`. Remove one of the two.", key)
        return self


class Recorder:
    """Adds CSV outputs to one application, and reads the study's outputs from them.

    There are three, since no single one can be trusted for everything. `final` is written even
    after a failed solve. `steps` has a row for each solve that converged, but holds zeros for a
    postprocessor that is only computed at the end. For `start`, see start.py.
    """

    def __init__(self, app: App, outputs: list[MooseOutput], base: str) -> None:
        self.app, self._start = app, InitialValues(app.deck)
        self._initial, self._steps, self._final = f"{base}_start", f"{base}_steps", f"{base}_final"
        self._names = {output: self._spelling(output) for output in outputs}
        peaks = [self._names[o] for o in outputs if o.postprocessor and o.reduce != "last"]
        self._starts = {name: self._start.column(name) for name in peaks if app.transient}
        self._power_method = app.deck.get("Executioner/type") in POWER_METHODS
        for output in outputs:
            self._validate(output)

    def _spelling(self, output: MooseOutput) -> str:
        """Return an output's name as the deck spells it.

        A name that the deck lacks stays as it is, since an action may yet add it.
        """
        given = output.postprocessor or output.vector_postprocessor or ""
        return find_name(given, self.app.deck.objects(_system(output))) or given

    def _validate(self, output: MooseOutput) -> None:
        """Raise `StudyError` if the deck shows that MOOSE cannot give this output."""
        deck, name, system = self.app.deck, self._names[output], _system(output)
        if name not in deck.objects(system):
            if name in deck.objects(VECTORS):
                problem = f'{name} is a vector. Write `vector_postprocessor = "{name}"`'
                raise StudyError(f"{problem} and a `column`.", "output.postprocessor")
            if name in deck.objects(SCALARS):
                problem = f'{name} is a single number. Write `postprocessor = "{name}"`.'
                raise StudyError(problem, "output.vector_postprocessor")
        when = deck.get(f"{system}/{name}/execute_on").lower()
        if when.strip() == "none" and _is_computed(deck, f"{system}/{name}"):
            problem = f"{name} has execute_on = none, so MOOSE never computes it. Add timestep_end."
            raise StudyError(problem, "output")
        over_time = system == SCALARS and output.reduce != "last"
        if over_time and when and not re.search("timestep|linear", when):
            problem = f"needs a value at each step, but {name} runs on '{when}'. Add timestep_end."
            raise StudyError(problem, "output.reduce")
        if self._power_method and when.strip() == "final":
            problem = f"{name} runs on 'final', which this executioner skips. Add timestep_end."
            raise StudyError(problem, "output")
        if over_time and self.app.repeated:
            raise StudyError(
                f"would cover only the last of the many solves of {self.app.name}. "
                f"Transfer {name} to the main application, and reduce it there.",
                "output.reduce",
            )

    def request(self, overrides: Overrides) -> None:
        """Add the overrides that make MOOSE write these tables."""
        app = self.app
        shown: dict[str, dict[str, None]] = {SCALARS: {}, VECTORS: {}}
        for output, name in self._names.items():
            shown[_system(output)][name] = None
            if (key := f"{_system(output)}/{name}/outputs") in app.deck.values:
                overrides.set(app, key, "all" if output.postprocessor else self._final)
        if not shown[SCALARS]:
            overrides.add(app, SCALARS, {_CLOCK: {"type": "TimestepSize", "outputs": self._steps}})
        # The power methods write nothing on `final`.
        end = "timestep_end" if self._power_method else "final"
        scalars = " ".join(shown[SCALARS]) or _CLOCK
        keys = {self._steps: {"execute_on": "timestep_end", "show": scalars, **_NO_VECTORS}}
        if self._names:
            everything = " ".join(shown[SCALARS] | shown[VECTORS])
            keys[self._final] = {"execute_on": end, "show": everything}
        if shown[VECTORS]:
            keys[self._final]["create_latest_symlink"] = "true"
        # A parent may force a row on it at the final time, before the real one.
        if app.parent:
            keys[self._final]["new_row_tolerance"] = "-1"
        if starts := [column for column in self._starts.values() if column]:
            keys[self._initial] = {"execute_on": "initial", "show": " ".join(starts)}
            for name, copy in self._start.copies.items():
                overrides.add(app, SCALARS, {name: copy | {"outputs": self._initial}})
        overrides.add_tables(app, keys)
        if self._starts:
            self._request_sub_cycles(overrides)

    def _request_sub_cycles(self, overrides: Overrides) -> None:
        """Ask for output at each sub-cycle, or a peak between a parent's steps would be missed."""
        for child, parent in pairwise(self.app.lineage()):
            if parent.deck.flag(f"{child.block}/sub_cycling"):
                overrides.set(parent, f"{child.block}/output_sub_cycles", "true")

    def warnings(self) -> list[str]:
        return [*dict.fromkeys(self._stale_values()), *self._missed_starts()]

    def _stale_values(self) -> Iterator[str]:
        """Yield a warning for each output that may be computed before the last solve.

        What runs only before the solve does not see its result, nor does what reads from it.
        """
        deck = self.app.deck
        for output, name in self._names.items():
            own = f"{_system(output)}/{name}"
            for block in self._start.lineage(own):
                when = deck.execute_on(block)
                reference = block != own and when == {"initial"}  # such as a volume at the start
                if (
                    when
                    and when <= _BEFORE_THE_SOLVE
                    and _is_computed(deck, block)
                    and not reference
                ):
                    yield (
                        f"[{block}] runs only on '{' '.join(sorted(when))}', so {name} may miss "
                        "the result of the last solve. Add timestep_end to its execute_on."
                    )

    def _missed_starts(self) -> list[str]:
        return [
            f"The peak of {name} over time leaves out the start, where MOOSE has no value of it. "
            f"Add `initial` to the execute_on of {name} and of all that it is computed from."
            for name, column in self._starts.items()
            if column is None
        ]

    def times(self, run: Run) -> list[float]:
        """Return the times of the solves that converged."""
        return list(tables.column(self._table(run, self._steps), "time"))

    def read(self, run: Run, output: MooseOutput) -> float:
        name = self._names[output]
        if output.vector_postprocessor:
            values = self._vector(run, name, output.column)
        else:
            table = self._final if output.reduce == "last" else self._steps
            values = list(tables.column(self._table(run, table), name))
            if not values:
                raise no_value(f"MOOSE gave no value of '{name}'", self.choices(name))
            if output.reduce != "last" and (start := self._starts.get(name)):
                first = next(tables.column(self._table(run, self._initial), start), None)
                if first is None:
                    raise no_value(f"MOOSE gave no value of '{name}' at the start")
                if math.isfinite(first):  # a ratio is often 0 / 0 before any load
                    values.insert(0, first)
        return float(_REDUCTIONS[output.reduce](values))

    def _vector(self, run: Run, name: str, given: str | None) -> list[float]:
        """Return the last values of one column of a vector postprocessor, from all ranks."""
        whole = self._table(run, f"{self._final}_{name}_LATEST")
        first = self._table(run, f"{self._final}_{name}_LATEST", ".0*")  # a part for each rank
        parts = [whole] if whole.is_file() else sorted(first.parent.glob(f"{first.stem}.*"))
        if not parts:
            raise no_value(f"MOOSE gave no value of '{name}'", self.choices(name))
        columns = list(dict.fromkeys(column for part in parts for column in tables.header(part)))
        lone = given is None and len(columns) == 1
        column = columns[0] if lone else find_name(given or "", columns)
        if column is None:
            problem = f"has no column '{given}'" if given else "needs a `column` in `output`"
            raise no_value(f"'{name}' {problem}", suggest(given or "", columns))
        if values := [value for part in parts for value in tables.column(part, column)]:
            return values
        raise no_value(f"'{name}' has no entries", "Check its execute_on, and what it samples.")

    def _table(self, run: Run, name: str, rank: str = "") -> Path:
        """Return the path of one of our CSV outputs, which need not exist."""
        path = run.folder / f"{name}.csv"
        if self.app.parent is None and not rank:
            return path
        found = sorted(run.folder.rglob(f"*{path.name}{rank}"))
        if len({file.name.partition(path.name)[0] for file in found}) > 1:
            names = [re.findall(self.app.log_name, file.name)[-1:] for file in found]
            choices = suggest("", (re.sub(r"(?<=\d)_", ":", "".join(n)) for n in names))
            raise no_value(
                f"{self.app.name} has several instances", f"Name one in `app`. {choices}"
            )
        return found[0] if found else path

    def choices(self, name: str) -> str:
        """Return a hint for a name that MOOSE does not know."""
        vector = any(o.vector_postprocessor and n == name for o, n in self._names.items())
        system = VECTORS if vector else SCALARS
        return f"There is no '{name}' in [{system}]. {suggest(name, self.app.deck.objects(system))}"

    def asks_for(self, name: str) -> bool:
        return name in self._names.values()


def remove_stale_tables(run: Run) -> None:
    """Delete an earlier run's tables, which `files` may have brought into the run folder."""
    for path in run.folder.rglob("*mfhpc*.csv*"):
        if _OUR_FILE.fullmatch(path.name):
            path.unlink()


def _is_computed(deck: MooseDeck, block: str) -> bool:
    """Return whether MOOSE computes an object's value when its execute_on says.

    A value that is given or transferred does not depend on execute_on.
    """
    given = deck.get(f"{block}/type").startswith(("Receiver", "Constant"))
    targets = {deck.get(key) for key in deck.values if key.endswith("/to_postprocessor")}
    system, _, name = block.partition("/")
    return not (given or name in targets or system in ("Functions", "Transfers"))


def _system(output: MooseOutput) -> str:
    return VECTORS if output.vector_postprocessor else SCALARS
