"""The GPUs and the memory that a job asks for, so that its runs have what their models say."""

import math
from collections.abc import Collection
from typing import TypeVar

from mfhpc.backends.profile import SlurmRequest
from mfhpc.options import parse_memory
from mfhpc.simulators import Simulator

R = TypeVar("R", bound=SlurmRequest)
_GPU_OPTIONS = ("--gres=gpu", "--gpus")
_MEMORY_OPTIONS = ("--mem=", "--mem-per-")
_WORKER_MEGABYTES = 512  # beside a run: its worker, and its watchdog or child
_LEAST_MEGABYTES_PER_CORE = 1024  # for the coordinator, and for models that give no figure


def provide(request: R, simulators: Collection[Simulator], runs: int, nodes: int) -> R:
    """Return the request with the GPUs and the memory for `runs` runs at a time.

    What the profile's own options ask for is left as it is.
    """
    options, memory = request.options, request.memory_per_core
    gpus = max(simulator.gpus or 0 for simulator in simulators)
    if gpus and not asks_for_gpus(options):
        # GPUs are asked for by the node: a step sees only some of those asked for by the job.
        each = gpus * math.ceil(runs / nodes) if runs >= nodes else math.ceil(gpus * runs / nodes)
        others = [option.removeprefix("--gres=") for option in options if "--gres=" in option]
        options = [option for option in options if "--gres=" not in option]
        options.append(f"--gres={','.join([*others[-1:], f'gpu:{each}'])}")
    need = max(map(_memory_per_core, simulators))
    chosen = any(option.startswith(_MEMORY_OPTIONS) for option in options)
    if not chosen and need > (parse_memory(memory) if memory else 0):
        memory = f"{need}M"
    return request.model_copy(update={"options": options, "memory_per_core": memory})


def _memory_per_core(simulator: Simulator) -> int:
    if not simulator.setting.memory:
        return 0
    share = (simulator.setting.memory + _WORKER_MEGABYTES) / simulator.cores
    return max(math.ceil(share), _LEAST_MEGABYTES_PER_CORE)


def asks_for_gpus(options: Collection[str]) -> bool:
    return any(option.startswith(_GPU_OPTIONS) or ",gpu" in option for option in options)
