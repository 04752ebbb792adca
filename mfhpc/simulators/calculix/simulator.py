"""Runs a CalculiX deck, and reads its outputs."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from mfhpc.errors import StudyError, within
from mfhpc.simulators.base import Run, Setting, SimulationError
from mfhpc.simulators.calculix.deck import JOB, Deck
from mfhpc.simulators.calculix.results import CalculixOutput
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.copies import copies
from mfhpc.simulators.files.outputs import find_file
from mfhpc.simulators.solver import Solver, SolverKeys
from mfhpc.text import find_name, suggest

_ERROR = re.compile(r"\*ERROR.*(?:\n {4,}\S.*){0,5}")
_WARNING = re.compile(r"\*WARNING.*(?:\n {4,}\S.*){0,5}")
_FINISHED = re.compile("Job finished")


class CalculixKeys(SolverKeys):
    calculix: str
    executable: str = "ccx"


class Calculix(Solver):
    Keys = CalculixKeys
    Output = CalculixOutput

    def __init__(self, keys: CalculixKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        if keys.ranks > 1:
            raise StudyError("would start CalculiX several times. Use `threads`.", "ranks")
        with within("executable"):
            self._program = self.program(keys.executable)
        with within("calculix"):
            self._deck = Deck(Path(os.path.normpath(setting.directory / keys.calculix)), setting)
        self.copies = [copy for path in setting.files for copy in copies(path, Path(path.name))]
        self.copies += self._deck.copies
        printed = list(dict.fromkeys(self._deck.printed_sets))
        for name, output in setting.outputs.items():
            if not find_name(output.set, printed):
                problem = f"no *NODE PRINT or *EL PRINT of the deck is for '{output.set}'."
                key = "output.set" if name == "response" else f"outputs.{name}.set"
                raise StudyError(f"{problem} {suggest(output.set, printed)}", key)

    def files(self) -> list[Path]:
        return [*super().files(), *self._deck.names]

    def prepare(self, run: Run) -> list[str]:
        (run.folder / f"{JOB}.dat").unlink(missing_ok=True)  # `files` may have brought one in
        for file in self._deck.written:
            file.write(run)
        return [self._program, "-i", JOB]

    def read(self, run: Run) -> Sequence[float]:
        if error := _complaint(run, _ERROR):
            raise SimulationError(f"CalculiX exited with status 0, but said: {error}")
        if not scanning.first(run.stdout, _FINISHED):
            raise SimulationError("CalculiX exited with status 0, but did not finish its job")
        path = find_file(run.folder, f"{JOB}.dat")
        return [output.read(path) for output in self.setting.outputs.values()]

    def explain(self, run: Run) -> SimulationError:
        if error := _complaint(run, _ERROR):
            return SimulationError(f"CalculiX stopped: {error}")
        return super().explain(run)

    def last_words(self, run: Run) -> str:
        warning = _complaint(run, _WARNING) if run.stdout.is_file() else ""
        return f"{warning}\n{super().last_words(run)}".strip()


def _complaint(run: Run, pattern: re.Pattern[str]) -> str:
    """The first one, since the others follow from it."""
    found = scanning.first(run.stdout, pattern)
    return " ".join(found[0].split())[:300] if found else ""
