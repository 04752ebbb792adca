"""Runs any executable in a copy of its case, and reads its outputs."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from mfhpc.errors import within
from mfhpc.simulators.base import Run, Setting
from mfhpc.simulators.command import fetching, logs
from mfhpc.simulators.command.output import CommandOutput, check_pattern
from mfhpc.simulators.files import scanning
from mfhpc.simulators.files.copies import CopiedFile
from mfhpc.simulators.files.paths import expand, lay_out
from mfhpc.simulators.files.templates import Template, columns_in
from mfhpc.simulators.solver import Solver, SolverKeys, find_program

# Higher than for other kinds, because an unknown program may rewrite its mesh in place.
LINK_BYTES = 100 * 2**20


class CommandKeys(SolverKeys):
    command: list[str] = Field(min_length=1)
    success: list[str] = Field(default_factory=list)  # patterns that the log must all hold
    failure: list[str] = Field(default_factory=list)  # and those of which it must hold none

    @field_validator("command", mode="before")
    @classmethod
    def _as_arguments(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            raise ValueError('must be a list like ["./solver", "{{load}}"]: there is no shell')
        return [str(argument) for argument in value]

    @field_validator("success", "failure", mode="before")
    @classmethod
    def _as_patterns(cls, value: Any) -> Any:
        patterns = value if isinstance(value, list | tuple) else [value]
        for pattern in patterns:
            if not isinstance(pattern, str) or not pattern:
                raise ValueError("must be a regular expression in quotes, or a list of them")
            check_pattern(pattern)
        return patterns


class Command(Solver):
    """A model that runs any executable, with placeholders in its arguments and files."""

    Keys = CommandKeys
    Output = CommandOutput

    def __init__(self, keys: CommandKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        words = [word.replace("{{study_dir}}", str(setting.directory)) for word in keys.command]
        self._lay_out_case(words)
        with within("command"):
            if self._starts_in_run_folder(Path(words[0])):
                words[0] = f"./{Path(words[0])}"
            elif "{{" not in words[0]:
                words[0] = find_program(words[0], setting.directory)
            self._arguments = [Template(word, setting, self.ranks) for word in words]
        self._named = [Path(word) for word in words if _is_file_under(word, setting.directory)]
        self._left_out = self._leave_out_what_is_fetched(words)

    def _lay_out_case(self, words: list[str]) -> None:
        """Decide which folders, templates and copies go into each run folder, and where."""
        directory, text = self.setting.directory, " ".join(words)
        # A command that goes to the study for a file may copy or link it, and find it in the way.
        given = [
            path
            for path in self.setting.files
            if not re.search(rf"{re.escape(str(path))}(?![^\s;&'\"])", text)
        ]
        places = lay_out(given, directory)
        templated = lay_out(expand(self.keys.templates, directory), directory)
        self._folders = [to for source, to in (templated | places).items() if source.is_dir()]
        self._template_folders = [to for source, to in templated.items() if source.is_dir()]
        named = {directory / name for name in self.keys.templates}
        self.templates = [
            template
            for template in self.templates
            if template.source in named
            or not (template.is_plain and self._is_stale(template.target))
        ]
        for template in list(self.templates):
            if (target := places.pop(template.source, template.target)) != template.target:
                self.templates.append(template.at(target))  # in a folder from outside the study
        self.copies = [
            CopiedFile(source, target, LINK_BYTES)
            for source, target in places.items()
            if source.is_file() and not self._is_stale(target)
        ]

    def _leave_out_what_is_fetched(self, words: list[str]) -> list[str]:
        """Drop the copies that the command seems to fetch itself, and return a warning for each."""
        sources = [template.source for template in self.templates]
        fetchers = fetching.fetchers(words, self._named, sources, self.setting.directory)
        # A folder of templates is a case, which needs all of its files.
        cases = {folder.parts[0] for folder in self._template_folders if folder.parts}
        entries = {copy.target.parts[0] for copy in self.copies} - cases
        fetched = {
            entry: name
            for entry in sorted(entries.difference(Path(words[0]).parts[:1]))
            for name, text in fetchers.items()
            if fetching.fetches(text, entry)
        }
        self.copies = [copy for copy in self.copies if copy.target.parts[0] not in fetched]
        self._folders = [to for to in self._folders if fetched.keys().isdisjoint(to.parts[:1])]
        return [
            f"{entry} is not put into the run folder, since {name} seems to fetch it from the "
            "study. If it does not, list it under `templates`."
            for entry, name in fetched.items()
        ]

    def _is_stale(self, target: Path) -> bool:
        """Return whether a file of the case looks like a result or a log of a run by hand.

        Such files are not copied, or they could pass for this run's.
        """
        outputs = self.setting.outputs.values()
        return logs.is_log(target) or any(output.reads(target) for output in outputs)

    def _starts_in_run_folder(self, program: Path) -> bool:
        """Return whether to start the program's copy in the run folder, and not the original.

        A case's script, such as Allrun, moves to its own folder, which must be the copy.
        """
        targets = [template.target for template in self.templates]
        copied = {copy.target for copy in self.copies if copy.source not in self.setting.files}
        beside = any(target.is_relative_to(program.parent) for target in targets)
        return program in targets or (program in copied and beside)

    def files(self) -> list[Path]:
        """Return the templates and the files in the command. Copies already count as `files`."""
        return [*(template.source for template in self.templates), *self._named]

    def columns_used(self) -> set[int]:
        return columns_in([*self.templates, *self._arguments])

    def stage(self, run: Run) -> None:
        for folder in self._folders:  # solvers expect even the empty ones
            (run.folder / folder).mkdir(parents=True, exist_ok=True)
        super().stage(run)

    def prepare(self, run: Run) -> list[str]:
        return [word for argument in self._arguments for word in argument.arguments(run)]

    def read(self, run: Run) -> Sequence[float]:
        logs.judge(run, self.keys.success, self.keys.failure, set(self._targets()))
        return [output.read(run) for output in self.setting.outputs.values()]

    def warnings(self, run: Run) -> list[str]:
        found = super().warnings(run) + self._left_out
        found += [caution for argument in self._arguments for caution in argument.cautions]
        found += [
            f"several files are put at {target}, and only the last stays. Name their folders."
            for target, count in Counter(self._targets()).items()
            if count > 1
        ]
        names = "|".join(map(re.escape, self.setting.inputs))
        placeholder = re.compile(rf"\{{\{{ *({names})\b", re.IGNORECASE)
        found += [
            f"{copy.target} has placeholders, but is only copied. Add it to `templates`."
            for copy in self.copies
            if copy.source.stat().st_size <= LINK_BYTES
            and copy.source.suffix != ".toml"
            and scanning.first(copy.source, placeholder)
        ]
        found += [text for output in self.setting.outputs.values() for text in output.warnings(run)]
        return list(dict.fromkeys(found))

    def last_words(self, run: Run) -> str:
        return "\n".join([super().last_words(run), *self._left_out]).strip()

    def _targets(self) -> list[Path]:
        return [*(copy.target for copy in self.copies), *(t.target for t in self.templates)]


def _is_file_under(word: str, directory: Path) -> bool:
    """Return whether an argument names one of the study's own files: a script, a mesh, a table."""
    path = Path(word)
    if not path.is_relative_to(directory) or path.suffix.lower() == ".log":
        return False
    return path.is_file() and path.stat().st_size > 0
