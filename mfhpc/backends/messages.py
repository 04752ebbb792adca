"""The messages between the coordinator and a backend. They are plain data."""

import math
from dataclasses import dataclass, field
from typing import TypeAlias

from mfhpc.arrays import Floats, Ints
from mfhpc.simulators import SimulationError

CONTROL = "control/"  # begins the step's name, for a run that only tries the machinery


@dataclass(slots=True)
class Task:
    """Some samples of one step, which one worker is to run."""

    id: int
    model: str
    step: str
    samples: Ints
    x: Floats
    gradient: bool = False
    urgency: int = 0  # a higher one starts first
    seconds: float | None = None  # how long it is expected to take, once that is known
    avoid: frozenset[str] = frozenset()  # workers that must hand it back
    only: frozenset[str] = frozenset()  # if there are any, all others must

    width: int = 1  # of a row of its values, for a worker that cannot load the model

    def suits(self, worker: str) -> bool:
        """Return whether the named worker may run this task."""
        return worker not in self.avoid and (not self.only or worker in self.only)


@dataclass(slots=True)
class Outcome:
    """Results for the first samples of a task, or none. The coordinator sends the rest again."""

    task: int
    values: Floats  # (n, outputs), followed by the gradient's columns if it was asked for
    started: Floats
    seconds: Floats
    errors: dict[int, SimulationError] = field(default_factory=dict)  # by row
    worker: str = ""  # "node:process", or "node+node:srun" for a solver that srun placed
    address: str = ""  # of the worker, where the backend needs it


class Unfit(SimulationError):
    """The error of a worker that cannot load the models.

    Another worker may be able to, and no sample is ever to blame.
    """


def nodes_of(worker: str) -> list[str]:
    """Return the nodes in a worker's name. See `Outcome.worker`."""
    return worker.rpartition(":")[0].split("+")


def run_name(model: str, step: str, sample: int) -> str:
    return f"{model}@{step.replace('/', '.')}-{sample}"


@dataclass(frozen=True, slots=True)
class Lost:
    """A task whose worker died."""

    task: int
    deaths: int = 1  # 0 where the task is known to be blameless


# An exception is trouble with the machinery, never with a sample. It ends the run.
Event: TypeAlias = Outcome | Lost | BaseException


@dataclass(frozen=True, slots=True)
class Capacity:
    """The workers that can run a model now. Models with the same `pool` share them."""

    workers: int
    cores: float = math.inf
    pool: str = ""
    prefetch: bool = False  # whether short tasks should queue on the workers
    gpus: float = math.inf
    memory: float = math.inf  # in megabytes
    growing: bool = False  # whether more workers have been asked for, and are on their way


@dataclass(frozen=True, slots=True)
class Demand:
    """A model's unfinished work."""

    waiting: int
    running: int
    seconds: float | None  # of one run, once that is known
    longest: float = 0.0  # the longest run so far
    overdue: tuple[int, ...] = ()  # tasks that hold a worker still, but have gone out again
