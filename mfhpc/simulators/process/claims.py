"""Shares one node's GPUs and memory among the runs on it, whichever workers start them.

A claim is a locked file on the node's own disk, so it lapses however its holder ends.
"""

import contextlib
import fcntl
import glob
import json
import os
import tempfile
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple

POLL_SECONDS = 0.1
_WANTED_SECONDS = 1.0  # for which a claim that did not fit counts as still waiting
_DEVICE_VARIABLES = (
    "CUDA_VISIBLE_DEVICES",
    "ROCR_VISIBLE_DEVICES",
    "HIP_VISIBLE_DEVICES",
    "ZE_AFFINITY_MASK",
    "GPU_DEVICE_ORDINAL",
)
_NO_DEVICE = ("", "-1", "NoDevFiles")


class NodeResources(NamedTuple):
    """The GPUs and memory that this job was given on a node. Outside a job, that is all of them."""

    name: str
    devices: Sequence[str]
    memory: int  # in megabytes, as everywhere here


def this_node(variables: Mapping[str, str] | None = None) -> NodeResources:
    """Return what this job has of this node. `variables` are those the profile sets for solvers."""
    environment = {**os.environ, **(variables or {})}
    job = [environment.get(name) for name in ("SLURMD_NODENAME", "SLURM_JOB_ID")]
    name = "-".join(filter(None, [os.uname().nodename, *job]))
    return NodeResources(name, _devices(environment), _memory(environment))


def _devices(environment: Mapping[str, str]) -> list[str]:
    for name in _DEVICE_VARIABLES:
        if name in environment:
            listed = [device.strip() for device in environment[name].split(",")]
            return [device for device in listed if device not in _NO_DEVICE]
    if "SLURM_JOB_ID" in environment:  # the node's GPUs are other jobs'
        return []
    return [str(number) for number in range(len(glob.glob("/dev/nvidia[0-9]*")))]


def _memory(environment: Mapping[str, str]) -> int:
    def number(name: str) -> int:
        return int(text) if (text := environment.get(name, "")).isdigit() else 0

    installed = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**20
    by_core = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    return number("SLURM_MEM_PER_NODE") or by_core or installed


def showing(devices: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
    """Return the environment variables that hide all GPUs but `devices` from a program."""
    names = [name for name in _DEVICE_VARIABLES if name in environment] or _DEVICE_VARIABLES[:1]
    return dict.fromkeys(names, ",".join(devices))


def shortage(node: NodeResources, gpus: int) -> str | None:
    """Return a message if the node has fewer GPUs than a run needs, or else None."""
    if gpus <= len(node.devices):
        return None
    return (
        f"A run has `gpus = {gpus}`, but {os.uname().nodename} offers {len(node.devices)}. Ask "
        "the scheduler for GPUs, or list those to use in CUDA_VISIBLE_DEVICES."
    )


class Claim:
    """One run's hold on some GPUs and memory, until it is released or its process ends."""

    def __init__(self, prefix: str, devices: Sequence[str], memory: int) -> None:
        self.devices = devices
        self._descriptor, self._file = tempfile.mkstemp(".claim", prefix)
        fcntl.flock(self._descriptor, fcntl.LOCK_EX)
        os.write(self._descriptor, json.dumps([devices, memory]).encode())

    def release(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._file)
        os.close(self._descriptor)


def try_claim(node: NodeResources, gpus: int, memory: int) -> Claim | None:
    """Claim GPUs and memory for a run, or return None if other runs leave no room.

    A run that needs more memory than the node has gets its claim once no other holds memory.
    """
    prefix = _prefix(node)
    turn = os.open(os.path.dirname(prefix), os.O_RDONLY)
    try:
        fcntl.flock(turn, fcntl.LOCK_EX)
        held = [
            claim for file in glob.glob(f"{glob.escape(prefix)}*.claim") if (claim := _read(file))
        ]
        free = [d for d in node.devices if not any(d in devices for devices, _ in held)]
        used = sum(megabytes for _, megabytes in held)
        if len(free) >= gpus and (not memory or not used or used + memory <= node.memory):
            return Claim(prefix, free[:gpus], memory)
        with open(f"{prefix}wanted", "w"):
            return None
    finally:
        os.close(turn)


def is_wanted(node: NodeResources) -> bool:
    """Return whether some run is waiting for room on the node."""
    try:
        return time.time() - os.stat(f"{_prefix(node)}wanted").st_mtime < _WANTED_SECONDS
    except FileNotFoundError:
        return False


def _prefix(node: NodeResources) -> str:
    """Return the path with which the names of a node's claims start, and make its folder."""
    # TMPDIR will not do: it may differ between a node's workers, or be shared with other nodes.
    folder = f"/tmp/mfhpc-claims-{os.getuid()}"
    os.makedirs(folder, mode=0o700, exist_ok=True)
    if os.lstat(folder).st_uid != os.getuid():
        raise PermissionError(f"{folder} belongs to another user")
    return f"{folder}/{node.name}@"


def _read(file: str) -> tuple[list[str], int] | None:
    """Return the GPUs and memory that a claim holds, or remove a lapsed one and return None."""
    with contextlib.suppress(FileNotFoundError), open(file) as stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            devices, memory = json.load(stream)
            return devices, memory
        os.unlink(file)
    return None
