"""Models that are any executable."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from mfhpc.errors import StudyError, within
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting
from mfhpc.simulators.files import outputs
from mfhpc.simulators.files.templates import Template
from mfhpc.simulators.solver import Solver, SolverKeys, find_program


class CommandKeys(SolverKeys):
    command: list[str] = Field(min_length=1)

    @field_validator("command", mode="before")
    @classmethod
    def _as_arguments(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            raise ValueError('must be a list like ["./solver", "{{load}}"]: there is no shell')
        return [str(argument) for argument in value]


class CommandOutput(Options):
    file: str | None = None  # standard output, if left out
    column: str | None = None
    key: str | None = None
    pattern: str | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(way is not None for way in (self.column, self.key, self.pattern)) > 1:
            raise StudyError("takes only one of column, key and pattern. Remove the others.")
        if self.file and (Path(self.file).is_absolute() or ".." in Path(self.file).parts):
            problem = "must lie in the run folder, or runs would read each other's results."
            raise StudyError(f"{problem} Give a relative path.", "file")
        try:
            re.compile(self.pattern or "")
        except re.error as error:
            raise StudyError(f"is no regular expression: {error}. Correct it.", "pattern") from None
        return self

    def read(self, run: Run) -> float:
        path = outputs.find_file(run.folder, self.file) if self.file else run.stdout
        if self.column is not None:
            return outputs.last_row(path, self.column)
        if self.key is not None:
            return outputs.json_value(path, self.key)
        if self.pattern is not None:
            return outputs.last_match(path, self.pattern)
        return outputs.last_line(path)


class Command(Solver):
    Keys = CommandKeys
    Output = CommandOutput

    def __init__(self, keys: CommandKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        words = [word.replace("{{study_dir}}", str(setting.directory)) for word in keys.command]
        templated = {template.target for template in self.templates}
        with within("command"):
            if Path(words[0]) in templated:
                words[0] = f"./{Path(words[0])}"
            elif "{{" not in words[0]:
                words[0] = find_program(words[0], setting.directory)
            self._arguments = [Template(word, setting, self.ranks) for word in words]
        self._named = [Path(word) for word in words if _is_file_under(word, setting.directory)]

    def files(self) -> list[Path]:
        return [*super().files(), *self._named]

    def prepare(self, run: Run) -> list[str]:
        return [word for argument in self._arguments for word in argument.arguments(run)]

    def read(self, run: Run) -> Sequence[float]:
        return [output.read(run) for output in self.setting.outputs.values()]


def _is_file_under(word: str, directory: Path) -> bool:
    """Whether an argument names one of the study's own files: a script, a mesh, a table."""
    path = Path(word)
    if not path.is_relative_to(directory) or path.suffix.lower() == ".log":
        return False
    return path.is_file() and path.stat().st_size > 0
