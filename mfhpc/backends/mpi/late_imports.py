"""Notices when rank 0, by now alone in its script, imports something that may call on all ranks.

That is a model's file, a module that loads compiled code linked to MPI, or one that names a
package with such code. The other ranks must then import it too, or rank 0 would wait for ever.
No timer could tell that wait from a slow import, and it may hold the GIL.
"""

import contextlib
import ctypes
import sys
import threading
import traceback
from collections.abc import Callable
from importlib.machinery import EXTENSION_SUFFIXES
from types import CodeType
from typing import Any

_EVENTS = frozenset({"exec", "import", "ctypes.dlopen"})
_MODEL_LOADER = "mfhpc.simulators.python.functions"


class LateImports:
    """Watches rank 0's imports, and reports those that the other ranks must make too."""

    def __init__(self, share: Callable[[str], None]) -> None:
        """Note the modules that are running already, and the packages that are linked to MPI.

        `share` is called with a module's name or a model's file, just before rank 0 goes on with
        it.
        """
        self._share = share
        self._script = _running_modules()  # all ranks have been through these
        self._shared: CodeType | None = None
        self._listening = True
        self._mpi_packages = {
            name.partition(".")[0]
            for name, file in _module_files().items()
            if file.endswith(tuple(EXTENSION_SUFFIXES)) and _links_mpi(file)
        }

    def listen(self) -> None:
        """Install an audit hook that watches imports for the rest of this process."""

        def hook(event: str, arguments: tuple[Any, ...]) -> None:
            if event in _EVENTS and self._listening and _on_main_thread():
                self._listening = False  # what we do raises events too
                try:
                    self._hear(event, arguments, sys._getframe(1).f_globals.get("__name__"))
                finally:
                    self._listening = True

        sys.addaudithook(hook)

    def _hear(self, event: str, arguments: tuple[Any, ...], caller: str | None) -> None:
        """Share the import behind an audit event, if it may call on all ranks."""
        if event == "exec" and isinstance(code := arguments[0], CodeType):
            named = {name.partition(".")[0] for name in code.co_names}
            if caller == _MODEL_LOADER or named & self._mpi_packages:
                self._share_outermost(code)
        elif event == "ctypes.dlopen" and arguments[0] and _links_mpi(arguments[0]):
            self._share_outermost()
        elif event == "import" and arguments[1] and _links_mpi(arguments[1]):  # compiled code
            self._mpi_packages.add(arguments[0].partition(".")[0])
            if not self._share_outermost():
                self._share(arguments[0])

    def _share_outermost(self, *beginning: CodeType) -> bool:
        """Share the outermost import that is under way, and return False if there is none.

        The whole of the script's import is shared, since any part of it may make the MPI call.
        """
        running = [code for code in _running_modules() if code not in self._script]
        code = next(iter([*running, *beginning]), None)
        if code is None:
            return False
        if code is not self._shared:
            names = [name for name, file in _module_files().items() if file == code.co_filename]
            if not names or "__main__" in names:
                return False
            self._shared, is_model = code, sys.modules[names[0]].__spec__ is None
            self._share(code.co_filename if is_model else names[0])
        return True


def _on_main_thread() -> bool:
    return threading.get_ident() == threading.main_thread().ident


def _running_modules() -> list[CodeType]:
    """Return the code of the modules that are being executed, the outermost first."""
    codes = [frame.f_code for frame, _ in traceback.walk_stack(sys._getframe())]
    return [code for code in reversed(codes) if code.co_name == "<module>"]


def _module_files() -> dict[str, str]:
    # Not getattr, which would wake a lazy module.
    found = {
        name: object.__getattribute__(module, "__dict__").get("__file__")
        for name, module in list(sys.modules.items())
        if isinstance(module, type(sys))
    }
    return {name: file for name, file in found.items() if isinstance(file, str)}


def _links_mpi(library: str) -> bool:
    """Return whether a shared library is linked to MPI."""
    with contextlib.suppress(OSError):
        return hasattr(ctypes.CDLL(library), "MPI_Init")  # which searches its dependencies too
    return False
