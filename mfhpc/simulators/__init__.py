"""Kinds of simulator, and the interface through which other packages add theirs."""

from functools import cache
from importlib import metadata
from pkgutil import resolve_name

from mfhpc.errors import StudyError
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError, Simulator, Status
from mfhpc.simulators.solver import Solver, SolverKeys

__all__ = [
    "Options",
    "Run",
    "Setting",
    "SimulationError",
    "Simulator",
    "Solver",
    "SolverKeys",
    "Status",
]

_BUILT_IN = {
    "python": "mfhpc.simulators.python:Python",
    "command": "mfhpc.simulators.command:Command",
}


@cache
def kinds() -> dict[str, str]:
    """The study key that selects each kind, and where its class lives."""
    added = {point.name: point.value for point in metadata.entry_points(group="mfhpc.simulators")}
    return _BUILT_IN | {key: home for key, home in added.items() if key not in _BUILT_IN}


def find_kind(key: str) -> type[Simulator]:
    try:
        return resolve_name(kinds()[key])
    except (ImportError, AttributeError) as error:
        problem = f"{kinds()[key]} cannot be imported ({error}). Reinstall its package."
        raise StudyError(problem, key) from error
