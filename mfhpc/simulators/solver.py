"""Simulators that run a program in a folder of their own."""

import math
import os
import shutil
import signal
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from mfhpc.errors import CampaignError, StudyError, within
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError, Simulator, Status
from mfhpc.simulators.files.copies import CopiedFile
from mfhpc.simulators.files.templates import template_files
from mfhpc.simulators.process import claims, execution
from mfhpc.simulators.process.launcher import Launcher, exclusion
from mfhpc.text import format_duration, read_tail


class SolverKeys(Options):
    """The study keys that all solvers share."""

    ranks: int = Field(1, ge=1)
    templates: list[str] = Field(default_factory=list)
    keep: Literal["failed", "all", "none"] = "failed"  # which run folders stay


class Solver(Simulator):
    """A simulator that runs a program in a folder of its own.

    Subclasses say how to `prepare` a run and how to `read` it. The two are separate so that a run
    which ended while mfhpc was down can still be read.
    """

    def __init__(self, keys: SolverKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        self.ranks = keys.ranks
        self.launcher = Launcher()  # the site's, once a backend has started
        with within("templates"):
            self.templates = template_files(keys.templates, setting, keys.ranks)
        self.copies: list[CopiedFile] = []  # put into each run folder, before the templates
        self.scripts: list[Path] = []  # the study's own programs, which stay where they are

    @abstractmethod
    def prepare(self, run: Run) -> list[str]:
        """Write any input files into `run.folder`, and return the program and its arguments."""

    @abstractmethod
    def read(self, run: Run) -> Sequence[float]:
        """Return the outputs of a run whose exit status is accepted, or raise `SimulationError`."""

    def accepts(self, exit_status: int) -> bool:
        """Return whether a run with this exit status is to be read. By default, only 0 is."""
        return exit_status == 0

    def explain(self, run: Run) -> SimulationError:
        """Return the error for a run whose exit status is not accepted."""
        status = run.exit_status
        if status < 0:
            return SimulationError(f"the solver was ended by a signal: {signal.strsignal(-status)}")
        return SimulationError(f"the solver exited with status {status}")

    def environment(self) -> dict[str, str]:
        """Return the environment variables to set for the program."""
        return {}

    def files(self) -> list[Path]:
        copied = [copy.source for copy in self.copies]
        return [*(template.source for template in self.templates), *copied, *self.scripts]

    def warnings(self, run: Run) -> list[str]:
        return [warning for template in self.templates for warning in template.warnings(run)]

    def program(self, name: str) -> str:
        """Find a program. One that lies with the study counts as a file of the model."""
        found = find_program(name, self.setting.directory)
        if Path(found).is_relative_to(self.setting.directory):
            self.scripts.append(Path(found))
        return found

    @property
    def is_step(self) -> bool:
        """Whether a run is a Slurm step, which runs where srun finds room, not by its worker."""
        return self.launcher.makes_step(self.ranks, self.setting.threads, self.gpus)

    def stage(self, run: Run) -> None:
        """Write the copied files, and then the filled templates, into the run folder."""
        for copy in self.copies:
            copy.write(run)
        for template in self.templates:
            template.write(run)

    def simulate(self, run: Run) -> Sequence[float]:
        self.stage(run)
        return self.conclude(run, self.execute(self.prepare(run), run))

    def execute(self, arguments: list[str], run: Run) -> dict[str, Any]:
        """Run a program in the run's folder, and return how it ended."""
        launcher, threads, gpus = self.launcher, self.setting.threads, self.gpus
        command = launcher.command(arguments, self.ranks, threads, gpus, str(run.folder))
        environment = launcher.environment(self.ranks, threads) | self.environment()
        step = self.is_step
        if step:
            command[1:1] = exclusion(run.avoid, self.ranks * threads)
        if gpus == 0:
            environment |= claims.showing([], environment)
        needs = None if step else self._needs()  # Slurm finds room for a step
        ending = execution.execute(command, environment, run, self.setting.timeout, step, needs)
        if ending.get("pmix"):
            self.launcher = launcher.with_pmix()
        return ending

    def _needs(self) -> dict[str, Any] | None:
        """Return the GPUs and memory that a run must claim on this node, or None for neither."""
        if not (self.gpus or self.setting.memory):
            return None
        node = claims.this_node(self.launcher.variables)
        if problem := claims.shortage(node, self.gpus or 0):
            raise CampaignError(problem)
        return {"node": node, "gpus": self.gpus or 0, "memory": self.setting.memory or 0}

    def conclude(self, run: Run, ending: dict[str, Any]) -> Sequence[float]:
        """Return the outputs of a run that has ended, or raise an error with its `last_words`."""
        run.nodes = ending.get("nodes", ())
        try:
            return self._conclude(run, ending)
        except SimulationError as error:
            detail = "\n".join(part for part in (error.detail, self.last_words(run)) if part)
            raise SimulationError(error.reason, detail, error.status) from None

    def _conclude(self, run: Run, ending: dict[str, Any]) -> Sequence[float]:
        match ending["how"]:
            case "killed":
                raise SimulationError("the solver was killed", status=Status.KILLED)
            case "timeout":
                limit = format_duration(self.setting.timeout or 0)
                raise SimulationError(f"timed out after {limit}", status=Status.TIMEOUT)
            case "unstartable":
                raise SimulationError(f"the solver could not be started: {ending['error']}")
        run.exit_status = ending["status"]
        if not self.accepts(run.exit_status):
            raise self.explain(run)
        values = self.read(run)
        if len(values) != len(self.setting.outputs):
            raise TypeError(f"{type(self).__name__}.read must return one value for each output")
        if not all(map(math.isfinite, values)):
            raise SimulationError("the solver gave NaN or infinity", status=Status.NO_VALUE)
        return values

    def last_words(self, run: Run) -> str:
        """Return the last lines of the solver's standard output and standard error."""
        parts = []
        for path in (run.stdout, run.stderr):
            text = read_tail(path, 8192).strip() if path.is_file() else ""
            if text:
                tail = [f"  {line:.300}" for line in text.splitlines()[-12:]]
                parts.append("\n".join([f"{path.name} ends with:", *tail]))
        return "\n".join(parts)


def find_program(name: str, directory: Path) -> str:
    """Return a name on the PATH as it is, or else the path of a program relative to the study."""
    if os.sep not in name and shutil.which(name):
        return name
    path = directory / os.path.expanduser(name)
    if not path.is_file():
        raise StudyError(f"'{name}' is neither on the PATH nor in {directory}. Correct the path.")
    if not os.access(path, os.X_OK):
        raise StudyError(f"{path} is not executable. Run `chmod +x` on it.")
    return str(path)
