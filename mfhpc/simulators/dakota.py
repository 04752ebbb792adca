"""Models that are Dakota analysis drivers: `driver PARAMETERS RESULTS`."""

import os
import re
import shlex
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, field_validator

from mfhpc.errors import StudyError, within
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError
from mfhpc.simulators.files.copies import copies
from mfhpc.simulators.files.outputs import find_file, no_value
from mfhpc.simulators.solver import Solver, SolverKeys
from mfhpc.text import find_name, parse_number, read_head, suggest

_RESULTS_BYTES = 2**24
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}

Value = int | float | str


class DakotaKeys(SolverKeys):
    dakota_driver: list[str] = Field(min_length=1)
    responses: list[str] | None = Field(None, min_length=1)  # all that the driver writes, in order
    variables: dict[str, Value] = Field(default_factory=dict)  # fixed ones, after the inputs
    analysis_components: list[str] = Field(default_factory=list)
    format: Literal["standard", "aprepro"] = "standard"
    parameters_file: str = "params.in"
    results_file: str = "results.out"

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
    Keys = DakotaKeys
    Output = DakotaOutput

    def __init__(self, keys: DakotaKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        first, *rest = (
            word.replace("{{study_dir}}", str(setting.directory)) for word in keys.dakota_driver
        )
        if os.path.isfile(setting.directory / first):  # Dakota looks there before the PATH
            first = str(setting.directory / first)
        with within("dakota_driver"):
            self._driver = [self.program(first), *map(self._argument, rest)]
        self.copies = [copy for path in setting.files for copy in copies(path, Path(path.name))]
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

    def _argument(self, word: str) -> str:
        """Dakota starts a driver among the study's files, as in `python3 driver.py`."""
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

    def environment(self) -> dict[str, str]:
        site = self.launcher.environment(self.ranks, self.setting.threads)
        path = [".", str(self.setting.directory), site.get("PATH", os.defpath)]
        return {
            "PATH": os.pathsep.join(path),
            "DAKOTA_PARAMETERS_FILE": self.keys.parameters_file,
            "DAKOTA_RESULTS_FILE": self.keys.results_file,
        }

    def prepare(self, run: Run) -> list[str]:
        keys = self.keys
        for name in os.listdir(run.folder):  # `files` may have brought in an earlier run's
            if name.lower() in (keys.results_file.lower(), keys.parameters_file.lower()):
                (run.folder / name).unlink()
        variables = [*zip(self._descriptors, run.x.tolist(), strict=True), *keys.variables.items()]
        driver = " ".join(keys.dakota_driver)
        blocks: dict[str, list[tuple[str, Value]]] = {
            "variables": variables,
            "functions": [(f"ASV_{i}:{name}", 1) for i, name in enumerate(self._responses, 1)],
            "derivative_variables": [
                (f"DVV_{i}:{name}", i) for i, name in enumerate(self._descriptors, 1)
            ],
            "analysis_components": [
                (f"AC_{i}:{driver}", text) for i, text in enumerate(keys.analysis_components, 1)
            ],
        }
        lines = []
        for title, entries in blocks.items():
            lines += [self._title(title, len(entries)), *(self._line(*e) for e in entries)]
        # Runs have names but no order, and a run's number must be the same on a resume.
        lines += [self._title("eval_id", zlib.crc32(run.name.encode()) % (2**31 - 1) + 1)]
        lines += [self._title("metadata", 0)]
        (run.folder / keys.parameters_file).write_text("".join(lines), encoding="utf-8")
        return [*self._driver, keys.parameters_file, keys.results_file]

    def _title(self, title: str, count: int) -> str:
        return self._line(_APREPRO_TAGS[title] if self.keys.format == "aprepro" else title, count)

    def _line(self, tag: str, value: Value) -> str:
        text = f"{value:.16e}" if isinstance(value, float) else str(value)
        if self.keys.format == "standard":
            return f"{text:>43} {tag}\n"
        quoted = f'"{text}"' if isinstance(value, str) else text
        return f"{'':20}{{ {tag:15} = {quoted:>23} }}\n"

    def read(self, run: Run) -> Sequence[float]:
        values = read_results(find_file(run.folder, self.keys.results_file), self._responses)
        return [values[place] for place in self._places]


def read_results(path: Path, responses: list[str]) -> list[float]:
    """The value of each response: by label or, where the driver writes none, in order."""
    text = read_head(path, _RESULTS_BYTES).strip()
    if text[:4].lower() == "fail":
        raise SimulationError("the driver reported a failed run", f"{path.name} says: {text:.200}")
    values: list[float] = []
    labels: dict[str, int] = {}  # the place of each
    may_label = False
    for word in re.sub(r"\[[^\]]*\]+|(?m:^\s*#.*)", " ", text).split():  # without derivatives
        try:
            values.append(parse_number(word))
            may_label = True
        except ValueError:
            if not may_label or re.match(r"[-+]?[\d*]", word):
                detail = f"It is {word!r:.200}. Write one `value [label]` for each response."
                raise no_value(f"an entry of {path.name} is not a number", detail) from None
            labels[word], may_label = len(values) - 1, False
    places = [labels.get(find_name(name, labels) or "") for name in responses]
    if None not in places:
        return [values[place] for place in places if place is not None]
    if len(values) != len(responses):
        reason = f"{path.name} has {len(values)} values, not {len(responses)}"
        known = f" Its labels are: {', '.join(labels):.500}." if labels else ""
        raise no_value(reason, f"List in `responses` all that the driver writes.{known}")
    # Dakota ignores labels. But among several values, a mistyped name must not get another's.
    if len(values) > 1 and labels:
        name = responses[places.index(None)]
        raise no_value(f"{path.name} has no response '{name}'", suggest(name, labels))
    return values
