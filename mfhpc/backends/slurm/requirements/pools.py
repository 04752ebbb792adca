"""Which worker jobs run which models, and what those jobs ask of Slurm."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from mfhpc.backends.profile import PoolRequest, Profile
from mfhpc.backends.slurm import script
from mfhpc.backends.slurm.jobs import Jobs
from mfhpc.backends.slurm.requirements import cores, resources
from mfhpc.errors import StudyError
from mfhpc.simulators import Simulator, Solver
from mfhpc.simulators.process.launcher import Launcher
from mfhpc.text import find_name, suggest

MAX_WORKERS = 16
_DEFAULT = "default"


@dataclass(frozen=True)
class WorkerPool:
    """Some models, and the kind of worker job that runs them."""

    name: str
    simulators: dict[str, Simulator]
    request: PoolRequest
    max_workers: int

    @property
    def per_job(self) -> int:
        """The number of workers in each job."""
        return min(self.request.workers_per_job, self.max_workers)

    @property
    def cores(self) -> int:
        """The number of cores of one worker."""
        return max(simulator.cores for simulator in self.simulators.values())

    def directives(self, jobs: Jobs, launcher: Launcher | None) -> list[str]:
        """Return the sbatch options of one job.

        Raise `StudyError` if they do not suit the models.
        """
        cores.check_gpus(self.simulators, launcher)
        width = cores.slot(self.simulators.values(), launcher)
        tasks = max(-(-simulator.cores // width) for simulator in self.simulators.values())
        if self.request.nodes > 1 and tasks == 1:
            problem = "can be above 1 only for a solver whose ranks srun starts. Remove it."
            raise StudyError(problem, f"pools.{self.name}.nodes")
        own = {
            "job-name": f"mfhpc-{self.name}",
            "output": script.output(jobs, self.name),
            "no-requeue": True,  # the coordinator decides whether it is replaced
            "nodes": self.request.nodes,
            "ntasks": self.per_job * tasks,
            "cpus-per-task": width,
        }
        simulators, nodes = self.simulators.values(), self.request.nodes
        request = resources.provide(self.request, simulators, self.per_job, nodes)
        return script.directives(request, own)


def plan_pools(
    profile: Profile, simulators: Mapping[str, Simulator], workers: int | None
) -> list[WorkerPool]:
    """Assign each model to a pool, and return the pools.

    Models that no pool names take the keys of `[pools.default]`, and share a pool with those of the
    same size.
    """
    members: dict[str, list[str]] = defaultdict(list)
    requests, left = dict(profile.pools), list(simulators)
    default = requests.pop(find_name(_DEFAULT, requests) or "", PoolRequest())
    if default.models:
        raise StudyError(
            "takes the models that no other pool has. Remove `models`.", "pools.default"
        )
    for name, request in requests.items():
        for given in request.models or [name]:
            model = find_name(given, simulators)
            if model is None:
                problem = f"the study has no model '{given}'. {suggest(given, simulators)}"
                raise StudyError(problem, f"pools.{name}.models")
            if model not in left:
                raise StudyError(f"{model} is in two pools. Keep one.", f"pools.{name}.models")
            left.remove(model)
            members[name].append(model)
    for model in left:
        name = _DEFAULT + _size(simulators[model])
        members[name].append(model)
        requests[name] = default
    return [
        WorkerPool(
            name,
            {model: simulators[model] for model in models},
            requests[name].over(profile.slurm),
            workers or requests[name].max_workers or profile.workers or MAX_WORKERS,
        )
        for name, models in members.items()
    ]


def _size(simulator: Simulator) -> str:
    """Return the suffix of a default pool's name, which says what a run of the simulator needs."""
    parts = [
        simulator.cores > 1 and f".{simulator.ranks}x{simulator.setting.threads}",
        simulator.gpus and f".{simulator.gpus}gpu",
        simulator.gpus and not isinstance(simulator, Solver) and ".python",
        simulator.setting.memory and f".{simulator.setting.memory}M",
    ]
    return "".join(part for part in parts if part)
