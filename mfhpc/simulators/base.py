"""The interface that a kind of simulator implements, and the objects that it is given."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, ClassVar

from mfhpc.arrays import Floats
from mfhpc.options import Options


class Status(IntEnum):
    """How a simulation ended. These numbers are stored, so they never change."""

    OK = 0
    CRASHED = 1
    TIMEOUT = 2
    NO_VALUE = 3  # NaN, or output that is missing or cannot be read
    KILLED = 4  # ended from outside; stored only for a sample that keeps being so


class SimulationError(Exception):
    """The error of a run that gave no answer.

    `reason` is one line, and `detail` is the solver's own words.
    """

    def __init__(self, reason: str, detail: str = "", status: Status = Status.CRASHED) -> None:
        super().__init__(reason, detail, status)
        self.reason, self.detail, self.status = reason, detail, status

    def __str__(self) -> str:
        return f"{self.reason}\n{self.detail}".rstrip()


@dataclass(frozen=True)
class Setting:
    """What a simulator knows of its study."""

    directory: Path  # paths in the study are relative to this
    inputs: dict[str, int | None]  # in the order of x: name -> size, or None for a scalar
    outputs: dict[str, Any]  # name -> an instance of the simulator's `Output`
    timeout: float | None
    threads: int
    files: tuple[Path, ...] = ()  # the model's `files` and folders, with wildcards expanded
    whole: frozenset[str] = frozenset()  # the inputs that are written as integers
    gpus: int | None = None  # for one run; None leaves all of them in view
    memory: int | None = None  # for one run, in megabytes

    @property
    def columns(self) -> list[str]:
        """The name of each entry of x: "load", "z[0]", "z[1]", ..."""
        return [
            name if size is None else f"{name}[{i}]"
            for name, size in self.inputs.items()
            for i in range(size or 1)
        ]


@dataclass
class Run:
    """One simulation. Only a `Solver` has the folder, which starts empty."""

    x: Floats
    name: str = "run"  # unique within the campaign
    folder: Path = Path()
    exit_status: int = 0  # of the solver, once it has ended
    waited: float = 0.0  # seconds for which the solver was queued or suspended
    avoid: Sequence[str] = ()  # nodes on which srun is not to place it
    nodes: Sequence[str] = ()  # and those on which srun did

    @property
    def stdout(self) -> Path:
        return self.folder / "stdout.log"

    @property
    def stderr(self) -> Path:
        return self.folder / "stderr.log"


class Simulator(ABC):
    """A kind of model. Instances are pickled and sent to the workers.

    The constructor raises `StudyError` for whatever is wrong with the keys or their files.
    """

    Keys: ClassVar[type[Options]]  # its keys in a model's table, the selecting key among them
    Output: ClassVar[type[Options]] = Options  # the keys that say where one output is found

    ranks = 1
    gpus: int | None = None  # as `setting.gpus`, but 0 beside a model that has asked for some
    batch = 0  # rows in one call of a vectorised simulator; 0 for all others
    has_gradient = False

    def __init__(self, keys: Any, setting: Setting) -> None:
        self.keys, self.setting = keys, setting
        self.gpus = setting.gpus

    @property
    def cores(self) -> int:
        return self.ranks * self.setting.threads

    def files(self) -> list[Path]:
        """Return the files whose change would change the answer."""
        return []

    def describe(self) -> dict[str, Any]:
        """Return the keys as JSON. A campaign does not resume if they differ."""
        return self.keys.model_dump(mode="json")

    def columns_used(self) -> set[int] | None:
        """Return the indices of the entries of x that the model is given, or None for all."""
        return None

    def check(self, run: Run) -> None:  # noqa: B027
        """Validate the model before the trial run of `mfhpc check`, or raise `SimulationError`."""

    def warnings(self, run: Run) -> list[str]:
        """Return what `mfhpc check` should say of a solver's good trial run, from its folder."""
        return []

    @abstractmethod
    def simulate(self, run: Run) -> Sequence[float]:
        """Return one value for each of `setting.outputs`, or raise `SimulationError`."""
