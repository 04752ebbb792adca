"""Progress in a notebook: one output that is kept up to date, and emptied at the end."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

from mfhpc.store.status import Progress
from mfhpc.wording.progress import progress_rows

_UPDATE_SECONDS = 1.0


@contextlib.contextmanager
def notebook_progress() -> Iterator[Callable[[Progress], None] | None]:
    """Yield a function that shows progress in a notebook, or None outside a Jupyter kernel."""
    ipython = sys.modules.get("IPython")  # a kernel has imported it, and nobody else needs to
    if ipython is None or getattr(ipython.get_ipython(), "kernel", None) is None:
        yield None
        return
    output = _Output(ipython.display.DisplayHandle())
    try:
        yield output.show
    finally:
        output.clear()


class _Output:
    """The notebook output that shows the progress.

    It appears with the first progress, so that a loop of quick studies leaves no blanks.
    """

    def __init__(self, handle: Any) -> None:
        self._handle, self._due = handle, 0.0

    def show(self, progress: Progress) -> None:
        if progress.elapsed < self._due:
            return
        send = self._handle.update if self._due else self._handle.display
        self._due = progress.elapsed + _UPDATE_SECONDS
        text = "\n".join(f"{label:10}{text}" for label, text in progress_rows(progress))
        send({"text/plain": text}, raw=True)

    def clear(self) -> None:
        if self._due:
            self._handle.update({"text/plain": ""}, raw=True)
