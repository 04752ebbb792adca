"""A file in a run's folder. Removing it ends the run, from any node."""

import os
import time

NAME = ".mfhpc-lease"
_OUTAGE_SECONDS = 600.0  # for which a file system may fail before the run is given up


class Lease:
    def __init__(self, folder: str, descriptor: int) -> None:
        self._folder, self._descriptor = folder, descriptor
        self._failing_since: float | None = None

    def held(self) -> bool:
        try:
            os.stat(NAME, dir_fd=self._descriptor)
        except FileNotFoundError:
            return False
        except OSError:
            # NFS says ESTALE of a folder that another node removed, but also after a hiccup.
            self._failing_since = self._failing_since or time.monotonic()
            patient = time.monotonic() - self._failing_since < _OUTAGE_SECONDS
            return patient and not self._is_gone()
        self._failing_since = None
        return True

    def _is_gone(self) -> bool:
        """Whether the folder's name leads to no lease, which a passing fault does not cause."""
        try:
            os.stat(os.path.join(self._folder, NAME))
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return False
