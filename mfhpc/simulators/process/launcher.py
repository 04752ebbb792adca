"""How a site starts a solver that has several ranks or threads."""

import os
import re
from dataclasses import dataclass, field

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

MPIEXEC = ("mpiexec", "-n", "{{ranks}}")
# --exact and --mem=0 leave the job's other cores and its memory to the steps beside this one.
SRUN = (
    "srun",
    "--exact",
    "--mem=0",
    "--kill-on-bad-exit=1",
    "--nodes=1-{{ranks}}",  # without it, a step waits for a core on every node of the job
    "--ntasks={{ranks}}",
    "--cpus-per-task={{threads}}",
)


def pinned_threads(threads: int) -> dict[str, str]:
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


def clean_environment() -> dict[str, str]:
    """Ours, without what tells a program that it is a part of this MPI job or Slurm step."""
    launched = any(name in os.environ for name in _RANK_NUMBERS)
    prefixes = _OF_A_JOB + _OF_A_RANK if launched else _OF_A_JOB
    return {k: v for k, v in os.environ.items() if k in _SETTINGS or not k.startswith(prefixes)}


def cores_by_node() -> list[int]:
    """Those of our Slurm job, which writes 8, 8 and 4 as "8(x2),4". Empty outside a job."""
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return [int(cores) for cores, nodes in groups for _ in range(int(nodes or 1))]


def _tiles(cores: int) -> bool:
    """Whether runs of this size can keep to as few nodes as possible, and still fill the job."""
    nodes = cores_by_node()
    return all(n % cores == 0 for n in nodes) or (len(set(nodes)) == 1 and cores % nodes[0] == 0)


@dataclass(frozen=True)
class Launcher:
    prefix: tuple[str, ...] = MPIEXEC
    variables: dict[str, str] = field(default_factory=dict)  # $NAME is filled in on the worker

    @property
    def places(self) -> bool:
        """Whether it finds free cores anywhere in the job, rather than using the worker's own."""
        return os.path.basename(self.prefix[0]) == "srun"

    def command(self, arguments: list[str], ranks: int, threads: int) -> list[str]:
        if ranks == 1 and not (threads > 1 and self.places):
            return arguments
        filled = [word.replace("{{ranks}}", str(ranks)) for word in self.prefix]
        if self.prefix[: len(SRUN)] == SRUN and _tiles(ranks * threads):
            filled.append("--distribution=pack")
        return [*(word.replace("{{threads}}", str(threads)) for word in filled), *arguments]

    def environment(self, ranks: int, threads: int) -> dict[str, str]:
        variables = {name: os.path.expandvars(value) for name, value in self.variables.items()}
        if "TMPDIR" in variables:
            os.makedirs(variables["TMPDIR"], exist_ok=True)
        return {**clean_environment(), **pinned_threads(threads), **variables}
