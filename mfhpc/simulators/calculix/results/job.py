"""The files that one run of CalculiX leaves. Each is read when it is first needed."""

import re
from functools import cached_property
from pathlib import Path

from mfhpc.simulators.base import Run
from mfhpc.simulators.calculix.deck.cards import Card, read_cards
from mfhpc.simulators.calculix.deck.sets import Sets
from mfhpc.simulators.calculix.deck.steps import AnalysisStep, read_steps
from mfhpc.simulators.calculix.results.contact import name_forces
from mfhpc.simulators.calculix.results.dat import DatFile
from mfhpc.simulators.calculix.results.frd import FrdFile
from mfhpc.simulators.calculix.results.tables import StepResult
from mfhpc.simulators.calculix.results.timeline import Timeline
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.outputs import find_file

JOB = "job"
_STEP = re.compile(r"^ STEP +(\d{1,10}) *$", re.MULTILINE)
# A line of the .sta file. An attempt that failed has a U after its number, and does not match.
_INCREMENT = re.compile(r"^ *+(\d{1,5})(?: ++\d++){3} ++(-?\d?\.\d+E[-+]\d+) ", re.MULTILINE)


class Job:
    """The deck and the results in the folder of one finished run."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def _path(self, suffix: str) -> Path:
        return self._run.folder / f"{JOB}{suffix}"

    @cached_property
    def cards(self) -> list[Card]:
        return read_cards(self._path(".inp"))

    @cached_property
    def steps(self) -> list[AnalysisStep]:
        return read_steps(self.cards)

    @cached_property
    def sets(self) -> Sets:
        return Sets(self.cards)

    @cached_property
    def dat(self) -> DatFile:
        return DatFile(find_file(self._run.folder, f"{JOB}.dat"))

    @cached_property
    def frd(self) -> FrdFile:
        return FrdFile(find_file(self._run.folder, f"{JOB}.frd"))

    @cached_property
    def printed(self) -> list[StepResult]:
        """The results in the .dat file."""
        increments: dict[int, list[float]] = {}
        if len(self.steps) > 1 and self._path(".sta").is_file():
            for line in scanning.matches(self._path(".sta"), _INCREMENT):
                increments.setdefault(int(line[1]) - self._steps_before, []).append(float(line[2]))
        return name_forces(Timeline(self.dat.sections, self.steps, increments).results, self.steps)

    @cached_property
    def filed(self) -> list[StepResult]:
        """The results in the .frd file."""
        if not (self.steps and (self.steps[-1].writes_frd or self.steps[-1].restarted)):
            return []
        return self.frd.results(self.steps, self._steps_before)

    @cached_property
    def _steps_before(self) -> int:
        """The number of steps in the earlier job, from which CalculiX counts on after a restart."""
        first = self.steps[0].restarted and scanning.first(self._run.stdout, _STEP)
        return int(first[1]) - 1 if first else 0
