"""Kinds of simulator, and the interface through which other packages add theirs."""

from functools import cache
from importlib import metadata
from pkgutil import resolve_name

from mfhpc.errors import StudyError
from mfhpc.options import Options
from mfhpc.simulators.base import Run, Setting, SimulationError, Simulator, Status
from mfhpc.simulators.files.templates import Template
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
    "StudyError",
    "Template",
]

_BUILT_IN = {
    "python": "mfhpc.simulators.python:Python",
    "command": "mfhpc.simulators.command:Command",
    "moose": "mfhpc.simulators.moose:Moose",
    "calculix": "mfhpc.simulators.calculix:Calculix",
    "dakota_driver": "mfhpc.simulators.dakota:Dakota",
    "umbridge": "mfhpc.simulators.umbridge:Umbridge",
}


@cache
def kinds() -> dict[str, str]:
    """Return the study key that selects each kind, with the import path of its class."""
    points = metadata.entry_points(group="mfhpc.simulators")
    added = {point.name.lower(): point.value for point in points}  # as a study's keys are read
    return _BUILT_IN | {key: home for key, home in added.items() if key not in _BUILT_IN}


def find_kind(key: str) -> type[Simulator]:
    """Import the class that a study key selects. Raise `StudyError` if it is no valid kind."""
    home = kinds()[key]
    try:
        kind = resolve_name(home)
    except Exception as error:
        problem = f"{home} cannot be imported ({error}). Reinstall its package."
        raise StudyError(problem, key) from error
    if not (isinstance(kind, type) and issubclass(kind, Simulator)):
        raise StudyError(f"{home} is no subclass of mfhpc.simulators.Simulator. Repair it.", key)
    if missing := sorted(kind.__abstractmethods__):
        raise StudyError(f"{home} lacks {' and '.join(missing)}. Repair it.", key)
    if key not in getattr(kind, "Keys", Options).model_fields:
        raise StudyError(f"{home} needs `Keys` with a field named {key}. Repair it.", key)
    return kind
