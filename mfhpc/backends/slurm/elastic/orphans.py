"""Solvers that have lost their worker. Cancelling the job that holds one would end it."""

from collections import defaultdict

from mfhpc.backends.messages import Task, run_name
from mfhpc.simulators.process.folders import RunFolders


class Orphans:
    """The runs whose workers were lost, by the job that may still hold their solvers."""

    def __init__(self) -> None:
        self._runs: defaultdict[str, set[str]] = defaultdict(set)  # their names, by job

    def note(self, job: str, task: Task) -> None:
        """Record that the task's worker is gone from that job."""
        self._runs[job].update(run_name(task.model, task.step, s) for s in task.samples)

    def jobs(self, folders: RunFolders) -> set[str]:
        """Return the jobs in which a solver may still be running without its worker."""
        for job, names in list(self._runs.items()):
            names &= {name for name in names if folders.is_under_way(name)}
            if not names:
                del self._runs[job]
        return set(self._runs)
