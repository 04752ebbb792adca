"""Calls an analysis driver as Dakota's fork interface does."""

import os
import shlex
import signal
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from mfhpc.errors import StudyError, within
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError
from mfhpc.simulators.dakota.parameters import Blocks, Value, format_parameters
from mfhpc.simulators.dakota.results import match, read_entries, read_results
from mfhpc.simulators.files.copies import copies
from mfhpc.simulators.files.outputs import find_file
from mfhpc.simulators.solver import Solver, SolverKeys
from mfhpc.text import find_name, suggest

# Dakota ignores every exit status but 255 and a signal, which a shell or `srun` gives as 128 + N.
_IGNORED_STATUSES = frozenset(range(255)) - {128 + number for number in signal.Signals}
_MAGIC_BYTES = 80


class DakotaKeys(SolverKeys):
    dakota_driver: list[str] = Field(min_length=1)
    responses: list[str] | None = Field(None, min_length=1)  # all that the driver writes, in order
    variables: dict[str, Value] = Field(default_factory=dict)  # fixed ones, after the inputs
    analysis_components: list[str] = Field(default_factory=list)
    format: Literal["standard", "aprepro"] = "standard"
    parameters_file: str = "params.in"
    results_file: str = "results.out"
    file_tag: bool = False

    @field_validator("dakota_driver", mode="before")
    @classmethod
    def _as_arguments(cls, value: Any) -> Any:
        return shlex.split(value) if isinstance(value, str) else value  # as Dakota's input has it

    @field_validator("parameters_file", "results_file")
    @classmethod
    def _in_the_run_folder(cls, name: str) -> str:
        if name in ("", "..") or Path(name).name != name:
            raise StudyError("must lie in the run folder. Give a name without a folder.")
        return name


class DakotaOutput(Options):
    response: str | None = None  # by default, the output's own name


class Dakota(Solver):
    """A model that runs a Dakota analysis driver."""

    Keys = DakotaKeys
    Output = DakotaOutput

    def __init__(self, keys: DakotaKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        first, *rest = (
            word.replace("{{study_dir}}", str(setting.directory)) for word in keys.dakota_driver
        )
        self.copies = [copy for path in setting.files for copy in copies(path, Path(path.name))]
        with within("dakota_driver"):
            self._driver = [*self._executable(first), *map(self._argument, rest)]
        self._descriptors = [
            name if size is None else f"{name}_{i + 1}"
            for name, size in setting.inputs.items()
            for i in range(size or 1)
        ]
        if twice := [name for name in keys.variables if name in self._descriptors]:
            raise StudyError(f"'{twice[0]}' is also an input. Remove one of the two.", "variables")
        wanted = [output.response or name for name, output in setting.outputs.items()]
        if wanted == ["response"]:  # a lone output that names none
            if len(keys.responses or []) > 1:
                choices = suggest("", keys.responses or [])
                raise StudyError(f"must say which `response` counts. {choices}", "output")
            wanted = keys.responses or ["response_fn_1"]
        self._responses = keys.responses or list(dict.fromkeys(wanted))
        self._places = [self._place(name) for name in wanted]

    def _executable(self, name: str) -> list[str]:
        """Return the arguments that start the driver.

        Dakota looks among the study's files and in the work directory before the PATH.
        """
        templates = {template.target: template.source for template in self.templates}
        staged = {copy.target: copy.source for copy in self.copies} | templates
        source = self.setting.directory / name
        if os.path.isfile(source) and Path(name) not in templates:
            program = self.program(str(source))
        elif Path(name) in staged:
            source, program = staged[Path(name)], f"./{Path(name)}"
            self.program(str(source))  # it must be executable
        else:
            return [self.program(name)]
        with source.open("rb") as file:
            start = file.read(_MAGIC_BYTES)
        # As execvp does, leave a script that names no interpreter to the shell.
        return [program] if start.startswith(b"#!") or b"\0" in start else ["/bin/sh", program]

    def _argument(self, word: str) -> str:
        """Return a driver's argument, as a full path if it names a study's file that is not copied.

        Dakota starts a driver among the study's files, as in `python3 driver.py`.
        """
        path = self.setting.directory / word
        given = {*self.setting.files, *(template.source for template in self.templates)}
        if not os.path.isfile(path) or (path in given and word == path.name):
            return word
        self.scripts.append(path)
        return str(path)

    def _place(self, name: str) -> int:
        if (found := find_name(name, self._responses)) is None:
            raise StudyError(f"has no '{name}'. {suggest(name, self._responses)}", "responses")
        return self._responses.index(found)

    def _file_names(self, run: Run) -> tuple[str, str]:
        """Return the names of the parameters file and the results file."""
        tag = f".{_eval_id(run)}" if self.keys.file_tag else ""
        return self.keys.parameters_file + tag, self.keys.results_file + tag

    def _results_names(self, run: Run) -> list[str]:
        """Return the names that the results file may have, with the expected one first.

        A driver that was written for `file_tag` adds whatever tag it finds, or an empty one.
        """
        parameters, results = self._file_names(run)
        tags = [] if self.keys.file_tag else ["", parameters.rpartition(".")[2], _eval_id(run)]
        return [results, *(f"{results}.{tag}" for tag in tags)]

    def _results(self, run: Run) -> Path:
        names = self._results_names(run)
        written = [name for name in names if (run.folder / name).is_file()]
        return find_file(run.folder, (written or names)[0])

    def environment(self) -> dict[str, str]:
        site = self.launcher.environment(self.ranks, self.setting.threads)
        path = [".", str(self.setting.directory), site.get("PATH", os.defpath)]
        files = _file_variables(self.keys.parameters_file, self.keys.results_file)
        return {"PATH": os.pathsep.join(path), **files}

    def prepare(self, run: Run) -> list[str]:
        keys, (parameters, results) = self.keys, self._file_names(run)
        stale = {name.lower() for name in (parameters, *self._results_names(run))}
        for name in os.listdir(run.folder):  # `files` may have brought in an earlier run's
            if name.lower() in stale:
                (run.folder / name).unlink()
        whole = [name.partition("[")[0] in self.setting.whole for name in self.setting.columns]
        x = [int(v) if w else v for v, w in zip(run.x.tolist(), whole, strict=True)]
        variables = [*zip(self._descriptors, x, strict=True), *keys.variables.items()]
        driver = " ".join(keys.dakota_driver)
        blocks: Blocks = {
            "variables": variables,
            "functions": [(f"ASV_{i}:{name}", 1) for i, name in enumerate(self._responses, 1)],
            "derivative_variables": [
                (f"DVV_{i}:{name}", i) for i, name in enumerate(self._descriptors, 1)
            ],
            "analysis_components": [
                (f"AC_{i}:{driver}", text) for i, text in enumerate(keys.analysis_components, 1)
            ],
        }
        text = format_parameters(blocks, _eval_id(run), aprepro=keys.format == "aprepro")
        (run.folder / parameters).write_text(text, encoding="utf-8")
        command = [
            word.replace("{PARAMETERS}", parameters).replace("{RESULTS}", results)
            for word in self._driver
        ]
        if keys.file_tag:  # `environment` is the same for all runs
            command = [
                "env",
                *map("=".join, _file_variables(parameters, results).items()),
                *command,
            ]
        return [*command, parameters, results]

    def accepts(self, exit_status: int) -> bool:
        return exit_status in _IGNORED_STATUSES

    def read(self, run: Run) -> Sequence[float]:
        try:
            values = read_results(self._results(run), self._responses, bool(self.keys.responses))
        except SimulationError as error:
            # The exit status is then the likely cause.
            if run.exit_status:
                raise SimulationError(self.explain(run).reason, f"And {error}") from None
            raise
        return [values[place] for place in self._places]

    def warnings(self, run: Run) -> list[str]:
        path, warnings = self._results(run), super().warnings(run)
        if run.exit_status:
            warnings.append(
                f"The driver exited with status {run.exit_status}, which is ignored, as under "
                "Dakota. To report a failed run, write FAIL into the results file."
            )
        if path.name in self._results_names(run)[1:]:
            warnings.append(f"The driver wrote {path.name}. Give it tags with `file_tag = true`.")
        written = read_entries(path, self._responses)
        entries = match(written, self._responses, True, path)
        for label in dict.fromkeys(entries[place].label for place in self._places):
            if label and len({entry.value for entry in written if entry.label == label}) > 1:
                warnings.append(
                    f"{path.name} has several values of '{label}', and the last is read if it is "
                    "a response's name. Write each response once."
                )
        for place in dict.fromkeys(self._places if len(entries) > 1 else []):
            name, label = self._responses[place], entries[place].label
            if label and label.casefold() != name.casefold():
                warnings.append(
                    f"'{name}' is taken by its order from the value labelled '{label}'. "
                    "If that is another response, correct the order of `responses`."
                )
        return warnings


def _file_variables(parameters: str, results: str) -> dict[str, str]:
    return {"DAKOTA_PARAMETERS_FILE": parameters, "DAKOTA_RESULTS_FILE": results}


def _eval_id(run: Run) -> int:
    """Return a run's evaluation number, which is a hash of its name.

    Runs have names but no order, and a run's number must be the same on a resume.
    """
    return zlib.crc32(run.name.encode()) % (2**31 - 1) + 1
