"""Tells whether srun has started a solver, and when to try again.

A step may wait in a queue or never start, and neither is the solver's fault.

Each rank leaves a mark just before it becomes the solver. That, and not what srun says, shows
whether the solver ran.
"""

import contextlib
import os
import re

_MARK = ".mfhpc-began"
_SCRIPT = f': >"$0/{_MARK}-$SLURMD_NODENAME-${{SLURM_STEP_NUM_NODES:-1}}" && exec "$@"'
QUEUE_SECONDS = 120.0  # for which a step waits while no other runs
_RETRY_SECONDS, _TRIES = 0.5, 3
# With a job that is ending, or a controller that is away, srun is tried for longer.
_PASSING = re.compile(r"^srun: error.*(completing|expired|Unable to contact|timed out)", re.M)
_PASSING_SECONDS, _PASSING_TRIES = 5.0, 60
# How Open MPI 4 and 5 say that srun did not give them PMIx.
_WANTS_PMIX = re.compile(r"OMPI was not built with SLURM's PMI|No PMIx server was reachable")
_LOG_BYTES = 4096

PMI2, PMIX = "--mpi=pmi2", "--mpi=pmix"


def marked(arguments: list[str], folder: str, shell: str) -> list[str]:
    """Wrap a command so that each rank leaves a mark in `folder` before it runs the command."""
    return [shell, "-c", _SCRIPT, folder, *arguments]


def _marks(folder: str) -> list[str]:
    with contextlib.suppress(OSError):  # listing, unlike stat, sees through NFS's cache
        return [name for name in os.listdir(folder) if name.startswith(_MARK)]
    return []


def began(folder: str) -> bool:
    """Return whether any rank has started the solver."""
    return bool(_marks(folder))


def nodes(folder: str) -> list[str]:
    """Return the nodes on which the solver began."""
    names = (mark.removeprefix(f"{_MARK}-").rpartition("-")[0] for mark in _marks(folder))
    return sorted(filter(None, names))


def others_began(folder: str) -> bool:
    """Return whether another step of the campaign is running, which this one may be waiting for."""
    with contextlib.suppress(OSError):
        return any(began(entry.path) for entry in os.scandir(os.path.dirname(folder)))
    return True


def began_in_part(folder: str) -> bool:
    """Return whether some of the step's nodes started the solver, and others did not."""
    marks = _marks(folder)
    return bool(marks) and len(marks) < int(marks[0].rpartition("-")[2])


def clear(folder: str) -> None:
    """Remove the marks from a run's folder."""
    for name in _marks(folder):
        with contextlib.suppress(OSError):
            os.unlink(os.path.join(folder, name))


def complaint(folder: str) -> str:
    """Return the start of the step's standard error, where srun says why it failed."""
    with contextlib.suppress(OSError), open(os.path.join(folder, "stderr.log"), "rb") as file:
        return file.read(_LOG_BYTES).decode(errors="replace").strip()
    return ""


def wants_pmix(folder: str) -> bool:
    return bool(_WANTS_PMIX.search(complaint(folder)))


def retry_delay(words: str, tries: int) -> float | None:
    """Return the seconds to wait after `tries` failures to start, or None to give up.

    `words` is what srun said.
    """
    if _PASSING.search(words):
        return _PASSING_SECONDS if tries < _PASSING_TRIES else None
    return _RETRY_SECONDS if tries < _TRIES else None
