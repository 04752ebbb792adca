"""Runs a MOOSE input file, and reads its outputs."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from mfhpc.errors import StudyError, within
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError
from mfhpc.simulators.files.copies import copies
from mfhpc.simulators.files.outputs import no_value
from mfhpc.simulators.files.templates import Template, TemplateFile
from mfhpc.simulators.moose import results
from mfhpc.simulators.moose.deck import Deck
from mfhpc.simulators.moose.results import FINAL, STEPS
from mfhpc.simulators.solver import Solver, SolverKeys
from mfhpc.text import find_name, suggest

# What our outputs would inherit from the deck's [Outputs], and the values that undo it.
_INHERITED = {
    "hide": "",
    "time_step_interval": "1",
    "interval": "1",
    "min_simulation_time_interval": "0",
    "append_date": "false",
    "output_if_base_contains": "",
}


class MooseKeys(SolverKeys):
    moose: str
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


class MooseOutput(Options):
    postprocessor: str
    reduce: Literal["last", "max", "min"] = "last"  # over the time steps


class Moose(Solver):
    Keys = MooseKeys
    Output = MooseOutput

    def __init__(self, keys: MooseKeys, setting: Setting) -> None:
        super().__init__(keys, setting)
        with within("executable"):
            self._program = self.program(keys.executable)
        with within("moose"):
            here = str(setting.directory)
            given = {key: v.replace("{{study_dir}}", here) for key, v in keys.parameters.items()}
            self._deck = Deck(self._absolute(keys.moose), given)
            self._input = self._mirror()
        self._names = [self._postprocessor(output) for output in setting.outputs.values()]
        steady = self._deck.get("Executioner/type") in ("Steady", "Eigenvalue")
        self._timed, self._limits = not (steady or keys.may_end_early), self._plain_limits()
        self._flags = ["--color=off", *keys.arguments]
        self._flags += [f"--n-threads={setting.threads}"] if setting.threads > 1 else []
        self._flags += ["--show-input"] if self._timed and not self._limits else []
        with within("parameters"):
            self._overrides = [
                Template(f"{name}={value or repr('')}", setting, self.ranks)
                for name, value in (keys.parameters | dict(self._own_parameters())).items()
            ]

    def _absolute(self, path: str | Path) -> Path:
        return Path(os.path.normpath(self.setting.directory / path))

    def _mirror(self) -> Path:
        """Lay out the deck's files in the run folder as they lie around the deck.

        MOOSE writes beside its input file, so it is given a copy. Returns the copy's place.
        """
        decks, others = self._deck.needs()
        texts = dict.fromkeys([*decks, *(self._absolute(t.source) for t in self.templates)])
        others = [p for p in [*others, *map(self._absolute, self.setting.files)] if p not in texts]
        root = os.path.commonpath([path.parent for path in [*texts, *others]])
        own = {decks[0], *decks[0].parents}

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
        return self.templates[0].target

    def _postprocessor(self, output: MooseOutput) -> str:
        """The deck's spelling. One that it lacks may yet be added by an action."""
        known = self._deck.children("Postprocessors")
        name = find_name(output.postprocessor, known) or output.postprocessor
        when = self._deck.get(f"Postprocessors/{name}/execute_on").lower()
        if output.reduce != "last" and when and not re.search("timestep|linear", when):
            problem = f"needs a value at each step, but {name} runs on '{when}'. Add timestep_end."
            raise StudyError(problem, "output.reduce")
        return name

    def _plain_limits(self) -> dict[str, str]:
        """The end of a transient run, unless only MOOSE can work it out, which takes longer."""
        limits = {key: self._deck.get(f"Executioner/{key}") for key in ("end_time", "num_steps")}
        limits = {key: value for key, value in limits.items() if value}
        plain = all(re.fullmatch(r"-?\d+\.?\d*([eE][-+]?\d+)?", v) for v in limits.values())
        return limits if plain else {}

    def _own_parameters(self) -> Iterator[tuple[str, str]]:
        deck, names = self._deck, list(dict.fromkeys(self._names))
        undone = {key: off for key, off in _INHERITED.items() if deck.get(f"Outputs/{key}")}
        for output, when in ((FINAL, "final"), (STEPS, "timestep_end")):
            keys = {"type": "CSV", "file_base": output, "precision": "17", "execute_on": when}
            for key, value in {**keys, "show": " ".join(names), **undone}.items():
                yield f"Outputs/{output}/{key}", value
        if "Outputs/active" in deck.values:
            yield "Outputs/active", f"{deck.get('Outputs/active')} {FINAL} {STEPS}".strip()
        if "Outputs/console" in deck.values and "Console" not in deck.values.values():
            yield "Outputs/console", "true"  # the log is evidence
        for key in (f"Postprocessors/{name}/outputs" for name in names):
            if key in deck.values:
                yield key, "all"
        for key in deck.values:
            if re.fullmatch(r"Outputs/(.*/)?file_base", key):
                base = Path(deck.get(key))
                if base.is_absolute() or ".." in base.parts:  # all runs would share that file
                    yield key, base.name.replace(" ", "_")

    def prepare(self, run: Run) -> list[str]:
        for name in (FINAL, STEPS):  # `files` may have brought in an earlier run's
            results.table(run, name).unlink(missing_ok=True)
        overrides = [override.render(run) for override in self._overrides]
        return [self._program, "-i", str(self._input), *overrides, *self._flags]

    def check(self, run: Run) -> None:
        self.stage(run)
        ending = self.execute([*self.prepare(run), "--check-input"], run)
        if ending["how"] != "exited" or ending["status"]:
            self.conclude(run, ending)

    def read(self, run: Run) -> Sequence[float]:
        results.require_convergence(run)
        if self._timed:
            results.require_final_time(run, self._limits)
        values = []
        for name, output in zip(self._names, self.setting.outputs.values(), strict=True):
            table = results.table(run, FINAL if output.reduce == "last" else STEPS)
            column = np.fromiter(results.column(table, name), float)
            if not column.size:
                raise no_value(f"MOOSE gave no value of '{name}'", self._postprocessors(name))
            reduced = {"last": column[-1], "max": column.max(), "min": column.min()}
            values.append(float(reduced[output.reduce]))
        return values

    def explain(self, run: Run) -> SimulationError:
        if not (message := results.error_message(run)):
            return super().explain(run)
        # MOOSE first says where the fault lies, and then what it is.
        lines = message.splitlines()
        what = [line for line in lines if not re.match(r"The following|.*:[\d.-]*:?$", line)]
        reason = re.sub(r"^.*?:[\d.-]+: ", "", (what or lines)[0])
        hints = dict.fromkeys(self._hints(message))
        return SimulationError(f"MOOSE stopped: {reason}", "\n".join(hints))

    def last_words(self, run: Run) -> str:
        if message := results.error_message(run):
            return "\n  ".join(["MOOSE said:", *message.splitlines()])
        return super().last_words(run)

    def _hints(self, message: str) -> Iterator[str]:
        """The names that exist, for each one of ours that MOOSE complains of."""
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
            yield from map(self._postprocessors, re.findall(r"[^\s,]+", missing[1]))

    def _postprocessors(self, name: str) -> str:
        known = suggest(name, self._deck.children("Postprocessors"))
        return f"There is no '{name}' in [Postprocessors]. {known}"


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """`Mesh.grid.nx = 64` means the same as `"Mesh/grid/nx" = 64`."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}/")
        else:
            items = value if isinstance(value, list | tuple) else [value]
            words = (str(item).lower() if isinstance(item, bool) else str(item) for item in items)
            yield f"{prefix}{key}", " ".join(words)
