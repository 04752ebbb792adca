"""The estimators, one to a file. A method is mathematics only: no Dask, file or clock."""

from pkgutil import resolve_name
from typing import Any

from mfhpc.errors import StudyError
from mfhpc.methods.base import Method
from mfhpc.text import suggest

DEFAULT = "auto"

# Name in a study -> module and class. Each is imported only when a study uses it.
METHODS = {
    "cvis": "cvis:Cvis",
    "subset": "subset:Subset",
    "mc": "mc:MonteCarlo",
}


def canonical(name: Any) -> str:
    spelling = str(name).strip().lower().replace("_", "-")
    if spelling not in METHODS:
        raise StudyError(f"'{name}' is not a method. {suggest(spelling, METHODS)}", "name")
    return spelling


def find_method(name: str) -> type[Method]:
    return resolve_name(f"{__name__}.{METHODS[name]}")
