"""What the job of `mfhpc submit` asks of Slurm."""

import math
from collections.abc import Mapping

from mfhpc.backends.profile import Profile
from mfhpc.backends.slurm.requirements import cores, resources
from mfhpc.backends.slurm.requirements.pools import MAX_WORKERS
from mfhpc.errors import StudyError
from mfhpc.simulators import Simulator


class JobSize:
    """The nodes, tasks and cores per task (`width`) of the job, and the rest of its request."""

    def __init__(
        self,
        simulators: Mapping[str, Simulator],
        profile: Profile,
        backend: str,
        workers: int | None,
    ) -> None:
        self.request = request = profile.job.over(profile.slurm)
        self.only_coordinates = backend == "slurm" or bool(backend == "dask" and profile.scheduler)
        self.workers = 1 if backend == "serial" else workers or profile.workers
        self.nodes = request.nodes if backend in ("mpi", "dask") else 1
        self.tasks_per_node: int | None = None
        if self.only_coordinates:
            self.nodes, self.tasks, self.width = 1, 1, request.cores or 1
            return
        launcher, models = profile.make_launcher(True), simulators.values()
        cores.check_gpus(simulators, launcher)
        adds_gpus = any(m.gpus for m in models) and not resources.asks_for_gpus(request.options)
        if adds_gpus:
            self.nodes = self.nodes or 1  # GPUs are asked for by the node, so this must be known
            self.workers = self.workers or self.nodes
        self.request = resources.provide(request, models, self.workers or 1, self.nodes or 1)
        self.width, widest = cores.slot(models, launcher), max(model.cores for model in models)
        # Rank 0 only coordinates, but it can lend its cores to a solver that srun places.
        coordinator = self.width if backend == "mpi" and widest == self.width else 0
        total = request.cores or (self.workers or MAX_WORKERS) * widest + coordinator
        if total < widest + coordinator:
            problem = f"{total} is too few: this study needs {widest + coordinator}. Raise it."
            raise StudyError(problem, "job.cores")
        self.tasks = total // self.width
        if adds_gpus and self.nodes and self.nodes > 1 and not request.cores:
            # Slurm would pack the cores onto the first nodes, and leave the others' GPUs idle.
            self.tasks_per_node = math.ceil(self.tasks / self.nodes)
            self.tasks = self.tasks_per_node * self.nodes
