"""The interface that every backend implements."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping

import cloudpickle

from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Demand, Event, Task
from mfhpc.backends.slurm.requirements.cores import check_gpus
from mfhpc.backends.slurm.time_limit import TimeLimit
from mfhpc.errors import StudyError
from mfhpc.simulators.process.launcher import Launcher


class Backend(ABC):
    """Runs tasks, and posts one event for each, from any thread."""

    inline = False  # whether `submit` runs the task itself
    batch_seconds = 0.05  # a task this long hides the cost of sending it
    fragile = False  # whether one worker's death ends the coordinator too
    shares_gpus = True  # whether all models run on the same ones
    leaves_runs = False  # whether running solvers are to outlive this session
    launcher: Launcher | None = None  # the site's way to start solvers
    dashboard: int | None = None  # a port on the loopback address, for backends that have one
    time_limit: TimeLimit | None = None  # of the job that holds both the coordinator and the runs

    def start(self, evaluator: Evaluator, post: Callable[[Event], None]) -> None:
        """Get ready to run tasks with `evaluator`, and to report their events through `post`."""
        self.evaluator, self.post = evaluator, post
        if self.shares_gpus:
            check_gpus(evaluator.simulators, self.launcher)

    @abstractmethod
    def capacity(self, model: str) -> Capacity:
        """Return the workers and resources that can run the model now."""

    @abstractmethod
    def submit(self, task: Task) -> None:
        """Start or queue a task. Its event is posted when it ends."""

    def maintain(self, demand: Mapping[str, Demand]) -> None:  # noqa: B027
        """Replace lost workers, and scale to the demand. It is called a few times a second."""

    def collect(self) -> None:  # noqa: B027
        """Take in what has happened since the last call.

        It is called before `maintain`, and before each round of `capacity` and `submit`.
        """

    def idle(self) -> None:  # noqa: B027
        """Do any work that is due before the coordinator waits for an event."""

    def set_aside(self, workers: Collection[str]) -> None:  # noqa: B027
        """Take note of workers that have been shown to be at fault. Tasks avoid them anyway."""

    def pause(self) -> None:  # noqa: B027
        """Prepare for a pause. It is called before `close`, if the campaign is paused."""

    def close(self) -> None:  # noqa: B027
        """Abandon unfinished tasks and end what `start` began, even if that failed half way."""


def pack(evaluator: Evaluator) -> bytes:
    """Pickle an evaluator for the workers. Raise `StudyError` if a model cannot be pickled."""
    try:
        return cloudpickle.dumps(evaluator)
    except Exception as error:
        raise StudyError(
            f"a model cannot be sent to workers ({error}). Define it in a file and name it as "
            '"models.py:function", or use the serial backend.'
        ) from error


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
