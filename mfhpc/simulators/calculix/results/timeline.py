"""Works out which step each table of the .dat file is from, and what it means.

The file names no steps, and its times repeat. But the steps print in order, eigenvalues, modes and
harmonic frequencies have headings, and any other step ends with a printing at its final time.
"""

import itertools
import math
from collections import Counter, deque

from mfhpc.simulators.base import SimulationError
from mfhpc.simulators.calculix.deck.steps import AnalysisStep, Procedure
from mfhpc.simulators.calculix.results.dat import Heading, Section
from mfhpc.simulators.calculix.results.tables import Meaning, ResultTable, StepResult
from mfhpc.simulators.files.outputs import no_value

_TIME_TOLERANCE = 6e-6  # the .sta file has six digits
_FREQUENCY_TOLERANCE = 1e-9


class Timeline:
    """Assigns the tables of a .dat file to the deck's steps, and lists them in `results`.

    `increments` has the total times that the .sta file lists for each step.
    """

    def __init__(
        self, sections: list[Section], steps: list[AnalysisStep], increments: dict[int, list[float]]
    ) -> None:
        self.results: list[StepResult] = []
        self._sections, self._increments = deque(sections[1:]), increments
        self._loose = deque(sections[0].tables)  # those since the last step with headings
        self._waiting: list[AnalysisStep] = []  # the steps that they may be from
        self._ends = _end_times(steps, increments)
        for step in steps:
            if step.procedure is Procedure.RESPONSE:
                self._waiting.append(step)
            elif sections := self._sections_of(step):
                self._take(step, sections)
        if self._sections:
            raise _mismatch("has more eigenvalues or frequencies than the deck's steps explain")
        self._share_out()

    def _sections_of(self, step: AnalysisStep) -> list[Section]:
        """Remove and return the sections that a frequency, buckling or harmonic step printed."""
        taken: list[Section] = []

        def take(heading: Heading) -> bool:
            if found := bool(self._sections) and self._sections[0].heading is heading:
                taken.append(self._sections.popleft())
            return found

        if step.procedure is Procedure.HARMONIC:
            top = (step.period or math.inf) * (1 - _FREQUENCY_TOLERANCE)
            while take(Heading.HARMONIC) and taken[-1].number < top:
                pass
            if step.prints and not taken:
                raise _mismatch(f"has no frequencies for step {step.number}")
            return taken
        if step.diameters and not take(Heading.EIGENVALUES):
            raise _mismatch(f"has no eigenvalues for step {step.number}")
        remaining = step.diameters - 1
        while take(Heading.MODE) or (remaining > 0 and take(Heading.EIGENVALUES)):
            remaining -= taken[-1].heading is Heading.EIGENVALUES
        return taken

    def _take(self, step: AnalysisStep, sections: list[Section]) -> None:
        """Add the results of a step that has headings, after those of the steps before it.

        Its last section may end with the tables of later steps, which become the loose tables.
        """
        *earlier, last = sections
        if last.heading is Heading.EIGENVALUES:
            size = 1
        elif earlier and earlier[-1].heading is last.heading:
            size = len(earlier[-1].tables)
        else:
            size = _one_printing(step, deque(last.tables), 1 + last.complex)
        own = Section(last.heading, last.number, last.complex, last.tables[:size])
        before = []
        if step.procedure is Procedure.BUCKLING and last.heading is Heading.MODE:
            if len(self._loose) < size:
                raise _mismatch(f"lacks the static solution of buckling step {step.number}")
            before = [self._loose.pop() for _ in range(size)][::-1]
        self._share_out()
        self.results += [StepResult(table, Meaning.PREBUCKLING, step.number) for table in before]
        for section in [*earlier, own]:
            self.results += _results(section, step)
        self._loose = deque(last.tables[size:])

    def _share_out(self) -> None:
        """Give the loose tables to the steps that have no headings."""
        tables, steps = list(self._loose), [s for s in self._waiting if s.prints or s.restarted]
        if tables and not self._waiting:
            raise _mismatch(f"has {tables[0].title} that no step of the deck explains")
        numbers = self._split(steps or self._waiting) if tables else []
        for i, table in enumerate(tables):
            self.results.append(
                StepResult(table, Meaning.RESPONSE, numbers[i] if numbers else None)
            )
        self._loose, self._waiting = deque(), []

    def _split(self, steps: list[AnalysisStep]) -> list[int] | None:
        """Return the step of each loose table, or None if their times leave any doubt."""
        tables, numbers = self._loose, []
        for step, following in itertools.pairwise(steps):
            size = self._take_step(step, following)
            if size is None:
                return None
            numbers += [step.number] * size
        if steps[-1].prints and not tables:
            return None
        return numbers + [steps[-1].number] * len(tables)

    def _take_step(self, step: AnalysisStep, following: AnalysisStep) -> int | None:
        """Remove the step's tables from the loose ones and count them. Return None if in doubt."""
        tables, end, before = self._loose, self._ends[step.number], len(self._loose)
        if math.isnan(end):
            return None
        start = self._increments.get(following.number, [math.nan])[0]
        apart = start > end and not _same(start, end)
        while tables and (apart if _same(tables[0].time, end) else tables[0].time < end):
            tables.popleft()
        if not apart:  # a very short step may follow, or one with TIME RESET
            closed = tables and _same(tables[0].time, end) and _one_printing(step, tables)
            if step.prints and not closed:
                return None
            closing = sum(_same(time, end) for time in self._increments.get(step.number, []))
            if tables and _same(tables[0].time, end) and (closing != 1 or math.isnan(start)):
                return None
        return before - len(tables)


def _one_printing(step: AnalysisStep, tables: deque[ResultTable], parts: int = 1) -> int:
    """Remove the leading tables that the step can have printed at one time, and count them."""
    seen: Counter[tuple[str, str, str]] = Counter()
    time = tables[0].time if tables else 0
    while tables and (table := tables[0]).time == time:
        if seen[_name(table)] >= parts * step.copies(table.quantity, table.set):
            break
        seen[_name(tables.popleft())] += 1
    return seen.total()


def _results(section: Section, step: AnalysisStep) -> list[StepResult]:
    """Return the results of one section, with real and imaginary parts paired."""
    tables = section.tables
    if section.heading is Heading.EIGENVALUES:
        if len(tables) > 1:
            raise _mismatch(f"has {tables[1].title} among the eigenvalues of step {step.number}")
        return [StepResult(tables[0], Meaning.EIGENVALUES, step.number)]
    meaning, mode = Meaning.HARMONIC, None
    if section.heading is Heading.MODE:
        meaning, mode = Meaning.MODE_SHAPE, int(section.number)
    if not section.complex:
        return [StepResult(table, meaning, step.number, mode) for table in tables]
    real, imaginary = tables[: len(tables) // 2], tables[len(tables) // 2 :]
    if [(_name(t), t.time) for t in real] != [(_name(t), t.time) for t in imaginary]:
        raise _mismatch(f"has real and imaginary parts of step {step.number} that do not pair up")
    return [
        StepResult(r, meaning, step.number, mode, i) for r, i in zip(real, imaginary, strict=True)
    ]


def _end_times(steps: list[AnalysisStep], increments: dict[int, list[float]]) -> dict[int, float]:
    """Return the total time at the end of each step, or NaN where it is unknown.

    Modal and explicit dynamics leave no trace in the .sta file.
    """
    ends, time = {}, math.nan if steps and steps[0].restarted else 0.0
    for step in steps:
        if step.number in increments:
            time = increments[step.number][-1]
        elif step.procedure is Procedure.RESPONSE:
            time += math.nan if step.period is None else step.period
        ends[step.number] = time
    return ends


def _same(time: float, other: float) -> bool:
    return math.isclose(time, other, rel_tol=_TIME_TOLERANCE)


def _name(table: ResultTable) -> tuple[str, str, str]:
    return table.quantity, table.set, table.master


def _mismatch(problem: str) -> SimulationError:
    advice = "So its tables cannot be told apart. Ask for the result with *NODE FILE or *EL FILE."
    return no_value(f"the .dat file {problem}", advice)
