"""Builds the command and environment with which a site starts a solver's ranks and threads."""

import functools
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mfhpc.simulators.process import steps

log = logging.getLogger("mfhpc")

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# A program that inherits these takes itself for a rank of our job, and hangs or aborts it.
_OF_A_RANK = ("PMI_", "PMIX_", "PMI2_", "HYDRA_", "HYDI_", "MPI_LOCAL", "OMPI_", "PRTE_", "PALS_")
_OF_A_JOB = ("SLURM_", "SRUN_")
_CORES, _COPY_OF_CORES = "SLURM_JOB_CPUS_PER_NODE", "MFHPC_JOB_CORES"
_RANK_NUMBERS = ("PMI_RANK", "PMI_ID", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_SETTINGS = (
    "HYDRA_IFACE",
    "OMPI_ALLOW_RUN_AS_ROOT",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM",
    "SLURM_CONF",
    "SLURM_CONF_SERVER",
    "SLURM_JOB_ID",
    "SLURM_MPI_TYPE",
    "SLURM_TMPDIR",
)
# Open MPI 4 and 5 would bind solvers that run side by side to the same cores, and a rank's threads
# to one. They would also refuse more ranks than cores, where mfhpc has counted hyperthreads.
_UNBOUND = {
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
_PLACEMENT = re.compile(r"bind|map|rank-?file|cpu|_rmaps_")  # in an option or a variable's name

MPIEXEC = ("mpiexec", "-n", "{{ranks}}")
_NODES = "--nodes=1-{{ranks}}"  # without it, a step waits for a core on every node of the job
# --exact and --mem=0 leave the job's other cores and its memory to the steps beside this one.
SRUN = (
    "srun",
    "--exact",
    "--mem=0",
    "--kill-on-bad-exit=1",
    _NODES,
    "--ntasks={{ranks}}",
    "--cpus-per-task={{threads}}",
)


def thread_limits(threads: int) -> dict[str, str]:
    """Return the environment variables that fix the number of threads of numerical libraries."""
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


def is_rank() -> bool:
    """Return whether this process is a rank of an MPI job."""
    return any(name in os.environ for name in _RANK_NUMBERS)


def clean_environment() -> dict[str, str]:
    """Return our environment, without what makes a program part of this MPI job or Slurm step."""
    prefixes = _OF_A_JOB + _OF_A_RANK if is_rank() else _OF_A_JOB
    kept = {k: v for k, v in os.environ.items() if k in _SETTINGS or not k.startswith(prefixes)}
    if _CORES in os.environ:  # a worker that we start needs them, to place its steps
        kept[_COPY_OF_CORES] = os.environ[_CORES]
    return kept


def leave_step() -> None:
    """Remove our Slurm step's variables, so that MPI in this process starts a world of its own."""
    for name in list(os.environ):
        if name.startswith(("PMI_", "PMIX_", "PMI2_", "SLURM_STEP", "SLURM_PMIX")):
            del os.environ[name]


def find_scratch(folder: str) -> str | None:
    """Return the profile's `scratch` on this node, made if need be, or None if it has none."""
    path = os.path.expanduser(os.path.expandvars(folder))
    unset = [name for name in re.findall(r"\$\{?(\w+)", folder) if not os.environ.get(name)]
    if unset:
        _warn_once(f"scratch is {folder}, but ${unset[0]} is not set on {os.uname().nodename}.")
        return None
    os.makedirs(path, exist_ok=True)
    return os.path.abspath(path)


@functools.cache
def _warn_once(problem: str) -> None:
    log.warning("%s The usual temporary folder is used in its place.", problem)


def cores_by_node() -> list[int]:
    """Return the number of cores on each node of our Slurm job, or nothing outside a job.

    Slurm writes 8, 8 and 4 as "8(x2),4".
    """
    text = os.environ.get(_CORES) or os.environ.get(_COPY_OF_CORES, "")
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", text)
    return [int(cores) for cores, nodes in groups for _ in range(int(nodes or 1))]


def exclusion(nodes: Sequence[str], cores: int) -> list[str]:
    """Return srun's option to avoid these nodes, unless the rest of the job might be too small."""
    rest = sorted(cores_by_node(), reverse=True)[len(nodes) :]
    return [f"--exclude={','.join(nodes)}"] if nodes and sum(rest) >= cores else []


def _tiles(cores: int) -> bool:
    """Return whether runs of this size can use as few nodes as possible, and still fill the job."""
    nodes = cores_by_node()
    return all(n % cores == 0 for n in nodes) or (len(set(nodes)) == 1 and cores % nodes[0] == 0)


@dataclass(frozen=True)
class Launcher:
    """A site's way to start a solver: a prefix such as mpiexec or srun, and its variables."""

    prefix: tuple[str, ...] = MPIEXEC
    variables: dict[str, str] = field(default_factory=dict)  # $NAME is filled in on the worker

    @property
    def places(self) -> bool:
        """Whether it finds free cores anywhere in the job, rather than using the worker's own."""
        return os.path.basename(self.prefix[0]) == "srun"

    def makes_step(self, ranks: int, threads: int, gpus: int | None) -> bool:
        """Return whether a run of this size is started by srun, as a Slurm step."""
        return self.places and (ranks * threads > 1 or bool(gpus))

    def command(
        self, arguments: list[str], ranks: int, threads: int, gpus: int | None, folder: str
    ) -> list[str]:
        """Return the command line that starts the solver, with the prefix if the run needs it."""
        if ranks == 1 and not self.makes_step(ranks, threads, gpus):
            return arguments
        words, ours = list(self.prefix), self.prefix[: len(SRUN)] == SRUN
        if ours and _tiles(ranks * threads):
            words.append("--distribution=pack")
        if ours and gpus:  # each node of a step needs a GPU
            words[SRUN.index(_NODES)] = f"--nodes=1-{min(ranks, gpus)}"
        if self.places:
            if gpus is not None and not any(re.match("--gres|--gpus|-G", word) for word in words):
                # A step that names no GPUs would take all of them.
                words.insert(1, f"--gpus={gpus}" if gpus else "--gres=none")
            # Only bash passes on exported functions, such as `module`. A container may lack it.
            arguments = steps.marked(arguments, folder, "/bin/bash" if ours else "/bin/sh")
        filled = [word.replace("{{ranks}}", str(ranks)) for word in words]
        return [*(word.replace("{{threads}}", str(threads)) for word in filled), *arguments]

    def with_pmix(self) -> "Launcher":
        """Return a copy that asks srun for PMIx in place of PMI-2."""
        return replace(
            self, prefix=tuple(steps.PMIX if w == steps.PMI2 else w for w in self.prefix)
        )

    def environment(self, ranks: int, threads: int) -> dict[str, str]:
        """Return a solver's whole environment, with its thread counts and the site's variables."""
        variables = {name: os.path.expandvars(value) for name, value in self.variables.items()}
        if variables.pop("TMPDIR", None) and (scratch := find_scratch(self.variables["TMPDIR"])):
            variables["TMPDIR"] = scratch
        environment = {**clean_environment(), **thread_limits(threads), **variables}
        chosen = [*self.prefix[1:], *(name for name in environment if "_MCA_" in name)]
        if not self.places and not any(map(_PLACEMENT.search, chosen)):
            environment |= _UNBOUND
        return environment
