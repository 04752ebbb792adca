"""Runs a CalculiX deck, and reads its outputs."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from mfhpc.errors import StudyError, within
from mfhpc.simulators.base import Run, Setting, SimulationError
from mfhpc.simulators.calculix import log
from mfhpc.simulators.calculix.deck import earlier_job
from mfhpc.simulators.calculix.deck.cards import plain
from mfhpc.simulators.calculix.deck.steps import FILE_CARDS, PRINT_CARDS, is_restart
from mfhpc.simulators.calculix.deck.template import DeckTemplate
from mfhpc.simulators.calculix.quantities import is_eigenvalue
from mfhpc.simulators.calculix.results.job import JOB, Job
from mfhpc.simulators.calculix.results.output import CalculixOutput
from mfhpc.simulators.files.copies import copies
from mfhpc.simulators.files.templates import columns_in
from mfhpc.simulators.solver import Solver, SolverKeys
from mfhpc.text import suggest

# The cards that define a set, and the parameter that names it.
_SET_CARDS = {
    "NODE": "NSET",
    "NSET": "NSET",
    "ELEMENT": "ELSET",
    "ELSET": "ELSET",
    "SURFACE": "NAME",
}


class CalculixKeys(SolverKeys):
    calculix: str
    executable: str = "ccx"


class Calculix(Solver):
    """A model that runs a CalculiX deck with placeholders."""

    Keys = CalculixKeys
    Output = CalculixOutput

    def __init__(self, keys: CalculixKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        if keys.ranks > 1:
            raise StudyError("would start CalculiX several times. Use `threads`.", "ranks")
        with within("executable"):
            self._program = self.program(keys.executable)
        self._path = Path(os.path.normpath(setting.directory / keys.calculix))
        with within("calculix"):
            self._deck = DeckTemplate(self._path, setting)
        self.copies = [copy for path in setting.files for copy in copies(path, Path(path.name))]
        self.copies += self._deck.copies
        self._earlier = self._find_earlier_job()
        for name, output in setting.outputs.items():
            with within("output" if name == "response" else f"outputs.{name}"):
                self._check_set(output)

    def columns_used(self) -> set[int]:
        lines = [line for file in self._deck.written for line in file.lines]
        return columns_in([*self.templates, *lines])

    def _find_earlier_job(self) -> dict[str, Path | None]:
        """Return the files that the deck needs from an earlier job, by suffix.

        A missing one is None. That is no error yet, since the executable may be a script.
        """
        staged = {str(copy.target) for copy in self.copies}
        listed = [copy.source for copy in self.copies]
        return {
            suffix: earlier_job.find(suffix, self._path, listed)
            for suffix in earlier_job.needed_suffixes(self._deck.cards)
            if f"{JOB}{suffix}" not in staged
        }

    def _check_set(self, output: CalculixOutput) -> None:
        """Raise if the deck lacks the output's set, so that a typo shows before a long run.

        A restart is not checked, since it has sets that the deck does not show.
        """
        cards = self._deck.cards
        if output.set is None or is_eigenvalue(output.quantity) or any(map(is_restart, cards)):
            return
        # These cards write results of any set.
        anywhere = any(card.keyword in {*FILE_CARDS, "CONTACTPRINT"} for card in cards)
        naming = PRINT_CARDS | (_SET_CARDS if anywhere else {})
        names = {
            c.parameters.get(naming[c.keyword], ""): None for c in cards if c.keyword in naming
        }
        if plain(output.set).partition(",")[0] not in names:
            problem = "the deck has no set" if anywhere else "no print card of the deck is for"
            choices = suggest(output.set, filter(None, names))
            raise StudyError(f"{problem} '{output.set}'. {choices}", "set")

    def files(self) -> list[Path]:
        return [*super().files(), *self._deck.names, *filter(None, self._earlier.values())]

    def prepare(self, run: Run) -> list[str]:
        for suffix in (".dat", ".frd", ".sta"):  # `files` may have brought them in
            (run.folder / f"{JOB}{suffix}").unlink(missing_ok=True)
        for file in self._deck.written:
            file.write(run)
        for suffix, source in self._earlier.items():
            # The file is never linked, since a later step may write to it.
            if source:
                shutil.copyfile(source, run.folder / f"{JOB}{suffix}")
        return [self._program, "-i", JOB]

    def read(self, run: Run) -> Sequence[float]:
        if error := log.first_error(run.stdout):
            reason = f"CalculiX exited with status 0, but said: {error}"
            raise SimulationError(reason, self._missing())
        if not log.finished(run.stdout):
            raise SimulationError("CalculiX exited with status 0, but did not finish its job")
        job = Job(run)
        return [output.read(job) for output in self.setting.outputs.values()]

    def warnings(self, run: Run) -> list[str]:
        job = Job(run)
        doubts = [doubt for output in self.setting.outputs.values() for doubt in output.doubts(job)]
        doubts += [warning for file in self._deck.written for warning in file.warnings(run)]
        return [*super().warnings(run), *dict.fromkeys(doubts), *log.warnings(run.stdout)]

    def explain(self, run: Run) -> SimulationError:
        error = log.first_error(run.stdout)
        reason = f"CalculiX stopped: {error}" if error else super().explain(run).reason
        return SimulationError(reason, self._missing())

    def _missing(self) -> str:
        """Return advice on the earlier job's files that were not found, or ""."""
        names = [self._path.stem + suffix for suffix, path in self._earlier.items() if not path]
        return f"Put the earlier job's {' and '.join(names)} beside the deck." if names else ""

    def last_words(self, run: Run) -> str:
        warning = log.first_warning(run.stdout) if run.stdout.is_file() else ""
        return f"{warning}\n{super().last_words(run)}".strip()
