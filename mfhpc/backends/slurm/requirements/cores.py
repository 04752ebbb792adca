"""How workers and their runs share the cores and the GPUs of a Slurm job."""

from collections.abc import Iterable, Mapping

from mfhpc.errors import StudyError
from mfhpc.simulators import Simulator, Solver
from mfhpc.simulators.process.launcher import Launcher, cores_by_node


def slot(simulators: Iterable[Simulator], launcher: Launcher | None) -> int:
    """Return the most cores that a run needs on one node, which is the share of each worker."""
    placed = launcher is not None and launcher.places
    return max(
        s.setting.threads if placed and isinstance(s, Solver) else s.cores for s in simulators
    )


def check_fit(simulators: Mapping[str, Simulator], launcher: Launcher | None) -> None:
    """Raise `StudyError` if a run needs more cores than the nodes of this job can give it."""
    nodes = cores_by_node()
    for model, simulator in simulators.items() if nodes else ():
        width = slot([simulator], launcher)
        if simulator.cores > sum(cores // width * width for cores in nodes):
            raise StudyError(
                f"a run needs {simulator.cores} cores, {width} of them on one node, but the job's "
                f"nodes have {', '.join(map(str, nodes))}. Ask Slurm for more.",
                f"models.{model}",
            )


def check_gpus(simulators: Mapping[str, Simulator], launcher: Launcher | None) -> None:
    """Raise `StudyError` if solvers that srun starts would share GPUs with other models.

    Slurm hands out the GPUs of steps, and knows nothing of those that a worker has claimed.
    """
    users = {name: simulator for name, simulator in simulators.items() if simulator.gpus}
    solvers = [name for name, simulator in users.items() if isinstance(simulator, Solver)]
    others = [name for name in users if name not in solvers]
    if launcher is not None and launcher.places and solvers and others:
        raise StudyError(
            f"cannot share a job's GPUs with {solvers[0]}, which srun starts. Use backend slurm "
            'with a pool for each, or set launcher = "mpiexec".',
            f"models.{others[0]}",
        )
