"""A site profile: where and how a study runs. Nothing in it changes the answer."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator

from mfhpc.errors import StudyError, within
from mfhpc.options import Duration, Options
from mfhpc.shipped import shipped
from mfhpc.simulators.process.launcher import MPIEXEC, SRUN, Launcher
from mfhpc.text import find_name, read_head, suggest

_MOST_BYTES = 2**20
_NAMED = ("partition", "account", "qos")  # options of sbatch that have keys of their own


def _one_line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("should be one line of text")
    return text.strip()


def _listed(value: Any) -> Any:
    """Put a lone string into a list, and leave any other value as it is."""
    return [value] if isinstance(value, str) else value


def _option(text: str) -> str:
    if not re.fullmatch(r"--[a-z][a-z-]*(=.+)?", text):
        raise ValueError('write each as one long option, like "--constraint=skylake"')
    return text


def _with_unit(value: Any) -> Any:
    """Refuse a time that has no unit."""
    if not isinstance(value, str) or value.strip().isdigit():
        raise ValueError('needs a unit, like "90m", "12h" or "1-00:00:00"')  # Slurm means minutes
    return value


def _memory(value: Any) -> str:
    if not (match := re.fullmatch(r"(\d+) *([KMGT])I?B?", str(value).strip().upper())):
        raise ValueError('write a whole number and a unit, like "500M" or "4G"')
    return match[1] + match[2]


Line = Annotated[str, AfterValidator(_one_line)]
Lines = Annotated[list[Line], BeforeValidator(_listed)]


class SlurmRequest(Options):
    """`[slurm]`: what every job asks for, unless its own table says otherwise."""

    partition: Line | None = None
    account: Line | None = None
    qos: Line | None = None
    time: Annotated[Duration, BeforeValidator(_with_unit)] | None = None
    memory_per_core: Annotated[str, BeforeValidator(_memory)] | None = None
    options: Annotated[list[Annotated[Line, AfterValidator(_option)]], BeforeValidator(_listed)] = (
        Field(default_factory=list)
    )

    def over(self, common: "SlurmRequest") -> Self:
        """Return this request with its unset keys taken from `common`, and the options of both."""
        inherited = {key: getattr(self, key) or value for key, value in common}
        return self.model_copy(update=inherited | {"options": common.options + self.options})


class JobRequest(SlurmRequest):
    """`[job]`: the job that `mfhpc submit` makes."""

    cores: int | None = Field(default=None, ge=1)
    nodes: int | None = Field(default=None, ge=1)
    warning: Duration | None = None  # how long before the time limit dispatching stops


class PoolRequest(SlurmRequest):
    """`[pools.NAME]`: the worker jobs of backend slurm."""

    models: Lines = Field(default_factory=list)
    workers_per_job: int = Field(default=1, ge=1)
    max_workers: int | None = Field(default=None, ge=1)
    nodes: int = Field(default=1, ge=1)
    idle: Duration = 120.0


class Profile(Options):
    """The keys of a site profile."""

    backend: Line | None = None
    workers: int | None = Field(default=None, ge=1)
    scheduler: Line | None = None
    max_core_hours: float | None = Field(default=None, gt=0)
    launcher: Lines | None = None
    mpi: Line | None = None
    environment: dict[str, str] = Field(default_factory=dict)
    scratch: Line | None = None
    interface: Line | None = None
    host: Line | None = None
    modules: Lines = Field(default_factory=list)
    setup: Annotated[list[str], BeforeValidator(_listed)] = Field(default_factory=list)
    start_timeout: Duration = 300.0
    poll: Duration = 30.0
    slurm: Annotated[SlurmRequest, BeforeValidator(SlurmRequest.parse)] = Field(
        default_factory=SlurmRequest
    )
    job: Annotated[JobRequest, BeforeValidator(JobRequest.parse)] = Field(
        default_factory=JobRequest
    )
    pools: dict[str, PoolRequest] = Field(default_factory=dict)

    @field_validator("launcher")
    @classmethod
    def _check_launcher(cls, words: list[str]) -> list[str]:
        if len(words) == 1 and words[0].lower() in ("srun", "mpiexec"):
            return [words[0].lower()]
        names = {name for word in words for name in re.findall(r"\{\{(.*?)\}\}", word)}
        if len(words) < 2 or not {"ranks"} <= names <= {"ranks", "threads"}:
            raise ValueError('give "srun", "mpiexec", or a list like ["run", "-n", "{{ranks}}"]')
        return words

    @field_validator("environment", mode="before")
    @classmethod
    def _numbers_as_text(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        return {k: str(v) if type(v) in (int, float) else v for k, v in table.items()}

    @field_validator("pools", mode="before")
    @classmethod
    def _parse_pools(cls, tables: Any) -> dict[str, PoolRequest]:
        if not isinstance(tables, Mapping):
            raise ValueError("write one table for each pool, like [pools.hf]")
        pools = {}
        for name, table in tables.items():
            with within(name):
                if not re.fullmatch(r"[\w-]+", name, re.ASCII):
                    raise StudyError("is no name for a pool. Use letters, digits, - and _.")
                pools[name] = PoolRequest.parse(table)
        return pools

    def with_options(self, options: Mapping[str, str]) -> Self:
        """Return a copy in which these long options of sbatch override those of `[slurm]`."""
        keys = {name: options[f"--{name}"] for name in _NAMED if f"--{name}" in options}
        free = [f"{name}={value}" for name, value in options.items() if name[2:] not in keys]
        kept = [option for option in self.slurm.options if option.partition("=")[0] not in options]
        common = self.slurm.model_copy(update=keys | {"options": kept + free})
        return self.model_copy(update={"slurm": common})

    def make_launcher(self, in_slurm: bool) -> Launcher:
        words = tuple(self.launcher or ["srun" if in_slurm else "mpiexec"])
        if words == ("srun",):
            words = (*SRUN, *([f"--mpi={self.mpi}"] if self.mpi else []))
        scratch = {"TMPDIR": self.scratch} if self.scratch else {}
        return Launcher(MPIEXEC if words == ("mpiexec",) else words, scratch | self.environment)


def find_profile(place: str | os.PathLike[str]) -> Path:
    """Return the file at `place`, or else that of the profile of that name in `launchers/`."""
    if Path(place).is_file():
        return Path(place)
    ours = {file.stem: file for file in sorted(shipped("launchers").glob("*.toml"))}
    if name := find_name(str(place), ours):
        return ours[name]
    raise StudyError(
        f"is not a file. Check the path, or name a profile from {shipped('launchers')}. "
        + suggest(str(place), ours),
        file=Path(place),
    )


def load_profile(source: str | os.PathLike[str] | Mapping[str, Any] | None) -> Profile:
    """Read a profile from a file, a shipped profile's name or a mapping.

    None gives the defaults.
    """
    if source is None or isinstance(source, Mapping):
        with within("profile"):
            return Profile.parse(source or {})
    file = find_profile(source)
    with within(file=file):
        try:
            if file.stat().st_size > _MOST_BYTES:
                raise StudyError("is larger than 1 MB. Is it the right file?")
            return Profile.parse(tomllib.loads(read_head(file, _MOST_BYTES)))
        except OSError as error:
            raise StudyError(f"cannot be read ({error.strerror}). Check the path.") from None
        except tomllib.TOMLDecodeError as error:
            raise StudyError(f"is not valid TOML: {error}. Correct that line.") from None
