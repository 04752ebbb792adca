"""A model: a simulator, when it counts as failed, what it costs, and what its errors mean."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field

from mfhpc import simulators
from mfhpc.errors import Faults, StudyError, within
from mfhpc.limit_state import Limit, LimitState
from mfhpc.options import Duration, Memory, Options, fold_keys
from mfhpc.simulators import Setting, Simulator
from mfhpc.simulators.files.paths import expand
from mfhpc.text import suggest


class ModelKeys(Options):
    """The keys that every kind of model takes."""

    cost: float | None = Field(None, gt=0)
    timeout: Duration | None = None
    threads: int = Field(1, ge=1)
    gpus: int | None = Field(None, ge=0)
    memory: Memory | None = None
    on_error: Literal["bound", "fail", "safe", "ignore", "stop"] = "bound"
    retries: int = Field(0, ge=0)
    give_up_after: int = Field(5, ge=0)
    fails_when: Literal["any", "all"] = "any"
    files: list[str] = Field(default_factory=list)


class Model:
    """A simulator and its limit. The keywords are the keys of a `[models.NAME]` table.

    `Model(f, cost=1)` is short for `Model(python=f, cost=1)`. Paths are relative to
    `directory`, by default the working directory.
    """

    def __init__(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        directory: str | os.PathLike[str] = ".",
        **keys: Any,
    ) -> None:
        self.directory = Path(directory).resolve()
        table = fold_keys(keys if function is None else {"python": function, **keys})
        table = {key: value for key, value in table.items() if value is not None}
        self.kind, self.as_typed = _find_kind(table), table
        groups = (self.kind.Keys, ModelKeys, Limit)
        selectors = ["output", "outputs"] if self.kind.Output.model_fields else ["outputs"]
        faults = Faults()
        known = [*(key for group in groups for key in group.model_fields), *selectors]
        table = fold_keys(table, known, faults)
        with faults.within():
            self.kind_keys = _parse_own(self.kind.Keys, table)
        with faults.within():
            self.keys = _parse_own(ModelKeys, table)
        self.outputs: dict[str, Options] = {}
        self.limits: list[Limit] = []
        with faults.within():
            self._read_outputs(table)
        faults.raise_any()
        limits = dict(zip(self.outputs, self.limits, strict=True))
        self.limit_state = LimitState(limits, self.keys.fails_when, self.keys.on_error)

    @property
    def cost(self) -> float | None:
        return self.keys.cost

    def _read_outputs(self, table: dict[str, Any]) -> None:
        faults = Faults()
        if "outputs" not in table:
            if "fails_when" in table:
                raise StudyError("applies only to several `outputs`. Remove it.", "fails_when")
            with faults.within("output"):
                self.outputs["response"] = self.kind.Output.parse(table.get("output", {}))
            with faults.within():
                self.limits.append(_parse_own(Limit, table))
            faults.raise_any()
            return
        for key in ("output", *Limit.model_fields):
            if key in table:
                raise StudyError("cannot go with `outputs`. Move it into one of them.", key)
        if not isinstance(table["outputs"], Mapping):
            raise StudyError("must be a table with one entry for each output.", "outputs")
        for name, spec in table["outputs"].items():
            with faults.within(f"outputs.{name}"):
                keys = fold_keys(spec, [*self.kind.Output.model_fields, *Limit.model_fields])
                self.outputs[name] = _parse_own(self.kind.Output, keys)
                self.limits.append(_parse_own(Limit, keys))
        faults.raise_any()
        if not any(limit.given for limit in self.limits):
            raise StudyError("none has a limit. Add fails_above or fails_below.", "outputs")

    def simulator(
        self, inputs: Mapping[str, int | None], whole: frozenset[str] = frozenset()
    ) -> Simulator:
        """Return the simulator for a study with these inputs (name -> size, None for a scalar)."""
        keys = self.keys
        with within("files"):
            files = tuple(expand(keys.files, self.directory))
        setting = Setting(
            self.directory,
            dict(inputs),
            self.outputs,
            keys.timeout,
            keys.threads,
            files,
            whole,
            keys.gpus,
            keys.memory,
        )
        try:
            return self.kind(self.kind_keys, setting)
        except OSError as error:
            problem = f"{error.filename!r:.200} cannot be read ({error.strerror})."
            raise StudyError(f"{problem} Correct the path.") from None


class ModelTable(NamedTuple):
    """A model of a study file. The study reads it, so that its faults join all the others."""

    keys: Any
    directory: Path

    def read(self) -> Model:
        keys = fold_keys(self.keys)
        if "directory" in keys:
            raise StudyError("is unknown: paths are relative to this file.", "directory")
        return Model(directory=self.directory, **keys)


def _parse_own(options: Any, table: Mapping[str, Any]) -> Any:
    """Parse those keys of the table that belong to `options`."""
    return options.parse({key: table[key] for key in options.model_fields if key in table})


def _find_kind(table: Mapping[str, Any]) -> type[Simulator]:
    """Return the kind of simulator that the table names. It must name exactly one."""
    kinds = [key for key in table if key in simulators.kinds()]
    if len(kinds) > 1:
        raise StudyError(f"cannot go with `{kinds[0]}`. Keep one of the two.", kinds[1])
    if not kinds:
        common = {*ModelKeys.model_fields, *Limit.model_fields, "output", "outputs"}
        stray = next((key for key in table if key not in common), "")
        choices = suggest(stray, simulators.kinds())
        raise StudyError(f"the model needs a key that says what to run. {choices}", stray)
    return simulators.find_kind(kinds[0])
