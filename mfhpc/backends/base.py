"""What a backend implements."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import cloudpickle

from mfhpc.backends.job import Job, Outcome, Task
from mfhpc.errors import StudyError
from mfhpc.simulators.launcher import Launcher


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


@dataclass(frozen=True, slots=True)
class Demand:
    """A model's unfinished work."""

    waiting: int
    running: int
    seconds: float | None  # of one run, once that is known
    longest: float = 0.0  # the longest run so far


class Backend(ABC):
    """Runs tasks, and posts one event for each, from any thread."""

    inline = False  # whether `submit` runs the task itself
    batch_seconds = 0.05  # a task this long hides the cost of sending it
    fragile = False  # whether one worker's death ends the coordinator too
    launcher: Launcher | None = None  # the site's way to start solvers
    dashboard: int | None = None  # a port on the loopback address, for backends that have one

    def start(self, job: Job, post: Callable[[Event], None]) -> None:
        self.job, self.post = job, post

    @abstractmethod
    def capacity(self, model: str) -> Capacity: ...

    @abstractmethod
    def submit(self, task: Task) -> None: ...

    def tend(self, demand: Mapping[str, Demand]) -> None:  # noqa: B027
        """Called a few times a second, to replace lost workers and to scale."""

    def collect(self) -> None:  # noqa: B027
        """Called before `tend` and before each round of `capacity` and `submit`."""

    def idle(self) -> None:  # noqa: B027
        """Called when the coordinator is about to wait for an event."""

    def close(self) -> None:  # noqa: B027
        """Abandon unfinished tasks and end what `start` began, even if that failed half way."""


def pack(job: Job) -> bytes:
    """A job as it travels to workers."""
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise StudyError(
            f"a model cannot be sent to workers ({error}). Define it in a file and name it as "
            '"models.py:function", or use the serial backend.'
        ) from error


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
