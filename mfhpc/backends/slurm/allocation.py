"""Backend dask inside a Slurm job: a scheduler here, and workers on all the job's nodes."""

import contextlib
import os
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path

from mfhpc.backends.dask.cluster import OwnCluster
from mfhpc.backends.evaluator import Evaluator
from mfhpc.backends.messages import Capacity, Demand, Event
from mfhpc.backends.profile import Profile
from mfhpc.backends.slurm import commands
from mfhpc.backends.slurm.requirements import cores
from mfhpc.errors import StudyError
from mfhpc.simulators.process.launcher import cores_by_node
from mfhpc.text import format_duration

_TRIES = 3


class Allocation(OwnCluster):
    """Runs Dask workers in one srun step, on the nodes of the job that this process is in."""

    def __init__(self, folder: Path, profile: Profile, workers: int | None = None) -> None:
        super().__init__(folder, profile)
        self._nodes, self._workers = cores_by_node(), workers
        self._counts: list[int] = []  # of workers, on each node
        self._failed_starts = 0
        if not self._nodes:
            problem = "dask cannot see this job's cores. Run it from the job's script or shell."
            raise StudyError(problem, "backend")

    def start(self, evaluator: Evaluator, post: Callable[[Event], None]) -> None:
        cores.check_fit(evaluator.simulators, self.launcher)
        width = cores.slot(evaluator.simulators.values(), self.launcher)
        narrowest = min(simulator.cores for simulator in evaluator.simulators.values())
        self._counts = [node // width for node in self._nodes]
        most = min(self._workers or sum(self._counts), sum(self._nodes) // narrowest)
        while sum(self._counts) > most:
            self._counts[self._counts.index(max(self._counts))] -= 1
        super().start(evaluator, post)
        self._launch()
        self._exit.callback(self._end_step)

    def _launch(self) -> None:
        nodes = len(self._nodes)
        # With --overlap the workers hold no cores, which leaves them all to the solvers' steps.
        srun = ["srun", "--overlap", "--mem=0", "--cpu-bind=none", f"--nodes={nodes}"]
        srun += [f"--ntasks={nodes}", "--ntasks-per-node=1", "--kill-on-bad-exit=1", "--wait=0"]
        srun += ["--mpi=none"]
        with (self.logs / "workers.log").open("ab") as log:
            self._step = subprocess.Popen(
                [*srun, *self.node_command(self._counts)],
                env=self.worker_environment(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._last_seen = time.monotonic()

    def capacity(self, model: str) -> Capacity:
        node, count = self._node, len(self._nodes)
        # Slurm gives memory by the core or by the node, and this node need not have the most.
        memory = node.memory * max(count, sum(self._nodes) / self._nodes[0])
        gpus = len(node.devices) * count
        workers = len(self._threads)
        growing = workers < sum(self._counts)
        return Capacity(workers, sum(self._nodes), "", True, gpus, memory, growing)

    def maintain(self, demand: Mapping[str, Demand]) -> None:
        super().maintain(demand)
        log, patience = self.logs / "workers.log", self.profile.start_timeout
        if self._threads:
            self._failed_starts, self._last_seen = 0, time.monotonic()
        elif time.monotonic() - self._last_seen > patience:
            raise self.no_workers(f"srun ran for {format_duration(patience)}", log)
        if self._step.poll() is not None:
            self._failed_starts += 1
            if self._failed_starts >= _TRIES:
                raise self.no_workers(f"srun ended {_TRIES} times in a row", log)
            self._launch()

    def _without_workers(self) -> None:
        """Give no warning, since `maintain` enforces the profile's `start_timeout`."""

    def _end_step(self) -> None:
        if _job_is_ending():  # srun has had its TERM, and a second would strand the step
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._step.wait(4)
            return
        self._step.terminate()  # srun then kills its tasks
        try:
            self._step.wait(10)
        except subprocess.TimeoutExpired:
            self._step.kill()


def _job_is_ending() -> bool:
    job = os.environ["SLURM_JOB_ID"]
    try:
        return commands.describe(job, commands.BRIEF_SECONDS)["JobState"] != "RUNNING"
    except commands.SlurmError:
        return False
