"""The estimators. A method is mathematics only: it knows no Dask, file or clock.

Each module or package here, but for `base`, holds one subclass of `Method` and gives it its name.
"""

import functools
import inspect
import pkgutil
from importlib import import_module
from typing import Any

from mfhpc.errors import StudyError
from mfhpc.methods.base import Method
from mfhpc.text import suggest

DEFAULT = "auto"
METHODS = [m.name.replace("_", "-") for m in pkgutil.iter_modules(__path__) if m.name != "base"]


def canonical(name: Any) -> str:
    """Return a method's name in its standard spelling. Raise `StudyError` if it is unknown."""
    spelling = str(name).strip().lower().replace("_", "-")
    if spelling not in METHODS:
        raise StudyError(f"'{name}' is not a method. {suggest(spelling, METHODS)}", "name")
    return spelling


@functools.cache
def find_method(name: str) -> type[Method]:
    """Import the method of this canonical name, and return its class."""
    module = import_module(f"{__name__}.{name.replace('-', '_')}")

    def is_own(cls: type) -> bool:
        return f"{cls.__module__}.".startswith(f"{module.__name__}.")

    classes = [cls for _, cls in inspect.getmembers(module, inspect.isclass)]
    (method,) = (c for c in classes if issubclass(c, Method) and is_own(c))
    return method
