"""Runs a MOOSE input file, and reads its outputs."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import Field, field_validator

from mfhpc.errors import StudyError, within
from mfhpc.simulators.base import Run, Setting, SimulationError
from mfhpc.simulators.files.copies import CopiedFile, copies
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.files.templates import Template, TemplateFile, columns_in, read_source
from mfhpc.simulators.moose import log
from mfhpc.simulators.moose.apps import App
from mfhpc.simulators.moose.deck import MooseDeck
from mfhpc.simulators.moose.overrides import Overrides
from mfhpc.simulators.moose.recorder import MooseOutput, Recorder, remove_stale_tables
from mfhpc.simulators.solver import Solver, SolverKeys
from mfhpc.text import DEFAULT_CODE_PAGE, is_unicode, suggest

_EXITED = "MOOSE exited with status 0, but"


class MooseKeys(SolverKeys):
    moose: str | list[str] = Field(min_length=1)
    executable: str = "moose-opt"
    parameters: dict[str, str] = Field(default_factory=dict)
    arguments: list[str] = Field(default_factory=list)
    may_end_early: bool = False

    @field_validator("parameters", mode="before")
    @classmethod
    def _as_text(cls, value: Any) -> Any:
        return dict(_flatten(value)) if isinstance(value, Mapping) else value

    @field_validator("arguments")
    @classmethod
    def _strict(cls, arguments: list[str]) -> list[str]:
        if {"-w", "--allow-unused"} & set(arguments):
            raise StudyError("--allow-unused would hide a mistyped parameter. Remove it.")
        return arguments


class Moose(Solver):
    """A model that runs a MOOSE input file, with parameters set on the command line."""

    Keys = MooseKeys
    Output = MooseOutput

    def __init__(self, keys: MooseKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        with within("executable"):
            self._program = self.program(keys.executable)
        with within("moose"):
            here = str(setting.directory)
            given = {key: v.replace("{{study_dir}}", here) for key, v in keys.parameters.items()}
            inputs = [keys.moose] if isinstance(keys.moose, str) else keys.moose
            self._deck = MooseDeck([self._absolute(name) for name in inputs], given)
            self._inputs = self._mirror()
            main = App(self._deck)
            self._apps = list(main.family())
        self._recorders = self._record(main)
        self._flags = ["--color=off", *keys.arguments]
        self._flags += [f"--n-threads={setting.threads}"] if setting.threads > 1 else []
        self._flags += ["--show-input"] if self._is_timed(main) and not main.limits else []
        if self.ranks > 1 and self._deck.objects("MultiApps") and "--keep-cout" not in self._flags:
            # Without this flag, sub-applications on other ranks would fail silently.
            self._flags += ["--keep-cout"]
        with within("parameters"):
            self._overrides = [
                Template(f"{name}={value or repr('')}", setting, self.ranks, free_format=True)
                for name, value in (keys.parameters | self._own_parameters()).items()
            ]

    def columns_used(self) -> set[int]:
        return columns_in([*self.templates, *self._overrides])

    def _absolute(self, path: str | Path) -> Path:
        return Path(os.path.normpath(self.setting.directory / path))

    def _mirror(self) -> list[Path]:
        """Lay out the deck's files in the run folder as they lie around the deck.

        MOOSE writes beside its input files, so it is given copies. Returns the copies' places.
        """
        decks, others = self._deck.needs()
        texts = dict.fromkeys([*decks, *(self._absolute(t.source) for t in self.templates)])
        others = [p for p in [*others, *map(self._absolute, self.setting.files)] if p not in texts]
        root = os.path.commonpath([path.parent for path in [*texts, *others]])
        own = {part for path in self._deck.inputs for part in (path, *path.parents)}

        def target(path: Path) -> Path:
            if path == Path(root):
                return Path()
            # MOOSE would split the deck's own path at a space.
            name = re.sub(r"[\s=;]", "_", path.name) if path in own else path.name
            return target(path.parent) / name

        self.templates = [
            TemplateFile(os.path.relpath(path, self.setting.directory), self.setting, self.ranks)
            for path in texts
        ]
        for template, path in zip(self.templates, texts, strict=True):
            template.source, template.target = path, target(path)
        self.copies = [copy for path in others for copy in copies(path, target(path))]
        if not all(is_unicode(read_source(path)) for path in decks):
            self._add_code_page_names()
        return [target(path) for path in self._deck.inputs]

    def _add_code_page_names(self) -> None:
        """Put each file into the run folder under its name in the deck's code page too.

        A deck keeps its code page, and MOOSE opens a file by the bytes of its name there.
        """

        def spelt(path: Path) -> Path:
            try:
                return Path(os.fsdecode(str(path).encode(DEFAULT_CODE_PAGE)))
            except UnicodeEncodeError:
                return path

        self.templates += [t.at(to) for t in self.templates if (to := spelt(t.target)) != t.target]
        self.copies += [
            CopiedFile(copy.source, to)
            for copy in self.copies
            if (to := spelt(copy.target)) != copy.target
        ]

    def _record(self, main: App) -> dict[str | None, Recorder]:
        """Return a recorder for each `app` that the outputs name.

        The main application always has one, which counts its steps.
        """
        outputs, recorders = list(self.setting.outputs.values()), {}
        for i, name in enumerate(dict.fromkeys([None, *(output.app for output in outputs)])):
            with within("output.app"):
                app = main if name is None else main.find(name)
            own = [output for output in outputs if output.app == name]
            recorders[name] = Recorder(app, own, f"mfhpc{i or ''}")
        return recorders

    def _is_timed(self, app: App) -> bool:
        """Return whether an application must reach an end that is known.

        Only the main one is asked to show its end in the log.
        """
        known = app.parent is None or bool(app.limits)
        return known and app.transient and not (app.follows or self.keys.may_end_early)

    def _own_parameters(self) -> dict[str, str]:
        """Return the parameters that mfhpc sets, beside the user's."""
        overrides = Overrides()
        for app in self._apps:
            overrides.keep_the_log(app)
            overrides.keep_files_apart(app)
        for recorder in self._recorders.values():
            recorder.request(overrides)
        return overrides.values

    def prepare(self, run: Run) -> list[str]:
        remove_stale_tables(run)
        overrides = [override.render(run) for override in self._overrides]
        return [self._program, "-i", *map(str, self._inputs), *overrides, *self._flags]

    def check(self, run: Run) -> None:
        self.stage(run)
        ending = self.execute([*self.prepare(run), "--check-input"], run)
        if ending["how"] != "exited" or ending["status"]:
            self.conclude(run, ending)

    def warnings(self, run: Run) -> list[str]:
        warnings = super().warnings(run)
        warnings += [text for recorder in self._recorders.values() for text in recorder.warnings()]
        return warnings + [
            f"The deck goes on when {app.name} does not converge. A run is an error only if the "
            "last solve of it fails. To catch the others, let [MultiApps] not ignore them."
            for app in self._apps
            if app.tolerated and self._matters(app)
        ]

    def read(self, run: Run) -> Sequence[float]:
        solves = [(recorder.app, recorder.times(run)) for recorder in self._recorders.values()]
        self._require_convergence(run, "" if solves[0][1] else "It finished no solve.")
        for app, times in solves:
            if not times and app.parent:
                raise no_value(f"{_EXITED} {app.name} finished no solve", "Check its execute_on.")
            if not times:
                raise no_value(f"{_EXITED} finished no solve")
            if self._is_timed(app):
                log.require_final_time(run, times, app.limits, app.log_name)
        outputs = self.setting.outputs.values()
        return [self._recorders[output.app].read(run, output) for output in outputs]

    def _require_convergence(self, run: Run, detail: str) -> None:
        """Raise if an application's last solve failed, unless that is tolerated and harmless."""
        failures = log.failures(run)
        if "" in failures:
            raise SimulationError(f"{_EXITED} {failures['']}", detail)
        spared = [app.log_name for app in self._apps if app.tolerated and not self._matters(app)]
        for name, what in failures.items():
            if not any(re.fullmatch(f"{pattern}(_.*)?", name) for pattern in spared):
                raise SimulationError(f"{_EXITED} its sub-application {name} {what}")

    def _matters(self, app: App) -> bool:
        """Return whether an output may depend on a sub-application."""
        read = (above for recorder in self._recorders.values() for above in recorder.app.lineage())
        return app.feeds_back or any(other.multiapp == app.multiapp for other in read)

    def explain(self, run: Run) -> SimulationError:
        if not (message := log.error_message(run)):
            return super().explain(run)
        # MOOSE first says where the fault lies, and then what it is.
        lines = message.splitlines()
        what = [line for line in lines if not re.match(r"The following|.*:[\d.-]*:?$", line)]
        reason = re.sub(r"^.*?:[\d.-]+: ", "", (what or lines)[0])
        hints = dict.fromkeys(self._hints(message))
        return SimulationError(f"MOOSE stopped: {reason}", "\n".join(hints))

    def last_words(self, run: Run) -> str:
        if message := log.error_message(run):
            return "\n  ".join(["MOOSE said:", *message.splitlines()])
        return super().last_words(run)

    def _hints(self, message: str) -> Iterator[str]:
        """Yield the names that exist, for each one of ours that MOOSE complains of."""
        for name in self.keys.parameters:
            parts = name.split("/")
            for depth, part in enumerate(parts):
                block, path = "/".join(parts[:depth]), "/".join(parts[: depth + 1])
                if part not in (known := self._deck.children(block)):
                    if re.search(rf"['\[]{re.escape(path)}['/\]]", message):
                        where = f"[{block}]" if block else "the top level of the deck"
                        yield f"There is no '{part}' in {where}. {suggest(part, known)}"
                    break
        if missing := re.search(r"Output\(s\) do not exist.*: (.*)", message):
            for name in re.findall(r"[^\s,]+", missing[1]):
                yield from (r.choices(name) for r in self._recorders.values() if r.asks_for(name))


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield nested parameters by their full names, with their values as MOOSE writes them.

    `Mesh.grid.nx = 64` means the same as `"Mesh/grid/nx" = 64`.
    """
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}/")
        else:
            items = value if isinstance(value, list | tuple) else [value]
            words = (str(item).lower() if isinstance(item, bool) else str(item) for item in items)
            yield f"{prefix}{key}", " ".join(words)
